"""STEM.geolocation.tif: a swath's longitudes and latitudes, corrected pixel by pixel."""

from pathlib import Path

import numpy as np
import rasterio

from rs_covgmm._types import Array
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.validity import Area, pixels_in
from rs_covgmm.geometry.crs import LON_LAT, convert
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import as_window, open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.swaths import read_places
from rs_covgmm.storage.blocks import check_blocks
from rs_covgmm.storage.rasters import writing
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.geotiff import LOSSLESS

GEOLOCATION_SUFFIX = ".geolocation.tif"
_BLOCK = 512


def corrected_places(degrees: Array, correction: Correction) -> Array:
    """Where (rows, columns, 2) longitudes and latitudes belong, in the correction's CRS. NaN stays NaN."""
    places, known = np.full(degrees.shape, np.nan), np.isfinite(degrees).all(axis=2)
    if known.any():
        places[known] = correction.place(convert(degrees[known], LON_LAT, correction.crs, correction.near))
    return places


def write_geolocation(geolocation: Scene, correction: Correction, withheld: Area | None, path: Path) -> None:
    """Two bands with the rows and columns of the swath's own arrays. Their fill, and what is withheld, are NaN."""
    to_scene = Linear.from_matrix(geolocation.georef.transform or np.eye(3))
    profile = {"width": geolocation.width, "height": geolocation.height, "count": 2, "dtype": "float64"}
    whole = Box(np.zeros(2), np.array([geolocation.width, geolocation.height]))
    with (
        writing(path),
        open_pixels(geolocation) as pixels,
        rasterio.open(path, "w", driver="GTiff", nodata=np.nan, predictor=3, **profile, **LOSSLESS) as sink,
    ):
        sink.descriptions, sink.units = ("longitude", "latitude"), ("degrees_east", "degrees_north")
        for (strip,) in whole.split((np.inf, _BLOCK)):
            points = read_places(pixels, strip)
            if withheld is not None:
                points[pixels_in(withheld, strip.shape, to_scene @ Linear.scaling(1, strip.low))] = np.nan
            moved, known = corrected_places(points, correction), np.isfinite(points).all(axis=2)
            if known.any():
                points[known] = convert(moved[known], correction.crs, LON_LAT, near=points[known][:, :1])
            points[~known] = np.nan
            sink.write(points.transpose(2, 0, 1), window=as_window(strip))
    check_blocks(path)
