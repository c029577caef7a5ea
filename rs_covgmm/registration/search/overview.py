"""Views of both images that are small enough to hold, for the search, the coarse levels and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.resample import Overview, overview_of
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.source import Source, open_reader
from rs_covgmm.registration.plan import Pair

_HELD_SIDE = 2048  # pixels: a target up to this size is held at full resolution, and its files are not read again
_USUAL_STEP = 4.0  # of a large scene's overviews, which decides how small a misplaced part they show
_LARGEST_SIDE = 6000  # pixels: two such overviews take 300 MB
_ROOMY = 1.5  # times the target's side: a reference that reaches further is held as for a wide search
_SEARCHED_SIDE = 2560  # pixels
_CHUNK_SIDE = 4096  # grid pixels


@dataclass(frozen=True)
class Overviews:
    reference: Overview
    target: Overview


def as_matched(pair: Pair, overviews: Overviews) -> Overviews:
    """The overviews as the files are sampled: with the target's relief taken out, and without cloud."""
    target = pair.target.sampling.overview(overviews.target)
    return Overviews(without(overviews.reference, pair.references[0].cloud), without(target, pair.target.cloud))


def without(overview: Overview, cloud: Overview | None) -> Overview:
    """An overview with gaps wherever ``cloud`` is not 0."""
    if cloud is None:
        return overview
    return replace(
        overview,
        image=np.where(cloud.sample(overview.to_grid, overview.image.shape) > 0, np.float32(np.nan), overview.image),
    )


def read_overview(sources: Sequence[Source], grid: Grid, box: Box, decimation: float) -> Overview:
    """A box of the grid, despeckled and in logarithms, with pixels ``decimation`` grid pixels wide."""
    with open_reader(sources, grid, rough=decimation > 1) as reader:
        return overview_of(reader.sample, box, decimation)


def read_whole(source: Source) -> Overview:
    """A glance at one image on its own; at its middle, if it is vast."""
    grid = Grid.over(source.placement, source.placement.pixel_metres)
    box = Box.around(grid.outline(source.placement))
    box &= Box.around(box.centre[None]).grown(_CHUNK_SIDE)
    return read_overview([source], grid, box, float(np.ceil(box.size.max() / 600)))


def overview_decimations(pair: Pair) -> tuple[float, float]:
    """The width in grid pixels of the reference's and the target's overviews."""
    side, around = float(np.sqrt(pair.target_box.area)), float(np.sqrt(pair.reference_box.area))
    decimation = min(2 ** np.ceil(np.log2(max(side / _HELD_SIDE, 1))), max(_USUAL_STEP, np.ceil(side / _LARGEST_SIDE)))
    if pair.reach == np.inf or around > _ROOMY * max(side, _HELD_SIDE):
        return float(np.ceil(pair.reference_box.size.max() / _SEARCHED_SIDE)), float(decimation)
    return float(decimation), float(decimation)


def overview_boxes(pair: Pair) -> tuple[Box, Box]:
    """What the reference's and the target's overviews cover.

    The reference's starts at the corner of one of its own pixels. Where those are the grid's but for a shift, it is
    then not interpolated twice.
    """
    box, placement = pair.reference_box, pair.references[0].placement
    (corner,) = pair.grid.locate(placement, np.round(pair.grid.pixels_of(placement, box.centre[None])))
    return Box(box.low + np.nan_to_num((corner - box.low + 1e-6) % 1 - 1e-6), box.high), pair.target_box


def read_overviews(pair: Pair, runner: Runner) -> Overviews:
    """Read both images once, in chunks: despeckled, in logarithms, and reduced if they are large."""
    wanted = list(zip((pair.references, (pair.target,)), overview_boxes(pair), overview_decimations(pair), strict=True))
    chunks = [_chunks(sources, box, decimation) for sources, box, decimation in wanted]
    tasks = [
        partial(read_overview, sources, pair.grid, chunk, decimation)
        for (sources, _, decimation), rows in zip(wanted, chunks, strict=True)
        for row in rows
        for chunk in row
    ]
    done = iter(runner.run("Reading", tasks))
    images = [np.block([[next(done).image for _ in row] for row in rows]) for rows in chunks]
    return Overviews(
        *(Overview(image, box.low, decimation) for image, (_, box, decimation) in zip(images, wanted, strict=True))
    )


def _chunks(sources: Sequence[Source], box: Box, decimation: float) -> list[list[Box]]:
    """Boxes of whole overview pixels. A file in strips gets whole rows, since any window of it decodes those."""
    side = max(_CHUNK_SIDE / decimation, 32)
    overview = Box(np.zeros(2), np.ceil(box.size / decimation))
    rows = overview.split(
        (np.inf, side / 4) if any(source.scene.in_strips for source in sources) and decimation > 1 else side
    )
    return [[Box(box.low + decimation * part.low, box.low + decimation * part.high) for part in row] for row in rows]
