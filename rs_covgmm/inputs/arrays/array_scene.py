"""An xarray DataArray or Dataset as a Scene: a layer for each variable, and each place along its other dimensions."""

import datetime
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rs_covgmm.errors import ArgumentError, WrongTypeError
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.acquisition import Acquisition
from rs_covgmm.inputs.arrays.array_georef import geolocation_names, georef_of, is_swath, spatial_dims
from rs_covgmm.inputs.assembly import assemble
from rs_covgmm.inputs.plain import CORRECTIONS_TAG, as_nanometres
from rs_covgmm.inputs.quality import EXCLUSIONS, role_of
from rs_covgmm.inputs.scene import Layer, Scene
from rs_covgmm.inputs.swaths import placed_by, sampled
from rs_covgmm.storage.rasters import check_size

PLACING_ATTRIBUTES = (
    *("crs", "crs_wkt", "spatial_ref", "grid_mapping", "coordinates", "AREA_OR_POINT"),
    *("transform", "spec", "resolution", "resolution_xy", "res"),
    *("proj:code", "proj:epsg", "proj:wkt2", "proj:transform", "proj:bbox", "proj:shape"),
)
"""The attributes that say where an array lies, and so stop being true once it is moved."""
FILL_ATTRIBUTES = ("nodata", "_FillValue", "missing_value")
_LAYER_ATTRIBUTES = (
    *FILL_ATTRIBUTES,
    "scale_factor",
    "add_offset",
    "scales",
    "offsets",
    "units",
    "nodatavals",
    "layer_role",
)
_NO_IMAGE = ("lat", "latitude", "lon", "longitude")
_BAND_DIMENSIONS = ("band", "bands", "variable", "polarization", "polarisation", "pol")


def images_of(image: Any, name: str) -> dict[str, Any]:
    """The variables that are images, by name, each with y and x last and with its grid mapping as a coordinate."""
    if not hasattr(image, "data_vars"):
        arrays = {str(image.name or ""): image}
    else:
        mappings = {"spatial_ref", "crs", *(each.attrs.get("grid_mapping") for each in image.data_vars.values())}
        image = image.set_coords([key for key in image.data_vars if key in mappings and image[key].ndim == 0])
        image = image.set_coords(list(geolocation_names(image) or ()))
        placing = {key: value for key, value in image.attrs.items() if key in PLACING_ATTRIBUTES}
        arrays = {
            str(key): _with_attributes(each, placing)
            for key, each in image.data_vars.items()
            if str(key).lower() not in _NO_IMAGE and each.dtype.kind in "biufc"
        }
    images = {key: each.transpose(..., *dims[::-1]) for key, each in arrays.items() if (dims := spatial_dims(each))}
    if not images:
        raise ArgumentError(f"{name} has the dimensions {', '.join(map(str, image.dims))}; name two of them x and y")
    return images


def _with_attributes(variable: Any, defaults: dict[str, Any]) -> Any:
    found = variable.assign_attrs(defaults | variable.attrs)
    if "grid_mapping" not in (found.attrs | found.encoding) and "crs" in found.coords:
        found.attrs["grid_mapping"] = "crs"
    return found


def geolocation_arrays(images: dict[str, Any]) -> dict[str, Any]:
    """A swath's longitudes and then its latitudes, by name, laid out as its images are. Empty if it is no swath."""
    swath = next(filter(is_swath, images.values()), None)
    if swath is None:
        return {}
    return {key: swath[key].transpose(*swath.dims[-2:]) for key in geolocation_names(swath) or ()}


def planes_of(array: Any) -> list[Any]:
    """A two-dimensional Dask array for each layer of an image of ``images_of``."""
    values = (array if array.chunks else array.chunk(dict.fromkeys(array.dims[:-2], 1))).data
    return [values[index] for index in np.ndindex(*array.shape[:-2])]


def describe_arrays(name: str, images: dict[str, Any], attributes: dict[str, Any]) -> Scene:
    """Describe xarray images as a scene.

    ``images`` are those of ``images_of``, and ``attributes`` their Dataset's. No pixels are computed.
    """
    return assemble(name, [describe_array(name, key, array, attributes) for key, array in images.items()])


def describe_array(name: str, variable: str, array: Any, attributes: dict[str, Any]) -> Scene:
    if array.dtype.kind not in "biufc":
        raise WrongTypeError(f"{name} holds values of type {array.dtype}; give numbers")
    height, width = array.shape[-2:]
    check_size(name, int(np.prod(array.shape[:-2])), (height, width))
    indexes = enumerate(np.ndindex(*array.shape[:-2]), 1)
    layers = tuple(_layer(name, variable, array, band, index) for band, index in indexes)
    tags = _as_tags(attributes)
    if layers[0].date and all(layer.date == layers[0].date for layer in layers):
        tags["ACQUISITION_TIME"] = layers[0].date
    carried = str((attributes | array.attrs).get(CORRECTIONS_TAG, ""))
    places = geolocation_arrays({variable: array})
    scene = Scene(
        name=name,
        width=width,
        height=height,
        georef=Georef() if places else georef_of(array, name),
        layers=layers,
        acquisition=Acquisition.of(tags, ""),
        tags={"": tags},
        corrections=tuple(filter(None, carried.split(","))),
        files=(name,),
    )
    return _as_swath(scene, places) if places else scene


