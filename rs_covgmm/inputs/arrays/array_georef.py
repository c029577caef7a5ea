"""Where an xarray image lies.

rioxarray and odc-geo are asked for the axes, the CRS, the stored transform and the control points. The array's own
coordinates come before a stored transform, because they follow a slice and it does not.
"""

import os
from contextlib import suppress
from typing import Any

import numpy as np
import odc.geo.xr  # noqa: F401  (adds the accessor .odc)
import pyproj
import rioxarray
from rasterio.crs import CRS

from rs_covgmm._types import Array
from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.geometry.crs import LON_LAT, crs_text, is_geographic, is_same_crs
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.placement import best_affine, lattice
from rs_covgmm.storage.quiet import quietly
from rs_covgmm.storage.rasters import open_raster
from rs_covgmm.transforms.linear import Linear

_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))
_UNEVEN = 0.1  # pixels: what coordinates in float32 may lose
_ON_THE_LATTICE = 0.01  # pixels


def spatial_dims(array: Any) -> tuple[str, str] | None:
    """The names of a DataArray's x and y dimensions; None if it is no image."""
    with suppress(rioxarray.exceptions.MissingSpatialDimensionError):
        return str(array.rio.x_dim), str(array.rio.y_dim)
    by_name = {str(name).lower(): str(name) for name in array.dims}
    named = next(((by_name[x], by_name[y]) for x, y in _AXES if x in by_name and y in by_name), None)
    if not named and (swath := geolocation_names(array)):
        return str(array[swath[0]].dims[1]), str(array[swath[0]].dims[0])
    return named


def geolocation_names(image: Any) -> tuple[str, str] | None:
    """The names of a DataArray's or a Dataset's two-dimensional longitudes and latitudes, if it has both."""
    planes = {str(key): each for key, each in getattr(image, "variables", image.coords).items() if each.ndim == 2}

    def named(words: set[str]) -> str | None:
        said = {
            key: {key.lower(), each.attrs.get("standard_name"), each.attrs.get("units")} for key, each in planes.items()
        }
        return next((key for key in planes if said[key] & words), None)

    lon, lat = named({"lon", "longitude", "degrees_east"}), named({"lat", "latitude", "degrees_north"})
    return (lon, lat) if lon and lat and set(planes[lon].dims) == set(planes[lat].dims) else None


def is_swath(array: Any) -> bool:
    """Whether only its longitudes and latitudes place it. Many a regular grid carries them too."""
    names = geolocation_names(array)
    if not (names and set(array[names[0]].dims) == set(array.dims[-2:])):
        return False
    x = array.dims[-1]
    array = array.rio.set_spatial_dims(x, array.dims[-2], inplace=False)
    has_map_axes = x in array.coords and not np.array_equal(np.floor(array[x][:2]), (0, 1))
    return array.rio.crs is None or not (has_map_axes or _stored_transform(array))


def georef_of(array: Any, name: str) -> Georef:
    """The georeferencing of a DataArray whose last two dimensions are y and x. ``name`` is what an error calls it."""
    y, x = array.dims[-2:]
    array = array.rio.set_spatial_dims(x, y, inplace=False)
    crs, by_axes = _crs(array), _by_axes(array, name)
    stored = _stored_transform(array)
    if points := array.rio.get_gcps():
        table = np.array([(point.col, point.row, point.x, point.y, point.z or 0.0) for point in points])
        # Its axes, or the transform that rio.isel_window leaves, count the pixels of the image that it was cut from.
        table[:, :2] = (by_axes or _unless_cut(array, stored or Linear.identity(), name)).inverse()(table[:, :2])
        return Georef.from_table(crs, table)
    if stored and stored.linear_part[[0, 1], [1, 0]].any():
        transform: Linear | None = _rotated(array, stored, by_axes, name)
    elif by_axes:
        transform = (
            _in_crs_units(array, crs) @ Linear.scaling(1, _corner_to_centre(array, crs, by_axes, name)) @ by_axes
        )
    else:
        transform = stored and _unless_cut(array, stored, name)
    if transform is None or np.array_equal(transform.matrix, np.eye(2, 3)):
        return Georef()
    return Georef(crs, matrix_of(transform))


