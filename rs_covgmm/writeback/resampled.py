"""Resample a raster through a correction onto a new grid: once, and in chunks.

GDAL's warper is not used, since rasterio 1.4 lets it stray an eighth of a pixel from a non-rigid field.
"""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.transform import Affine

from rs_covgmm._types import Array, Points
from rs_covgmm.features.filters import pull_at
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.bands import as_window
from rs_covgmm.raster.files import GDAL_ERRORS, Dataset, explain, reading
from rs_covgmm.raster.grid import Box, Grid
from rs_covgmm.raster.placement import Placement
from rs_covgmm.raster.resample import NODE_SPACING_ON_A_DEM, Mapping, to_window
from rs_covgmm.results.correction import Correction
from rs_covgmm.settings import Resampling
from rs_covgmm.writeback.geotiff import LOSSLESS
from rs_covgmm.writeback.readback import check_pixels
from rs_covgmm.writeback.vrt import CORRECTIONS_TAG, content_domains

_BLOCK = 512
_MARGIN = 10  # source pixels: where a cubic spline's ripple from a window's edge has died down


@dataclass(frozen=True)
class Warping:
    """One raster's way onto an output grid."""

    name: str
    dataset: Dataset
    placement: Placement
    correction: Correction
    grid: Grid
    shape: tuple[int, int]
    method: Resampling
    nodata: float | None

    def mapping(self, chunk: Box) -> Mapping | None:
        """From a chunk's pixels to the raster's."""
        correction, to_map = self.correction, self.grid.to_map @ Linear.scaling(1, chunk.low)

        def to_source(pixels: Points, height: float | None = None) -> Points:
            return self.placement.to_pixels(correction.backward(to_map(pixels), self.grid.crs, height), correction.crs)

        if not correction.relief:
            return Mapping.trace(to_source, chunk.shape, NODE_SPACING_ON_A_DEM if self.placement.dem else 8)
        heights = correction.dem.sample(to_map, chunk.shape, self.grid.crs)
        return Mapping.over_relief(to_source, np.nan_to_num(heights, nan=correction.relief.level))

    def covered(self) -> Box:
        """The output pixels that the raster may reach."""
        crs = self.correction.crs
        outline = self.correction.place(self.placement.outline(crs, self.correction.near))
        corrected = Box.around(self.grid.from_crs(outline, crs))
        return corrected.grown((0.2 if self.correction.relief else 0.02) * corrected.size.max() + 32) & Box(
            np.zeros(2), np.array(self.shape[::-1])
        )


def write_warped(warping: Warping, path: Path, corrections: tuple[str, ...]) -> None:
    """Gaps take the raster's nodata value, or NaN. Integers that have no such value get a mask."""
    source, (height, width) = warping.dataset, warping.shape
    # Interpolated integer pairs would be rounded, and rasterio cannot write them.
    dtype = np.result_type(*(kind.replace("complex_int16", "complex64") for kind in source.dtypes))
    nodata = np.nan if warping.nodata is None and dtype.kind == "f" else warping.nodata
    masked = nodata is None and ColorInterp.alpha not in source.colorinterp
    profile = {"count": source.count, "dtype": dtype, "nodata": nodata, "width": width, "height": height}
    profile |= {"crs": warping.grid.crs, "transform": Affine(*warping.grid.to_map.matrix.ravel())}
    layout = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "interleave": "band", "sparse_ok": True}
    try:
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES"),
            rasterio.open(path, "w", driver="GTiff", **profile, **layout, **LOSSLESS) as sink,
        ):
            _copy_description(source, sink, corrections)
            covered = warping.covered()
            low = covered.low // _BLOCK * _BLOCK
            for top in np.arange(low[1], covered.high[1], _BLOCK):
                for left in np.arange(low[0], covered.high[0], _BLOCK):
                    chunk = Box(np.array([left, top]), np.minimum((left + _BLOCK, top + _BLOCK), (width, height)))
                    _write_chunk(warping, sink, chunk, 0 if nodata is None else nodata, masked)
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None
    check_pixels(path)


