"""``Result.resample``: lazy pixels as an xarray DataArray, labelled as rioxarray and odc-geo expect."""

import warnings
from dataclasses import replace
from typing import Any

import dask.array
import numpy as np
import xarray
from rasterio.crs import CRS

from rs_covgmm.geometry.grid import Grid
from rs_covgmm.inputs.arrays import FILL_ATTRIBUTES, PLACING_ATTRIBUTES, describe_arrays, images_of
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.plain import CORRECTIONS_TAG
from rs_covgmm.inputs.scene import Layer, Scene, common_nodata
from rs_covgmm.results.record import Record
from rs_covgmm.settings import ApplySettings, Resampling
from rs_covgmm.writeback.lazy import LazyResampler
from rs_covgmm.writeback.resampling_plan import plan_warpings, with_assumed_fill
from rs_covgmm.writeback.subject import other_acquisition, subject_of

_NAME = "the array"
_STALE_COORDINATES = ("spatial_ref", "crs", "epsg")
_KEPT_ENCODING = ("dtype", "scale_factor", "add_offset", "_FillValue")  # by which decoded values are stored again


def resample_scene(record: Record, scene: Scene, method: Resampling, spool: object) -> Any:
    """A scene in files, with the dimensions band, y and x. Bands count from 1."""
    resampler = _resampler(record, with_assumed_fill(record, scene), method, spool)
    layers, coordinates = scene.layers, {"band": np.array(scene.bands)}
    if is_dated := all(layer.date for layer in layers):
        coordinates |= {"time": ("band", np.array([layer.date for layer in layers], "M8[s]"))}  # type: ignore[dict-item]
    if any(layer.position for layer in layers):
        coordinates |= {"position": ("band", [layer.position for layer in layers])}  # type: ignore[dict-item]
    found = xarray.DataArray(resampler.pixels(), coordinates, ("band", "y", "x"), stem(scene.name))
    found = found.set_xindex("time") if is_dated else found
    shared = {key: value for key, value in scene.tags.get("", {}).items() if "#" not in key and key != "AREA_OR_POINT"}
    found = _with_meaning(found.assign_attrs(shared), layers, with_names=True)
    return _placed(found, resampler, record)


