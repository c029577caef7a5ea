"""Sums over square cells, and windows made of cells. All but the first products work on these small arrays."""

import cv2
import numpy as np

from rs_covgmm._types import Array

WINDOWS = (4.0, 8.0, 16.0, 32.0)
"""The sigmas of the Gaussian windows, in pixels. The widest weighs as many pixels as a square of 113."""
TINY = np.float32(1e-12)


def cell_products(one: Array, other: Array, cell: int) -> Array:
    """The mean in each cell of the dot product of two (channels, rows, columns) fields, whose sides are whole cells."""
    product = one[0] * other[0]
    for first, second in zip(one[1:], other[1:], strict=True):
        cv2.accumulateProduct(first, second, product)
    return halved(product, cell)


def halved(plane: Array, factor: int) -> Array:
    """Block means, for a ``factor`` that is a power of two. OpenCV halves far faster than it does anything else."""
    while factor > 1:
        plane, factor = cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), factor // 2
    return plane


def pooled(cells: Array, sigma: float) -> Array:
    """The weighted mean in a Gaussian window of ``sigma`` cells. There is nothing past the array's edge."""
    side = 2 * int(np.ceil(2.5 * sigma)) + 1
    return cv2.GaussianBlur(cells, (side, side), sigma, borderType=cv2.BORDER_CONSTANT)


def cells_in_window(sigma: float) -> float:
    """How many cells a plain mean needs to be as steady as that in a Gaussian window of ``sigma`` cells."""
    return max(4 * np.pi * sigma**2, 1.0)


def filled(flow: Array, weight: Array, sigma: float) -> Array:
    """A (rows, columns, 2) flow, smoothed by ``weight``. Far from any weight it fades to zero."""
    near = pooled(flow * weight[..., None], sigma) + 1e-3 * pooled(flow * weight[..., None], 4 * sigma)
    return near / (pooled(weight, sigma) + 1e-3 * pooled(weight, 4 * sigma) + np.float32(1e-7))[..., None]


class Chance:
    """How high two fields correlate by chance in a window, as the same fields show far from any true shift."""

    def __init__(self, fixed: Array, moving: Array, cell: int, far: int) -> None:
        """Prepare the sums over each cell. ``far`` is a shift in pixels at which nothing matches."""
        self._energy = cell_products(fixed, fixed, cell) * cell_products(moving, moving, cell)
        sigma, squares, energies = 1.5, 0.0, 0.0
        for shift in ((far, far // 2 + 1), (-far // 2, far + 3)):
            decoy = np.roll(moving, shift, axis=(1, 2))
            squares += float(np.square(pooled(cell_products(fixed, decoy, cell), sigma)).sum())
            energies += float((cell_products(fixed, fixed, cell) * cell_products(decoy, decoy, cell)).sum())
        self._variance = squares * cells_in_window(sigma) / (energies + 1e-12)

    def spread(self, sigma: float) -> Array:
        """The standard deviation of the pooled products, in a window of ``sigma`` cells."""
        variance = pooled(self._energy, sigma / np.sqrt(2)) * np.float32(self._variance / cells_in_window(sigma))
        return np.sqrt(variance + np.float32(1e-3) * variance.mean() + TINY)
