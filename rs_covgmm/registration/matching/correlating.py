"""Make a level's correlation volume and detect its frames, as Dask tasks. No other step of matching reads pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.detect import spread_frames
from rs_covgmm.features.tensor import warp_tensor
from rs_covgmm.features.volume import Volume, matching_volume
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import Overview, Sampler, overview_of
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.source import open_reader
from rs_covgmm.registration.matching.levels import Level
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Overviews, as_matched, overview_boxes, overview_decimations
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.settings import Detector
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import Warp

_PATCH = 640  # pixels: the most that one task correlates at once, each way
_MARGIN = 8  # pixels round a patch, which its feature maps need
_SMALL_ROTATION = 0.12  # radians, or of scale: up to this, a feature map can be moved in place of its image
_NEARLY = 1.15  # an overview of the reference whose pixels are wider than a level's by no more than this still serves
_SCATTERED_TILES = 40  # of a remote scene: they fix six terms to under half of one tile's error
_TASKS_A_WORKER = 2  # each boundary between tasks has a row of the reference's blocks decoded twice


@dataclass(frozen=True)
class Measurement:
    """A level's volume, with the frames of the reference as it was laid under the target, in grid pixels."""

    level: Level
    volume: Volume
    frames: Frames
    boxes: tuple[Box, ...]
    """What was read of the target."""


class _Patch(NamedTuple):
    volume: Volume
    frames: Frames


@dataclass(frozen=True)
class _Correlator:
    """All that a worker needs for any patch of one level."""

    level: Level
    initial_transform: Warp
    detector: Detector
    maps: tuple[Overview, Overview] | None = None
    """The search's feature maps, if they serve."""

    def patch(self, reference: Sampler, target: Sampler, cells: Box) -> _Patch | None:
        """The volume and the frames for a box of the level's cells. None if either image has no data there."""
        level, corner = self.level, self.level.lattice(cells.low)
        to_grid, size = Linear.scaling(level.decimation, corner), cells.size * level.cell
        own, around = (Box(np.zeros(2), size).grown(margin) for margin in (_MARGIN, _MARGIN + level.radius))
        from_own, from_around = (to_grid @ Linear.scaling(1, box.low) for box in (own, around))
        moving = None if self.maps else target(from_own, own.shape)
        if moving is not None and np.isnan(moving).all():
            return None
        fixed = reference(lambda patch: self.initial_transform(from_around(patch)), around.shape)
        if np.isnan(fixed).all():
            return None
        inner = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        if moving is None:
            features = self._moved_maps(to_grid, size)
        else:
            features = level.features.of_target(moving)[inner], level.features.of_reference(fixed)[inner]
        volume = matching_volume(*features, level.cell, to_grid, self.initial_transform)
        volume = replace(volume, cells=volume.cells + cells.low.astype(int), lattice=level.lattice)
        frames = spread_frames(fixed, self.detector, level.spacing, -around.low, size - around.low)
        return _Patch(volume, from_around.move(frames))

    def _moved_maps(self, to_grid: Linear, size: Array) -> tuple[Array, Array]:
        assert self.maps and isinstance(self.initial_transform, Linear)
        (fixed, moving), box = self.maps, Box(np.zeros(2), size)
        around = box.grown(self.level.radius)
        to_fixed = fixed.to_grid.inverse() @ self.initial_transform @ to_grid @ Linear.scaling(1, around.low)
        return (
            warp_tensor(moving.image, moving.to_grid.inverse() @ to_grid, box.shape),
            warp_tensor(fixed.image, to_fixed, around.shape),
        )


def correlate(
    pair: Pair,
    overviews: Overviews,
    level: Level,
    initial_transform: Warp,
    found: SearchResult,
    coarser: Volume | None,
    runner: Runner,
) -> Measurement | None:
    """Correlate a level, from the overviews if they are fine enough, and otherwise from the files.

    None if the images share no data.

    A large scene is matched in the part of each tile where the ``coarser`` level's volume promises most.
    """
    rows = _cores(pair, level, coarser and coarser.along(initial_transform)) if level.core else _patches(level)
    if level.core and pair.is_remote and not (pair.settings.every_tile or pair.settings.stable or pair.settings.dem):
        rows = _scattered(rows)
    correlator = _Correlator(
        level, initial_transform, pair.settings.detector, _maps_that_serve(found, level, initial_transform)
    )
    if level.decimation >= max(
        overviews.reference.decimation / (_NEARLY * found.coarse.linear.scale), overviews.target.decimation
    ):
        overviews = as_matched(pair, overviews)
        patch = partial(correlator.patch, overviews.reference.sample, overviews.target.sample)
        return _joined(level, rows, runner.on_threads.run("Matching", [partial(patch, box) for box in chain(*rows)]))
    tasks = [partial(_read_rows, pair, correlator, rows[part], []) for part in _shares(len(rows), runner)]
    return _joined(level, rows, list(chain.from_iterable(each for each, _ in runner.run("Matching", tasks))))


def read_and_correlate(
    pair: Pair, level: Level, initial_transform: Linear, runner: Runner
) -> tuple[Overviews, Measurement | None]:
    """A large scene in one pass: each block is decoded once, for the overviews and for the finest level too."""
    rows, boxes, steps = _cores(pair, level, None), overview_boxes(pair), overview_decimations(pair)
    edges = np.array([row[0].low[1] for row in _tiles(pair, level)][1:])
    moves = (initial_transform(level.box.centre) - level.box.centre)[1], 0
    strips = [_strips(box, decimation, edges + move) for box, decimation, move in zip(boxes, steps, moves, strict=True)]
    correlator = _Correlator(level, initial_transform, pair.settings.detector)
    tasks = [
        partial(_read_rows, pair, correlator, rows[part], list(zip(strips[0][part], strips[1][part], strict=True)))
        for part in _shares(len(rows), runner)
    ]
    patches, images = (list(chain(*each)) for each in zip(*runner.run("Matching", tasks), strict=True))
    overviews = (
        Overview(np.concatenate([each[side] for each in images]), box.low, decimation)
        for side, (box, decimation) in enumerate(zip(boxes, steps, strict=True))
    )
    return Overviews(*overviews), _joined(level, rows, patches)


