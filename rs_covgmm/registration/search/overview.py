"""Decimated views of both images, small enough to hold, for the search and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.resample import View, view_of
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.source import Source, open_reader
from rs_covgmm.registration.plan import Pair

_TARGET_SIDE = 1400  # pixels: enough for the report, and for the finest look at a part
_REFERENCE_SIDE = 2560  # pixels: it has the search's reach round the target too
_CHUNK_SIDE = 4096  # grid pixels


@dataclass(frozen=True)
class Views:
    reference: View
    target: View


def as_matched(pair: Pair, views: Views) -> Views:
    """The views as the files are sampled: with the target's relief taken out, and without cloud."""
    target = pair.target.sampling.view(views.target)
    return Views(without(views.reference, pair.references[0].cloud), without(target, pair.target.cloud))


def without(view: View, cloud: View | None) -> View:
    """A view with gaps wherever ``cloud``, which has its pixels, is not 0."""
    return replace(view, image=np.where(cloud.image > 0, np.float32(np.nan), view.image)) if cloud else view


def read_view(sources: Sequence[Source], grid: Grid, box: Box, step: float) -> View:
    """A box of the grid, despeckled and in logarithms, with pixels ``step`` grid pixels wide."""
    with open_reader(sources, grid, rough=step > 1) as reader:
        return view_of(reader.sample, box, step)


def read_whole(source: Source) -> View:
    """A glance at one image on its own; at its middle, if it is vast."""
    grid = Grid.over(source.placement, source.placement.pixel_metres)
    box = Box.around(grid.outline(source.placement))
    box &= Box.around(box.centre[None]).grown(_CHUNK_SIDE)
    return read_view([source], grid, box, float(np.ceil(box.size.max() / 600)))


def read_overviews(pair: Pair, runner: Runner) -> Views:
    """Read both images once, in chunks: reduced, despeckled and in logarithms."""
    step = float(np.ceil(pair.target_box.size.max() / _TARGET_SIDE))
    reference_step = float(np.ceil(pair.reference_box.size.max() / _REFERENCE_SIDE))
    wanted = [
        (pair.references, pair.reference_box, max(reference_step, step if pair.mode == "near" else 1)),
        ((pair.target,), pair.target_box, step),
    ]
    chunks = [_chunks(sources, box, step) for sources, box, step in wanted]
    tasks = [
        partial(read_view, sources, pair.grid, chunk, step)
        for (sources, _, step), rows in zip(wanted, chunks, strict=True)
        for row in rows
        for chunk in row
    ]
    done = iter(runner.run("Reading", tasks))
    images = [np.block([[next(done).image for _ in row] for row in rows]) for rows in chunks]
    return Views(*(View(image, box.low, step) for image, (_, box, step) in zip(images, wanted, strict=True)))


def _chunks(sources: Sequence[Source], box: Box, step: float) -> list[list[Box]]:
    """Boxes of whole view pixels. A file in strips gets whole rows, since any window of it decodes those."""
    side = max(_CHUNK_SIDE / step, 32)
    view = Box(np.zeros(2), np.ceil(box.size / step))
    rows = view.split((np.inf, side / 4) if any(source.scene.in_strips for source in sources) and step > 1 else side)
    return [[Box(box.low + step * part.low, box.low + step * part.high) for part in row] for row in rows]
