"""Read a scene's stored values. What they mean is in its layers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from rasterio.enums import Resampling
from rasterio.windows import Window

from rs_covgmm._types import Array, Dataset
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.scene import BandFile, Layer, Scene
from rs_covgmm.storage.rasters import open_raster, reading

Shape = tuple[int, int]


def as_window(box: Box) -> Window:
    return Window(int(box.low[0]), int(box.low[1]), box.shape[1], box.shape[0])


class _GdalFile:
    def __init__(self, name: str, dataset: Dataset) -> None:
        self._name, self._dataset = name, dataset

    def read(self, band: int, box: Box, shape: Shape | None, resampling: Resampling) -> Array:
        with reading(self._name):
            return self._dataset.read(band, window=as_window(box), out_shape=shape, resampling=resampling)

    def read_mask(self, band: int, box: Box, shape: Shape | None) -> Array:
        with reading(self._name):
            mask = self._dataset.read_masks(band, window=as_window(box), out_shape=shape, resampling=Resampling.average)
        return mask > 0


@contextmanager
def open_layer(layer: Layer) -> Iterator[BandFile]:
    if layer.reader:
        yield layer.reader
    elif layer.opener:
        with layer.opener() as file:
            yield file
    else:
        with open_raster(layer.file) as dataset:
            yield _GdalFile(layer.file, dataset)


class Pixels:
    """A scene's files, each opened when it is first read. It serves one thread."""

    def __init__(self, scene: Scene, stack: ExitStack) -> None:
        self.scene, self._stack = scene, stack
        self._files: dict[tuple[str, str | None], BandFile] = {}

    def read(self, band: int, box: Box, shape: Shape | None = None) -> Array:
        """A box of the scene's pixels, or with a ``shape``, their averages. A coarser layer's pixels are repeated."""
        layer = self.scene.layer(band)
        if layer.extent is None:
            return self._file(layer).read(layer.band, box, shape, Resampling.average)
        height, width = shape or box.shape
        x, y = (
            box.low[axis] + (np.arange(count) + 0.5) * box.size[axis] / count
            for axis, count in ((0, width), (1, height))
        )
        (across, down), (left, top) = np.diag(layer.from_scene.linear_part), layer.from_scene.shift
        return self._gather(band, np.floor(y * down + top).astype(int), np.floor(x * across + left).astype(int))

    def read_own(self, band: int, box: Box) -> Array:
        """A box of a layer's own pixels."""
        layer = self.scene.layer(band)
        return self._file(layer).read(layer.band, box, None, Resampling.nearest)

    def glance(self, band: int, side: int) -> Array:
        """Some of a layer's own values, from all over it."""
        layer = self.scene.layer(band)
        shape = min(layer.shape[0], side), min(layer.shape[1], side)
        return self._file(layer).read(layer.band, Box(np.zeros(2), layer.size), shape, Resampling.nearest)

    def hidden(self, box: Box, shape: Shape | None = None) -> Array | None:
        """Where an alpha band, the scene's fill or an internal mask says that there is no data; None if it has none."""
        scene, hidden = self.scene, None
        if scene.alpha_band:
            hidden = self.read(scene.alpha_band, box, shape) == 0
        elif scene.fill:
            value, (first, *others) = scene.fill
            hidden = self.read(first, box, shape) == value
            for band in others if hidden.any() else ():
                hidden &= self.read(band, box, shape) == value
        if scene.has_mask:
            masked = ~self._file(scene.layers[0]).read_mask(scene.layers[0].band, box, shape)
            hidden = masked if hidden is None else hidden | masked
        return hidden

    def _gather(self, band: int, rows: Array, columns: Array) -> Array:
        """The values at these rising indexes, and fill where they lie outside the layer."""
        layer = self.scene.layer(band)
        values = np.full((len(rows), len(columns)), layer.nodata or 0, layer.numpy_type)
        down, across = (rows >= 0) & (rows < layer.shape[0]), (columns >= 0) & (columns < layer.shape[1])
        if down.any() and across.any():
            rows, columns = rows[down], columns[across]
            window = self.read_own(band, Box(np.array([columns[0], rows[0]]), np.array([columns[-1], rows[-1]]) + 1))
            values[np.ix_(down, across)] = window[np.ix_(rows - rows[0], columns - columns[0])]
        return values

    def _file(self, layer: Layer) -> BandFile:
        key = layer.file, layer.variable
        if key not in self._files:
            self._files[key] = self._stack.enter_context(open_layer(layer))
        return self._files[key]


@contextmanager
def open_pixels(scene: Scene) -> Iterator[Pixels]:
    with ExitStack() as stack:
        yield Pixels(scene, stack)


def is_data(values: Array, nodata: float | None) -> Array:
    valid = np.isfinite(values) if values.dtype.kind in "fc" else np.ones(values.shape, bool)
    return valid if nodata is None else valid & (values != nodata)
