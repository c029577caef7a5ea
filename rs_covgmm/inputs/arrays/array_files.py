"""Read pixels through xarray: those of arrays in memory, and of cubes that GDAL cannot read."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import xarray
from rasterio.enums import Resampling

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.arrays.array_georef import geolocation_names, spatial_dims
from rs_covgmm.inputs.arrays.array_scene import geolocation_arrays, images_of
from rs_covgmm.storage.quiet import quietly
from rs_covgmm.storage.rasters import LARGEST_BLOCK

_FAILURES = Exception  # each of xarray's backends, and each of their codecs, raises its own


class ArrayFile:
    """A DataArray with y and x last, as a file of bands."""

    def __init__(self, array: Any) -> None:
        self.array, self._values = array, array.variable

    def read(self, band: int, box: Box, shape: tuple[int, int] | None, resampling: Resampling) -> Array:
        """Read a box of a band.

        It has no overviews, so a smaller ``shape`` picks pixels whatever the ``resampling``.
        """
        window = self._values[(*np.unravel_index(band - 1, self._values.shape[:-2]), *box.slices)]
        values = self.computed(picked(window, shape) if shape else window)
        return values.astype(np.float32 if values.dtype == np.float16 else np.result_type(values.dtype, np.uint8))

    def read_mask(self, band: int, box: Box, shape: tuple[int, int] | None) -> Array:
        return np.ones(shape or box.shape, bool)

    def computed(self, window: Any) -> Array:
        return window.to_numpy()


def picked(image: Any, shape: tuple[int, int]) -> Any:
    """So many of an image's rows and columns, evenly spread."""
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(int) for new, old in zip(shape, image.shape, strict=True)
    )
    return image[rows][:, columns]


class FileVariable(ArrayFile):
    def __init__(self, store: str, array: Any) -> None:
        super().__init__(array)
        self._store = store

    def read(self, band: int, box: Box, shape: tuple[int, int] | None, resampling: Resampling) -> Array:
        try:
            return super().read(band, box, shape, resampling)
        except _FAILURES as error:
            raise CovgmmError(
                f"{self._store}: is truncated or corrupt ({error}); download or export it again"
            ) from None


@contextmanager
def open_store(store: str, group: str = "") -> Iterator[Any]:
    """One group of a netCDF file or a Zarr store, with its stored values: nothing is masked or scaled."""
    options: dict[str, Any] = {
        "engine": "zarr" if store.lower().endswith(".zarr") else "netcdf4",
        "group": group or None,
    }
    options |= {"mask_and_scale": False, "decode_timedelta": False, "cache": False}
    with quietly(Warning):  # of metadata that is not consolidated, and of dates outside NumPy's range
        try:
            try:
                dataset = xarray.open_dataset(store, **options)
            except ValueError:  # times in months or years, which have no one length
                dataset = xarray.open_dataset(store, decode_times=False, **options)
        except _FAILURES as error:
            raise CovgmmError(
                f"{store}: cannot be opened as a cube ({error}); give a whole netCDF file or Zarr store"
            ) from None
    with dataset:
        _check_chunks(store, dataset)
        yield _with_geolocation(dataset, store, options)


def _check_chunks(store: str, dataset: Any) -> None:
    for name, variable in dataset.variables.items():
        chunk = variable.encoding.get("chunks") or variable.encoding.get("chunksizes") or ()
        if math.prod(chunk) * variable.dtype.itemsize > LARGEST_BLOCK:
            raise CovgmmError(f"{store}: stores {name} in chunks of over 1 GiB; write it again with smaller ones")


def _with_geolocation(dataset: Any, store: str, options: dict[str, Any]) -> Any:
    """NASA's swaths keep their longitudes and latitudes in a group of their own."""
    if geolocation_names(dataset) or any(spatial_dims(each) for each in dataset.data_vars.values()):
        return dataset
    options = {key: value for key, value in options.items() if key != "group"} | {"decode_times": False}
    with suppress(_FAILURES), ExitStack() as stack:
        groups = [stack.enter_context(group) for group in xarray.open_groups(store, **options).values()]
        for group, names in ((group, geolocation_names(group)) for group in groups):
            if names and set(group[names[0]].dims) <= set(dataset.dims):
                return dataset.assign_coords({name: group[name].variable.load() for name in names})
    return dataset


@contextmanager
def open_variable(store: str, path: str) -> Iterator[ArrayFile]:
    """Open one variable of a store. ``path`` is a variable's name, after those of its groups."""
    group, _, variable = path.rpartition("/")
    with open_store(store, group) as dataset:
        images = images_of(dataset, store)
        yield FileVariable(store, (images | geolocation_arrays(images))[variable])
