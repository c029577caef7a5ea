"""Sample a patch from any image under any smooth map, reading only the window that it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.features.filters import antialias, remap_image, shrink, warp_image
from rs_covgmm.geometry.grid import Box, is_whole_shift
from rs_covgmm.geometry.placement import best_affine
from rs_covgmm.transforms.linear import Linear

ReadWindow = Callable[[Box, tuple[int, int]], Image]
"""Reads a box of an image, averaged over blocks of (across, down) pixels."""
Sampler = Callable[[PointMap, tuple[int, int]], Image]
"""Gives the patch of this shape whose pixels a map sends to the matching grid."""

NODE_SPACING = 16  # pixels
NODE_SPACING_ON_A_DEM = 4
_STRIP_PIXELS = 1_000_000
_AFFINE_ENOUGH = 0.005  # pixels


@dataclass(frozen=True, eq=False)
class Mapping:
    """A map from a patch's pixels to an image's, evaluated exactly on sparse nodes and interpolated between."""

    shape: tuple[int, int]
    nodes: Array
    spacing: int
    affine: Linear
    misfit: float
    upper: "tuple[Mapping, Array] | None" = None
    """Over relief, this is the map of the lowest ground. Then that of the highest, and each pixel's way up to it."""

    @classmethod
    def trace(cls, to_image: PointMap, shape: tuple[int, int], spacing: int = NODE_SPACING) -> "Mapping | None":
        """Evaluate a map on the nodes of a patch. None if the patch has no place in the image's coordinate system."""
        y, x = ((np.arange(-(-side // spacing) + 2) - 0.5) * spacing for side in shape)
        patch = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        nodes = to_image(patch)
        known = np.isfinite(nodes).all(axis=1)
        if known.sum() < 4:
            return None
        affine, misfit = best_affine(patch[known], nodes[known])
        return cls(shape, nodes.reshape(len(y), len(x), 2), spacing, affine, misfit if known.all() else np.inf)

    @classmethod
    def over_relief(cls, at_height: Callable[[Points, float], Points], heights: Image) -> "Mapping | None":
        """Trace, over relief, a map that is smooth at any one height, and as good as linear between them."""
        if np.isnan(heights).all():
            return None
        low, high = float(np.nanmin(heights)), float(np.nanmax(heights)) + 1
        lower, upper = (cls.trace(lambda patch, at=at: at_height(patch, at), heights.shape) for at in (low, high))  # type: ignore[misc]
        return (
            lower
            and upper
            and replace(lower, misfit=np.inf, upper=(upper, np.nan_to_num(heights - low) / (high - low)))
        )

    @property
    def steps(self) -> Array:
        """Image pixels (across, down) to one of the patch's."""
        return np.hypot(*self.affine.linear_part.T)

    @property
    def is_whole_shift(self) -> bool:
        """Whether the patch's pixels are the image's own."""
        corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * self.shape[::-1]
        return self.misfit < _AFFINE_ENOUGH and is_whole_shift(corners, self.affine(corners))

    def window(self, size: Array, factors: Array, margin: int) -> Box:
        """The whole blocks of an image of this size that the patch needs."""
        corners = self.affine(np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * self.shape[::-1])
        nodes = np.stack([self.nodes, self.upper[0].nodes]) if self.upper else self.nodes
        needed = Box.around((corners if self.misfit < _AFFINE_ENOUGH else nodes.reshape(-1, 2)) / factors)
        needed = needed.grown(margin)
        return Box(needed.low * factors, needed.high * factors) & Box(np.zeros(2), size)

    def places(self, to_window: Linear | None = None) -> Array:
        """(rows, columns, 2): where each pixel of the patch falls; far outside, where it falls nowhere."""
        nodes = np.nan_to_num(to_window(self.nodes) if to_window else self.nodes, nan=-1e7).astype(np.float32)
        dense = cv2.resize(nodes, None, fx=self.spacing, fy=self.spacing, interpolation=cv2.INTER_LINEAR)
        dense = dense[self.spacing : self.spacing + self.shape[0], self.spacing : self.spacing + self.shape[1]]
        return dense + self.upper[1][:, :, None] * (self.upper[0].places(to_window) - dense) if self.upper else dense


def to_window(window: Box, factors: Array) -> Linear:
    """The map from an image's pixels to those of a window read from it."""
    return Linear(np.diag(1 / factors), -window.low / factors)


def read_in_strips(read: Callable[[Box], Image], window: Box, factors: tuple[int, int]) -> Image:
    """Read and reduce a window a few rows at a time, so that memory does not grow with the reduction."""
    rows = max(int(_STRIP_PIXELS / window.size[0]) // factors[1], 1) * factors[1]
    tops = np.arange(window.low[1], window.high[1], rows)
    strips = [
        read(Box(np.array([window.low[0], top]), np.array([window.high[0], top + rows])) & window) for top in tops
    ]
    return strips[0] if len(strips) == 1 else np.concatenate(strips)


def empty(shape: tuple[int, int]) -> Image:
    return np.full(shape, np.nan, np.float32)


def sample(read: ReadWindow, size: Array, to_image: PointMap, shape: tuple[int, int]) -> Image:
    """A patch of an image: block averages down to about the patch's pixel size, then bilinear interpolation."""
    return sample_mapped(read, size, Mapping.trace(to_image, shape), shape)


def sample_mapped(read: ReadWindow, size: Array, mapping: Mapping | None, shape: tuple[int, int]) -> Image:
    if mapping is None:
        return empty(shape)
    factors = np.maximum(np.floor(mapping.steps + 0.05), 1)
    window = mapping.window(size, factors, margin=4)
    if not window.area:
        return empty(shape)
    image = antialias(read(window, (int(factors[0]), int(factors[1]))), mapping.steps / factors)
    inside = to_window(window, factors)
    if mapping.misfit >= _AFFINE_ENOUGH:
        rimmed = np.pad(image, 1, constant_values=np.nan)
        return remap_image(rimmed, mapping.places(Linear.scaling(1, (1, 1)) @ inside))
    to_source = inside @ mapping.affine
    corner = np.round(to_source.shift)
    if np.abs(to_source.matrix - Linear.scaling(1, corner).matrix).max() < 1e-6:  # the image's own pixels
        return cut(image, Box(corner, corner + shape[::-1]))
    return warp_image(image, to_source, shape)


def cut(image: Image, box: Box) -> Image:
    """A box of an image, with NaN where it reaches past the edge."""
    patch, part = empty(box.shape), box & Box(np.zeros(2), np.array(image.shape[::-1]))
    if part.area:
        patch[Box(part.low - box.low, part.high - box.low).slices] = image[part.slices]
    return patch


@dataclass(frozen=True, eq=False)
class Overview:
    """A box of the matching grid held in memory, with pixels ``decimation`` grid pixels wide."""

    image: Image
    low: Array
    decimation: float

    @property
    def to_grid(self) -> Linear:
        return Linear.scaling(self.decimation, self.low)

    @property
    def box(self) -> Box:
        return Box(self.low, self.low + self.decimation * np.array(self.image.shape[1::-1]))

    def within(self, box: Box) -> "Overview":
        """The overview cut to those of its own pixels that a box of the grid touches."""
        box &= self.box
        pixels = Box.around(self.to_grid.inverse()(np.array([box.low, box.high])))
        return Overview(self.image[pixels.slices], self.low + self.decimation * pixels.low, self.decimation)

    def sample(self, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        """The patch whose pixels ``to_grid`` sends to the grid."""
        from_grid = self.to_grid.inverse()
        return sample(self.read, np.array(self.image.shape[::-1]), lambda patch: from_grid(to_grid(patch)), shape)

    def read(self, window: Box, factors: tuple[int, int]) -> Image:
        return shrink(self.image[window.slices].astype(np.float32, copy=False), *factors)


def overview_of(sampler: Sampler, box: Box, decimation: float) -> Overview:
    """Sample a box of the grid at a given pixel size."""
    shape = Box(np.zeros(2), np.maximum(box.size / decimation - 1e-6, 1)).shape
    return Overview(sampler(Linear.scaling(decimation, box.low), shape), box.low, decimation)
