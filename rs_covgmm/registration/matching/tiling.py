"""Cut the overlap into tiles, and share them out as Dask tasks."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import TypeVar

from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.source import Source, open_reader
from rs_covgmm.registration.matching.cores import Cores
from rs_covgmm.registration.matching.tiles import Pass, Tile, match_tile
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views, as_matched

T = TypeVar("T")

_FEW_TILES = 16  # up to this, each is a task of its own
_TILES_ACROSS = 6  # in one task, otherwise
_TILES_DOWN = 3


def tile_boxes(box: Box, side: float, sampled: int | None) -> list[list[Box]]:
    """Rows of tiles at most ``side`` grid pixels wide: all, or ``sampled`` of them each way, evenly spread."""
    rows = box.split(side)
    return [_spread(row, sampled) for row in _spread(rows, sampled)] if sampled else rows


def match_all(pair: Pair, views: Views, plan: Pass, boxes: list[list[Box]], runner: Runner) -> list[list[Tile]]:
    """Match every box: in the views if those are fine enough for the pass, and otherwise in the files."""
    if plan.step < max(views.reference.step, views.target.step, 2):
        cores = Cores(as_matched(pair, views), plan.guide, plan.core, runner) if plan.core else None
        return _match_from_files(pair, plan, boxes, cores, runner)
    views = as_matched(pair, views)
    match = partial(match_tile, views.reference.sample, views.target.sample, plan)
    done = iter(runner.on_threads.run("Aligning", [partial(match, box) for box in chain(*boxes)]))
    return [[next(done) for _ in row] for row in boxes]


def _spread(items: list[T], most: int) -> list[T]:
    count = min(most, len(items))
    return [items[int((index + 0.5) * len(items) / count)] for index in range(count)]


def _match_from_files(
    pair: Pair, plan: Pass, boxes: list[list[Box]], cores: Cores | None, runner: Runner
) -> list[list[Tile]]:
    rows, columns = len(boxes), len(boxes[0])
    across, down = (1, 1) if rows * columns <= _FEW_TILES else (_TILES_ACROSS, _TILES_DOWN)
    if rows * columns > _FEW_TILES and any(source.scene.in_strips for source in (*pair.references, pair.target)):
        across, down = columns, 1  # any window of a file in strips decodes whole rows
    groups = [
        [(j, i) for j in range(top, min(top + down, rows)) for i in range(left, min(left + across, columns))]
        for top in range(0, rows, down)
        for left in range(0, columns, across)
    ]
    if not pair.is_remote:  # where neighbours follow each other, so that no block is downloaded twice
        groups.sort(key=len, reverse=True)  # short tasks last, so that workers finish together
    task = partial(_match_group, pair.references, pair.target, pair.grid, plan)
    parts = [[(box, cores.of(box) if cores else ()) for box in row] for row in boxes]
    done = runner.run("Matching", [partial(task, [parts[j][i] for j, i in group]) for group in groups])
    tiles = dict(zip(chain(*groups), chain(*done), strict=True))
    return [[tiles[j, i] for i in range(columns)] for j in range(rows)]


def _match_group(
    references: Sequence[Source], target: Source, grid: Grid, plan: Pass, tiles: list[tuple[Box, tuple[Box, ...]]]
) -> list[Tile]:
    """One Dask task: neighbouring tiles with their cores, which share the blocks that GDAL has decoded."""
    with open_reader(references, grid) as reference, open_reader([target], grid) as moving:
        return [match_tile(reference.sample, moving.sample, plan, *tile) for tile in tiles]
