"""Sensor models: which pixel shows a place at a given height. From RPCs, or from control points with heights."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Protocol

import numpy as np
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from rs_covgmm._types import Array, Points
from rs_covgmm.geometry.crs import LON_LAT, convert, is_geographic, local_projection_at
from rs_covgmm.geometry.georef import Georef

# The powers of (longitude, latitude, height) in the 20 terms of an RPC polynomial.
_RPC_TERMS = "000 100 010 001 110 101 011 200 020 002 111 300 120 102 210 030 012 201 021 003"
_POWERS = np.array([[int(digit) for digit in term] for term in _RPC_TERMS.split()])
_STALE = 200  # pixels: RPCs that miss the file's own control points by more belong to another crop of it
_DEGREES = ((1, -1), (2, -1), (3, -1), (1, 0), (2, 0), (2, 1), (3, 1), (3, 2))
_STRETCHES = (1.0, 0.15)  # of columns against rows, in the spline: a platform's errors are alike along each row
_DOUBT = 4.0  # for each term, as in Akaike's criterion but twice as much: few points are easily flattered


_Fit = tuple[float, tuple[int, int], float, Array]
"""Its loss on points that are left out, its degrees, its stretch and its weights."""


class Sensor(Protocol):
    def to_pixels(self, points: Points, heights: Array | float) -> Points: ...

    def to_ground(self, pixels: Points, heights: Array | float) -> Points: ...


def sensor_of(georef: Georef) -> Sensor | None:
    """The best model that a raster carries, in its own CRS. A geotransform says that no more is to be known."""
    rpcs = next((RpcSensor(form.rpcs, georef.crs) for form in georef.forms if form.rpcs), None)
    if not georef.gcps:
        return None if georef.transform else rpcs
    table = np.array(georef.gcps)
    if rpcs and np.median(np.abs(rpcs.to_pixels(table[:, 2:4], table[:, 4]) - table[:, :2])) < _STALE:
        return rpcs
    return _point_sensor(georef.gcps, georef.crs)


@dataclass(frozen=True)
class RpcSensor:
    rpcs: dict[str, str]
    crs: str | None = LON_LAT

    @cached_property
    def model(self) -> Any:
        return RPC.from_gdal(self.rpcs)

    def to_pixels(self, points: Points, heights: Array | float) -> Points:
        lon, lat = convert(points, self.crs, LON_LAT, near=self.model.long_off).T
        with RPCTransformer(self.model) as gdal:
            rows, columns = gdal.rowcol(lon, lat, np.broadcast_to(heights, len(lon)), op=np.positive)
        return np.column_stack([columns, rows])

    def to_ground(self, pixels: Points, heights: Array | float) -> Points:
        """NaN where GDAL's iteration finds nothing."""
        with RPCTransformer(self.model, RPC_PIXEL_ERROR_THRESHOLD=1e-5, RPC_MAX_ITERATIONS=60) as gdal:
            degrees = np.column_stack(gdal.xy(*pixels.T[::-1], np.broadcast_to(heights, len(pixels)), offset="ul"))
        return convert(np.where(np.isfinite(degrees), degrees, np.nan), LON_LAT, self.crs)

    def refitted(self, degrees: Points, heights: Array, pixels: Points) -> "RpcSensor":
        """The sensor with the least change of its numerators that leads these places to these pixels."""
        known, changed = np.isfinite(degrees + pixels).all(axis=1), {}
        places = map(self._normalised, ("long", "lat", "height"), (*degrees[known].T, heights[known]))
        terms = (np.column_stack(list(places))[:, None] ** _POWERS).prod(axis=2)
        for axis, wanted in zip(("samp", "line"), pixels[known].T - 0.5, strict=True):  # from the first pixel's centre
            top, bottom = (np.array(getattr(self.model, f"{axis}_{part}_coeff")) for part in ("num", "den"))
            miss = self._normalised(axis, wanted) * (terms @ bottom) - terms @ top
            top = top + np.linalg.lstsq(terms, miss, rcond=1e-9)[0]
            changed[f"{axis.upper()}_NUM_COEFF"] = " ".join(map(repr, top.tolist()))
        return RpcSensor(self.rpcs | changed)

    def _normalised(self, axis: str, values: Array) -> Array:
        return (values - getattr(self.model, f"{axis}_off")) / getattr(self.model, f"{axis}_scale")


