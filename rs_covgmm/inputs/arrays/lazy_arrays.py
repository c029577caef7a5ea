"""Arrays that are not computed yet. Each chunk is computed when it is first read, and then kept on disk."""

import math
import threading
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import Resampling

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.arrays.array_files import ArrayFile, picked
from rs_covgmm.inputs.arrays.array_scene import planes_of
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.storage.rasters import LARGEST_BLOCK, check_pixel_count

_BLOCK = 512  # pixels, of an array that is read from a file without Dask


def check_chunks(name: str, array: Any) -> None:
    """Refuse a vast array whose chunks are vast too, since a whole chunk is computed to read any of it."""
    if array.chunks and max(array.chunks[-2]) * max(array.chunks[-1]) * array.dtype.itemsize > LARGEST_BLOCK:
        check_pixel_count(name, math.prod(array.shape[-2:]), "computing its chunks of over 1 GiB")


class CachedArray(ArrayFile):
    """Safe to share between threads."""

    def __init__(self, array: Any, path: Path) -> None:
        """Keep an array's computed chunks in files. ``path`` is what the names of its files start with."""
        super().__init__(array)
        self._path, self._lock = path, threading.Lock()
        chunks = array.chunks[-2:] if array.chunks else [[_BLOCK] * -(-side // _BLOCK) for side in array.shape[-2:]]
        self._edges = [
            np.minimum(np.cumsum([0, *sides]), end) for sides, end in zip(chunks, array.shape[-2:], strict=True)
        ]
        self._kept: dict[tuple[int, int, int], Path] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process has neither our lock nor our disk."""
        return _SentArray, (self.array,)

    def read(self, band: int, box: Box, shape: tuple[int, int] | None, resampling: Resampling) -> Array:
        rows, columns = (
            range(np.searchsorted(edges, side.start, "right") - 1, np.searchsorted(edges, side.stop))
            for edges, side in zip(self._edges, box.slices, strict=True)
        )
        values = np.block([[self._part(band, row, column, box) for column in columns] for row in rows])
        return picked(values, shape) if shape else values

    def _part(self, band: int, row: int, column: int, box: Box) -> Array:
        """What one chunk has of a box."""
        down, across = self._edges
        chunk = Box(np.array([across[column], down[row]]), np.array([across[column + 1], down[row + 1]]))
        with self._lock:
            if (band, row, column) not in self._kept:
                path = Path(f"{self._path}-{band}-{row}-{column}.npy")
                np.save(path, super().read(band, chunk, None, Resampling.nearest))
                self._kept[band, row, column] = path
        wanted = box & chunk
        stored = np.load(self._kept[band, row, column], mmap_mode="r")
        return np.array(stored[Box(wanted.low - chunk.low, wanted.high - chunk.low).slices])


class _SentArray(ArrayFile):
    """An array on a Dask worker, which would wait for ever on tasks that it has sent to itself."""

    def computed(self, window: Any) -> Array:
        return window.compute(scheduler="synchronous").to_numpy()


def lazy_planes(scene: Scene) -> list[Any] | None:
    """A Dask array for each layer, if the scene is made of lazy arrays."""
    readers = [layer.reader for layer in scene.layers if isinstance(layer.reader, ArrayFile)]
    planes = {reader: planes_of(reader.array) for reader in set(readers)}
    return [planes[reader][layer.band - 1] for reader, layer in zip(readers, scene.layers, strict=False)] or None
