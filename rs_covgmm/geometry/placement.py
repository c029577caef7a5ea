"""Where a raster's pixels lie on the ground, whatever kind of georeferencing says so."""

import atexit
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Protocol

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer

from rs_covgmm._types import Array, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import (
    POLAR,
    convert,
    height_range,
    is_geographic,
    local_projection_at,
    metres_per_unit,
)
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.sensor import RpcSensor, Sensor, sensor_of
from rs_covgmm.transforms.linear import Linear

_BISECTIONS = 19  # which leave 2 cm of the heights on Earth


def lattice(low: Any, high: Any, count: int) -> Points:
    """``count`` × ``count`` points that span a box, row by row."""
    x, y = (np.linspace(low[axis], high[axis], count) for axis in range(2))
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def ring(low: Any, high: Any, per_side: int = 16) -> Points:
    """Points round the edge of a box."""
    corners = np.array([low, (high[0], low[1]), high, (low[0], high[1]), low], dtype=float)
    return np.concatenate([np.linspace(corners[k], corners[k + 1], per_side, endpoint=False) for k in range(4)])


def best_affine(source: Points, image: Points) -> tuple[Linear, float]:
    """The least-squares affine through finite point pairs, and the largest coordinate error it leaves."""
    mean = np.full(len(source), 1 / len(source))
    source_mean, image_mean = mean @ source, mean @ image
    centred = source - source_mean
    part = np.linalg.lstsq(centred.T @ centred, centred.T @ (image - image_mean), rcond=None)[0].T
    affine = Linear.about(part, source_mean, image_mean)
    return affine, float(np.abs(affine(source) - image).max())


@lru_cache(maxsize=16)
def _spline(gcps: tuple[tuple[float, ...], ...], thread: int) -> Any:
    """GDAL's thin-plate spline, which is slow to build and not safe to share between threads."""
    return GCPTransformer([GroundControlPoint(row, column, x, y) for column, row, x, y in gcps], tps=True)


atexit.register(_spline.cache_clear)  # one that is freed after rasterio's own modules prints an empty traceback


class Heights(Protocol):
    def at(self, points: Points, crs: str | None) -> Array: ...


def meet_ground(
    along_ray: Callable[[Array], Points], heights: Callable[[Points], Array], count: int, crs: str | None
) -> Points:
    """Where rays meet the ground, by bisection. ``along_ray`` gives each one's place at a height."""
    low, high = (np.full(count, end) for end in height_range(crs))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        under = heights(along_ray(middle)) > middle
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return along_ray((low + high) / 2)