def _crs(array: Any) -> str | None:
    stated = array.rio.crs
    if stated is None:
        with quietly(Warning), suppress(ValueError):  # of its own guesses, and of axes that it cannot use
            stated = array.odc.crs and array.odc.crs.wkt
    if stated is None and _stackstac_code(array):
        stated = f"EPSG:{_stackstac_code(array)}"
    if stated is None:  # as ESA's EOPF products have it
        stated = next(
            (array.attrs[key] for key in ("proj:code", "proj:epsg", "proj:wkt2") if array.attrs.get(key)), None
        )
    if stated is not None:
        return crs_text(CRS.from_user_input(stated))
    axis = array[array.dims[-1]]
    said = f"{axis.name} {axis.attrs.get('standard_name')} {axis.attrs.get('units')}".lower().split()
    # CF needs no grid mapping for latitude and longitude.
    return LON_LAT if {"lon", "longitude", "degrees_east", "degree_east"} & set(said) else None


def _stored_transform(array: Any) -> Linear | None:
    """What the library has stored with the array, which it gives where there are no coordinates to go by."""
    bare = array.drop_vars(array.dims[-2:], errors="ignore").rio.set_spatial_dims(*array.dims[:-3:-1], inplace=False)
    transform = bare.rio.transform()
    return None if transform.is_identity else Linear.from_matrix(transform)


def _by_axes(array: Any, name: str) -> Linear | None:
    """The map from pixels to the values along x and y, if each value is that of a pixel's centre."""
    axes = array.dims[:-3:-1]
    if not all(axis in array.coords and array[axis].ndim == 1 for axis in axes):
        return None
    steps, edges = [], []
    for centres in (_unpacked(array[axis]) for axis in axes):
        step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
        if not np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max() < _UNEVEN * abs(step):
            raise ArgumentError(f"{name} has coordinates that are not evenly spaced; put it on a regular grid")
        steps.append(step)
        edges.append(centres[0] - step / 2)
    return Linear(np.diag(steps), np.array(edges))


def _unpacked(axis: Any) -> Array:
    """CF lets an axis be stored as whole numbers with a scale, as a geostationary satellite's are."""
    scale, offset = float(axis.attrs.get("scale_factor", 1)), float(axis.attrs.get("add_offset", 0))
    return axis.to_numpy().astype(float) * scale + offset


def _rotated(array: Any, stored: Linear, by_axes: Linear | None, name: str) -> Linear:
    """rioxarray gives a rotated grid the map coordinates of every pixel, and odc-geo axes that count pixels."""
    if {"xc", "yc"} <= set(array.coords):
        y, x = array.dims[-2:]
        pixels = lattice((0, 0), np.array(array.shape[:-3:-1]) - 1, 3).astype(int)
        places = [[float(array[axis][{x: column, y: row}]) for axis in ("xc", "yc")] for column, row in pixels]
        transform, misfit = best_affine(pixels + 0.5, np.array(places))
        if misfit > _UNEVEN * transform.scale:
            raise ArgumentError(f"{name} has coordinates that are not evenly spaced; put it on a regular grid")
        return transform
    if by_axes and array[array.dims[-1]].attrs.get("units") == "pixel":
        return Linear.from_matrix(array.odc.geobox.affine)
    if by_axes and np.allclose(by_axes.linear_part, np.diag(np.diag(stored.linear_part))):
        # Some writers give it the axes that it would have without its rotation.
        return stored @ Linear.scaling(1, np.round((by_axes.shift - stored.shift) / np.diag(stored.linear_part)))
    return _unless_cut(array, stored, name)