def _read_rows(
    pair: Pair, correlator: _Correlator, rows: list[list[Box]], strips: list[tuple[Box, Box]]
) -> tuple[list[_Patch | None], list[list[Array]]]:
    """One Dask task: rows of patches, and the overviews' ``strips`` under them, which share GDAL's decoded blocks."""
    patches, images = list[_Patch | None](), []
    with open_reader(pair.references, pair.grid) as reference, open_reader([pair.target], pair.grid) as target:
        for number, row in enumerate(rows):
            if strips:
                parts = zip((reference, target), strips[number], overview_decimations(pair), strict=True)
                images.append([_strip(reader.sample, box, decimation) for reader, box, decimation in parts])
            patches += [correlator.patch(reference.sample, target.sample, box) for box in row]
    return patches, images


def _strip(sampler: Sampler, box: Box, decimation: float) -> Array:
    return (
        overview_of(sampler, box, decimation).image
        if box.area
        else np.zeros((0, round(box.size[0] / decimation)), np.float32)
    )


def _strips(box: Box, decimation: float, edges: Array) -> list[Box]:
    """An overview's box, cut into whole rows of its pixels near these grid rows."""
    size = np.ceil(box.size / decimation)
    cuts = np.r_[0, np.clip(np.round((edges - box.low[1]) / decimation), 0, size[1]), size[1]]
    return [
        Box(box.low + decimation * np.array([0, top]), box.low + decimation * np.array([size[0], end]))
        for top, end in pairwise(cuts)
    ]


def _shares(rows: int, runner: Runner) -> list[slice]:
    cuts = np.linspace(0, rows, min(rows, _TASKS_A_WORKER * runner.workers) + 1).round().astype(int)
    return [slice(start, end) for start, end in pairwise(cuts.tolist())]


def _joined(level: Level, rows: list[list[Box]], patches: Sequence[_Patch | None]) -> Measurement | None:
    filled = [each for each in patches if each and len(each.volume.cells)]
    if not filled:
        return None
    boxes = tuple(Box(*level.lattice(np.array([box.low, box.high]))) for box in chain(*rows))
    volume = Volume.join([each.volume for each in filled])
    return Measurement(level, volume, np.concatenate([each.frames for each in filled]), boxes)


def _maps_that_serve(found: SearchResult, level: Level, initial_transform: Warp) -> tuple[Overview, Overview] | None:
    """The search's feature maps, if this level can use them again.

    Only learnt maps are costly enough to be moved: that blurs them, which would show between like images.
    """
    is_same = level.features == found.features and level.features.kinds and level.decimation == found.decimation
    is_near = (
        isinstance(initial_transform, Linear)
        and np.abs(initial_transform.linear_part - np.eye(2)).max() < _SMALL_ROTATION
    )
    return found.maps if is_same and is_near else None


def _patches(level: Level) -> list[list[Box]]:
    """Rows of boxes of cells that cover the level."""
    return Box(np.zeros(2), np.ceil(level.box.size / level.lattice.scale)).split(_PATCH / level.cell)


def _tiles(pair: Pair, level: Level) -> list[list[Box]]:
    return level.box.split(pair.settings.tile_size)


def _cores(pair: Pair, level: Level, coarser: Volume | None) -> list[list[Box]]:
    """For each tile, a box of cells: in its middle, or where a coarser volume's cells agree best with no shift."""
    side, to_cells = (level.core or 0) // level.cell, level.lattice.inverse()
    tiles = _tiles(pair, level)
    every = np.array([(tile.low, tile.high) for tile in chain(*tiles)])
    middles = every.mean(axis=1)
    if coarser:
        width = max(round(side * level.lattice.scale / coarser.cell_side), 1)
        room = (every[:, 1] - every[:, 0] - side * level.lattice.scale).clip(0) / 2
        places = middles[:, None] + room[:, None] * (np.indices((5, 5)).reshape(2, -1).T / 2 - 1)
        windows = coarser.windows(coarser.corners_round(places.reshape(-1, 2), width), width)
        scores = coarser.within(1).scores(windows).max(axis=(1, 2)).reshape(len(places), -1)
        middles = places[np.arange(len(places)), scores.argmax(axis=1)]
    # Neighbouring cores must not share a cell.
    first, last = np.round(to_cells(every)).swapaxes(0, 1)
    lows = np.clip(np.round(to_cells(middles) - side / 2), first, np.maximum(last - side, first))
    boxes = (Box(low, np.minimum(low + side, end)) for low, end in zip(lows, last, strict=True))
    return [[next(boxes) for _ in row] for row in tiles]


def _scattered(rows: list[list[Box]]) -> list[list[Box]]:
    """A sample with as many in each row. Their starts are shuffled, so that they do not line up."""
    each = min(-(-_SCATTERED_TILES // len(rows)), len(rows[0]))
    starts = np.random.default_rng(0).permutation(len(rows)) / len(rows)
    return [
        [row[int((index + start) * len(row) / each)] for index in range(each)]
        for row, start in zip(rows, starts, strict=True)
    ]
