"""netCDF and Zarr as a Scene: a layer for each date of each variable.

xarray and its libraries say what the layers are and where they lie, so a file means what its Dataset in memory does.
GDAL reads the pixels wherever it shows the same ones, since a VRT can then point at them.
"""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import is_same_crs
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.arrays.eopf_sentinel1 import read_eopf_sentinel_1
from rs_covgmm.inputs.assembly import assemble
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.quality import EXCLUSIONS, role_of
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.unread_places import check_has_no_place
from rs_covgmm.storage.names import is_local, subdataset
from rs_covgmm.storage.rasters import open_raster
from rs_covgmm.transforms.linear import Linear

_SUFFIXES = (".nc", ".nc4", ".zarr")
_NO_IMAGE = re.compile(r"lat(itude)?|lon(gitude)?|[xy]c|.*_(bnds|bounds)", re.IGNORECASE)
_EOPF_LAYER = re.compile(r"measurements/reflectance/r\d\dm/b\d\w|conditions/mask/l2a_classification/r\d\dm/scl")
_SAME_PLACE = 1e-3  # pixels
_COMPARED_ROWS = 64
_COMPARED_COLUMNS = 8192
_COMPARED_STRIPS = 24


def is_cube(name: str) -> bool:
    """A local store, or one variable of it."""
    if inner := subdataset(name):
        return inner.driver in ("NETCDF:", "ZARR:") and inner.part.count(":") == 1 and is_cube(inner.file)
    return is_local(name) and name.lower().endswith(_SUFFIXES) and os.path.exists(name)


def read_cube(name: str) -> Scene:
    inner = subdataset(name)
    store = inner.file if inner else name
    if not inner and (sentinel_1 := read_eopf_sentinel_1(store)):
        return sentinel_1
    sources = {inner.part.lstrip('":/'): name} if inner else _gdal_sources(store)
    of_sentinel_2 = _sentinel_2_bands(sources)
    sources = of_sentinel_2 or sources
    by_gdal, refusal = {}, None
    for path, source in sources.items():
        try:
            by_gdal[path] = read_raster(source)
        except CovgmmError as error:
            refusal = refusal or error
    by_xarray, failure = _described_by_xarray(store, list(sources), only_these=bool(inner or of_sentinel_2))
    paths = [path for path in dict.fromkeys([*sources, *by_xarray]) if _is_image(path, by_gdal | by_xarray)]
    if store.lower().endswith(".zarr"):  # it keeps no order of variables, and a folder's is the disk's whim
        paths.sort()
    parts = _best_of_both(paths, by_gdal, by_xarray)
    if not parts:
        raise failure or refusal or CovgmmError(f"{name}: has no variable that is an image; check the path")
    is_alone = len(parts) == 1 and parts[0].is_one_file and parts[0].name == name
    scene = parts[0] if is_alone else assemble(name, parts)
    if scene.georef.kind == "none":
        check_has_no_place(scene, _gdal_sources(store))
    return scene


def _sentinel_2_bands(sources: dict[str, str]) -> dict[str, str]:
    """The variables to read from one of ESA's EOPF products, each band at its finest and the scene classes.

    Masks have the bands' names too.
    """
    finest = {path.rpartition("/")[2]: path for path in sorted(sources, reverse=True) if _EOPF_LAYER.fullmatch(path)}
    return {path: sources[path] for path in finest.values()} if finest.keys() - {"scl"} else {}


def _is_image(path: str, described: dict[str, Scene]) -> bool:
    scene = described.get(path)
    return bool(scene and min(scene.width, scene.height) > 2 and not _NO_IMAGE.fullmatch(path.rpartition("/")[2]))


def _gdal_sources(store: str) -> dict[str, str]:
    """GDAL's name for each variable, by its path in the store. It lists none for a store that it cannot open."""
    with suppress(CovgmmError), open_raster(store, may_be_empty=True) as dataset:
        if dataset.count:
            return {dataset.tags(1).get("NETCDF_VARNAME", ""): store}
        sources = {}
        for source in dataset.subdatasets:
            driver, part = source.partition(":")[0].upper(), source.rpartition(Path(store).name)[2].lstrip('"')
            sources[part.lstrip(":/")] = f'{driver}:"{store}"{part}'
        return sources
    return {}


def _described_by_xarray(store: str, paths: list[str], only_these: bool) -> tuple[dict[str, Scene], CovgmmError | None]:
    """The images in the groups that hold these variables, by path; and why the first that is missing is."""
    from rs_covgmm.inputs.arrays.array_files import open_store, open_variable
    from rs_covgmm.inputs.arrays.array_scene import describe_array, images_of

    found, failures = {}, []
    for group in dict.fromkeys(path.rpartition("/")[0] for path in paths or [""]):
        with ExitStack() as stack:
            try:
                dataset = stack.enter_context(open_store(store, group))
                for variable, array in images_of(dataset, store).items():
                    path = f"{group}/{variable}".lstrip("/")
                    if path in paths or not only_these:
                        part = describe_array(store, variable, array, dataset.attrs)
                        found[path] = _in_store(part, group, open_variable)
            except CovgmmError as error:
                failures.append(CovgmmError(str(error)))  # a fault of the file, not of an argument
    if paths == [""] and len(found) == 1:  # GDAL opens a Zarr store of one image as that, without its name
        found = {"": next(iter(found.values()))}
    return found, next(iter(failures), None)


def _in_store(scene: Scene, group: str, open_variable: Callable[[str, str], Any]) -> Scene:
    paths = (f"{group}/{each.variable}".lstrip("/") for each in scene.layers)
    layers = tuple(
        replace(each, variable=path, opener=partial(open_variable, each.file, path))
        for each, path in zip(scene.layers, paths, strict=True)
    )
    geolocation = scene.geolocation and _in_store(scene.geolocation, group, open_variable)
    return replace(scene, layers=layers, geolocation=geolocation)