@dataclass(frozen=True)
class Placement:
    """Maps between one raster's pixels and any CRS. With no georeferencing, pixels are the map."""

    georef: Georef
    width: int
    height: int
    ground_height: float | None = None
    dem: Heights | None = None
    """The ground that RPCs are followed onto. Where it has no height, ``ground_height`` stands in."""
    levelled: bool = False
    """Placed on level ground by the best sensor model that it carries, whichever form GDAL would use."""
    is_height_fitted: bool = False
    """Whether ``ground_height`` is only the one at which its RPCs need the least correction."""
    meridian: float | None = None
    """The longitude round which its columns run on unbroken, if not its own middle's."""

    def check(self, name: str) -> None:
        """Refuse georeferencing that places nothing."""
        georef = self.georef
        if georef.gcps and np.linalg.matrix_rank(np.array(georef.gcps)[:, :2] - georef.gcps[0][:2]) < 2:
            raise CovgmmError(f"{name}: its control points lie on one line; it needs three that do not")
        if georef.transform and not (np.isfinite(georef.transform).all() and self._affine.scale):
            raise CovgmmError(f"{name}: its geotransform has no area; repair it, or remove it and use --search global")
        if not 0 < self.pixel_metres < np.inf:
            raise CovgmmError(f"{name}: its georeferencing puts it nowhere on Earth; assign the right CRS")

    @property
    def size(self) -> Array:
        return np.array([self.width, self.height], dtype=float)

    @cached_property
    def centre(self) -> Array:
        """The raster's middle, in the raster's own CRS."""
        return self._forward(self.size[None] / 2)[0]

    @cached_property
    def working_crs(self) -> str | None:
        """The CRS that corrections of this raster are stated in: its own, if it has a geotransform."""
        if self.georef.transform or not is_geographic(self.georef.crs):
            return self.georef.crs
        return local_projection_at(self.centre, self.georef.crs)

    @cached_property
    def pixel_metres(self) -> float:
        """The side of the square with the ground area of the middle pixel."""
        marks, crs = self.size / 2 + np.array([(0, 0), (1, 0), (0, 1)]), self._spline_crs
        origin, *steps = replace(self, dem=None).to_map(marks, crs)
        if not np.isfinite([origin, *steps]).all():
            return np.nan
        (a, b), (c, d) = (np.array(steps) - origin) * metres_per_unit(crs, origin)
        return float(np.sqrt(abs(a * d - b * c)))

    @cached_property
    def parallax(self) -> float:
        """How far a metre of height displaces the middle pixel, in metres, by the raster's RPCs; 0 if it has none."""
        sensor = sensor_of(self.georef) if any(form.rpcs for form in self.georef.forms) else None
        if not isinstance(sensor, RpcSensor):
            return 0.0
        low, high = (sensor.to_ground(self.size[None] / 2, self.level + rise)[0] for rise in (0, 100))
        return float(np.hypot(*(high - low) * metres_per_unit(self.georef.crs, low))) / 100

    def to_map(self, pixels: Points, crs: str | None, near: float | None = None) -> Points:
        return convert(self._forward(pixels), self.georef.crs, crs, near)

    def to_pixels(self, points: Points, crs: str | None) -> Points:
        points = convert(points, crs, self.georef.crs, near=self.centre[0] if self.meridian is None else self.meridian)
        if self.sensor:
            return self.sensor.to_pixels(points, self._heights(points))
        if not self.georef.gcps:
            return self._affine.inverse()(points)
        points = convert(points, self.georef.crs, self._spline_crs)
        pixels, known = np.full(points.shape, np.nan), np.isfinite(points).all(axis=1)
        if known.any():
            rows, columns = self._transformer().rowcol(*points[known].T, op=lambda value: value)
            pixels[known] = np.column_stack([columns, rows])
        return np.where(np.isfinite(pixels), pixels, np.nan)

    def outline(self, crs: str | None, near: float | None = None) -> Points:
        """Points round the raster's edge, less any that the CRS cannot hold."""
        if near is None:
            near = self.to_map(self.size[None] / 2, crs)[0, 0]
        points = self.to_map(ring((0, 0), self.size), crs, near)
        return points[np.isfinite(points).all(axis=1)]

    def _forward(self, pixels: Points) -> Points:
        if self.sensor and self.dem:
            return meet_ground(partial(self.sensor.to_ground, pixels), self._heights, len(pixels), self.georef.crs)
        if self.sensor:
            return self.sensor.to_ground(pixels, self.level)
        if not self.georef.gcps:
            return self._affine(pixels)
        points = np.column_stack(self._transformer().xy(pixels[:, 1], pixels[:, 0], offset="ul"))
        return convert(np.where(np.isfinite(points), points, np.nan), self._spline_crs, self.georef.crs)

    @cached_property
    def _affine(self) -> Linear:
        return Linear.from_matrix(self.georef.transform) if self.georef.transform else Linear.identity()

    @cached_property
    def sensor(self) -> Sensor | None:
        return sensor_of(self.georef) if self.levelled or self.georef.rpcs else None

    @property
    def level(self) -> float:
        """The height of the ground, where no DEM gives it."""
        if self.ground_height is None:
            return float(self.sensor.model.height_off) if isinstance(self.sensor, RpcSensor) else 0.0
        return self.ground_height

    def _heights(self, points: Points) -> Array:
        heights = self.dem.at(points, self.georef.crs) if self.dem else np.full(len(points), np.nan)
        return np.nan_to_num(heights, nan=self.level)

    @cached_property
    def _spline_crs(self) -> str | None:
        """The CRS in which control points are interpolated: their own, unless that is in degrees near a pole."""
        if not (self.georef.gcps and is_geographic(self.georef.crs)):
            return self.georef.crs
        polemost = np.array(max((point[2:4] for point in self.georef.gcps), key=lambda place: abs(place[1])))
        return local_projection_at(polemost, self.georef.crs) if abs(polemost[1]) > POLAR else self.georef.crs

    @cached_property
    def _control_points(self) -> tuple[tuple[float, ...], ...]:
        table = np.array(self.georef.gcps)[:, :4]
        table[:, 2:] = convert(table[:, 2:], self.georef.crs, self._spline_crs, near=table[0, 2])
        return tuple(map(tuple, table.tolist()))

    def _transformer(self) -> Any:
        return _spline(self._control_points, threading.get_ident())
