"""A digest of all that an input holds, whatever it is called, however it is compressed, and whenever it was saved."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from rs_covgmm.batch.build.manifests import key_of
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.fingerprint import PLACING_SIDECARS, files_of
from rs_covgmm.inputs.identity import PixelSample
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene, Tags
from rs_covgmm.inputs.vectors.vector_files import is_vector
from rs_covgmm.storage.names import export_parts, local_file
from rs_covgmm.storage.rasters import NotARasterError
from rs_covgmm.storage.underlying_files import local_files
from rs_covgmm.storage.versions import forget_downloads
from rs_covgmm.writeback.history import original_georef

# Values or bytes of one input: a Sentinel-2 product has a third of that, and a country's mosaic far more.
_MOST_VALUES = 2**32
_STRIP = 2**22  # values that are decoded at once
_NOT_PIXELS = (".aux.xml", ".ovr", *PLACING_SIDECARS)


def read_content(name: str, is_trusted: bool) -> str | None:
    """A digest of every pixel, the georeferencing, and what the values mean.

    None for an input that is too large to read.

    Unless it ``is_trusted``, as a reference is, its georeferencing is that from before any correction in place.
    """
    if is_vector(name):
        return _of_bytes(name)
    try:
        forget_downloads([name])
        scene = open_scene(name)
    except NotARasterError:
        if os.path.isdir(name) or name.endswith(".json"):  # a DEM's folder or its catalogue
            return _of_bytes(name)
        raise
    if scene.width * scene.height * len(scene.layers) > _MOST_VALUES:
        return None
    # Only a plain raster is ever rewritten with the same pixels, and JPEG 2000 takes ten times as long to decode.
    is_decoded = (scene.is_one_file or export_parts(name)) and not (local_file(name) and name.lower().endswith(".jp2"))
    stored = (each for each in scene.files if not each.endswith(_NOT_PIXELS))
    pixels = None
    if not local_file(name):
        pixels = _of_pixels(scene)
    elif is_decoded:
        with suppress(CovgmmError):  # the damaged part may be one that the job never reads
            pixels = _of_pixels(scene)
    pixels = pixels or _of_files(_inside(stored))
    return pixels and key_of(pixels, _described(scene, is_trusted), list(map(_of_bytes, scene.side_masks)))


def sample_content(name: str, is_trusted: bool) -> str:
    """A digest like that of ``read_content``, from a sample of the pixels."""
    forget_downloads([name])
    scene = open_scene(name)
    forget_downloads(scene.files[1:])
    return key_of(PixelSample.of(scene).digest, _described(scene, is_trusted))


def _described(scene: Scene, is_trusted: bool) -> object:
    georef = scene.georef if is_trusted else original_georef(scene)
    layers = [
        (each.name, each.dtype, repr(each.nodata), each.scale, each.offset, each.unit, each.palette, _stated(each.tags))
        for each in scene.layers
    ]
    return scene.width, scene.height, georef.digest, georef.crs, layers, _stated(scene.tags)


def _stated(tags: Tags) -> list[tuple[str, str, str]]:
    """The metadata that a file states, without what a GIS or a copying program adds."""
    items = ((domain, key, value) for domain, own in tags.items() for key, value in own.items())
    return sorted(
        each for each in items if not each[1].startswith(("STATISTICS_", "TIFFTAG_", "OVR_", "AREA_OR_POINT"))
    )


def _of_pixels(scene: Scene) -> str:
    digest, size = hashlib.sha256(), np.array([scene.width, scene.height])
    rows = max(_STRIP // (scene.width * len(scene.layers)), 1)
    with open_pixels(scene) as pixels:
        for top in range(0, scene.height, rows):
            strip = Box(np.array([0, top]), np.minimum((scene.width, top + rows), size))
            for band in scene.bands:
                digest.update(np.ascontiguousarray(pixels.read(band, strip)).data)
            if scene.has_mask and (hidden := pixels.hidden(strip)) is not None:
                digest.update(np.packbits(hidden).data)
    return digest.hexdigest()


def _of_bytes(name: str) -> str | None:
    """A digest of a file's bytes, with the layer or the filter that the name picks."""
    digest = _of_files(part for file in local_files(name) for part in files_of(file) if os.path.isfile(part))
    return digest and key_of(digest, name.partition("|")[2])


def _inside(names: Iterable[str]) -> Iterator[str]:
    """The local files that these rasters, archives and folders consist of."""
    for file in filter(None, map(local_file, names)):
        yield from (each for each in files_of(file) if not each.endswith(_NOT_PIXELS) and os.path.isfile(each))


def _of_files(names: Iterable[str]) -> str | None:
    files = list(dict.fromkeys(map(Path, names)))
    try:
        if not files or sum(path.stat().st_size for path in files) > _MOST_VALUES:
            return None
        digests = []
        for path in files:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:
        raise CovgmmError(f"{error.filename}: cannot be read ({error.strerror}); check who may read it") from None
    return key_of(sorted(digests))
