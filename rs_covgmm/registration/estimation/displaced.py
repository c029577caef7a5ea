"""Look for parts of the target that lie elsewhere than the model puts them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.features.shifted_parts import LEAST_SHARE, Part, displaced_parts
from rs_covgmm.formats.record import Bounds, DisplacedPart
from rs_covgmm.formats.validity import WITHHELD_SHIFT
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.resample import View, view_of
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.source import Source, open_reader
from rs_covgmm.registration.matching.matched import FittedMatching
from rs_covgmm.registration.matching.tiles import Sampler
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views, as_matched
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.warp import Warp

FAR = 6.0
"""Pixels: nearer than this, a part is left to the matches, which tell still ground from moved."""
_FINEST_VIEW_SHIFT = 3.0  # pixels of a view: a smaller shift is the flank of the model's own peak
_STRADDLING = 2.5  # pixels of RMS: what a model leaves that splits the difference over a seam of ten or more
_STRAYS = 0.1  # of the matches that have moved: so few that lie further are false peaks, and no part
_SAMPLED_TILES = 12
_CELLS = 64  # at most, along the target, in which moved ground is outlined


def find_displaced(views: Views, matching: FittedMatching, runner: Runner) -> tuple[DisplacedPart, ...]:
    """The ground that the matches show to have moved, and the parts that lie too far off for them to show."""
    far = _far_parts(views, matching, runner)
    return (*far, *_moved_parts(matching, far))


def _moved_parts(matching: FittedMatching, far: Sequence[DisplacedPart]) -> Iterator[DisplacedPart]:
    """The cells whose nearest match has moved, outside the ``far`` parts: those too far off to keep, and the rest."""
    found, grid, window = matching.found, matching.pair.grid, matching.plan.window_on_grid
    side = max(window // 4, matching.overlap.size.max() // _CELLS)
    places = found.target[:, :, 2]
    moved = found.moved & ~lies_in(far, grid.to_map(places))
    if moved.sum() < LEAST_SHARE * len(moved):
        return
    shape = Box(np.zeros(2), matching.overlap.size / side).shape
    to_grid, speaking = Linear.scaling(side, matching.overlap.low), found.use | found.moved
    apart, nearest = KDTree(places[speaking]).query(to_grid(np.indices(shape)[::-1].reshape(2, -1).T + 0.5))
    is_near = apart < (matching.pair.settings.tile_size if matching.plan.core else window)
    shifts = found.reference[:, :, 2] - matching.fit.warp(places)
    lengths = np.linalg.norm(shifts, axis=1)
    further = moved & (lengths > WITHHELD_SHIFT)
    if further.sum() < _STRAYS * moved.sum():
        further[:] = False
    for chosen in (further, moved & ~further):
        cells = (chosen[speaking][nearest] & is_near).reshape(shape)
        if boxes := _runs(cells, to_grid, matching.overlap, grid):
            way = np.median(shifts[chosen], axis=0)  # short, where the ground has moved several ways
            x, y = (way * np.median(lengths[chosen]) / max(np.hypot(*way), 1e-9)).tolist()
            yield DisplacedPart(share=float(cells.mean()), x_px=x, y_px=y, boxes=boxes)


def lies_in(parts: Sequence[DisplacedPart], points: Points) -> Array:
    """(N,): which points of the uncorrected target, in map coordinates, lie in any of these parts."""
    inside = np.zeros(len(points), bool)
    for bounds in (bounds for part in parts for bounds in part.boxes):
        inside |= Box(*np.reshape(bounds, (2, 2))).holds(points)
    return inside


def _far_parts(views: Views, matching: FittedMatching, runner: Runner) -> tuple[DisplacedPart, ...]:
    """The parts that match over ``FAR`` from the model, if they add up to a share that matters.

    They are looked for in the views; and where those are too coarse for that, in the tiles that did not match.
    """
    pair, fit, parts = matching.pair, matching.fit, list[DisplacedPart]()
    views, far = as_matched(pair, views), FAR * matching.plan.step
    # A vast scene has so many tiles that a part which matters leaves some of them unmatched.
    matched = [tile.status == "ok" for tile in matching.tiles] if matching.plan.core else matching.found.use
    if np.mean(matched) < 1 - LEAST_SHARE:
        parts = _parts_in(views.reference.sample, views.target, fit.warp, pair.grid, far)
        if not parts and _FINEST_VIEW_SHIFT * views.target.step > far:
            parts = _in_unmatched_tiles(pair, matching, runner)
    scatter = 0.0 if fit.held_out is None else np.sqrt((fit.held_out**2).sum(axis=1).mean()) / fit.linear.scale
    if not parts and fit.kind == "affine" and scatter > _STRADDLING:
        # A shear can straddle a seam, and miss both sides by less than FAR. Without it, they part.
        middle, linear = views.target.box.centre, fit.linear
        unsheared = Linear.about(similarity(linear.angle, linear.scale), middle, linear(middle))
        parts = _parts_in(views.reference.sample, views.target, unsheared, pair.grid, far)
    return tuple(parts) if sum(part.share for part in parts) >= LEAST_SHARE else ()


def _parts_in(reference: Sampler, view: View, model: Warp, grid: Grid, far: float = FAR) -> list[DisplacedPart]:
    under = reference(lambda patch: model(view.to_grid(patch)), view.image.shape)
    parts = displaced_parts(under, view.image, max(far / view.step, _FINEST_VIEW_SHIFT))
    return [_described(part, view, grid) for part in parts]


def _described(part: Part, view: View, grid: Grid) -> DisplacedPart:
    x, y = (part.shift * view.step).tolist()
    boxes = _runs(part.blocks, view.to_grid @ Linear.scaling(part.side), view.box, grid)
    return DisplacedPart(share=part.share, x_px=x, y_px=y, boxes=boxes)


def _runs(cells: Array, to_grid: Linear, within: Box, grid: Grid) -> tuple[Bounds, ...]:
    """On the map, each row's runs of the cells that are set."""
    return tuple(
        grid.bounds(Box(*to_grid(np.array([(left, row), (right, row + 1)]))) & within)
        for row, in_row in enumerate(cells)
        for left, right in np.flatnonzero(np.diff(in_row, prepend=False, append=False)).reshape(-1, 2)
    )