def resample_arrays(record: Record, image: Any, method: Resampling) -> Any:
    """An xarray object, with its own leading dimensions and their coordinates. A Dataset's variables lie along band."""
    images, is_dataset = images_of(image, _NAME), hasattr(image, "data_vars")
    if is_dataset:  # a variable that lacks a dimension of the others is repeated along it
        spatial = next(iter(images.values())).dims[-2:]
        leading = {dim: size for each in images.values() for dim, size in zip(each.dims[:-2], each.shape, strict=False)}
        images = {
            key: each.expand_dims({dim: image[dim] for dim in leading if dim not in each.dims}).transpose(
                *leading, *each.dims[-2:]
            )
            for key, each in images.items()
        }
        for key in [key for key, each in images.items() if each.dims[-2:] != spatial]:
            warnings.warn(f"The variable {key} is on another grid, and is left out; resample it alone.", stacklevel=3)
            del images[key]
    scene = describe_arrays(_NAME, images, image.attrs if is_dataset else {})
    resampler, first = _resampler(record, scene, method, None), next(iter(images.values()))
    planes = [dask.array.asarray(each.data).reshape(-1, *each.shape[-2:]) for each in images.values()]
    pixels = resampler.pixels(dask.array.concatenate(planes))
    dims, shape = first.dims[:-2], first.shape[:-2]
    coordinates = {
        key: each.variable
        for key, each in first.coords.items()
        if set(each.dims) <= set(dims) and key not in (*_STALE_COORDINATES, first.rio.grid_mapping)
    }
    attributes = image.attrs
    if is_dataset:
        along = "variable" if "band" in dims else "band"
        dims, shape, coordinates = (along, *dims), (len(images), *shape), coordinates | {along: list(images)}
    attributes = {key: value for key, value in attributes.items() if key not in (*PLACING_ATTRIBUTES, *FILL_ATTRIBUTES)}
    found = xarray.DataArray(
        pixels.reshape(*shape, *pixels.shape[1:]), coordinates, (*dims, "y", "x"), attrs=attributes
    )
    if is_dataset:
        found = _with_meaning(found, scene.layers[:: len(scene.layers) // len(images)], with_names=False)
    else:
        found.name = image.name
        found.encoding |= {
            key: image.encoding[key]
            for key in _KEPT_ENCODING
            if "_FillValue" in image.encoding and key in image.encoding
        }
    return _placed(found, resampler, record)


def _resampler(record: Record, scene: Scene, method: Resampling, spool: object) -> LazyResampler:
    if scene.name == _NAME:  # xarray carries attributes through all kinds of changes, so they vouch for nothing else
        scene = replace(
            scene, corrections=scene.corrections if record.id in scene.corrections else record.target.corrections
        )
    said = list(scene.notes)
    if not any(layer.date for layer in scene.layers) or not record.layers:
        said += filter(None, [other_acquisition(record, scene)])
    if not common_nodata(scene.layers)[0]:
        said.append(
            f"The layers of {stem(scene.name)} have several nodata values, and one array has one; gaps are NaN."
        )
    if scene.pan:
        said.append(f"The panchromatic band of {stem(scene.name)} is left out; resample its own file.")
    ways = plan_warpings(record, subject_of(record, scene), ApplySettings(resample=method))
    for text in said:
        warnings.warn(text, stacklevel=4)
    return LazyResampler(scene, ways, method, spool)


def _with_meaning(array: Any, layers: tuple[Layer, ...], with_names: bool) -> Any:
    """``layers`` lie along the first dimension. What they share is an attribute, as CF has it.

    What differs is a coordinate, which follows a selection, and a tuple under the attribute that rioxarray writes out.
    """
    fields: dict[str, tuple[str, list[Any], object]] = {
        "scale_factor": ("scales", [layer.scale for layer in layers], 1),
        "add_offset": ("offsets", [layer.offset for layer in layers], 0),
        "units": ("units", [layer.unit for layer in layers], ""),
        "layer_role": ("", [layer.role for layer in layers], "measurement"),
    }
    if with_names:
        fields["long_name"] = ("long_name", [layer.name for layer in layers], "")
    for key, (plural, values, default) in fields.items():
        if len(set(values)) > 1:
            array = array.assign_coords({key: (array.dims[0], values)}).assign_attrs(
                {plural: tuple(values)} if plural else {}
            )
        elif values[0] != default:
            array = array.assign_attrs({key: values[0]})
    if len(layers) == 1:
        flags = {key: value for key, value in layers[0].tags.get("", {}).items() if key.startswith("flag_")}
        array = array.assign_attrs(flags)
    return array


def _placed(array: Any, resampler: LazyResampler, record: Record) -> Any:
    array = array.assign_coords(grid_coordinates(resampler.ways[0].grid, *resampler.ways[0].shape))
    if resampler.nodata is not None and "_FillValue" not in array.encoding:
        array.attrs |= dict.fromkeys(("_FillValue", "nodata"), resampler.nodata)
    array.attrs[CORRECTIONS_TAG] = ",".join(dict.fromkeys([*resampler.scene.corrections, record.id]))
    array.encoding["grid_mapping"] = "spatial_ref"
    return array


def grid_coordinates(grid: Grid, height: int, width: int) -> dict[str, Any]:
    """A rotated grid gets axes that count its pixels, as in odc-geo, so that a slice of it still knows its place."""
    a, b, c, d, e, f = grid.to_map.matrix.ravel().tolist()
    mapping = {"GeoTransform": " ".join(map(repr, (c, a, b, f, d, e)))}
    mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), CRS.from_user_input(grid.crs).to_wkt()) if grid.crs else {}
    x, y = np.arange(width) + 0.5, np.arange(height) + 0.5
    if b or d:
        return {"x": ("x", x, {"units": "pixel"}), "y": ("y", y, {"units": "pixel"}), "spatial_ref": ((), 0, mapping)}
    return {"x": c + a * x, "y": f + e * y, "spatial_ref": ((), 0, mapping)}
