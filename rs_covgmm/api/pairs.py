"""``register``: one pair, whatever its images come as."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from rs_covgmm.api.keywords import SettingsKeywords, settings_of
from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.inputs.memory import is_array
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import Input, open_scene
from rs_covgmm.inputs.products.recognise import looks_like_product
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.spool import Spool, is_xarray
from rs_covgmm.parallel.runner import Progress
from rs_covgmm.raster.dem_folders import dem_files
from rs_covgmm.registration.references import open_reference
from rs_covgmm.result import Result
from rs_covgmm.series.layers import register_scene
from rs_covgmm.settings import (
    Settings,
    ancillary_of,
    dems_of,
)
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.names import full_name, in_bucket, is_local, with_options

if TYPE_CHECKING:
    pass


def register(
    reference: Any,
    target: Any,
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    **changes: Unpack[SettingsKeywords],
) -> Result:
    """Estimate the correction that puts a target where a reference says it belongs. Nothing is written.

    Parameters
    ----------
    reference
        An image whose georeferencing is trusted; or a folder, a pattern or a list of them, as one mosaic with
        the first on top; or a vector file.
    target
        The image to correct: a path, a URL, a provider's product, an open rasterio dataset or an xarray object.
        Any other array is an image with no georeferencing: grey, or with its bands first or last, and masked or not.
    settings, **changes
        A ``Settings``, or its fields as keywords, such as ``model="affine"``. Keywords win.
    progress
        Called with a stage's name, how many of its tasks are done, and how many there are.

    Returns
    -------
    Result
        Check ``registered``: a pair that cannot be matched is a result with a reason, not an error.

    Raises
    ------
    CovgmmError
        If an input cannot be used or a setting makes no sense.
    """
    spool = Spool()
    settings = settings_of(settings, changes, spool)
    given = list(reference) if isinstance(reference, Iterable) and not _is_one_image(reference) else [reference]
    if not given:
        raise ArgumentError("reference is empty; give at least one raster")
    with signing(settings.sign), gdal_environment():
        may_wait = not settings.scheduler  # a cluster's workers cannot reach into this process
        scene = open_scene(spool.input_of(target, "target", may_wait))
        inputs = [scene if each is target else spool.input_of(each, "reference", may_wait) for each in given]
        listed = [found for each in inputs for found in _references(each, scene, settings)]
        references = [open_reference(each, scene, settings) for each in listed]
        return Result(register_scene(references, scene, settings, progress), spool, settings.sign)


def _is_one_image(given: object) -> bool:
    return isinstance(given, str | bytes) or (is_array(given) and getattr(given, "ndim", 2) > 1) or is_xarray(given)


def _is_made_from(name: str, target: str) -> bool:
    """Whether it is an earlier output for this target, which would only confirm itself."""
    if not stem(name).startswith(stem(target)):
        return False
    return name.endswith(
        (".layover.tif", ".source.tif", ".displacement.tif", ".geolocation.tif", ".resampled.tif")
    ) or (stem(name) == stem(target) and bool(open_scene(name).corrections))


def _references(name: Input, target: Scene, settings: Settings) -> Sequence[Input]:
    """A folder or a pattern stands for those of its images that cover the target best."""
    if not isinstance(name, str) or with_options(name).options:
        return [name]
    is_folder = name.endswith("/") if in_bucket(name) else os.path.isdir(name) and not looks_like_product(Path(name))
    may_be_pattern = in_bucket(name) or (is_local(name) and not os.path.lexists(name))
    if not (is_folder or (may_be_pattern and re.search(r"[*?[]", name))):
        return [name]
    from rs_covgmm.batch.pairing import References, read_extent
    from rs_covgmm.inputs.listings import Listings
    from rs_covgmm.inputs.patterns import absolute_pattern, matches

    ancillary = {*map(full_name, ancillary_of(settings, "reference", "target")), *dem_files(dems_of(settings))}
    listed = (Listings().matches if in_bucket(name) else matches)(absolute_pattern(Path.cwd(), name), None)
    found = [
        each
        for each in listed
        if each != target.name and each not in ancillary and not _is_made_from(each, target.name)
    ]
    if not found:
        raise CovgmmError(f"{name}: cannot be opened as a raster, and holds or matches none; check the path")
    if len(found) == 1 or not target.georef.crs:
        return found
    return References({each: read_extent(each) for each in found}).choose(read_extent(target)) or found[:1]
