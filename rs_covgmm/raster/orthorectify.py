"""How an image is sampled: as it was delivered, or with its relief displacement taken out."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.features.layover import hidden_ground
from rs_covgmm.geometry.grid import Grid
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.geometry.relief import Relief
from rs_covgmm.geometry.resample import (
    NODE_SPACING,
    NODE_SPACING_ON_A_DEM,
    Mapping,
    Overview,
    ReadWindow,
    overview_of,
    sample_mapped,
)
from rs_covgmm.raster.dem import Dem
from rs_covgmm.transforms.linear import Linear


class Sampling(Protocol):
    def patch(self, read: ReadWindow, image: Placement, grid: Grid, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        """The patch of an image whose pixels ``to_grid`` sends to the matching grid."""

    def overview(self, delivered: Overview) -> Overview:
        """An overview of the image as delivered, made to agree with ``patch``."""

    def uncorrected(self, points: Points, ground: Points, heights: Array | float) -> Points:
        """Where the file has what ``patch`` shows at these points of the grid, on this ground at these heights."""


class AsDelivered:
    def patch(self, read: ReadWindow, image: Placement, grid: Grid, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        spacing = NODE_SPACING_ON_A_DEM if image.dem else NODE_SPACING
        mapping = Mapping.trace(lambda pixels: grid.pixels_of(image, to_grid(pixels)), shape, spacing)
        return sample_mapped(read, image.size, mapping, shape)

    def overview(self, delivered: Overview) -> Overview:
        return delivered

    def uncorrected(self, points: Points, ground: Points, heights: Array | float) -> Points:
        return points


AS_DELIVERED = AsDelivered()


@dataclass(frozen=True)
class Orthorectifier:
    """Takes relief out of a target. The target stays as misplaced as it was: ``linear`` lays it on the reference."""

    dem: Dem
    grid: Grid
    pixel_metres: float
    relief: Relief
    linear: Linear
    radar: bool

    def patch(self, read: ReadWindow, image: Placement, grid: Grid, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        return self._sample(read, image.size, partial(grid.pixels_of, image), to_grid, shape)

    def overview(self, delivered: Overview) -> Overview:
        size, to_overview = np.array(delivered.image.shape[::-1]), delivered.to_grid.inverse()
        return overview_of(
            partial(self._sample, delivered.read, size, to_overview), delivered.box, delivered.decimation
        )

    def uncorrected(self, points: Points, ground: Points, heights: Array | float) -> Points:
        return points + (self.relief(ground, heights) - ground) @ self.linear.inverse().linear_part.T

    def _sample(
        self, read: ReadWindow, size: Array, to_image: PointMap, to_grid: PointMap, shape: tuple[int, int]
    ) -> Image:
        """Ground with no height, in layover or in shadow is left out."""

        def to_ground(patch: Points) -> Points:
            return self.linear(to_grid(patch))

        def at_height(patch: Points, height: float) -> Points:
            return to_image(self.uncorrected(to_grid(patch), to_ground(patch), height))

        heights = self.dem.sample(lambda patch: self.grid.to_map(to_ground(patch)), shape, self.grid.crs)
        patch = sample_mapped(read, size, Mapping.over_relief(at_height, heights), shape)
        middle, *steps = to_ground(np.array(shape[::-1]) / 2 + np.array([(0, 0), (1, 0), (0, 1)]))
        part = (np.array(steps) - middle).T
        parallax = np.linalg.solve(part, self.relief.parallax(middle))
        metres = np.sqrt(abs(np.linalg.det(part))) * self.pixel_metres
        patch[np.isnan(heights) | (hidden_ground(heights, parallax, metres, self.radar) > 0)] = np.nan
        return patch
