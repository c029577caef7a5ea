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
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.settings import Resampling
from rs_covgmm.storage.environment import gdal_environment, gdal_options
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.lazy_blocks import lazy_blocks
from rs_covgmm.writeback.warping import BLOCK, Warping, read_band

CHUNK = 2 * BLOCK


@dataclass(frozen=True)
class LazyResampler:
    scene: Scene
    ways: list[Warping]
    method: Resampling
    spool: object
    """Keeps a temporary file for as long as the graph lives."""
    options: dict[str, Any] = field(default_factory=partial(gdal_options, secrets=False))

    def pixels(self, bands: Sequence[int], storage: BandFormat, planes: Sequence[Any] | None = None) -> Any:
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

    def block(self, band: int, storage: BandFormat, box: Box) -> Array:
        """One box of one band, computed now from the scene's files."""
        ways = [way for way in self.ways if band in way.bands]
        work = _Chunks(self.scene, (band,), ways, self.method, storage, self.options, self.spool)
        return work.compute(box, box.low, None)[0]

    @cached_property
    def _covered(self) -> dict[tuple[int, ...], Box]:
        return {way.bands: way.covered() for way in self.ways}

    def _group(self, bands: list[int], storage: BandFormat, plane: Any) -> Any:
        ways = [way for way in self.ways if set(way.bands) & set(bands)]
        work = _Chunks(self.scene, tuple(bands), ways, self.method, storage, self.options, self.spool)
        boxes = Box(np.zeros(2), np.array(self.ways[0].shape[::-1])).split(CHUNK)
        covered = [self._covered[way.bands] for way in ways]
        if plane is None:
            return lazy_blocks(partial(work.from_files, covered), boxes, storage.dtype, len(bands))

        def chunk(box: Box) -> Any:
            """Each takes another window of the array's own chunks, which ``map_blocks`` cannot hand it."""
            shape = (len(bands), *box.shape)
            if not (any((each & box).area for each in covered) and (window := ways[0].window(box))):
                return dask.array.full(shape, storage.fill, dtype=storage.dtype, chunks=shape)
            task = delayed(partial(work.compute, box, window.low), pure=False)(plane[window.slices])
            return dask.array.from_delayed(task, shape, storage.dtype)

        return dask.array.block([[chunk(box) for box in row] for row in boxes])


@dataclass(frozen=True)
class _Chunks:
    """The work for any chunk of some bands."""

    scene: Scene
    bands: tuple[int, ...]
    ways: list[Warping]
    method: Resampling
    storage: BandFormat
    options: dict[str, Any]
    spool: object

    def from_files(self, covered: Sequence[Box], box: Box) -> Array:
        """A box from the scene's files, which are opened only if it meets one that is ``covered``."""
        if any((each & box).area for each in covered):
            return self.compute(box, box.low, None)
        return np.full((len(self.bands), *box.shape), self.storage.fill, self.storage.dtype)

    def compute(self, box: Box, corner: Array, given: Array | None) -> Array:
        """Compute one box of the bands.

        ``given`` is the part of an array that the box needs, which starts at the (x, y) ``corner``.
        """
        out = np.full((len(self.bands), *box.shape), self.storage.fill, self.storage.dtype)

        def from_array(array: Array, band: int, window: Box) -> tuple[Array, Array]:
            values = _cut(array, window.moved(-corner))
            return values, is_data(values, self.scene.layer(band).nodata)

        with gdal_environment(self.options), open_pixels(self.scene) as files:
            read = partial(read_band, files) if given is None else partial(from_array, given)
            layers = {band: self.scene.layer(band) for band in self.bands}
            for way in self.ways:
                for part in way.resampled(box, layers, read, self.method, self.storage):
                    out[self.bands.index(part.band)][part.box.moved(-box.low).slices] = part.pixels
        return out


def _cut(values: Array, window: Box) -> Array:
    """A piece's window may pass its chunk's by a rounding."""
    x, y = (np.arange(window.low[axis], window.high[axis], dtype=int) for axis in range(2))
    return values.take(y, 0, mode="clip").take(x, 1, mode="clip")