def _in_unmatched_tiles(pair: Pair, matching: FittedMatching, runner: Runner) -> list[DisplacedPart]:
    """A sample first, since unmatched tiles are most often cloud."""
    boxes = [tile.box for tile in matching.tiles if tile.status in ("unmatched", "disagrees")]
    with_ground = sum(tile.status != "empty" for tile in matching.tiles)
    if len(boxes) < LEAST_SHARE * with_ground:
        return []
    search = partial(_parts_in_tile, pair.references, pair.target, pair.grid, matching.fit.warp)
    found = runner.run("Checking", [partial(search, box) for box in boxes[:: -(-len(boxes) // _SAMPLED_TILES)]])
    if any(found) and len(found) < len(boxes):
        found = runner.run("Checking", [partial(search, box) for box in boxes])
    merged: list[DisplacedPart] = []
    for part in (replace(part, share=part.share / with_ground) for parts in found for part in parts):
        alike = [each for each in merged if np.hypot(each.x_px - part.x_px, each.y_px - part.y_px) < FAR]
        if alike:
            merged.remove(alike[0])
            part = replace(alike[0], share=alike[0].share + part.share, boxes=alike[0].boxes + part.boxes)
        merged.append(part)
    return merged


def _parts_in_tile(
    references: Sequence[Source], target: Source, grid: Grid, model: Warp, box: Box
) -> list[DisplacedPart]:
    with open_reader(references, grid) as reference, open_reader([target], grid) as moving:
        return _parts_in(reference.sample, view_of(moving.sample, box, 1.0), model, grid)
