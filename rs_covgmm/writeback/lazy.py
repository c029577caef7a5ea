"""A raster resampled through a result, as an xarray DataArray whose chunks are computed when they are asked for."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.arrays import Labelled
from rs_covgmm.inputs.files import open_raster, reading
from rs_covgmm.inputs.quality import quality_kind
from rs_covgmm.results.record import Record
from rs_covgmm.settings import ApplySettings, Resampling
from rs_covgmm.storage.environment import gdal_environment
from rs_covgmm.writeback.apply import fill_of, ways_of
from rs_covgmm.writeback.subject import on_ground, subject_at, subject_of
from rs_covgmm.writeback.warping import BLOCK, Warping, is_data, method_for, read_band

_CHUNK = 2 * BLOCK


@dataclass(frozen=True)
class _Plan:
    ways: list[tuple[Warping, tuple[int, ...]]]
    methods: list[Resampling]
    nodata: float | None
    dtype: np.dtype[Any]
    name: str | None
    """None for an array."""
    spool: object
    """Keeps a spooled file for as long as the graph lives."""

    def window(self, box: Box) -> Box:
        windows = [window for way, _ in self.ways if (window := way.window(box))]
        return Box.around(np.reshape([(window.low, window.high) for window in windows], (-1, 2)))

    def chunk(self, box: Box, given: Array | None, corner: Array) -> Array:
        fill = np.nan if self.nodata is None else self.nodata
        out = np.full((len(self.methods), *box.shape), fill, self.dtype)
        for way, bands in self.ways:
            for piece in way.pieces(box):
                for band, (values, valid) in zip(bands, self._read(bands, piece.window, given, corner), strict=True):
                    pixels, kept = piece.resampled(
                        values.astype(self.dtype), valid, self.methods[band - 1], self.nodata
                    )
                    np.copyto(
                        out[band - 1][Box(piece.box.low - box.low, piece.box.high - box.low).slices], pixels, where=kept
                    )
        return out

    def _read(
        self, bands: tuple[int, ...], window: Box, given: Array | None, corner: Array
    ) -> list[tuple[Array, Array]]:
        if self.name:
            with gdal_environment(), open_raster(self.name) as dataset, reading(self.name):
                return [read_band(dataset, band, window, self.nodata) for band in bands]
        assert given is not None
        # A piece's window may pass its chunk's by a rounding.
        x, y = (np.arange(window.low[axis], window.high[axis], dtype=int) - int(corner[axis]) for axis in range(2))
        layers = [given[band - 1].take(y, 0, mode="clip").take(x, 1, mode="clip") for band in bands]
        return [(values, is_data(values, self.nodata)) for values in layers]


def lazily_resampled(record: Record, raster: str | Labelled, method: Resampling, spool: object) -> Any:
    """Gaps are the raster's nodata value, or else NaN, for which integers become floats."""
    try:
        import xarray
    except ImportError:
        raise CovgmmError("resample needs xarray, which is not installed; run pip install xarray") from None
    import dask.array
    from dask.delayed import delayed

    settings = ApplySettings(resample=method)
    if isinstance(raster, Labelled):
        subject = subject_at(record, "the array", on_ground(record, raster.placement))
        *leading, _, _ = raster.array.dims
        coords = {
            name: each for name, each in raster.array.coords.items() if each.dims and set(each.dims) <= set(leading)
        }
        shape, kinds, nodata = raster.array.shape[:-2], [raster.array.dtype], raster.nodata
        methods: list[Resampling] = [
            "nearest" if quality_kind(f"{raster.array.name} {band}") else method for band in raster.band_names
        ]
        name, data = None, dask.array.asarray(raster.array.data)
        data = data.reshape(len(methods), *data.shape[-2:])
    else:
        subject, name, data = subject_of(record, raster), raster, None
        with open_raster(raster) as dataset:
            methods, nodata = (
                [method_for(dataset, band, method) for band in dataset.indexes],
                fill_of(record, raster, dataset),
            )
            kinds = [kind.replace("complex_int16", "complex64") for kind in dataset.dtypes]
        leading, shape, coords = ["band"], (len(methods),), {"band": np.arange(1, len(methods) + 1)}
    ways = ways_of(record, subject, len(methods), settings)
    plan = _Plan(ways, methods, nodata, np.result_type(*kinds, *[np.float32] * (nodata is None)), name, spool)
    grid, (height, width) = ways[0][0].grid, ways[0][0].shape

    def lazy(box: Box) -> Any:
        window = plan.window(box) if data is not None else box
        given = None if data is None else data[(slice(None), *window.slices)]
        task = delayed(plan.chunk, pure=False)(delayed(box, traverse=False), given, window.low)
        return dask.array.from_delayed(task, (len(methods), *box.shape), plan.dtype)

    pixels = dask.array.block(
        [[lazy(box) for box in row] for row in Box(np.zeros(2), np.array([width, height])).split(_CHUNK)]
    )
    attrs = {"_FillValue": nodata, "nodata": nodata} if nodata is not None else {}
    found = xarray.DataArray(
        pixels.reshape(*shape, height, width),
        coords | _coordinates(grid, height, width),
        (*leading, "y", "x"),
        attrs=attrs,
    )
    found.name, found.encoding["grid_mapping"] = (
        raster.array.name if isinstance(raster, Labelled) else Path(raster).stem,
        "spatial_ref",
    )
    return found


def _coordinates(grid: Any, height: int, width: int) -> dict[str, Any]:
    from rasterio.crs import CRS

    a, b, c, d, e, f = grid.to_map.matrix.ravel().tolist()
    mapping = {"GeoTransform": " ".join(map(repr, (c, a, b, f, d, e)))}
    mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), CRS.from_user_input(grid.crs).to_wkt()) if grid.crs else {}
    axes = {} if b or d else {"x": c + a * (np.arange(width) + 0.5), "y": f + e * (np.arange(height) + 0.5)}
    return {**axes, "spatial_ref": ((), 0, mapping)}
