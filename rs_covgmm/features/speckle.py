"""Speckle filters on SAR power, and an estimate of the number of looks.

Lee (1980) and Frost et al. (1982) weigh a pixel against its window by how far the window's variation exceeds
speckle's; the refined filter (Lee 1981) uses only the half of the window on the pixel's side of an edge.
"""

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import fill_gaps
from rs_covgmm.settings import SpeckleFilter

_TINY = np.float32(1e-30)
_BLOCK = 8


def despeckle(power: Image, method: SpeckleFilter, looks: float) -> Image:
    """Filter an image of power, leaving its gaps as they are."""
    if method == "none":
        return power
    filled, valid = fill_gaps(power)
    filtered = {"lee": _lee, "refined-lee": _refined_lee, "frost": _frost}[method](filled, 1 / float(looks))
    return filtered if filled is power else np.where(valid, filtered, np.float32(np.nan))


def _shrink_to_mean(power: Array, mean: Array, mean_square: Array, noise: float) -> Array:
    """Lee's filter: ``mean + k (power - mean)``, where k is the variance's share that is not speckle.

    Uses up ``mean_square``.
    """
    speckle, variance = mean * mean, mean_square
    variance -= speckle
    speckle *= np.float32(noise)
    speckle += _TINY
    kept = np.divide(speckle, cv2.max(variance, speckle), out=speckle)
    kept -= 1
    kept *= mean - power
    return cv2.scaleAdd(kept, 1 / (1 + noise), mean)


def _lee(power: Array, noise: float) -> Array:
    third = np.full(3, 1 / 3, np.float32)
    mean, mean_square = (cv2.sepFilter2D(each, -1, third, third) for each in (power, power * power))
    return _shrink_to_mean(power, mean, mean_square, noise)


def _refined_lee(power: Array, noise: float) -> Array:
    y, x = np.mgrid[-3:4, -3:4]
    square, here = power * power, cv2.blur(power, (3, 3))
    strongest = np.full_like(power, -1)
    mean, mean_square = np.empty_like(power), np.empty_like(power)
    for across in (x, y, x + y, x - y):
        halves = [(side / side.sum()).astype(np.float32) for side in (across <= 0, across >= 0)]
        first, second = (cv2.filter2D(power, -1, half) for half in halves)
        squares = [cv2.filter2D(square, -1, half) for half in halves]
        contrast = np.abs(first - second)
        edge, on_first = contrast > strongest, np.abs(first - here) <= np.abs(second - here)
        np.copyto(mean, np.where(on_first, first, second), where=edge)
        np.copyto(mean_square, np.where(on_first, squares[0], squares[1]), where=edge)
        np.maximum(strongest, contrast, out=strongest)
    return _shrink_to_mean(power, mean, mean_square, noise)


def _frost(power: Array, noise: float) -> Array:
    squared = np.maximum(cv2.blur(power, (5, 5)) ** 2, _TINY)
    damping = np.clip(cv2.blur(power * power, (5, 5)) / squared - 1, 0, None) / (2 * noise)
    distance = np.hypot(*np.mgrid[-2:3, -2:3])
    total, weights = np.zeros_like(power), np.zeros_like(power)
    for ring in np.unique(distance):
        members = (distance == ring).astype(np.float32)
        weight = np.exp(-np.minimum(damping * np.float32(ring), 50))
        total += weight * cv2.filter2D(power, -1, members)
        weights += weight * members.sum()
    return total / weights


def whole_blocks(image: Image) -> Array:
    """(K, 8, 8): the blocks of an image that have no gaps and are not constant."""
    rows, columns = (side // _BLOCK for side in image.shape)
    tiled = image[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    blocks = tiled.transpose(0, 2, 1, 3).reshape(-1, _BLOCK, _BLOCK).astype(float)
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    return blocks[blocks.max(axis=(1, 2)) > blocks.min(axis=(1, 2))]


def estimate_looks(blocks: Array) -> float:
    """The equivalent number of looks, mean² / variance, of the calmer blocks of power."""
    if not len(blocks):
        return 1.0
    looks = blocks.mean(axis=(1, 2)) ** 2 / blocks.var(axis=(1, 2))
    return float(np.clip(np.quantile(looks, 0.6), 0.5, 100))
