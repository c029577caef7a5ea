"""From the survey's pose to precise matches: passes over the tiles, each guided by the last one's model."""

from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from rs_covgmm.gmm.linear import PARAMETERS, Linear
from rs_covgmm.gmm.warp import Warp
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.grid import Box
from rs_covgmm.raster.placement import ring
from rs_covgmm.registration.matching.fit import FEWEST_MATCHES, Fit, fit_scene
from rs_covgmm.registration.matching.neighbours import mark_disagreeing
from rs_covgmm.registration.matching.pooling import FEWEST, Correspondences, combine
from rs_covgmm.registration.matching.tiles import Pass, Tile, match_tile, match_tiles
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.poses import Pose

_WINDOW = 64
_RADIUS = 12
_SAFE_STEP = 4  # a pose known to pixels this wide is well within the radius
_WIDEST_SPACING = 80
_GOOD_SCORE = 6.0
_CHEAP_AREA = 2048**2  # up to this, another pass costs less than thinking about it
_TASK_TILES = 6, 3  # across, down


@dataclass(frozen=True)
class Matching:
    """The last pass's findings."""

    box: Box
    plan: Pass
    tiles: list[Tile]
    found: Correspondences
    fit: Fit | None
    """Non-rigid if that was asked for, and otherwise the simplest model that is supported."""


def refine(pair: Pair, views: Views, pose: Pose, runner: Runner) -> Matching:
    """Match coarsely while the pose is too rough for full resolution, then at full resolution until it settles."""
    nonrigid = pair.settings.model == "nonrigid"
    box = _overlap(pair, pose.transform)
    guide: Warp = pose.transform
    # A pose from a probe is sharp but local, so the first pass is over the whole views all the same.
    step = max(pose.step, views.target.step + 1) if pose.step > _SAFE_STEP else pose.step
    while step > _SAFE_STEP:
        finer = max(float(np.ceil(step / _SAFE_STEP)), 2.0)
        views_serve = step > views.target.step > finer / 1.5  # and they leave the files unread
        step = views.target.step if views_serve else finer
        coarse = _run_pass(pair, views, box, _plan(pair, box, guide, step, _WINDOW, 200), runner)
        guide = coarse.fit.warp if coarse.fit else guide
        if coarse.fit and (step <= 2 * _SAFE_STEP or (step == views.target.step and _is_sure(coarse.fit))):
            break

    window, previous = _WINDOW, None
    for count in range(1, 6):
        plan = _plan(pair, box, guide, 1.0, window, 2500 if nonrigid else 300)
        matching = _run_pass(pair, views, box, plan, runner)
        if previous and previous.fit and not matching.fit:
            return previous
        window = _window_for(matching, nonrigid)
        if matching.fit:
            places = matching.found.used().target
            moved = float(np.quantile(np.linalg.norm(matching.fit.warp(places) - guide(places), axis=1), 0.9))
            if _settled(matching, moved, count, nonrigid, window):
                break
            guide = matching.fit.warp
        elif window <= plan.window:
            break
        previous = matching
    return matching


def _is_sure(fit: Fit) -> bool:
    """Whether a linear model, averaged over its matches, is well within the radius. That spares reading the files."""
    if fit.kind == "nonrigid" or fit.held_out is None:
        return False
    independent = len(fit.held_out) / 4  # windows overlap
    return bool(np.sqrt((fit.held_out**2).sum(axis=1).mean() * PARAMETERS["affine"] / independent) < _RADIUS / 3)


def _settled(matching: Matching, moved: float, count: int, nonrigid: bool, window: int) -> bool:
    """Whether another pass would change the answer by more than its own noise, or than it is worth."""
    assert matching.fit
    if matching.box.area > _CHEAP_AREA and (count > 1 or not nonrigid):
        return moved < _RADIUS / 3
    noise = 1.0 if matching.fit.held_out is None else float(np.median(np.linalg.norm(matching.fit.held_out, axis=1)))
    return (moved < 0.7 * noise and window == matching.plan.window) or count >= (4 if nonrigid else 3)


def _overlap(pair: Pair, pose: Linear) -> Box:
    """The part of the target that lies on the reference, with room for the pose to be a little off."""
    reference = pair.reference_box
    return pair.target_box & Box.around(pose.inverse()(ring(reference.low, reference.high, 1))).grown(_RADIUS)


def _plan(pair: Pair, box: Box, guide: Warp, step: float, window: int, frames: int) -> Pass:
    side = np.sqrt(box.area) / step
    window = _fitting(window, side)
    spacing = float(np.clip(side / np.sqrt(frames), window / 4, _WIDEST_SPACING))
    return Pass(guide, step, window, _RADIUS, spacing, pair.settings.detector)


def _fitting(window: int, side: float) -> int:
    """The window, or a narrower one of which a few fit across a small image."""
    return int(np.clip(side / 2.5 // 8 * 8, 24, window))


def _window_for(matching: Matching, nonrigid: bool) -> int:
    """Wider where the images have little in common; narrower, for a field, where they have much."""
    scores = matching.found.score[matching.found.use] if matching.fit else matching.found.score
    wanted = matching.plan.window * _GOOD_SCORE / max(float(np.median(scores)) if len(scores) else 0, 1)
    widths = (32, 48, 64, 96) if nonrigid else (64, 96)
    side = np.sqrt(matching.box.area)
    return _fitting(min(widths, key=lambda width: abs(np.log(width / wanted))), side)


def _run_pass(pair: Pair, views: Views, box: Box, plan: Pass, runner: Runner) -> Matching:
    boxes = box.split(pair.settings.tile_size * plan.step)
    if plan.step >= max(views.reference.step, views.target.step, 2):
        local, samplers = runner.on_threads, (views.reference.sample, views.target.sample)
        done = iter(local.run("Aligning", [partial(match_tile, *samplers, plan, part) for part in chain(*boxes)]))
        rows = [[next(done) for _ in row] for row in boxes]
    else:
        rows = _match_from_files(pair, plan, boxes, runner)
    runner.report("Fitting")
    nonrigid = pair.settings.model == "nonrigid"
    tiles = mark_disagreeing(rows, plan)
    found = combine(tiles, plan, pair.footprint, nonrigid)
    count = found.use.sum()
    if count < FEWEST:
        return Matching(box, plan, tiles, found, None)
    bend = nonrigid and count >= FEWEST_MATCHES["nonrigid"]
    fit = fit_scene(found.used(), "nonrigid" if bend else "auto", pair.footprint, plan.window * plan.step)
    return Matching(box, plan, tiles, found, fit)


def _match_from_files(pair: Pair, plan: Pass, boxes: list[list[Box]], runner: Runner) -> list[list[Tile]]:
    rows, columns = len(boxes), len(boxes[0])
    across, down = (1, 1) if rows * columns <= 16 else _TASK_TILES
    if rows * columns > 16 and any(source.in_strips for source in (*pair.references, pair.target)):
        across, down = columns, 1  # any window of a file in strips decodes whole rows
    groups = [
        [(j, i) for j in range(top, min(top + down, rows)) for i in range(left, min(left + across, columns))]
        for top in range(0, rows, down)
        for left in range(0, columns, across)
    ]
    groups.sort(key=len, reverse=True)  # short tasks last, so that workers finish together
    task = partial(match_tiles, pair.references, pair.target, pair.grid, plan)
    done = runner.run("Matching", [partial(task, [boxes[j][i] for j, i in group]) for group in groups])
    tiles = dict(zip(chain(*groups), chain(*done), strict=True))
    return [[tiles[j, i] for i in range(columns)] for j in range(rows)]