def _as_swath(scene: Scene, places: dict[str, Any]) -> Scene:
    layers = tuple(_layer(scene.name, key, each, 1, ()) for key, each in places.items())
    geolocation = Scene(name=scene.name, width=scene.width, height=scene.height, georef=Georef(), layers=layers)
    rows, columns = sampled(scene.height), sampled(scene.width)
    stored = np.array([each.variable[rows].to_numpy()[:, columns] for each in places.values()])
    return placed_by(scene, geolocation, columns + 0.5, rows + 0.5, stored)


def _layer(store: str, variable: str, array: Any, band: int, index: tuple[int, ...]) -> Layer:
    """The layer at one place along the array's leading dimensions."""
    place = dict(zip(array.dims[:-2], index, strict=True))
    coordinates = {
        str(key): each.variable.to_numpy()[tuple(place[dim] for dim in each.dims)]
        for key, each in array.coords.items()
        if set(each.dims) <= place.keys()
    }
    # rioxarray lists what differs between bands in an attribute; stackstac, and our own arrays, in a coordinate.
    count = int(np.prod(array.shape[:-2]))
    stated = {
        key: value[band - 1] if isinstance(value, tuple | list) and len(value) == count and _is_by_band(key) else value
        for key, value in array.attrs.items()
    } | {key: value for key, value in coordinates.items() if _is_by_band(key) or key.startswith("classification:")}
    name, date, position = _label(variable, array, place, coordinates, stated)
    dtype = np.result_type(array.dtype, np.uint8)
    fill = next((stated[key] for key in FILL_ATTRIBUTES if stated.get(key) is not None), None)
    layer = Layer(
        file=store,
        band=band,
        variable=variable or "unnamed",
        shape=array.shape[-2:],
        dtype="float32" if dtype == "float16" else dtype.name,
        name=name,
        date=date,
        position=position,
        nanometres=as_nanometres(_number(coordinates.get("wavelength", coordinates.get("center_wavelength")))),
        role="flags" if array.dtype == bool else stated.get("layer_role") or role_of(name, stated, dtype.kind in "iu"),
        scale=_number(stated.get("scale_factor", stated.get("scales"))) or 1.0,
        offset=_number(stated.get("add_offset", stated.get("offsets"))) or 0.0,
        unit=str(stated.get("units") or ""),
        tags={"": _as_tags(stated)},
        exclusion=EXCLUSIONS[name.lower()] if name.lower() in ("scl", "qa_pixel") else None,
    )
    return replace(layer.with_nodata(_number(fill)), nodata_in_file=True)


def _is_by_band(key: str) -> bool:
    return key == "long_name" or key in _LAYER_ATTRIBUTES


def _label(
    variable: str, array: Any, place: dict[str, int], coordinates: dict[str, Any], stated: dict[str, Any]
) -> tuple[str, str | None, str]:
    """A layer's name, date and position."""
    name, positions = variable, []
    dates = {key: date for key, value in coordinates.items() if (date := _iso_date(value))}
    date = next((dates[key] for key in (*place, "time") if key in dates), None)
    is_named_by_band = isinstance(array.attrs.get("long_name"), tuple | list) or "long_name" in coordinates
    if is_named_by_band or not variable:
        name = stated["long_name"] if isinstance(stated.get("long_name"), str) else variable
    is_told_apart = is_named_by_band or any(
        "band" in array[key].dims for key in ("time", "position") if key in coordinates
    )
    needs_its_number = bool(name) and not is_told_apart
    for dim in dict.fromkeys([*place, *(key for key in _BAND_DIMENSIONS if key in coordinates)]):
        value = coordinates.get(dim, place.get(dim, 0) + 1)
        if dim in _BAND_DIMENSIONS and isinstance(value, str):
            name = value
        elif dim not in dates and array.sizes.get(dim, 1) > 1 and (dim != "band" or needs_its_number):
            positions.append(f"{dim} {value:g}" if isinstance(value, float | np.floating) else f"{dim} {value}")
    return str(name), date, ", ".join(positions) or str(coordinates.get("position", ""))


def _iso_date(value: Any) -> str | None:
    """To the second, and without the time at midnight. None for what is no date."""
    if isinstance(value, np.datetime64):
        text = "" if np.isnat(value) else str(np.datetime_as_string(value, "s"))
    elif isinstance(value, datetime.date) or hasattr(value, "calendar"):  # cftime's dates are no datetime.date
        text = value.isoformat()[:19]
    else:
        return None
    return text.removesuffix("T00:00:00") or None


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError, IndexError):
        return float(np.ravel(value)[0])
    return None


def _as_tags(attributes: dict[str, Any]) -> dict[str, str]:
    """An array's attributes that no field of a layer holds, as tags. Lists are spelt as GDAL spells those of netCDF."""
    tags = {}
    for key, value in attributes.items():
        if key in (*PLACING_ATTRIBUTES, *_LAYER_ATTRIBUTES, CORRECTIONS_TAG) or value is None:
            continue
        is_list = isinstance(value, tuple | list | np.ndarray)
        tags[str(key).replace("=", "_")] = "{" + ",".join(map(str, np.ravel(value))) + "}" if is_list else str(value)
    return tags
