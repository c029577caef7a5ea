"""From the search's pose to precise matches: passes over the tiles, each guided by the last one's model."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm.features.feature_maps import STRUCTURE, Features
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.matching.matched import FittedMatching, Guiding, Matching
from rs_covgmm.registration.matching.model_choice import FEWEST_MATCHES, Fit, extrapolated, fit_scene
from rs_covgmm.registration.matching.pooling import FEWEST, Correspondences, pool
from rs_covgmm.registration.matching.sampling import is_enough, match_rest, scattered
from rs_covgmm.registration.matching.stray_tiles import mark_disagreeing
from rs_covgmm.registration.matching.tiles import SURE_SCORE, Pass, Tile
from rs_covgmm.registration.matching.tiling import match_all, tile_boxes
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.transforms.linear import PARAMETERS, Linear
from rs_covgmm.transforms.projective import Projective
from rs_covgmm.transforms.warp import Warp

# Lengths are in the pass's pixels.
_USUAL_WINDOW = 64
_WINDOWS = (24, 32, 48, 64, 96, 128, 192)
_NONRIGID_WINDOWS = range(32, 97)  # a wider one averages a bend away; in a large scene too, it is not worth its time
_FIRST_WINDOWS = 2.5  # across a small image, unless its evidence is too weak for that
_FORESEEN_WINDOWS = 2.0  # across it at least, however weak: wider ones would all straddle a seam, and hide it
_WIDEST_WINDOW = 0.8  # of a small image's side
_GOOD_SCORE = 6.0  # what a window's size is chosen to give
_FAIR_SCORE = 4.5  # from which wider windows are not worth another pass
_IN_A_WINDOW = 1.3  # times its share of the pose's score: what a window scores, being free to find its own peak
_FORESEEING_STEP = 1.5  # pixels: a pose's score at a coarser resolution says little of the windows'
_RADIUS = 12
_SAFE_STEP = 4  # grid pixels: a pose known to pixels this wide is well within the radius
_WIDEST_SPACING = 80
_OVERLAP = 4  # frames across one window: more tell nothing new, and fewer leave a small image too few to judge by

_FEW_MATCHED = 1 / 3  # of the windows: more show that the images share detail at this resolution
_CLOSE = 1.5  # grid pixels from the model: where peaks are vague, the mixture keeps partners that lie anywhere
_REDUCED_GAIN = 1.5  # times that share, to be worth coarser matches; cloud and water lower it at every resolution alike
_REDUCED_STEPS = (2.0, 4.0)

# How many frames a pass aims for.
_COARSE_FRAMES = 200
_LINEAR_FRAMES = 300
_NONRIGID_FRAMES = 2500

# By the area of the overlap.
THOROUGH_AREA = 1200**2  # a larger image has matches enough without the costlier field
_CHEAP_AREA = 2048**2  # up to this, another pass costs less than thinking about it
_VAST_AREA = 5000**2  # past this, small parts of a hundred tiles fix a model as well as all their ground does
_CORE = 180  # the side of such a part
_CORE_FRAMES = 3  # each way

_MOST_PASSES = 5
_MOST_GROWING_PASSES = 16  # each of which reaches about a window further from the matches
_NEW_GROUND = 0.015  # of the matches: so many that lie beyond the last pass's show that the model is still spreading
_MOSTLY_MATCHED = 0.8  # of the windows: the rest are then no more than water and featureless ground leave
_SAMPLED_TILES = 6  # each way: enough to fix every term of a relief
_PARALLAX_PASSES = 4
_PARALLAX_SETTLED = 0.4  # pixels, by which the last of those may still move the matches


class _Guided(NamedTuple):
    """What the next pass starts from."""

    pair: Pair
    guide: Warp
    moved: float = np.inf
    """Grid pixels, by which the guide moves nine in ten of the matches from where the last pass looked."""


class _Pooled(NamedTuple):
    """What one mixture over all tiles makes of them."""

    rows: list[list[Tile]]
    """As they were matched."""
    tiles: list[Tile]
    """With their final status."""
    found: Correspondences


def match_tiles(pair: Pair, views: Views, found: Finding, ground: Guiding, runner: Runner) -> Matching:
    """Match coarsely while the pose is too rough for full resolution, then at full resolution until it settles.

    Where the images share no fine detail, the matches of a reduced pass are the answer.
    """
    matcher = _Matcher(views, _overlap(pair, found.warp), found.fine_field, ground, runner)
    guided = matcher.coarse_passes(_Guided(pair, found.warp), found.pose.step)
    if ground.has_relief and matcher.overlap.area > _CHEAP_AREA:
        guided = matcher.sampled_passes(guided)
    full = matcher.full_passes(guided, found)
    may_reduce = matcher.overlap.area <= _CHEAP_AREA and pair.settings.model != "nonrigid" and not ground.has_relief
    # Sure matches that miss the model show relief. A reduced pass would only hide it from the bound.
    if may_reduce and _usual_score(full) < SURE_SCORE and (share := _share_matched(full, _CLOSE)) < _FEW_MATCHED:
        reducing = replace(matcher, field=found.field)  # the search has shown this one to match when reduced
        return reducing.reduced_pass(guided, found.pose.step, _REDUCED_GAIN * share) or full
    return full


@dataclass(frozen=True)
class _Matcher:
    views: Views
    overlap: Box
    field: Features
    ground: Guiding
    runner: Runner

    def coarse_passes(self, guided: _Guided, step: float) -> _Guided:
        """From a pose that is known to ``step`` grid pixels, to a guide that is within the radius."""
        views_step = self.views.target.step
        if step > _SAFE_STEP:  # a pose from a probe is sharp but local, so the first pass is over the whole views
            step = max(step, views_step + 1)
        while step > _SAFE_STEP:
            finer = max(float(np.ceil(step / _SAFE_STEP)), 2.0)
            views_serve = step > views_step > finer / 1.5  # and they leave the files unread
            step = views_step if views_serve else finer
            plan = replace(self._plan(guided, step, _USUAL_WINDOW, _COARSE_FRAMES), is_coarse=True)
            matching = self._run(guided.pair, plan)
            if isinstance(matching, FittedMatching):
                guided = self._next(matching)
                if step <= 2 * _SAFE_STEP or (step == views_step and _is_sure(matching.fit)):
                    break
        return guided

    def sampled_passes(self, guided: _Guided) -> _Guided:
        """Settle the relief on a sample of the tiles, so that all of them need matching only once.

        A window averages over the hills in it, so each pass finds only a part of what the parallax still lacks.
        """
        for _ in range(_PARALLAX_PASSES):
            matching = self._run(guided.pair, self._plan(guided, 1.0, _USUAL_WINDOW, _LINEAR_FRAMES), _SAMPLED_TILES)
            mostly_ok = np.mean([tile.status == "ok" for tile in matching.tiles]) >= 0.5
            if not (isinstance(matching, FittedMatching) and _is_sure(matching.fit) and mostly_ok):
                break
            guided = self._next(matching)
            if guided.moved < _PARALLAX_SETTLED:
                break
        return guided

    def full_passes(self, guided: _Guided, found: Finding) -> Matching:
        """At full resolution, with windows as wide as the pose's score calls for, and then the last pass's."""
        nonrigid = guided.pair.settings.model == "nonrigid"
        step = max(min(guided.pair.finest_step, _side(self.overlap) // _USUAL_WINDOW), 1.0)
        first_window = _fitting(_USUAL_WINDOW, _side(self.overlap) / step / _FIRST_WINDOWS)
        widths = _Widths(first_window, nonrigid, self.overlap, step)
        is_foreseen = found.pose.step < _FORESEEING_STEP * step and not (found.is_local or nonrigid)
        window, previous = first_window, None
        if is_foreseen:
            side = _side(self.overlap) / step
            window = _fitting(widths.for_score(side, _IN_A_WINDOW * found.pose.score), side / _FORESEEN_WINDOWS)
        passes = 0  # since the matches last spread to new ground
        for _ in range(_MOST_GROWING_PASSES):
            plan = self._plan(guided, step, window, _NONRIGID_FRAMES if nonrigid else _LINEAR_FRAMES)
            matching = self._run(guided.pair, plan)
            window = widths.for_score(plan.window, _usual_score(matching))
            passes += 1
            if isinstance(matching, FittedMatching):
                guided = self._next(matching)
                if nonrigid and _has_spread(matching, previous):
                    guided, passes = guided._replace(guide=extrapolated(matching.fit, matching.found.used())), 1
                elif self._is_settled(matching, guided.moved, passes, window):
                    break
            elif isinstance(previous, FittedMatching):
                return previous
            elif window <= plan.window or passes >= _MOST_PASSES:
                break
            previous = matching
        return matching

    def reduced_pass(self, guided: _Guided, coarsest: float, least_close: float) -> FittedMatching | None:
        """The finest pass, down to pixels ``coarsest`` wide, in which so large a share of the windows match closely.

        A blurred image, or a hillshade of a noisy DEM, has false peaks at full resolution and true ones when reduced.
        """
        for step in (step for step in _REDUCED_STEPS if step <= round(coarsest)):
            matching = self._run(guided.pair, self._plan(guided, step, _USUAL_WINDOW, _LINEAR_FRAMES))
            is_better = _share_matched(matching) > _FEW_MATCHED and _share_matched(matching, _CLOSE) > least_close
            if isinstance(matching, FittedMatching) and is_better:
                return matching
        return None

    def _plan(self, guided: _Guided, step: float, window: int, frames: int) -> Pass:
        side, settings = _side(self.overlap) / step, guided.pair.settings
        plan = Pass(
            guide=guided.guide,
            step=step,
            window=_fitting(window, side / _FIRST_WINDOWS) if step > 1 else window,
            radius=_RADIUS,
            spacing=side / np.sqrt(frames),
            detector=settings.detector,
            field=self.field if side**2 <= THOROUGH_AREA else STRUCTURE,
        )
        if side**2 > _VAST_AREA and settings.model != "nonrigid":
            return replace(plan, spacing=_CORE / _CORE_FRAMES, core=max(_CORE, settings.tile_size // 4))
        return replace(plan, spacing=float(np.clip(plan.spacing, plan.window / _OVERLAP, _WIDEST_SPACING)))

    def _run(self, pair: Pair, plan: Pass, sampled: int | None = None) -> Matching:
        """One pass over all tiles, or ``sampled`` of them each way."""
        tile_side = pair.settings.tile_size * (plan.step if plan.is_coarse else 1)
        boxes = tile_boxes(self.overlap.grown(_RADIUS) & pair.target_box, tile_side, sampled)
        may_stop = plan.core and not sampled and self._may_stop_reading(pair)
        rows = match_all(pair, self.views, plan, scattered(boxes) if may_stop else boxes, self.runner)
        rows, tiles, found = self._pooled(pair, plan, rows) if sampled else self._mended(pair, plan, rows)
        if may_stop and not is_enough(tiles, found):
            _, tiles, found = self._mended(pair, plan, match_rest(pair, self.views, plan, boxes, rows, self.runner))
        nonrigid = pair.settings.model == "nonrigid"
        if found.use.sum() < FEWEST:
            return Matching(pair, self.overlap, plan, tiles, found)
        bend = nonrigid and found.use.sum() >= FEWEST_MATCHES["nonrigid"]
        fit = fit_scene(
            found.used(), "nonrigid" if bend else "auto", pair.footprint, plan.window_on_grid, pair.may_be_tilted
        )
        return FittedMatching(pair, self.overlap, plan, tiles, found, fit)

    def _may_stop_reading(self, pair: Pair) -> bool:
        """Over a network, bytes cost more than matching. Relief and stable ground need matches everywhere."""
        return pair.is_remote and not (pair.settings.every_tile or pair.settings.stable or self.ground.has_relief)

    def _pooled(self, pair: Pair, plan: Pass, rows: list[list[Tile]]) -> _Pooled:
        self.runner.report("Fitting")
        nonrigid, tiles = pair.settings.model == "nonrigid", mark_disagreeing(rows, plan)
        # A bend, a tilt and relief are the model's to follow, and stable ground has been vouched for.
        is_explained = nonrigid or pair.may_be_tilted or self.ground.has_relief or pair.settings.stable
        found = pool(tiles, plan, pair.footprint, nonrigid, pair.may_be_tilted, not (plan.is_coarse or is_explained))
        counts = np.bincount(found.tile, found.use, len(tiles))
        tiles = [_with_final_status(tile, int(matches)) for tile, matches in zip(tiles, counts, strict=True)]
        return _Pooled(rows, tiles, found)

    def _mended(self, pair: Pair, plan: Pass, rows: list[list[Tile]]) -> _Pooled:
        """A core's windows overlap, so they can agree on a false peak. Such a tile is matched again, whole."""
        pooled = self._pooled(pair, plan, rows)
        statuses = zip(chain(*rows), pooled.tiles, strict=True)
        misled = [tile for tile, after in statuses if tile.status == "ok" != after.status]
        if not (plan.core and misled):
            return pooled
        whole = match_all(pair, self.views, replace(plan, core=None), [[tile.box] for tile in misled], self.runner)
        again = dict(zip(map(id, misled), chain(*whole), strict=True))
        return self._pooled(pair, plan, [[again.get(id(tile), tile) for tile in row] for row in rows])

    def _next(self, matching: FittedMatching) -> _Guided:
        matches = matching.found.used()
        pair, guide, after = self.ground.next_guide(matching)
        before = matches.reference - matching.plan.guide(matches.target)
        return _Guided(pair, guide, float(np.quantile(np.linalg.norm(after - before, axis=1), 0.9)))

    def _is_settled(self, matching: FittedMatching, moved: float, count: int, next_window: int) -> bool:
        """Whether another pass would change the answer by less than its own noise, or than it is worth."""
        nonrigid, held_out = matching.pair.settings.model == "nonrigid", matching.fit.held_out
        if self.overlap.area > _CHEAP_AREA and (count > 1 or not nonrigid):
            return moved < _RADIUS / 3
        noise = 1.0 if held_out is None else float(np.median(np.linalg.norm(held_out, axis=1)))
        enough_passes = 4 if nonrigid or self.ground.has_relief else 3
        is_wide_enough = next_window == matching.plan.window or (_usual_score(matching) > _FAIR_SCORE and not nonrigid)
        return (moved < 0.7 * noise and is_wide_enough) or count >= enough_passes


