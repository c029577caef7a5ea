"""The matching grid: north-up pixels, square on the ground, in the target's CRS."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.geometry.crs import convert, metres_per_unit
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.transforms.linear import Linear

_SAME_PLACE = 1e-3  # pixels


@dataclass(frozen=True, eq=False)
class Box:
    """An upright rectangle between two (x, y) corners."""

    low: Array
    high: Array

    @classmethod
    def around(cls, points: Points) -> Self:
        """The whole pixels that hold the points; empty if there are none."""
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            return cls(np.zeros(2), np.zeros(2))
        return cls(np.floor(points.min(axis=0) + 1e-6), np.ceil(points.max(axis=0) - 1e-6))

    @property
    def size(self) -> Array:
        return np.maximum(self.high - self.low, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return int(np.ceil(self.size[1])), int(np.ceil(self.size[0]))

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(int(self.low[1]), int(self.high[1])), slice(int(self.low[0]), int(self.high[0]))

    @property
    def area(self) -> float:
        return float(self.size.prod())

    @property
    def centre(self) -> Array:
        return (self.low + self.high) / 2

    def holds(self, points: Points) -> Array:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(axis=1))

    def grown(self, margin: float) -> "Box":
        return Box(self.low - margin, self.high + margin)

    def moved(self, shift: Array) -> "Box":
        return Box(self.low + shift, self.high + shift)

    def __and__(self, other: "Box") -> "Box":
        return Box(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def split(self, side: float | tuple[float, float]) -> list[list["Box"]]:
        """Rows of near-equal boxes, none longer than ``side``, which may differ (across, down)."""
        counts = np.maximum(np.ceil(self.size / side), 1).astype(int)
        x, y = (np.round(np.linspace(self.low[axis], self.high[axis], counts[axis] + 1)) for axis in range(2))
        return [
            [Box(np.array([x[i], y[j]]), np.array([x[i + 1], y[j + 1]])) for i in range(counts[0])]
            for j in range(counts[1])
        ]


def is_whole_shift(points: Points, moved: Points) -> bool:
    """Whether all the points are moved by one whole number of pixels each way."""
    return bool(np.abs(moved - points - np.round(moved[0] - points[0])).max() < _SAME_PLACE)


@dataclass(frozen=True, eq=False)
class Grid:
    """An unbounded lattice of pixels on a map."""

    crs: str | None
    to_map: Linear

    @classmethod
    def over(cls, placement: Placement, metres: float) -> Self:
        """Pixels of the given ground size, from the raster's top-left corner: its own pixels, if they can be."""
        crs = placement.working_crs
        outline = placement.outline(crs)
        step = metres / metres_per_unit(crs, placement.to_map(placement.size[None] / 2, crs)[0])
        if placement.georef.transform:
            a, b, _, d, e, _ = placement.georef.transform
            own = np.abs([a, e])
            step = own if b == d == 0 and np.allclose(step, own, rtol=0.01, atol=0) else step
        if crs is None and not (placement.georef.transform and placement.georef.transform[4] < 0):
            return cls(crs, Linear(np.diag(step), outline.min(axis=0)))  # a plain image's y runs down
        return cls(crs, Linear(np.diag(step * (1, -1)), np.array([outline[:, 0].min(), outline[:, 1].max()])))

    def locate(self, placement: Placement, pixels: Points) -> Points:
        """Where a raster's pixels fall on this grid."""
        return self.to_map.inverse()(placement.to_map(pixels, self.crs, near=self.to_map.shift[0]))

    def has_pixels_of(self, placement: Placement) -> bool:
        """Whether a raster's pixels are pixels of this grid."""
        if not placement.georef.transform:
            return False
        pixels = lattice((0, 0), placement.size, 3)
        return is_whole_shift(pixels, self.locate(placement, pixels))

    def from_crs(self, points: Points, crs: str | None) -> Points:
        """Where map points fall on this grid."""
        return self.to_map.inverse()(convert(points, crs, self.crs, near=self.to_map.shift[0]))

    def bounds(self, box: Box) -> tuple[float, float, float, float]:
        """A box's west, south, east and north on the map."""
        corners = self.to_map(np.array([box.low, box.high]))
        (west, south), (east, north) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
        return west, south, east, north

    def outline(self, placement: Placement) -> Points:
        return self.to_map.inverse()(placement.outline(self.crs, near=self.to_map.shift[0]))

    def pixels_of(self, placement: Placement, points: Points) -> Points:
        """Where points of this grid fall in a raster."""
        return placement.to_pixels(self.to_map(points), self.crs)