def _copy_description(source: Dataset, sink: Dataset, corrections: tuple[str, ...]) -> None:
    sink.colorinterp, sink.scales, sink.offsets = source.colorinterp, source.scales, source.offsets
    for band in (0, *source.indexes):
        sink.update_tags(band, **{k: v for k, v in source.tags(band).items() if not k.startswith("STATISTICS_")})
        for domain in content_domains(source, band):
            sink.update_tags(band, ns=domain, **source.tags(band, ns=domain))
    sink.update_tags(**{CORRECTIONS_TAG: ",".join(corrections)})
    for band in source.indexes:
        sink.set_band_description(band, source.descriptions[band - 1] or "")
        sink.set_band_unit(band, source.units[band - 1] or "")
        if source.colorinterp[band - 1] == ColorInterp.palette:
            sink.write_colormap(band, source.colormap(band))


def _write_chunk(warping: Warping, sink: Dataset, chunk: Box, fill: float, masked: bool) -> None:
    mapping = warping.mapping(chunk)
    if mapping is None:
        return
    window = mapping.window(warping.placement.size, np.ones(2), _MARGIN + int(mapping.steps.max()))
    if window.area > 16 * _BLOCK**2 and chunk.size.max() > 8:  # a much finer source: bound the memory
        for row in chunk.split(chunk.size.max() / 2):
            for part in row:
                _write_chunk(warping, sink, part, fill, masked)
        return
    if not window.area:
        return
    places = mapping.places(to_window(window, np.ones(2)))
    columns, rows = np.floor(places).astype(int).transpose(2, 0, 1)
    inside = (columns >= 0) & (rows >= 0) & (columns < window.shape[1]) & (rows < window.shape[0])
    nearest = rows.clip(0, window.shape[0] - 1), columns.clip(0, window.shape[1] - 1)
    any_valid = np.zeros(chunk.shape, bool)
    for band in sink.indexes:
        values, valid = _read(warping, band, window)
        kept = inside & valid[nearest]
        exact = warping.method == "nearest" or sink.colorinterp[band - 1] in (ColorInterp.alpha, ColorInterp.palette)
        out = values[nearest]
        if not exact and kept.any():
            out = _cast(_interpolate(values, valid, places, mapping.steps, warping.method), out, warping.nodata)
        sink.write(np.where(kept, out, fill).astype(sink.dtypes[0]), band, window=as_window(chunk))
        any_valid |= kept
    if masked:
        sink.write_mask(any_valid, window=as_window(chunk))


def _read(warping: Warping, band: int, window: Box) -> tuple[Array, Array]:
    dataset = warping.dataset
    with reading(warping.name):
        values = dataset.read(band, window=as_window(window))
        valid = np.isfinite(values) & (values != warping.nodata)
        if MaskFlags.per_dataset in dataset.mask_flag_enums[band - 1]:
            valid &= dataset.read_masks(band, window=as_window(window)) > 0
    return values, valid


def _interpolate(values: Array, valid: Array, places: Array, steps: Array, method: Resampling) -> Array:
    from scipy import ndimage

    if values.dtype.kind == "c":
        real, imaginary = (_interpolate(part, valid, places, steps, method) for part in (values.real, values.imag))
        return real + 1j * imaginary
    if not valid.all():  # gaps take their nearest value, so that no fill value leaks into the data
        values = values[tuple(ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True))]
    values = values.astype(float)
    if steps.max() > 1.2:  # going coarser: average over what one output pixel covers
        across, down = (np.clip(step / 2 + 0.5 - np.abs(np.arange(-int(step), int(step) + 1)), 0, 1) for step in steps)
        values = cv2.sepFilter2D(values, -1, across / across.sum(), down / down.sum(), borderType=cv2.BORDER_REPLICATE)
    if method == "lanczos":
        return pull_at(values, places, cv2.INTER_LANCZOS4)
    at = places.transpose(2, 0, 1)[::-1] - 0.5
    return ndimage.map_coordinates(
        values, at.clip(-1, max(values.shape)), order=3 if method == "cubic" else 1, mode="nearest"
    )


def _cast(values: Array, nearest: Array, nodata: float | None) -> Array:
    """Back to the raster's type. A value that would become nodata by rounding takes its nearest pixel's instead."""
    if nearest.dtype.kind in "iu":
        values = np.clip(np.rint(values), np.iinfo(nearest.dtype).min, np.iinfo(nearest.dtype).max)
    values = values.astype(nearest.dtype)
    return np.where(values == nodata, nearest, values)
