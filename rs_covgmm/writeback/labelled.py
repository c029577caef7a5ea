"""``Result.resample``: lazy pixels as an xarray object, labelled as rioxarray and odc-geo expect."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords
from rasterio.transform import Affine

from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.record import Record
from rs_covgmm.geometry.grid import Grid
from rs_covgmm.inputs.arrays.array_files import ArrayFile
from rs_covgmm.inputs.arrays.array_scene import (
    FILL_ATTRIBUTES,
    PLACING_ATTRIBUTES,
    describe_arrays,
    geolocation_arrays,
    images_of,
    planes_of,
)
from rs_covgmm.inputs.arrays.lazy_arrays import lazy_planes
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.plain import CORRECTIONS_TAG
from rs_covgmm.inputs.scene import Layer, Scene, common_nodata
from rs_covgmm.settings import ApplySettings, Resampling
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.corrected_raster import CorrectedRaster
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.lazy_resampling import LazyResampler
from rs_covgmm.writeback.meaning import with_found_quantities, with_meaning
from rs_covgmm.writeback.resampling_plan import plan_warpings

_NAME = "the array"
_STALE_COORDINATES = ("spatial_ref", "crs", "epsg")
_KEPT_ENCODING = ("dtype", "scale_factor", "add_offset", "_FillValue")  # by which decoded values are stored again


def resample_scene(gate: Gate, scene: Scene, method: Resampling, spool: object) -> Any:
    """A scene in files, with the dimensions band, y and x. Bands count from 1."""
    record = gate.record
    resampler = _resampler(
        record, gate.admit(with_meaning(record, scene), compare_layers=not scene.is_lazy), method, spool
    )
    layers, coordinates = scene.layers, {"band": np.array(scene.bands)}
    if is_dated := all(layer.date for layer in layers):
        coordinates |= {"time": ("band", np.array([layer.date for layer in layers], "M8[s]"))}  # type: ignore[dict-item]
    if any(layer.position for layer in layers):
        coordinates |= {"position": ("band", [layer.position for layer in layers])}  # type: ignore[dict-item]
    _warn_of_mixed_nodata(resampler.scene)
    storage = BandFormat.common_to(resampler.scene)
    pixels = resampler.pixels(scene.bands, storage, lazy_planes(scene))
    found = xarray.DataArray(pixels, coordinates, ("band", "y", "x"), stem(scene.name))
    found = found.set_xindex("time") if is_dated else found
    shared = {key: value for key, value in scene.tags.get("", {}).items() if "#" not in key and key != "AREA_OR_POINT"}
    return _placed(_labelled(found.assign_attrs(shared), layers), resampler, storage, record)


def resample_array(gate: Gate, image: Any, method: Resampling) -> Any:
    """A DataArray, with its own leading dimensions and their coordinates."""
    record, images = gate.record, images_of(image, _NAME)
    (array,) = images.values()
    resampler = _resampler(record, _admitted(gate, images, {}), method, None)
    _warn_of_mixed_nodata(resampler.scene)
    found = _variable(record, resampler, resampler.scene.bands, BandFormat.common_to(resampler.scene), array)
    return found.rename(image.name)


def resample_dataset(gate: Gate, dataset: Any, method: Resampling) -> Any:
    """Each variable keeps its type, dimensions and attributes. Those that are no images come along as they are."""
    record, images = gate.record, images_of(dataset, _NAME)
    resampler, variables = _resampler(record, _admitted(gate, images, dataset.attrs), method, None), {}
    scene, spatial = resampler.scene, {dim for each in images.values() for dim in each.dims[-2:]}
    for key, given in dataset.data_vars.items():
        if bands := [band for band in scene.bands if scene.layer(band).variable == str(key)]:
            array, first = images[str(key)], scene.layer(bands[0])
            found = _variable(
                record, resampler, bands, BandFormat.of(first.numpy_type, first.nodata, first.name), array
            )
            renamed = dict(zip(array.dims[-2:], "yx", strict=True))
            found = found.transpose(*(renamed.get(dim, dim) for dim in given.dims))
            variables[key] = _as_booleans(found) if given.dtype == bool else found
        elif not spatial & set(given.dims) and key not in _STALE_COORDINATES and "crs_wkt" not in given.attrs:
            variables[key] = given.reset_coords(drop=True)
    attributes = _lasting(dataset.attrs) | {CORRECTIONS_TAG: _carried(scene, record)}
    return xarray.Dataset(variables, attrs=attributes)


def _as_booleans(array: Any) -> Any:
    """A gap is False."""
    kept = {key: value for key, value in array.attrs.items() if key not in FILL_ATTRIBUTES}
    return array.copy(data=array.data == 1).drop_attrs(deep=False).assign_attrs(kept)


def _variable(record: Record, resampler: LazyResampler, bands: Sequence[int], storage: BandFormat, array: Any) -> Any:
    """Resample one variable lazily. ``array`` has y and x last, and is these bands of the resampler's scene."""
    pixels = resampler.pixels(bands, storage, planes_of(array))
    dims, shape = array.dims[:-2], array.shape[:-2]
    coordinates = {
        key: each.variable
        for key, each in array.coords.items()
        if set(each.dims) <= set(dims) and key not in (*_STALE_COORDINATES, array.rio.grid_mapping)
    }
    values = pixels.reshape(*shape, *pixels.shape[1:])
    found = xarray.DataArray(values, coordinates, (*dims, "y", "x"), attrs=_lasting(array.attrs))
    if "_FillValue" in array.encoding:
        found.encoding |= {key: array.encoding[key] for key in _KEPT_ENCODING if key in array.encoding}
    return _placed(found, resampler, storage, record)


