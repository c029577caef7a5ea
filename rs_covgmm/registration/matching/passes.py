"""From the survey's pose to precise matches: passes over the tiles, each guided by the last one's model."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.gmm.linear import PARAMETERS, Linear
from rs_covgmm.gmm.projective import Projective
from rs_covgmm.gmm.warp import Warp
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.matching.fit import FEWEST_MATCHES, Fit, fit_scene
from rs_covgmm.registration.matching.neighbours import mark_disagreeing
from rs_covgmm.registration.matching.pooling import FEWEST, Correspondences, pool
from rs_covgmm.registration.matching.relief import fit_relief
from rs_covgmm.registration.matching.tiles import Pass, Tile, match_tile, match_tiles
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.overview import Views, as_matched

T = TypeVar("T")

_WINDOW = 64
_WIDTHS = (24, 32, 48, 64, 96, 128, 192)
_FIRST_WINDOWS = 2.5  # across a small image, unless its evidence is too weak for that
_WIDEST_WINDOW = 0.8  # of a small image's side
_RADIUS = 12
_SAFE_STEP = 4  # a pose known to pixels this wide is well within the radius
_WIDEST_SPACING = 80
_GOOD_SCORE = 6.0
_THOROUGH_AREA = 1200**2  # a larger image has matches enough without the costlier field
_CHEAP_AREA = 2048**2  # up to this, another pass costs less than thinking about it
_VAST_AREA = 5000**2  # past this, the middles of a hundred tiles fix a model as well as all their ground does
_CORE, _CORE_FRAMES = 240, 4  # pixels and frames, each way
_TASK_TILES = 6, 3  # across, down
_SAMPLED_TILES = 6  # each way: enough to fix every term of a relief
_PARALLAX_PASSES, _PARALLAX_SETTLED = 4, 0.4  # and pixels, by which the last of them may still move the matches


@dataclass(frozen=True)
class Matching:
    """The last pass's findings."""

    overlap: Box
    """The part of the target that lies on the reference."""
    plan: Pass
    tiles: list[Tile]
    found: Correspondences
    fit: Fit | None
    """Non-rigid if that was asked for, and otherwise the simplest model that is supported."""
    pair: Pair
    """As it was matched. Over relief, all of the above is of the orthorectified target."""

    @cached_property
    def heights(self) -> Array:
        """Of the ground at every match."""
        assert self.pair.terrain
        grid, ground = self.pair.grid, self.pair.terrain.ground
        return np.nan_to_num(ground.dem.at(grid.to_map(self.found.reference[:, :, 2]), grid.crs), nan=ground.level)

    def uncorrected(self) -> Correspondences:
        """The matches, from where the target's file puts them."""
        orthorectifier, found = self.pair.target.orthorectifier, self.found
        if not orthorectifier:
            return found
        ground, target = found.reference[:, :, 2], found.target.copy()
        target[:, :, 2] = orthorectifier.displaced(target[:, :, 2], ground, self.heights)
        return replace(found, target=target)


def refine(pair: Pair, views: Views, found: Finding, runner: Runner) -> Matching:
    """Match coarsely while the pose is too rough for full resolution, then at full resolution until it settles."""
    nonrigid, pose = pair.settings.model == "nonrigid", found.pose
    box = _overlap(pair, found.warp)
    first_window = _fitting(_WINDOW, _side(box) / _FIRST_WINDOWS)
    guide: Warp = found.warp
    # A pose from a probe is sharp but local, so the first pass is over the whole views all the same.
    step = max(pose.step, views.target.step + 1) if pose.step > _SAFE_STEP else pose.step
    while step > _SAFE_STEP:
        finer = max(float(np.ceil(step / _SAFE_STEP)), 2.0)
        views_serve = step > views.target.step > finer / 1.5  # and they leave the files unread
        step = views.target.step if views_serve else finer
        coarse = _run_pass(pair, views, box, _plan(pair, box, guide, step, _WINDOW, 200), runner)
        pair, guide, _ = _next_guide(coarse) if coarse.fit else (pair, guide, 0)
        if coarse.fit and (step <= 2 * _SAFE_STEP or (step == views.target.step and _is_sure(coarse.fit))):
            break

    if pair.terrain and box.area > _CHEAP_AREA:
        pair, guide = _settle_parallax(pair, views, box, guide, runner)
    window, previous = first_window, None
    for count in range(1, 6):
        plan = _plan(pair, box, guide, 1.0, window, 2500 if nonrigid else 300)
        matching = _run_pass(pair, views, box, plan, runner)
        if previous and previous.fit and not matching.fit:
            return previous
        window = _window_for(matching, first_window, nonrigid)
        if matching.fit:
            pair, guide, moved = _next_guide(matching)
            if _settled(matching, moved, count, nonrigid, window):
                break
        elif window <= plan.window:
            break
        previous = matching
    return matching


