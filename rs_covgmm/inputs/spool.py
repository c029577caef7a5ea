"""Images that are in memory. Workers read files, so xarray objects and open datasets are copied to one."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import rasterio
import rasterio.shutil

from rs_covgmm.errors import WrongTypeError
from rs_covgmm.inputs.memory import IN_MEMORY, is_array, loaded, scene_of_array
from rs_covgmm.inputs.opening import Input, name_of
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.tiff import copy_to_tiff
from rs_covgmm.storage.atomic import cannot_write
from rs_covgmm.storage.names import full_name
from rs_covgmm.storage.rasters import check_pixel_count, check_size


def is_xarray(image: object) -> bool:
    return hasattr(image, "dims") and hasattr(image, "coords")


class Spool:
    """Holds copies of images for as long as it lives."""

    def __init__(self) -> None:
        self.scenes: dict[str, Scene] = {}
        """By name. They say more than their files, and an array has none."""
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process owns no file, and so gets the pixels."""
        return Spool, (), {"scenes": {name: loaded(scene) for name, scene in self.scenes.items()}}

    def input_of(self, image: Any, role: str, may_wait: bool = False) -> Input:
        """What the API was given, as something that can be opened. ``role`` names it in errors.

        If it ``may_wait``, a lazy array is computed only as far as it is read, and only this process can open it.
        """
        if isinstance(image, str) or hasattr(image, "__fspath__"):
            return full_name(image)
        if is_xarray(image):
            scene = self._of_arrays(image, role, may_wait)
            return self.scenes.setdefault(scene.name, scene)
        if is_array(image):
            scene = scene_of_array(image, role, name=role + "'" * sum(IN_MEMORY + role in each for each in self.scenes))
            return self.scenes.setdefault(scene.name, scene)
        if not (hasattr(image, "read") and hasattr(image, "transform")):
            raise WrongTypeError(
                f"{role} is of type {type(image).__name__}; give a path, an array or an open rasterio dataset"
            )
        if isinstance(image, rasterio.DatasetReader) and not image.name.startswith("/vsimem"):
            return full_name(image.name)
        check_size(role, image.count, image.shape)
        check_pixel_count(role, image.width * image.height, "copying it")
        path = self._path(role)
        rasterio.shutil.copy(image, path, driver="GTiff", tiled=True, bigtiff="if_safer")
        return self.scenes.setdefault(str(path), replace(read_raster(str(path)), is_temporary=True))

    def file_of(self, image: Any, role: str) -> str:
        """The name of a file that holds an image."""
        if is_xarray(image) or not is_array(image):
            return name_of(self.input_of(image, role))
        with open_pixels(scene_of_array(image, role)) as pixels:
            copy_to_tiff(pixels, path := self._path(role), compress=False)
        return str(path)

    def _path(self, name: str) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="rs-covgmm-")
        return Path(tempfile.mkdtemp(dir=self._folder.name), re.sub(r"[^\w-]", "_", name) + ".tif")

    def _of_arrays(self, image: Any, role: str, may_wait: bool) -> Scene:
        from rs_covgmm.inputs.arrays.array_scene import describe_arrays, geolocation_arrays, images_of
        from rs_covgmm.inputs.arrays.lazy_arrays import CachedArray, check_chunks

        images, is_dataset = images_of(image, role), hasattr(image, "data_vars")
        scene = describe_arrays(role, images, image.attrs if is_dataset else {})
        path = self._path(role if is_dataset else str(image.name or role))
        arrays = {variable or "unnamed": array for variable, array in images.items()}
        if scene.geolocation:
            copy = _copied(scene.geolocation, geolocation_arrays(images), path.with_suffix(".geolocation.tif"))
            scene = replace(scene, geolocation=copy)
        if not (may_wait and any(map(_is_lazy, arrays.values()))):
            return _copied(scene, arrays, path)
        for array in arrays.values():
            check_chunks(role, array)
        readers = {
            key: CachedArray(array, path.with_name(str(number))) for number, (key, array) in enumerate(arrays.items())
        }
        layers = tuple(replace(layer, file=str(path)) for layer in scene.read_by(readers).layers)
        return replace(scene, name=str(path), layers=layers, files=(str(path),), is_temporary=True)


def _is_lazy(array: Any) -> bool:
    """xarray has no public way to ask this of an array that a file backs."""
    return bool(array.chunks) or not getattr(array.variable, "_in_memory", True)


def _copied(scene: Scene, arrays: dict[str, Any], path: Path) -> Scene:
    from rs_covgmm.inputs.arrays.array_files import ArrayFile

    try:
        with open_pixels(scene.read_by({key: ArrayFile(array) for key, array in arrays.items()})) as pixels:
            copy = copy_to_tiff(pixels, path, compress=False)
    except OSError as error:
        raise cannot_write(path, error) from None
    return replace(copy, name=str(path), is_temporary=True)
