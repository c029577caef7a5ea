"""Take relief out of an image as it is sampled."""

from dataclasses import dataclass

import numpy as np

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.features.layover import hidden_ground
from rs_covgmm.geometry.grid import Grid
from rs_covgmm.geometry.relief import Relief
from rs_covgmm.geometry.resample import Mapping, ReadWindow, sample_mapped
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.dem import Dem


@dataclass(frozen=True)
class Orthorectifier:
    """Takes relief out of a target as it is sampled. It stays as misplaced as it was, by ``linear``."""

    dem: Dem
    grid: Grid
    pixel_metres: float
    relief: Relief
    linear: Linear
    radar: bool

    def displaced(self, points: Points, ground: Points, heights: Array | float) -> Points:
        """Where the target's file has what the orthorectified target has at these points, on this ground."""
        return points + (self.relief(ground, heights) - ground) @ self.linear.inverse().part.T

    def sample(
        self, read: ReadWindow, size: Array, to_image: PointMap, to_grid: PointMap, shape: tuple[int, int]
    ) -> Image:
        """Ground with no height, in layover or in shadow is left out."""

        def to_ground(patch: Points) -> Points:
            return self.linear(to_grid(patch))

        def at_height(patch: Points, height: float) -> Points:
            return to_image(self.displaced(to_grid(patch), to_ground(patch), height))

        heights = self.dem.sample(lambda patch: self.grid.to_map(to_ground(patch)), shape, self.grid.crs)
        patch = sample_mapped(read, size, Mapping.over_relief(at_height, heights), shape)
        middle, *steps = to_ground(np.array(shape[::-1]) / 2 + np.array([(0, 0), (1, 0), (0, 1)]))
        part = (np.array(steps) - middle).T
        parallax, metres = (
            np.linalg.solve(part, self.relief.parallax(middle)),
            np.sqrt(abs(np.linalg.det(part))) * self.pixel_metres,
        )
        patch[np.isnan(heights) | (hidden_ground(heights, parallax, metres, self.radar) > 0)] = np.nan
        return patch
