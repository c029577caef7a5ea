"""STEM.geolocation.tif: a swath's longitudes and latitudes, corrected pixel by pixel."""

from pathlib import Path

import numpy as np
import rasterio

from rs_covgmm.geometry.crs import LON_LAT, convert
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import as_window, open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.swaths import in_degrees
from rs_covgmm.results.correction import Correction
from rs_covgmm.storage.rasters import GDAL_ERRORS, explain
from rs_covgmm.writeback.geotiff import LOSSLESS

GEOLOCATION_SUFFIX = ".geolocation.tif"
_BLOCK = 512


def write_geolocation(geolocation: Scene, correction: Correction, path: Path) -> None:
    """Two bands with the rows and columns of the swath's own arrays. Their fill becomes NaN."""
    profile = {"width": geolocation.width, "height": geolocation.height, "count": 2, "dtype": "float64"}
    whole = Box(np.zeros(2), np.array([geolocation.width, geolocation.height]))
    try:
        with (
            open_pixels(geolocation) as pixels,
            rasterio.open(path, "w", driver="GTiff", nodata=np.nan, predictor=3, **profile, **LOSSLESS) as sink,
        ):
            sink.descriptions, sink.units = ("longitude", "latitude"), ("degrees_east", "degrees_north")
            for (strip,) in whole.split((np.inf, _BLOCK)):
                points = np.dstack([in_degrees(pixels.read(band, strip), geolocation.layer(band)) for band in (1, 2)])
                known = np.isfinite(points).all(axis=2)
                if known.any():
                    moved = correction.place(convert(points[known], LON_LAT, correction.crs, correction.near))
                    points[known] = convert(moved, correction.crs, LON_LAT, near=points[known][:, :1])
                points[~known] = np.nan
                sink.write(points.transpose(2, 0, 1), window=as_window(strip))
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None