def blank_rpcs(degrees: Points, heights: Array, size: Array) -> RpcSensor:
    """RPCs that are scaled to these places and to an image of this size, ready to be refitted."""
    places = np.column_stack([degrees, heights])
    low, high = np.r_[np.nanmin(places, axis=0), 0, 0], np.r_[np.nanmax(places, axis=0), size]
    rpcs: dict[str, str] = {}
    for axis, middle, half in zip(
        ("LONG", "LAT", "HEIGHT", "SAMP", "LINE"), (low + high) / 2, (high - low) / 2, strict=True
    ):
        rpcs |= {f"{axis}_OFF": repr(float(middle)), f"{axis}_SCALE": repr(float(half))}
    for axis in ("SAMP", "LINE"):
        rpcs |= {f"{axis}_NUM_COEFF": "0" + " 0" * 19, f"{axis}_DEN_COEFF": "1" + " 0" * 19}
    return RpcSensor(rpcs)


@lru_cache(maxsize=16)
def _point_sensor(gcps: tuple[tuple[float, ...], ...], crs: str | None) -> "PointSensor":
    return PointSensor(np.array(gcps), crs)


class PointSensor:
    """Control points as a smooth map of level ground, plus height times a vector that varies across the image.

    The map is a polynomial and a spline, since Sentinel-1's ground range follows the terrain along the track by tens of
    pixels. Both are solved together (universal kriging), with the terms that best predict a point that is left out.
    """

    def __init__(self, table: Array, crs: str | None) -> None:
        table = table[np.unique(table[:, :2], axis=0, return_index=True)[1]]
        self._crs, self._near = crs, table[0, 2]
        self._flat = local_projection_at(table[0, 2:4], crs) if is_geographic(crs) else crs
        self._middle, self._radius = table[:, :2].mean(axis=0), np.ptp(table[:, :2], axis=0).max() / 2
        self._knots, self._level = (table[:, :2] - self._middle) / self._radius, table[:, 4].mean()
        ground = convert(table[:, 2:4], crs, self._flat)
        self._rough = np.linalg.lstsq(np.column_stack([ground - ground[0], np.ones(len(table))]), table[:, :2])[0]
        self._first = ground[0]
        fits = [
            fit for form in product(_DEGREES, _STRETCHES) if (fit := self._fit(*form, table[:, 4], ground - ground[0]))
        ]
        _, self._degrees, self._stretch, self._weights = min(fits, key=lambda fit: fit[0])

    def _fit(self, degrees: tuple[int, int], stretch: float, heights: Array, ground: Points) -> _Fit | None:
        terms = self._terms(self._knots, heights, degrees)
        points, count = terms.shape
        if degrees != _DEGREES[0] and (points < count + 2 or np.linalg.matrix_rank(terms, 1e-4) < count):
            return None
        system = np.block([[self._kernel(self._knots, stretch), terms], [terms.T, np.zeros((count, count))]])
        inverse = np.linalg.pinv(system, 1e-14, hermitian=True)
        weights = inverse[:, :points] @ ground
        held_out = weights[:points] / np.maximum(np.diag(inverse)[:points, None], 1e-12)  # Rippa's formula
        doubt = np.exp(_DOUBT * (count + (stretch != 1)) / points)
        return (float((held_out**2).mean()) + 1e-6) * doubt, degrees, stretch, weights

    def to_ground(self, pixels: Points, heights: Array | float) -> Points:
        return convert(self._on_flat(pixels, heights) + self._first, self._flat, self._crs, self._near)

    def to_pixels(self, points: Points, heights: Array | float) -> Points:
        wanted = convert(points, self._crs, self._flat) - self._first
        pixels = wanted @ self._rough[:2] + self._rough[2]
        reach = 1.3 * self._radius  # further out, the polynomial may turn back
        for _ in range(15):
            inside = np.clip(pixels, self._middle - reach, self._middle + reach)
            step = (wanted - self._on_flat(inside, heights)) @ self._rough[:2] + inside - pixels
            pixels = pixels + step
            if not (np.abs(step) > 1e-3).any():
                break
        return pixels

    def _on_flat(self, pixels: Points, heights: Array | float) -> Points:
        unit = (pixels - self._middle) / self._radius
        return np.hstack([self._kernel(unit, self._stretch), self._terms(unit, heights, self._degrees)]) @ self._weights

    def _kernel(self, unit: Points, stretch: float) -> Array:
        from scipy.spatial.distance import cdist

        distances = cdist(unit * (stretch, 1), self._knots * (stretch, 1))
        return distances * distances * distances

    def _terms(self, unit: Points, heights: Array | float, degrees: tuple[int, int]) -> Array:
        """Polynomials of the pixel, of two degrees: one as it is, and one times the height."""
        (x, y), factors = unit.T, (1.0, (heights - self._level) / 1000)
        return np.column_stack(
            [
                factor * x**i * y**j
                for factor, most in zip(factors, degrees, strict=True)
                for i in range(most + 1)
                for j in range(most + 1 - i)
            ]
        )
