"""How relief displaces an image.

A radar moves a point towards itself by its height times the cotangent of the incidence angle; a camera moves it away
by the tangent. So ground at ``g`` appears at ``g + D(g, height)``, where D is a low-order polynomial.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.transforms.linear import Linear

TERMS = ("h", "xx", "xy", "yy", "hx", "hy", "hxx", "hxy", "hyy", "hh")
_KILOMETRE = 1000.0


@dataclass(frozen=True, eq=False)
class Relief:
    """D. Its x and y are ``(g - origin) / scale``, and its h is kilometres above ``level``."""

    origin: Array
    scale: Array
    level: float
    coefficients: Array
    """(len(TERMS), 2)."""

    def __bool__(self) -> bool:
        return bool(self.coefficients.any())

    def terms(self, points: Points, heights: Array | float) -> Array:
        (x, y), h = ((points - self.origin) / self.scale).T, (heights - self.level) / _KILOMETRE
        factors = {"x": x, "y": y, "h": np.broadcast_to(h, x.shape)}
        return np.column_stack([np.prod([factors[letter] for letter in term], axis=0) for term in TERMS])

    def __call__(self, points: Points, heights: Array | float) -> Points:
        """Where ground appears."""
        return points + self.terms(points, heights) @ self.coefficients

    def ground(self, apparent: Points, heights: Array | float) -> Points:
        """The ground that appears at these points, if it is this high."""
        points = apparent
        for _ in range(5):  # D changes little with place
            points = points + apparent - self(points, heights)
        return points

    def parallax(self, point: Array | None = None) -> Array:
        """The displacement for each metre of height, at a point or in the middle."""
        place = (self.origin if point is None else point)[None]
        return (self(place, self.level + 1) - self(place, self.level))[0]

    def with_parallax(self, parallax: Array) -> Self:
        """The relief with this parallax everywhere, and no more."""
        return replace(self, coefficients=np.vstack([parallax * _KILOMETRE, np.zeros((len(TERMS) - 1, 2))]))

    def through(self, upright: Linear) -> Self:
        """The relief in other coordinates, such as the map's instead of the grid's."""
        step = np.diag(upright.linear_part)
        return replace(
            self, origin=upright(self.origin), scale=self.scale * step, coefficients=self.coefficients * step
        )