def _lasting(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if key not in (*PLACING_ATTRIBUTES, *FILL_ATTRIBUTES)}


def _warn_of_mixed_nodata(scene: Scene) -> None:
    if not common_nodata(scene.layers)[0]:
        said = f"The layers of {stem(scene.name)} have several nodata values, and one array has one; gaps are NaN."
        warnings.warn(CovgmmWarning("meaning_changed", said), stacklevel=4)


def _carried(scene: Scene, record: Record) -> str:
    return ",".join(dict.fromkeys([*scene.corrections, record.id]))


def _admitted(gate: Gate, images: dict[str, Any], attributes: dict[str, Any]) -> CorrectedRaster:
    """An array stays uncomputed, unless only its pixels can tell whether its dates share the target's error."""
    record, scene = gate.record, describe_arrays(_NAME, images, attributes)
    # xarray carries attributes through all kinds of changes, so they vouch for nothing else.
    carried = scene.corrections if record.id in scene.corrections else record.target.corrections
    scene = _read_from(with_found_quantities(record, replace(scene, corrections=carried)), images)
    if scene.geolocation:
        scene = replace(scene, geolocation=_read_from(scene.geolocation, geolocation_arrays(images)))
    return gate.admit(scene, compare_layers=len(scene.dates) > 1 and not record.target.dates)


def _read_from(scene: Scene, arrays: dict[str, Any]) -> Scene:
    return scene.read_by({key or "unnamed": ArrayFile(array) for key, array in arrays.items()})


def _resampler(record: Record, raster: CorrectedRaster, method: Resampling, spool: object) -> LazyResampler:
    """A lazy resampler for a raster. Its tasks are handed the chunks of an array, and so need not carry all of it."""
    layers = (
        replace(each, reader=None) if isinstance(each.reader, ArrayFile) else each for each in raster.scene.layers
    )
    scene = replace(raster.scene, layers=tuple(layers))
    ways = plan_warpings(record, replace(raster, scene=scene), ApplySettings(resample=method))
    for note in scene.notes:
        warnings.warn(note, stacklevel=4)
    if scene.pan:
        said = f"The panchromatic band of {stem(scene.name)} is left out; resample its own file."
        warnings.warn(CovgmmWarning("layers_left_out", said), stacklevel=4)
    return LazyResampler(scene, ways, method, spool)


def _labelled(array: Any, layers: tuple[Layer, ...]) -> Any:
    """An array with its layers' names, scales and units.

    ``layers`` lie along the first dimension. What they share is an attribute, as CF has it.

    What differs is a coordinate, which follows a selection, and a tuple under the attribute that rioxarray writes out.
    """
    fields: dict[str, tuple[str, list[Any], object]] = {
        "scale_factor": ("scales", [layer.scale for layer in layers], 1),
        "add_offset": ("offsets", [layer.offset for layer in layers], 0),
        "units": ("units", [layer.unit for layer in layers], ""),
        "layer_role": ("", [layer.role for layer in layers], "measurement"),
        "long_name": ("long_name", [layer.name for layer in layers], ""),
    }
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


def _placed(array: Any, resampler: LazyResampler, storage: BandFormat, record: Record) -> Any:
    array = array.assign_coords(grid_coordinates(resampler.ways[0].grid, *resampler.ways[0].shape))
    if storage.nodata is not None and "_FillValue" not in array.encoding:
        array.attrs |= dict.fromkeys(("_FillValue", "nodata"), storage.nodata)
    array.attrs[CORRECTIONS_TAG] = _carried(resampler.scene, record)
    array.encoding["grid_mapping"] = "spatial_ref"
    return array


def grid_coordinates(grid: Grid, height: int, width: int) -> dict[Any, Any]:
    """The xarray coordinates ``y``, ``x`` and ``spatial_ref`` of a grid. A rotated one's axes count its pixels."""
    transform = Affine(*grid.to_map.matrix.ravel().tolist())
    no_crs = {"spatial_ref": ((), 0, {"GeoTransform": " ".join(map(repr, transform.to_gdal()))})}
    return no_crs | xr_coords(GeoBox((height, width), transform, grid.crs), always_yx=True)
