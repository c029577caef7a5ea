"""Blobs: the extrema, over position and scale, of a difference of Gaussians or of the Hessian's determinant.

The first is Lowe's detector (2004), and the second Lindeberg's (1998).
"""

from dataclasses import dataclass

import cv2
import numpy as np
from skimage.filters import gaussian

from rs_covgmm._types import Array
from rs_covgmm.features.filters import shrink
from rs_covgmm.settings import Detector

_BASE_SIGMA = 1.6
_LEVELS = 3  # in each octave
_STEP = 2 ** (1 / _LEVELS)
SMALLEST_SIGMA = _BASE_SIGMA * _STEP
"""The least sigma of a blob, about: an extremum needs a level below it."""
_SMALLEST_OCTAVE = 16
_EDGE_RATIO = 10.0  # of principal curvatures, past which a blob is a piece of an edge


@dataclass(frozen=True)
class Blobs:
    """Blobs in the coordinates of the image."""

    centres: Array
    sigmas: Array
    strengths: Array


def find_blobs(image: Array, detector: Detector, octaves: int) -> Blobs:
    """Find the blobs of an image that has no gaps, to a fraction of a pixel and of a level."""
    found = [np.zeros((0, 4))]
    level = gaussian(image, np.sqrt(_BASE_SIGMA**2 - 0.25), truncate=3)
    for octave in range(octaves):
        if min(level.shape) < _SMALLEST_OCTAVE:
            break
        levels = [level]
        for index in range(_LEVELS + (2 if detector == "dog" else 1)):
            levels.append(gaussian(levels[-1], _BASE_SIGMA * _STEP**index * np.sqrt(_STEP**2 - 1), truncate=3))
        if detector == "dog":
            x, y, index, strength = _extrema(np.abs(np.diff(levels, axis=0)))
            index += 0.5  # a difference lies between its two levels
        else:
            x, y, index, strength = _extrema(np.stack([_hessian(image, k) for k, image in enumerate(levels)]))
        width = 2**octave
        found.append(np.column_stack([x * width, y * width, _BASE_SIGMA * _STEP**index * width, strength]))
        rows, columns = (side // 2 * 2 for side in level.shape)
        level = shrink(levels[_LEVELS][:rows, :columns], 2)
    table = np.concatenate(found)
    return Blobs(table[:, :2], table[:, 2], table[:, 3])


def _hessian(level: Array, index: int) -> Array:
    from skimage.feature import hessian_matrix

    # The level is blurred already, so plain differences will do.
    yy, xy, xx = hessian_matrix(level, sigma=0, mode="nearest", use_gaussian_derivatives=False)
    return np.sqrt(np.maximum(xx * yy - xy * xy, 0)) * np.float32((_BASE_SIGMA * _STEP**index) ** 2)


def _extrema(response: Array) -> Array:
    """(x, y, level, height) of the maxima of a (levels, rows, columns) stack, from a quadratic through each."""
    spread = np.stack([cv2.dilate(level, np.ones((3, 3), np.uint8)) for level in response])
    inner = response[1:-1]
    peak = (inner >= np.maximum(np.maximum(spread[:-2], spread[2:]), spread[1:-1])) & (inner > 1e-3 * inner.max())
    places = np.argwhere(peak[:, 3:-3, 3:-3]) + np.array([1, 3, 3])

    def at(step: Array) -> Array:
        return response[tuple((places + step).T)].astype(float)

    axes, height = np.eye(3, dtype=int), at(np.zeros(3, int))
    slope = np.stack([(at(axis) - at(-axis)) / 2 for axis in axes], axis=1)
    curve = np.empty((len(places), 3, 3))
    for i, a in enumerate(axes):
        curve[:, i, i] = at(a) + at(-a) - 2 * height
        for j, b in enumerate(axes[:i]):
            curve[:, i, j] = curve[:, j, i] = (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) / 4
    area, trace = np.linalg.det(curve[:, 1:, 1:]), curve[:, 1, 1] + curve[:, 2, 2]
    kept = (trace**2 < area * (_EDGE_RATIO + 1) ** 2 / _EDGE_RATIO) & (np.linalg.det(curve) < 0)
    step = -np.linalg.solve(curve[kept], slope[kept, :, None])[:, :, 0]
    level, y, x = (places[kept] + step).T
    return np.stack([x + 0.5, y + 0.5, level, height[kept]])[:, np.abs(step).max(axis=1) < 1]
