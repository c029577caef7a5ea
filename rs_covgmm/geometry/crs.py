"""Coordinate systems, held as text so that they pickle, hash and serialise. None means plain pixel coordinates."""

from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from rasterio.crs import CRS

from rs_covgmm._types import Array, Points

LON_LAT = "EPSG:4326"
POLAR = 80.0
"""Degrees of latitude, past which longitudes crowd too much to be interpolated."""
_EARTH_RADIUS = 6_378_137.0  # metres
_SAME_BODY = 0.007  # of the radius: as far as a sphere for the poles of Mars lies from its ellipsoid


def crs_text(crs: Any) -> str | None:
    """An authority code where one is exact, and WKT otherwise."""
    if not crs:
        return None
    authority = crs.to_authority(confidence_threshold=100)
    return ":".join(authority) if authority else str(crs.to_wkt())


def is_same_crs(one: str | None, other: str | None) -> bool:
    """Whether two texts describe one coordinate system, in whatever words."""
    return one == other or bool(one and other and CRS.from_user_input(one) == CRS.from_user_input(other))


@lru_cache(maxsize=64)
def is_geographic(crs: str | None) -> bool:
    return crs is not None and bool(CRS.from_user_input(crs).is_geographic)


@lru_cache(maxsize=64)
def is_geodetic(crs: str | None) -> bool:
    """False for no CRS, and for a local one that cannot be related to any other."""
    return crs is not None and (is_geographic(crs) or bool(CRS.from_user_input(crs).is_projected))


@lru_cache(maxsize=64)
def _transformer(source: str, destination: str) -> Any:
    return pyproj.Transformer.from_crs(source, destination, always_xy=True)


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
    if crs is None or not is_geodetic(crs):
        return np.ones(2)
    ellipsoid, to_degrees = _ellipsoid(crs)
    step = 1e-4 if is_geographic(crs) else 10.0
    lon, lat = to_degrees.transform(point[0] + step * np.array([0, 1, 0]), point[1] + step * np.array([0, 0, 1]))
    return np.asarray(ellipsoid.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])[2]) / step


@lru_cache(maxsize=64)
def _ellipsoid(crs: str) -> tuple[Any, Any]:
    full = pyproj.CRS.from_user_input(crs)
    degrees = pyproj.crs.GeographicCRS(datum=full.geodetic_crs.datum)  # type: ignore[union-attr]
    return full.get_geod(), pyproj.Transformer.from_crs(full, degrees, always_xy=True)


@lru_cache(maxsize=64)
def is_on_earth(crs: str | None) -> bool:
    """False only for a CRS of another body. PROJ, too, tells bodies apart by their size."""
    if crs is None or crs.startswith("EPSG:") or not is_geodetic(crs):
        return True
    return bool(abs(_ellipsoid(crs)[0].a / _EARTH_RADIUS - 1) < _SAME_BODY)


def is_same_body(one: str, other: str) -> bool:
    return bool(abs(_ellipsoid(one)[0].a / _ellipsoid(other)[0].a - 1) < _SAME_BODY)


def lon_lat_of(crs: str | None) -> str:
    """Longitude and latitude in degrees, on the body that a CRS is of."""
    return LON_LAT if is_on_earth(crs) else f"+proj=longlat {_axes(crs)} +no_defs"


def has_ellipsoidal_heights(crs: str | None) -> bool:
    return crs is not None and "llipsoidal" in pyproj.CRS.from_user_input(crs).axis_info[-1].name


def height_range(crs: str | None) -> tuple[float, float]:
    """Metres, between which all ground lies. Off Earth, they span Hellas on Mars, Olympus Mons and all of the Moon."""
    return (-500.0, 9000.0) if is_on_earth(crs) else (-12_000.0, 22_000.0)


def local_projection(lon: float, lat: float, on: str | None = None) -> str:
    """The UTM zone of a place, or near a pole its stereographic projection; on the body of the CRS ``on``."""
    if not is_on_earth(on):
        return f"+proj=stere +lon_0={lon:.0f} +lat_0={lat:.0f} {_axes(on)} +units=m +no_defs"
    if abs(lat) > POLAR:
        return "EPSG:3413" if lat > 0 else "EPSG:3031"
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}"


def local_projection_at(point: Array, crs: str | None) -> str:
    """The local projection at an (x, y) in a CRS, as WKT if it has no code."""
    lon, lat = convert(point[None], crs, lon_lat_of(crs))[0]
    projection = local_projection(lon, lat, crs)
    return projection if is_on_earth(crs) else str(CRS.from_user_input(projection).to_wkt())


def _axes(crs: str | None) -> str:
    ellipsoid = _ellipsoid(crs)[0]
    return f"+a={ellipsoid.a!r} +b={ellipsoid.b!r}"