def _settle_parallax(pair: Pair, views: Views, box: Box, guide: Warp, runner: Runner) -> tuple[Pair, Warp]:
    """Repeat a pass over a sample of the tiles, so that all of them need matching only once.

    A window averages over the hills in it, so each pass finds only a part of what the parallax still lacks.
    """
    for _ in range(_PARALLAX_PASSES):
        sampled = _run_pass(pair, views, box, _plan(pair, box, guide, 1.0, _WINDOW, 300), runner, _SAMPLED_TILES)
        if (
            not (sampled.fit and _is_sure(sampled.fit))
            or np.mean([tile.status == "ok" for tile in sampled.tiles]) < 0.5
        ):
            break
        pair, guide, moved = _next_guide(sampled)
        if moved < _PARALLAX_SETTLED:
            break
    return pair, guide


def _next_guide(matching: Matching) -> tuple[Pair, Warp, float]:
    """The pair and the guide for another pass, and how far they move the matches from where this pass looked."""
    assert matching.fit
    pair, matches, guide = matching.pair, matching.found.used(), matching.fit.warp
    before, after = (matches.reference - warp(matches.target) for warp in (matching.plan.guide, guide))
    if pair.terrain and isinstance(guide, Linear):
        matches, heights = matching.uncorrected().used(), matching.heights[matching.found.use]
        window, forced = matching.plan.window * matching.plan.step, pair.settings.model == "relief"
        relief, fit = fit_relief(matches, heights, pair.terrain.start, pair.footprint, window, forced)
        pair, guide = pair.orthorectified(relief, fit.linear), fit.linear
        after = relief(matches.reference, heights) - guide(matches.target)
    return pair, guide, float(np.quantile(np.linalg.norm(after - before, axis=1), 0.9))


def _is_sure(fit: Fit) -> bool:
    """Whether a linear model, averaged over its matches, is well within the radius. That spares reading the files."""
    if fit.kind == "nonrigid" or fit.held_out is None:
        return False
    independent = len(fit.held_out) / 4  # windows overlap
    return bool(np.sqrt((fit.held_out**2).sum(axis=1).mean() * PARAMETERS["affine"] / independent) < _RADIUS / 3)


def _settled(matching: Matching, moved: float, count: int, nonrigid: bool, window: int) -> bool:
    """Whether another pass would change the answer by more than its own noise, or than it is worth."""
    assert matching.fit
    if matching.overlap.area > _CHEAP_AREA and (count > 1 or not nonrigid):
        return moved < _RADIUS / 3
    noise = 1.0 if matching.fit.held_out is None else float(np.median(np.linalg.norm(matching.fit.held_out, axis=1)))
    return (moved < 0.7 * noise and window == matching.plan.window) or count >= (
        4 if nonrigid or matching.pair.terrain else 3
    )


def _overlap(pair: Pair, pose: Linear | Projective) -> Box:
    """The part of the target that lies on the reference."""
    reference = pair.reference_box
    outline = pose.inverse()(ring(reference.low, reference.high, 1))
    return pair.target_box & Box.around(outline) if np.isfinite(outline).all() else pair.target_box


def _plan(pair: Pair, box: Box, guide: Warp, step: float, window: int, frames: int) -> Pass:
    side = _side(box) / step
    window = _fitting(window, side / _FIRST_WINDOWS) if step > 1 else window
    spacing = float(np.clip(side / np.sqrt(frames), window / 4, _WIDEST_SPACING))
    plan = Pass(guide, step, window, _RADIUS, spacing, pair.settings.detector, thorough=side**2 <= _THOROUGH_AREA)
    if side**2 > _VAST_AREA and pair.settings.model != "nonrigid":
        return replace(plan, spacing=_CORE / _CORE_FRAMES, core=max(_CORE, pair.settings.tile_size / 2))
    return plan


