"""A NumPy array as a scene with no georeferencing. Its pixels stay where they are, and go through no file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rasterio.enums import Resampling

from rs_covgmm._types import Array
from rs_covgmm.errors import ArgumentError, WrongTypeError
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Layer, Scene
from rs_covgmm.storage.rasters import check_pixel_count, check_size

IN_MEMORY = "memory://"
"""Starts the name of such a scene."""
_LEAST_SIDE = 48  # pixels that can be matched, so a shorter axis is that of the bands


@dataclass(frozen=True, eq=False)
class ArrayBands:
    """An array as a file of bands."""

    values: Array
    """(bands, rows, columns)."""
    has_data: Array | None
    """(rows, columns), unless it has data everywhere."""
    band_axis: int | None = 0
    """In the array that was given: 0, -1, or None if that had two dimensions."""

    def read(self, band: int, box: Box, shape: tuple[int, int] | None, resampling: Resampling) -> Array:
        """Read a box of a band.

        It has no overviews, so a smaller ``shape`` picks pixels whatever the ``resampling``.
        """
        return _picked(self.values[band - 1][box.slices], shape)

    def read_mask(self, band: int, box: Box, shape: tuple[int, int] | None) -> Array:
        return np.ones(shape or box.shape, bool) if self.has_data is None else _picked(self.has_data[box.slices], shape)


def _picked(window: Array, shape: tuple[int, int] | None) -> Array:
    if shape is None:
        return window.copy()
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int) for new, old in zip(shape, window.shape, strict=True)
    )
    return window[np.ix_(rows, columns)]


def is_array(image: object) -> bool:
    """Whether NumPy would take it for an array of pixels. A list of paths, or of images to mosaic, is none."""
    if isinstance(image, list | tuple):
        return bool(image) and isinstance(image[0], list | tuple) and len(image[0]) > 0
    return hasattr(image, "__array__") or hasattr(image, "__array_interface__")


def as_array(image: Any, role: str) -> Array:
    """An image as a NumPy array, with its mask, if it has one.

    A tensor may be on another device, and may carry a gradient.
    """
    image = image.detach().cpu() if hasattr(image, "detach") else image
    try:
        array = image if np.ma.isMaskedArray(image) else np.asarray(image)
    except (TypeError, ValueError) as error:
        raise WrongTypeError(f"{role} is no array ({error}); give one of numbers") from None
    if array.dtype.kind not in "biufc":
        raise WrongTypeError(f"{role} holds values of type {array.dtype}; give numbers")
    return array


def scene_of_array(image: Any, role: str, shape: tuple[int, int] | None = None, name: str | None = None) -> Scene:
    """An array as a scene with no georeferencing.

    ``role`` is what errors call it. If its rows and columns are known as a ``shape``, that tells its layout.
    """
    array = as_array(image, role)
    axis = _band_axis(array.shape, role, shape)
    array = array[None] if axis is None else np.moveaxis(array, axis, 0)
    check_size(role, len(array), array.shape[1:])
    check_pixel_count(role, array[0].size, "copying it")
    dtype = np.result_type(
        array.dtype, np.uint8 if array.dtype.kind == "b" else np.float32 if array.dtype.kind == "f" else array.dtype
    )
    dtype = np.dtype(np.float64) if dtype.kind == "f" and dtype.itemsize > 8 else dtype.newbyteorder("=")
    has_data = np.asarray(~np.ma.getmaskarray(array).any(axis=0)) if np.ma.is_masked(array) else None
    bands, name = (
        ArrayBands(np.array(np.ma.getdata(array), dtype, order="C"), has_data, axis),
        IN_MEMORY + (name or role),
    )
    height, width = array.shape[1:]
    layers = tuple(
        Layer(file=name, band=band, reader=bands, shape=(height, width), dtype=dtype.name)
        for band in range(1, len(array) + 1)
    )
    return Scene(
        name=name,
        width=width,
        height=height,
        georef=Georef(),
        layers=layers,
        has_mask=has_data is not None,
        is_temporary=True,
    )


def _band_axis(shape: tuple[int, ...], role: str, known: tuple[int, int] | None) -> int | None:
    if len(shape) not in (2, 3) or 0 in shape:
        remedy = (
            "give register_each a stack of samples"
            if len(shape) > 3
            else "give (rows, columns), with bands first or last"
        )
        raise ArgumentError(f"{role} has the shape {shape}, which is no image's; {remedy}")
    images: dict[int | None, tuple[int, ...]] = {0: shape[1:], -1: shape[:2]} if len(shape) == 3 else {None: shape}
    if known and known not in images.values():
        raise ArgumentError(
            f"{role} has the shape {shape}; give one with the target's {known[0]} rows and {known[1]} columns"
        )
    fitting = [
        axis
        for axis, image in images.items()
        if (image == known if known else axis is None or shape[axis] < _LEAST_SIDE)
    ]
    if len(fitting) != 1:
        raise ArgumentError(
            f"{role} has the shape {shape}, whose bands may come first or last; "
            "name its axes, as xarray.DataArray(array, dims=('band', 'y', 'x')) does"
        )
    return fitting[0]


def bands_of(scene: Scene) -> ArrayBands | None:
    """The array that a scene was made of, if it was."""
    reader = scene.layer(1).reader
    return reader if isinstance(reader, ArrayBands) and scene.name.startswith(IN_MEMORY) else None


def loaded(scene: Scene) -> Scene:
    """A scene in a temporary file, with its pixels in memory, so that it can go to another process."""
    if scene.is_lazy:
        return scene
    whole = Box(np.zeros(2), np.array([scene.width, scene.height]))
    with open_pixels(scene) as pixels:
        hidden = pixels.hidden(whole) if scene.has_mask else None
        values = np.stack([pixels.read_own(band, whole) for band in scene.bands])
    reader = ArrayBands(values, None if hidden is None else ~hidden)
    layers = tuple(replace(layer, reader=reader) for layer in scene.layers)
    return replace(scene, layers=layers, geolocation=scene.geolocation and loaded(scene.geolocation))
