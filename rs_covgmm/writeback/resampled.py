"""Write a resampled raster: once through its correction, as Dask tasks of a few rows of blocks."""

import threading
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from rs_covgmm._types import Array, Dataset
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.files import GDAL_ERRORS, explain, open_raster, reading
from rs_covgmm.inputs.products.stack import PRODUCT_TAG
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.bands import as_window
from rs_covgmm.settings import Resampling
from rs_covgmm.writeback.geotiff import LOSSLESS
from rs_covgmm.writeback.readback import check_pixels
from rs_covgmm.writeback.vrt import CORRECTIONS_TAG, content_domains
from rs_covgmm.writeback.warping import BLOCK, Warping, method_for, read_band

_TASK_ROWS = 3  # of blocks: the raster's blocks along a task's edge are decoded twice
_QUICK = {"ZLEVEL": 1}  # a third of the default's time, for a few percent more bytes


@dataclass(frozen=True)
class Resampler:
    """Which bands of a raster go which way. All the ways end on one grid, and a band with none is left empty."""

    name: str
    ways: list[tuple[Warping, tuple[int, ...]]]
    method: Resampling
    nodata: float | None


def write_resampled(job: Resampler, source: Dataset, path: Path, corrections: tuple[str, ...], runner: Runner) -> None:
    """Gaps take the raster's nodata value, or NaN. Integers that have no such value get a mask."""
    grid, (height, width) = job.ways[0][0].grid, job.ways[0][0].shape
    # Interpolated integer pairs would be rounded, and rasterio cannot write them.
    dtype = np.result_type(*(kind.replace("complex_int16", "complex64") for kind in source.dtypes))
    nodata = np.nan if job.nodata is None and dtype.kind == "f" else job.nodata
    masked = nodata is None and ColorInterp.alpha not in source.colorinterp
    profile = {"count": source.count, "dtype": dtype, "nodata": nodata, "width": width, "height": height}
    profile |= {"crs": grid.crs, "transform": Affine(*grid.to_map.matrix.ravel())}
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band", "sparse_ok": True}
    covered = Box.around(np.concatenate([(box.low, box.high) for box in (way.covered() for way, _ in job.ways)]))
    tops, lefts = (np.arange(covered.low[axis] // BLOCK * BLOCK, covered.high[axis], BLOCK) for axis in (1, 0))
    rows = [[Box(np.array([x, y]), np.minimum((x + BLOCK, y + BLOCK), (width, height))) for x in lefts] for y in tops]
    try:
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES"),
            rasterio.open(
                path, "w", driver="GTiff", **profile, **layout, **LOSSLESS, **_QUICK, num_threads=runner.workers
            ) as sink,
        ):
            _copy_description(source, sink, corrections)
            if masked:  # made here, where the option holds
                sink.write_mask(np.zeros((1, 1), bool), window=((0, 1), (0, 1)))
            write = partial(_write_rows, job, _Sink(sink, threading.Lock(), 0 if nodata is None else nodata, masked))
            runner.on_threads.run(
                "Resampling", [partial(write, rows[top : top + _TASK_ROWS]) for top in range(0, len(rows), _TASK_ROWS)]
            )
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None
    check_pixels(path)


def _copy_description(source: Dataset, sink: Dataset, corrections: tuple[str, ...]) -> None:
    sink.colorinterp, sink.scales, sink.offsets = source.colorinterp, source.scales, source.offsets
    for band in (0, *source.indexes):
        sink.update_tags(
            band, **{k: v for k, v in source.tags(band).items() if not k.startswith(("STATISTICS_", PRODUCT_TAG))}
        )
        for domain in content_domains(source, band):
            sink.update_tags(band, ns=domain, **source.tags(band, ns=domain))
    sink.update_tags(**{CORRECTIONS_TAG: ",".join(corrections)})
    for band in source.indexes:
        sink.set_band_description(band, source.descriptions[band - 1] or "")
        sink.set_band_unit(band, source.units[band - 1] or "")
        if source.colorinterp[band - 1] == ColorInterp.palette:
            sink.write_colormap(band, source.colormap(band))


@dataclass(frozen=True)
class _Sink:
    dataset: Dataset
    lock: threading.Lock
    fill: float
    masked: bool


def _write_rows(job: Resampler, sink: _Sink, rows: list[list[Box]]) -> None:
    with open_raster(job.name) as source:
        methods = {band: method_for(source, band, job.method) for band in source.indexes}
        for block in (block for row in rows for block in row):
            shown = [_write_block(job, source, sink, methods, way, bands, block) for way, bands in job.ways]
            if sink.masked:  # one mask serves all bands, so it keeps only what every way shows
                with sink.lock:
                    sink.dataset.write_mask(np.all(shown, axis=0), window=as_window(block))


def _write_block(
    job: Resampler,
    source: Dataset,
    sink: _Sink,
    methods: dict[int, Resampling],
    way: Warping,
    bands: tuple[int, ...],
    block: Box,
) -> Array:
    """Returns where any of these bands has data."""
    shown = np.zeros(block.shape, bool)
    for piece in way.pieces(block):
        for band in bands:
            with reading(job.name):
                values, valid = read_band(source, band, piece.window, job.nodata)
            pixels, kept = piece.resampled(values, valid, methods[band], job.nodata)
            pixels = pixels if kept.all() else np.where(kept, pixels, sink.fill)
            shown[Box(piece.box.low - block.low, piece.box.high - block.low).slices] |= kept
            with sink.lock:
                sink.dataset.write(pixels.astype(sink.dataset.dtypes[0], copy=False), band, window=as_window(piece.box))
    return shown