def _side(box: Box) -> float:
    return float(np.sqrt(box.area))


def _fitting(window: int, room: float) -> int:
    """The window, or the widest that there is room for."""
    return int(np.clip(room // 8 * 8, _WIDTHS[0], window))


def _window_for(matching: Matching, first: int, nonrigid: bool) -> int:
    """Wider where the images have little in common; narrower, for a field, where they have much."""
    score = float(np.median(matching.found.score[matching.found.use])) if matching.fit else _GOOD_SCORE / 2
    wanted = matching.plan.window * _GOOD_SCORE / score
    widest = 96 if nonrigid or matching.overlap.area > _CHEAP_AREA else _WIDTHS[-1]
    widths = [width for width in (first, *_WIDTHS) if min(first, 32 if nonrigid else first) <= width <= widest]
    return _fitting(
        min(widths, key=lambda width: abs(np.log(width / wanted))), _WIDEST_WINDOW * _side(matching.overlap)
    )


def _spread(items: list[T], most: int) -> list[T]:
    count = min(most, len(items))
    return [items[int((index + 0.5) * len(items) / count)] for index in range(count)]


def _run_pass(pair: Pair, views: Views, box: Box, plan: Pass, runner: Runner, sampled: int | None = None) -> Matching:
    """Over all tiles, or over ``sampled`` of them each way."""
    boxes = (box.grown(_RADIUS) & pair.target_box).split(pair.settings.tile_size * plan.step)
    if sampled:
        boxes = [_spread(row, sampled) for row in _spread(boxes, sampled)]
    if plan.step >= max(views.reference.step, views.target.step, 2):
        views = as_matched(pair, views)
        local, samplers = runner.on_threads, (views.reference.sample, views.target.sample)
        done = iter(local.run("Aligning", [partial(match_tile, *samplers, plan, part) for part in chain(*boxes)]))
        rows = [[next(done) for _ in row] for row in boxes]
    else:
        rows = _match_from_files(pair, plan, boxes, runner)
    runner.report("Fitting")
    nonrigid = pair.settings.model == "nonrigid"
    tiles = mark_disagreeing(rows, plan)
    found = pool(tiles, plan, pair.footprint, nonrigid, pair.may_be_tilted)
    count, counts = found.use.sum(), np.bincount(found.tile, found.use, len(tiles))
    tiles = [_with_final_status(tile, int(matches)) for tile, matches in zip(tiles, counts, strict=True)]
    if count < FEWEST:
        return Matching(box, plan, tiles, found, None, pair)
    bend = nonrigid and count >= FEWEST_MATCHES["nonrigid"]
    fit = fit_scene(
        found.used(), "nonrigid" if bend else "auto", pair.footprint, plan.window * plan.step, pair.may_be_tilted
    )
    return Matching(box, plan, tiles, found, fit, pair)


def _with_final_status(tile: Tile, matches: int) -> Tile:
    """A tile's status follows its matches' own evidence, however well its windows agreed among themselves."""
    if tile.status == "ok" and not matches:
        return replace(tile, status="unmatched", transform=None)
    return replace(tile, status="ok") if matches >= FEWEST else tile


def _match_from_files(pair: Pair, plan: Pass, boxes: list[list[Box]], runner: Runner) -> list[list[Tile]]:
    rows, columns = len(boxes), len(boxes[0])
    across, down = (1, 1) if rows * columns <= 16 else _TASK_TILES
    if rows * columns > 16 and any(source.scene.in_strips for source in (*pair.references, pair.target)):
        across, down = columns, 1  # any window of a file in strips decodes whole rows
    groups = [
        [(j, i) for j in range(top, min(top + down, rows)) for i in range(left, min(left + across, columns))]
        for top in range(0, rows, down)
        for left in range(0, columns, across)
    ]
    if not pair.is_remote:  # where neighbours follow each other, so that no block is downloaded twice
        groups.sort(key=len, reverse=True)  # short tasks last, so that workers finish together
    task = partial(match_tiles, pair.references, pair.target, pair.grid, plan)
    done = runner.run("Matching", [partial(task, [boxes[j][i] for j, i in group]) for group in groups])
    tiles = dict(zip(chain(*groups), chain(*done), strict=True))
    return [[tiles[j, i] for i in range(columns)] for j in range(rows)]