def _share_matched(matching: Matching, within: float = np.inf) -> float:
    """Of the windows, those whose partner lies so many grid pixels from the model, or nearer.

    One on ground that has moved has found its partner, although the model leaves it out.
    """
    if not isinstance(matching, FittedMatching):
        return 0.0
    found, fit = matching.found, matching.fit
    apart = np.linalg.norm(found.reference[:, :, 2] - fit.warp(found.target[:, :, 2]), axis=1) / fit.linear.scale
    return float(((found.use & (apart < within)) | found.moved).mean())


def _usual_score(matching: Matching) -> float:
    """The matches' median. Where there are too few for a model, it is taken to be about that of a chance peak."""
    return matching.found.median_score if isinstance(matching, FittedMatching) else _GOOD_SCORE / 2


def _has_spread(matching: FittedMatching, previous: Matching | None) -> bool:
    """Whether a pass has matches on ground where the last had none. A first one has, if there is room to grow."""
    if not isinstance(previous, FittedMatching):
        return _share_matched(matching) < _MOSTLY_MATCHED
    apart = KDTree(previous.found.used().target).query(matching.found.used().target)[0]
    return bool(np.mean(apart > max(matching.plan.window / 2, 1.5 * matching.plan.spacing)) > _NEW_GROUND)


def _is_sure(fit: Fit) -> bool:
    """Whether a linear model, averaged over its matches, is well within the radius. That spares reading the files."""
    if fit.kind == "nonrigid" or fit.held_out is None:
        return False
    independent = len(fit.held_out) / 4  # windows overlap
    return bool(np.sqrt((fit.held_out**2).sum(axis=1).mean() * PARAMETERS["affine"] / independent) < _RADIUS / 3)