def _best_of_both(paths: list[str], by_gdal: dict[str, Scene], by_xarray: dict[str, Scene]) -> list[Scene]:
    """A scene for each variable. All have their rows in one order, which an empty variable takes from the others."""
    # A swath's rows have to stay in the order of its longitudes and latitudes, which GDAL may turn over.
    in_both = [path for path in paths if path in by_gdal and path in by_xarray and not by_xarray[path].geolocation]
    orders = {path: _row_orders(by_gdal[path], by_xarray[path]) for path in in_both}
    upside_down = {-1} in orders.values() and all(-1 in orders.get(path, ()) for path in paths if path in by_xarray)
    upright = {1} in orders.values()
    parts = []
    for path in paths:
        if path not in by_xarray and any(each.geolocation for each in by_xarray.values()):
            continue  # GDAL takes a swath's tables for images too
        if path not in by_xarray:
            parts.append(_named(by_gdal[path], path.rpartition("/")[2]))
        elif upside_down or (upright and 1 in orders.get(path, ())):
            parts.append(_joined(by_gdal[path], by_xarray[path], upside_down))
        else:
            parts.append(by_xarray[path])
    return parts


def _joined(by_gdal: Scene, by_xarray: Scene, upside_down: bool) -> Scene:
    """One variable: xarray's description of GDAL's pixels."""
    layers = tuple(
        replace(
            described,
            file=stored.file,
            band=stored.band,
            variable=None,
            opener=None,
            dtype=stored.dtype,
            nodata=stored.nodata,
            tags=stored.tags | {"": described.tags[""] | stored.tags[""]},
        ).with_nodata(described.nodata)
        for stored, described in zip(by_gdal.layers, by_xarray.layers, strict=True)
    )
    tags = by_gdal.tags | {"": by_xarray.tags[""] | by_gdal.tags[""]}
    scene = replace(by_gdal, layers=layers, tags=tags, acquisition=by_xarray.acquisition)
    georef = _flipped(by_xarray) if upside_down else by_xarray.georef
    return scene if _gdal_places_it(by_gdal, georef) else replace(scene, georef=georef, is_one_file=False)


def _named(scene: Scene, variable: str) -> Scene:
    """The scene of a variable that xarray does not take for an image."""
    layers = (
        replace(
            layer,
            name=variable or layer.name,
            role=layer.role if layer.is_coded else role_of(variable, {}, "int" in layer.dtype),
            exclusion=EXCLUSIONS[variable.lower()] if variable.lower() in ("scl", "qa_pixel") else None,
        )
        for layer in scene.layers
    )
    return replace(scene, layers=tuple(layers))


def _row_orders(by_gdal: Scene, by_xarray: Scene) -> set[int]:
    """How GDAL may be showing the pixels that xarray does: 1 as they are, -1 upside down. Empty if it shows others.

    GDAL turns most netCDF variables over, by rules that depend on their attributes. Only the pixels tell for sure.
    """
    if len({(len(scene.layers), scene.height, scene.width) for scene in (by_gdal, by_xarray)}) > 1:
        return set()
    height, width, orders = by_gdal.height, by_gdal.width, {1, -1}
    left = max(width - _COMPARED_COLUMNS, 0) // 2
    strips = [(band, top) for top in range(0, height, _COMPARED_ROWS) for band in by_gdal.bands]
    with open_pixels(by_gdal) as by_one, open_pixels(by_xarray) as by_other:
        for band, top in strips[:: len(strips) // _COMPARED_STRIPS + 1]:
            bottom = min(top + _COMPARED_ROWS, height)
            rows = {1: (top, bottom), -1: (height - bottom, height - top)}
            boxes = {
                order: Box(np.array([left, first]), np.array([width - left, last]))
                for order, (first, last) in rows.items()
            }
            try:
                values = by_one.read(band, boxes[1])
            except CovgmmError:
                return set()
            # GDAL replaces what is NaN or outside the valid range by the nodata value.
            known = np.isfinite(values) & (values != by_gdal.layer(band).nodata)
            stored = {order: by_other.read(band, boxes[order])[::order].astype(values.dtype) for order in orders}
            orders = {order for order in orders if np.array_equal(values[known], stored[order][known])}
            if len(orders) < 2:
                break
    return orders


def _flipped(scene: Scene) -> Georef:
    """The georeferencing of the same image with its rows in reverse."""
    flip, georef = Linear(np.diag([1.0, -1.0]), np.array([0.0, scene.height])), scene.georef
    if georef.transform:
        return replace(georef, transform=matrix_of(Linear.from_matrix(georef.transform) @ flip))
    return replace(georef, gcps=tuple((column, scene.height - row, x, y, z) for column, row, x, y, z in georef.gcps))


def _gdal_places_it(by_gdal: Scene, stated: Georef) -> bool:
    """Whether GDAL's georeferencing stands: it is the same, or the only one, or a correction in a sidecar."""
    own = by_gdal.georef
    if stated.kind == "none" or by_gdal.corrections or (own.crs and not stated.crs):
        return True
    if not (own.transform and stated.transform and is_same_crs(own.crs, stated.crs)):
        return False
    corners = np.array([(0, 0), (by_gdal.width, 0), (0, by_gdal.height)])
    back = Linear.from_matrix(stated.transform).inverse()(Linear.from_matrix(own.transform)(corners))
    return bool(np.abs(back - corners).max() < _SAME_PLACE)
