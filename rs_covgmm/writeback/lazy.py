"""A scene resampled through a result, as a Dask array whose chunks are computed when they are asked for."""

from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.delayed import delayed

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import is_data, open_pixels
from rs_covgmm.inputs.scene import Scene, common_nodata
from rs_covgmm.settings import Resampling
from rs_covgmm.storage.environment import gdal_environment
from rs_covgmm.writeback.warping import BLOCK, Warping, method_for, read_band

_CHUNK = 2 * BLOCK


@dataclass(frozen=True)
class LazyResampler:
    scene: Scene
    ways: list[Warping]
    method: Resampling
    spool: object
    """Keeps a temporary file for as long as the graph lives."""

    @property
    def nodata(self) -> float | None:
        """The layers' own, if they share one. Otherwise gaps are NaN, for which integers become floats."""
        agree, nodata = common_nodata(self.scene.layers)
        return nodata if agree else None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.scene.common_type, np.float32) if self.nodata is None else self.scene.common_type

    def pixels(self, in_memory: Any = None) -> Any:
        """(bands, rows, columns), from the scene's files or from a Dask array of that form."""

        def chunk(box: Box) -> Any:
            window = box if in_memory is None else self._window(box)
            given = None if in_memory is None else in_memory[(slice(None), *window.slices)]
            task = delayed(self._chunk, pure=False)(delayed(box, traverse=False), given, window.low)
            return dask.array.from_delayed(task, (len(self.scene.layers), *box.shape), self.dtype)

        whole = Box(np.zeros(2), np.array(self.ways[0].shape[::-1]))
        return dask.array.block([[chunk(box) for box in row] for row in whole.split(_CHUNK)])

    def _window(self, box: Box) -> Box:
        windows = filter(None, (way.window(box) for way in self.ways))
        return Box.around(np.reshape([(window.low, window.high) for window in windows], (-1, 2)))

    def _chunk(self, box: Box, given: Array | None, corner: Array) -> Array:
        """``given`` is the part of an array that the box needs, which starts at the (x, y) ``corner``."""
        out = np.full((len(self.scene.layers), *box.shape), np.nan if self.nodata is None else self.nodata, self.dtype)
        with gdal_environment(), open_pixels(self.scene) as files:
            for way, piece in ((each, piece) for each in self.ways for piece in each.pieces(box)):
                for band in way.bands:
                    layer = self.scene.layer(band)
                    if given is None:
                        values, valid = read_band(files, band, piece.window)
                    else:
                        values = _cut(given[band - 1], Box(piece.window.low - corner, piece.window.high - corner))
                        valid = is_data(values, layer.nodata)
                    pixels, kept = piece.resampled(
                        values.astype(self.dtype), valid, method_for(layer, self.method), self.nodata
                    )
                    np.copyto(
                        out[band - 1][Box(piece.box.low - box.low, piece.box.high - box.low).slices], pixels, where=kept
                    )
        return out


def _cut(values: Array, window: Box) -> Array:
    """A piece's window may pass its chunk's by a rounding."""
    x, y = (np.arange(window.low[axis], window.high[axis], dtype=int) for axis in range(2))
    return values.take(y, 0, mode="clip").take(x, 1, mode="clip")
