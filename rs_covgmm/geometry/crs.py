"""Coordinate systems, held as text so that they pickle, hash and serialise. None means plain pixel coordinates."""

from functools import lru_cache
from typing import Any

import numpy as np
from rasterio.crs import CRS

from rs_covgmm._types import Array, Points

LON_LAT = "EPSG:4326"


def crs_text(crs: Any) -> str | None:
    """An authority code where one is exact, and WKT otherwise."""
    if not crs:
        return None
    authority = crs.to_authority(confidence_threshold=100)
    return ":".join(authority) if authority else str(crs.to_wkt())


@lru_cache(maxsize=64)
def is_geographic(crs: str | None) -> bool:
    return crs is not None and bool(CRS.from_user_input(crs).is_geographic)


@lru_cache(maxsize=64)
def is_on_earth(crs: str | None) -> bool:
    """False for no CRS, and for a local one that cannot be related to any other."""
    return crs is not None and (is_geographic(crs) or bool(CRS.from_user_input(crs).is_projected))


@lru_cache(maxsize=64)
def _transformer(source: str, destination: str) -> Any:
    from pyproj import Transformer

    return Transformer.from_crs(source, destination, always_xy=True)


def convert(points: Points, source: str | None, destination: str | None, near: float | Array | None = None) -> Points:
    """Change CRS; NaN where a point has no image. Longitudes come out within 180° of ``near``."""
    if source != destination and source and destination:
        points = np.column_stack(_transformer(source, destination).transform(points[:, 0], points[:, 1]))
        points[~np.isfinite(points).all(axis=1)] = np.nan
    if near is not None and is_geographic(destination):
        points = points - np.round((points[:, :1] - near) / 360) * (360, 0)
    return points


def metres_per_unit(crs: str | None, point: Array) -> Array:
    """Ground metres in one map unit along x and along y, at a point. Ones, in pixel coordinates."""
    if crs is None or not is_on_earth(crs):
        return np.ones(2)
    ellipsoid, to_degrees = _ellipsoid(crs)
    step = 1e-4 if is_geographic(crs) else 10.0
    lon, lat = to_degrees.transform(point[0] + step * np.array([0, 1, 0]), point[1] + step * np.array([0, 0, 1]))
    return np.asarray(ellipsoid.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])[2]) / step


@lru_cache(maxsize=64)
def _ellipsoid(crs: str) -> tuple[Any, Any]:
    import pyproj

    full = pyproj.CRS.from_user_input(crs)
    degrees = pyproj.crs.GeographicCRS(datum=full.geodetic_crs.datum)  # type: ignore[union-attr]
    return full.get_geod(), pyproj.Transformer.from_crs(full, degrees, always_xy=True)


def local_projection(lon: float, lat: float) -> str:
    """The UTM zone of a place, or near a pole its stereographic projection."""
    if abs(lat) > 80:
        return "EPSG:3413" if lat > 0 else "EPSG:3031"
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}"
