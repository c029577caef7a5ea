"""A scene resampled through a result, as a Dask array whose chunks are computed when they are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import dask.array
import numpy as np
from dask.delayed import delayed

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import is_data, open_pixels
from rs_covgmm.inputs.scene import Scene, common_nodata
from rs_covgmm.settings import Resampling
from rs_covgmm.storage.environment import gdal_environment, gdal_options
from rs_covgmm.writeback.warping import BLOCK, Warping, read_band

CHUNK = 2 * BLOCK
_PROVIDERS_FILL = {"scl": 0, "qa_pixel": 1}


@dataclass(frozen=True)
class Storage:
    """How resampled values are held."""

    dtype: np.dtype[Any]
    nodata: float | None
    """None for NaN."""

    @classmethod
    def of(cls, dtype: np.dtype[Any], nodata: float | None, name: str) -> "Storage":
        """A layer's own type. Integers with no nodata value get the one that their data are least likely to hold."""
        if nodata is not None or dtype.kind not in "iu":
            return cls(dtype, nodata)
        unlikely = np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min
        return cls(dtype, _PROVIDERS_FILL.get(name.lower(), unlikely))

    @classmethod
    def common_to(cls, scene: Scene) -> "Storage":
        """The layers' own nodata, if they share one. Otherwise gaps are NaN, for which integers become floats."""
        agree, nodata = common_nodata(scene.layers)
        if agree and nodata is not None:
            return cls(scene.common_type, nodata)
        return cls(np.result_type(scene.common_type, np.float32), None)

    @property
    def fill(self) -> float:
        return np.nan if self.nodata is None else self.nodata


@dataclass(frozen=True)
class LazyResampler:
    scene: Scene
    ways: list[Warping]
    method: Resampling
    spool: object
    """Keeps a temporary file for as long as the graph lives."""
    options: dict[str, Any] = field(default_factory=partial(gdal_options, secrets=False))

    def pixels(self, bands: Sequence[int], storage: Storage, planes: Sequence[Any] | None = None) -> Any:
        """(bands, rows, columns), from the scene's files; or from ``planes``, which has a Dask array for each band.

        Neighbouring bands of one file share their chunks, since they often share its blocks.
        """
        if planes is not None:
            parts = [self._group([band], storage, plane) for band, plane in zip(bands, planes, strict=True)]
        else:
            by_file = groupby(bands, lambda band: (self.scene.layer(band).file, self.scene.layer(band).date))
            parts = [self._group(list(group), storage, None) for _, group in by_file]
        return dask.array.concatenate(parts)

    def reaches(self, band: int, box: Box) -> bool:
        return any((self._covered[way.bands] & box).area for way in self.ways if band in way.bands)

    def block(self, band: int, storage: Storage, box: Box) -> Array:
        """One box of one band, computed now from the scene's files."""
        ways = [way for way in self.ways if band in way.bands]
        work = _Chunks(self.scene, (band,), ways, self.method, storage, self.options, self.spool)
        return work.compute(box, box.low, None)[0]

    @cached_property
    def _covered(self) -> dict[tuple[int, ...], Box]:
        return {way.bands: way.covered() for way in self.ways}

    def _group(self, bands: list[int], storage: Storage, plane: Any) -> Any:
        ways = [way for way in self.ways if set(way.bands) & set(bands)]
        work = _Chunks(self.scene, tuple(bands), ways, self.method, storage, self.options, self.spool)

        def chunk(box: Box) -> Any:
            shape, is_reached = (len(bands), *box.shape), any((self._covered[way.bands] & box).area for way in ways)
            window = ways[0].window(box) if is_reached and plane is not None else box
            if not (is_reached and window):
                return dask.array.full(shape, storage.fill, dtype=storage.dtype, chunks=shape)
            given = None if plane is None else plane[window.slices]
            task = delayed(partial(work.compute, box, window.low), pure=False)(given)
            return dask.array.from_delayed(task, shape, storage.dtype)

        whole = Box(np.zeros(2), np.array(self.ways[0].shape[::-1]))
        return dask.array.block([[chunk(box) for box in row] for row in whole.split(CHUNK)])


@dataclass(frozen=True)
class _Chunks:
    """The work for any chunk of some bands."""

    scene: Scene
    bands: tuple[int, ...]
    ways: list[Warping]
    method: Resampling
    storage: Storage
    options: dict[str, Any]
    spool: object

    def compute(self, box: Box, corner: Array, given: Array | None) -> Array:
        """``given`` is the part of an array that the box needs, which starts at the (x, y) ``corner``."""
        storage = self.storage
        out = np.full((len(self.bands), *box.shape), storage.fill, storage.dtype)
        with gdal_environment(self.options), open_pixels(self.scene) as files:
            for way, piece in ((each, piece) for each in self.ways for piece in each.pieces(box)):
                inside = Box(piece.box.low - box.low, piece.box.high - box.low).slices
                for band in (band for band in self.bands if band in way.bands):
                    layer = self.scene.layer(band)
                    if given is None:
                        values, valid = read_band(files, band, piece.window)
                    else:
                        values = _cut(given, Box(piece.window.low - corner, piece.window.high - corner))
                        valid = is_data(values, layer.nodata)
                    values = values.astype(storage.dtype)
                    pixels, kept = piece.resampled(layer, values, valid, self.method, storage.nodata)
                    np.copyto(out[self.bands.index(band)][inside], pixels, where=kept)
        return out


def _cut(values: Array, window: Box) -> Array:
    """A piece's window may pass its chunk's by a rounding."""
    x, y = (np.arange(window.low[axis], window.high[axis], dtype=int) for axis in range(2))
    return values.take(y, 0, mode="clip").take(x, 1, mode="clip")