def _unless_cut(array: Any, stored: Linear, name: str) -> Linear:
    """A stored transform, unless the array was cut from its file.

    With no coordinates, a slice keeps no trace of where it was cut, except that its file has another size.
    """
    source = array.encoding.get("source")
    if not (isinstance(source, str) and os.path.isfile(source)):
        return stored
    try:
        with open_raster(source) as dataset:
            is_cut = dataset.shape != array.shape[-2:]
            is_as_filed = np.allclose(Linear.from_matrix(dataset.transform).matrix, stored.matrix, rtol=1e-12)
    except CovgmmError:
        return stored
    if is_cut and is_as_filed:
        raise ArgumentError(
            f"{name} is a slice with no coordinates, so where it was cut is lost; "
            "give x and y the values 0.5, 1.5, ... before slicing, or give the whole"
        )
    return stored


def _in_crs_units(array: Any, crs: str | None) -> Linear:
    """CF lets projected axes be in kilometres, and a geostationary view's in radians."""
    units = str(array[array.dims[-1]].attrs.get("units", "")).lower()
    if not crs or is_geographic(crs) or units not in ("km", "kilometer", "kilometers", "rad", "radian", "radians"):
        return Linear.identity()
    projection = pyproj.CRS(crs)
    metres = 1000.0 if units.startswith("k") else projection.to_cf().get("perspective_point_height", 1.0)
    return Linear.scaling(metres / projection.axis_info[0].unit_conversion_factor)


def _corner_to_centre(array: Any, crs: str | None, by_axes: Linear, name: str) -> Any:
    """What to add to the coordinates: half a pixel where they are top-left corners, as stackstac's are by default."""
    grid = _stackstac_grid(array, crs, by_axes)
    if grid is None:
        return np.zeros(2)
    first, pixel = grid.inverse()(by_axes(np.full(2, 0.5))), np.diag(grid.linear_part)
    factor = np.abs(np.diag(by_axes.linear_part) / pixel)
    # A stride keeps corners on the lattice. So does averaging an odd number of them; an even number ends halfway,
    # where centres would, and then the default is the better guess.
    is_corner = np.abs(first - first.round()) < _ON_THE_LATTICE
    if "spec" in array.attrs and (np.abs(first % factor - factor / 2) < _ON_THE_LATTICE).all() and is_corner.all():
        raise ArgumentError(
            f"{name} may have centres that were averaged, or corners that were picked; "
            "stack it at the resolution that you need, or with xy_coords='topleft'"
        )
    is_averaged = (np.abs(first % 1 - 0.5) < _ON_THE_LATTICE) & (np.abs((factor + 1) % 2 - 1) < _ON_THE_LATTICE)
    # Every second centre lies there too. Its axes are then a view of the whole array's, where means are new values.
    axes = (array[axis].to_numpy() for axis in array.dims[:-3:-1])
    is_averaged &= [abs(axis.strides[0]) == axis.itemsize for axis in axes]
    return pixel / 2 * (is_corner | (is_averaged & ("spec" in array.attrs))).all()


def _stackstac_grid(array: Any, crs: str | None, by_axes: Linear) -> Linear | None:
    """The grid that stackstac made the array on, if it still lies in that CRS."""
    code, spec = _stackstac_code(array), array.attrs.get("spec")
    if code and not is_same_crs(f"EPSG:{code}", crs):
        return None
    stated = array.attrs.get("transform", getattr(spec, "transform", None))
    if stated is not None and not isinstance(stated, str):
        return Linear.from_matrix(tuple(stated)[:6])
    if code and array.rio.grid_mapping not in array.coords:  # arithmetic has dropped its attributes
        return Linear(by_axes.linear_part, np.zeros(2))  # stackstac snaps its bounds to whole pixels
    return None


def _stackstac_code(array: Any) -> int | None:
    code = array.coords.get("epsg")
    return int(code) if code is not None and code.ndim == 0 and code.dtype.kind in "iu" else None
