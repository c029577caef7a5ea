"""Write a resampled raster: once through its correction, as Dask tasks of a few rows of blocks."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine

from rs_covgmm._types import Array, Dataset
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import Pixels, as_window, is_data, open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.tiff import describe_in
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.settings import Resampling
from rs_covgmm.storage.blocks import check_blocks
from rs_covgmm.storage.rasters import writing
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.geotiff import LOSSLESS
from rs_covgmm.writeback.warping import BLOCK, Warping, read_band

_MOST_TASK_ROWS = 12  # of blocks: the raster's blocks along a task's edge are decoded twice
_QUICK = {"ZLEVEL": 1}  # a third of the default's time, for a few percent more bytes


@dataclass(frozen=True)
class Resampler:
    """Which bands of a scene go which way. A band with no way is left empty."""

    scene: Scene
    ways: list[Warping]
    method: Resampling
    band_format: BandFormat


def write_resampled(job: Resampler, path: Path, runner: Runner) -> None:
    """Gaps take the nodata value, or NaN. Integers that have no such value get a mask."""
    grid, (height, width), dtype = job.ways[0].grid, job.ways[0].shape, job.band_format.dtype
    nodata = np.nan if job.band_format.nodata is None and dtype.kind == "f" else job.band_format.nodata
    masked = nodata is None and not job.scene.alpha_band
    profile = {"count": len(job.scene.layers), "dtype": dtype, "nodata": nodata, "width": width, "height": height}
    profile |= {"crs": grid.crs, "transform": Affine(*grid.to_map.matrix.ravel())}
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band", "sparse_ok": True}
    covered = Box.around(np.concatenate([(box.low, box.high) for box in (way.covered() for way in job.ways)]))
    tops, lefts = (np.arange(covered.low[axis] // BLOCK * BLOCK, covered.high[axis], BLOCK) for axis in (1, 0))
    rows = [[Box(np.array([x, y]), np.minimum((x + BLOCK, y + BLOCK), (width, height))) for x in lefts] for y in tops]
    with (
        writing(path),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES"),
        rasterio.open(
            path, "w", driver="GTiff", **profile, **layout, **LOSSLESS, **_QUICK, num_threads=runner.workers
        ) as sink,
    ):
        describe_in(sink, job.scene, statistics=False)
        if masked:  # made here, where the option holds
            sink.write_mask(np.zeros((1, 1), bool), window=((0, 1), (0, 1)))
        shared = _Sink(sink, threading.Lock(), masked)
        write = partial(_write_rows, job, shared)
        runner.on_threads.run("Resampling", [partial(write, share) for share in _shares(rows, runner.workers)])
    check_blocks(path, shared.stored)


def _shares(rows: list[list[Box]], workers: int) -> Iterator[list[list[Box]]]:
    """Equal runs of rows, as many for each worker."""
    count = min(workers * math.ceil(len(rows) / (workers * _MOST_TASK_ROWS)), len(rows))
    for number in range(count):
        yield rows[number * len(rows) // count : (number + 1) * len(rows) // count]


@dataclass(frozen=True)
class _Sink:
    dataset: Dataset
    lock: threading.Lock
    masked: bool
    stored: set[tuple[int, int, int]] = field(default_factory=set)
    """The (band, column, row) of each block that is more than fill. GDAL leaves the others out of the file."""


def _write_rows(job: Resampler, sink: _Sink, rows: list[list[Box]]) -> None:
    with open_pixels(job.scene) as source:
        for block in (block for row in rows for block in row):
            has_data = [_write_block(job, source, sink, way, block) for way in job.ways]
            if sink.masked:  # one mask serves all bands, so it keeps only what every way has
                with sink.lock:
                    sink.dataset.write_mask(np.all(has_data, axis=0), window=as_window(block))


def _write_block(job: Resampler, source: Pixels, sink: _Sink, way: Warping, block: Box) -> Array:
    """Write one block, and return where any of the way's bands has data."""
    has_data, storage = np.zeros(block.shape, bool), job.band_format
    layers = {band: job.scene.layer(band) for band in way.bands}
    for part in way.resampled(block, layers, partial(read_band, source), job.method, storage):
        has_data[part.box.moved(-block.low).slices] |= part.has_data
        is_stored = is_data(part.pixels, storage.fill).any()
        with sink.lock:
            sink.dataset.write(part.pixels, part.band, window=as_window(part.box))
            if is_stored:
                sink.stored.add((part.band, int(block.low[0]) // BLOCK, int(block.low[1]) // BLOCK))
    return has_data
