"""A swath is placed by a longitude and a latitude for each pixel. Control points from those stand in for them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import LON_LAT
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.pixels import Pixels, open_pixels
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.scene import Layer, Scene
from rs_covgmm.storage.names import full_name
from rs_covgmm.storage.rasters import open_raster
from rs_covgmm.transforms.linear import Linear

SAMPLES = 49
"""Each way: the pixels whose places are read."""
_STRIDES = (8, 4, 2)  # through those, for the control points: GDAL's spline takes time with the cube of their number
_CLOSE_ENOUGH = 0.05  # pixels of RMS


def sampled(length: int) -> Array:
    """The indexes of the rows, or of the columns, whose places are read."""
    return np.unique(np.linspace(0, length - 1, SAMPLES).round().astype(int))


def in_degrees(stored: Array, layer: Layer) -> Array:
    """NaN for fill."""
    degrees = np.where(stored == layer.nodata, np.nan, stored.astype(float) * layer.scale + layer.offset)
    return np.where(np.abs(degrees) <= 360, degrees, np.nan)


def read_places(pixels: Pixels, box: Box) -> Array:
    """(rows, columns, 2): the longitudes and latitudes in a box of a swath's ``geolocation``. NaN for fill."""
    return np.dstack([in_degrees(pixels.read(band, box), pixels.scene.layer(band)) for band in (1, 2)])


def placed_by(scene: Scene, geolocation: Scene, x: Array, y: Array, stored: Array) -> Scene:
    """A scene with control points from its longitudes and latitudes.

    ``stored`` is (2, len(y), len(x)): the ``geolocation``'s two layers at these places of the scene.
    """
    lon, lat = (in_degrees(values, layer) for values, layer in zip(stored, geolocation.layers, strict=True))
    table = np.dstack([*np.meshgrid(x, y), lon, np.where(np.abs(lat) <= 90, lat, np.nan), np.zeros_like(lon)])
    checks = _known(table)
    if len(checks) < SAMPLES:
        raise CovgmmError(f"{scene.name}: its longitudes and latitudes are nearly all fill; give a swath that has them")
    for stride in _STRIDES:
        rows, columns = (np.unique([*range(0, count, stride), count - 1]) for count in table.shape[:2])
        points = _known(table[rows][:, columns])
        georef = Georef.from_table(LON_LAT, points if len(points) > 8 else checks[:: len(checks) // SAMPLES])
        missed = Placement(georef, scene.width, scene.height).to_pixels(checks[:, 2:4], LON_LAT) - checks[:, :2]
        misfit = float(np.sqrt(np.mean(np.nan_to_num(missed, nan=np.inf) ** 2) * 2))
        if misfit < _CLOSE_ENOUGH:
            break
    first, last = np.array([x[0], y[0]]), np.array([x[-1], y[-1]])
    step = (last - first) / np.maximum((geolocation.width - 1, geolocation.height - 1), 1)
    geolocation = replace(geolocation, georef=Georef(None, matrix_of(Linear(np.diag(step), first - step / 2))))
    return replace(scene, georef=georef, geolocation=geolocation, misfit_px=misfit, is_one_file=False)


def _known(table: Array) -> Array:
    rows = table.reshape(-1, 5)
    return rows[np.isfinite(rows).all(axis=1)]


def with_gdal_geolocation(scene: Scene) -> Scene:
    """A raster with no other georeferencing, placed by the arrays that GDAL's GEOLOCATION metadata names, if any."""
    if scene.georef.kind != "none":
        return scene
    with open_raster(scene.name) as dataset:
        stated = dataset.tags(ns="GEOLOCATION")
    if not {"X_DATASET", "Y_DATASET"} <= stated.keys():
        return scene
    is_beside = {axis: stated.get(f"{axis}_DATASET_RELATIVE_TO_SOURCE") == "YES" for axis in "XY"}
    files = [full_name(stated[f"{axis}_DATASET"], Path(scene.name).parent if is_beside[axis] else "") for axis in "XY"]
    layers = tuple(
        read_raster(file).layer(int(stated.get(f"{axis}_BAND", 1))) for axis, file in zip("XY", files, strict=True)
    )
    height, width = layers[0].shape
    geolocation = Scene(name=scene.name, width=width, height=height, georef=Georef(), layers=layers)
    rows, columns = sampled(height), sampled(width)
    with open_pixels(geolocation) as pixels:
        lines = [
            [pixels.read(band, Box(np.array([0, row]), np.array([width, row + 1]))) for row in rows] for band in (1, 2)
        ]
    middle = 0.5 if stated.get("GEOREFERENCING_CONVENTION") == "PIXEL_CENTER" else 0.0
    x, y = (
        float(stated.get(f"{axis}_OFFSET", 0)) + (indexes + middle) * float(stated.get(f"{axis}_STEP", 1))
        for axis, indexes in (("PIXEL", columns), ("LINE", rows))
    )
    return placed_by(scene, geolocation, x, y, np.array(lines)[:, :, 0, columns])