def _overlap(pair: Pair, pose: Linear | Projective) -> Box:
    """The part of the target that lies on the reference."""
    reference = pair.reference_box
    outline = pose.inverse()(ring(reference.low, reference.high, 1))
    return pair.target_box & Box.around(outline) if np.isfinite(outline).all() else pair.target_box


def _side(box: Box) -> float:
    return float(np.sqrt(box.area))


def _fitting(window: int, room: float) -> int:
    """The window, or the widest that there is room for."""
    return int(np.clip(room // 8 * 8, _WINDOWS[0], window))


@dataclass(frozen=True)
class _Widths:
    """Wider where the images have little in common; narrower, for a non-rigid model, where they have much."""

    first: int
    nonrigid: bool
    overlap: Box
    step: float

    def for_score(self, width: float, score: float) -> int:
        """The window that gives a good score, if one of this width gives this one."""
        narrowest = min(self.first, _NONRIGID_WINDOWS[0]) if self.nonrigid else self.first
        widest = _NONRIGID_WINDOWS[-1] if self.nonrigid or self.overlap.area > _CHEAP_AREA else _WINDOWS[-1]
        widths = [each for each in (self.first, *_WINDOWS) if narrowest <= each <= widest]
        nearest = min(widths, key=lambda each: abs(np.log(each * score / (width * _GOOD_SCORE))))
        return _fitting(nearest, _WIDEST_WINDOW * _side(self.overlap) / self.step)


def _with_final_status(tile: Tile, matches: int) -> Tile:
    """A tile's status follows its matches' own evidence, however well its windows agreed among themselves."""
    if tile.status == "ok" and not matches:
        return replace(tile, status="unmatched")
    return replace(tile, status="ok") if matches >= FEWEST else tile
