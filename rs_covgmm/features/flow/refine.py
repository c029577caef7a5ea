"""Refine a flow by the method of Lucas and Kanade (1981), in windows that are as wide as the motion allows.

Each cell gives two linear equations, H u = r. Windows of every width pool them, and each cell takes the widest whose
answer agrees with all narrower ones (Lepski 1991; Katkovnik 1999). That is a narrow one beside a fault, and a wide one
where the texture is weak.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.flow.cells import TINY, WINDOWS, cell_products, cells_in_window, filled, pooled

_GAIN_WINDOW = 12.0  # pixels: the sigma over which the two images are taken to be equally alike
_LEAST_NOISE = 0.02  # of a field's power: what interpolation leaves between identical images
_AGREEMENT = 1.35  # times a narrower window's RMS error: within this, a wider one's answer is the same
_LONGEST_STEP = 1.5  # pixels: about as far as a field is linear
_CORRELATED = 4.5  # times the variance that independent cells would give, as simulated motion shows
_HAS_A_SAY = 0.55  # pixels of RMS error, under which a narrow window may overrule a wide one
_BLURRING = 0.4  # of the flow's change over a window's sigma
_NEAR_A_CHANGE = 3  # cells
_DAMPING = 0.01  # of a window's information: keeps one that shows a single straight edge solvable


class Channels:
    """Channels of a field that are alike to one degree, with what does not change as the flow does."""

    def __init__(self, fixed: Array, moving: Array, cell: int, may_invert: bool) -> None:
        """The fields are (channels, rows, columns). Brightness ``may_invert`` between two images; edges do not."""
        self.fixed, self.moving, self._cell, self._may_invert = fixed, moving, cell, may_invert
        self._slopes = across, down = _slopes(fixed)
        pairs = ((across, across), (across, down), (down, down))
        self._information = cv2.merge([cell_products(*pair, cell) for pair in pairs])
        self._own_slope = cv2.merge([cell_products(slope, fixed, cell) for slope in self._slopes])
        self._power = pooled(cell_products(fixed, fixed, cell), _GAIN_WINDOW / cell) + TINY
        self._sharpness: float | None = None

    def moved(self, places: Array) -> Array:
        """The moving field at a (rows, columns, 2) array of OpenCV's (x, y)."""
        return np.stack([cv2.remap(plane, places, None, cv2.INTER_LINEAR) for plane in self.moving])

    def equations(self, moved: Array) -> tuple[Array, Array]:
        """The Lucas-Kanade equations for what is left of the flow: each cell's H, as xx, xy and yy; and its r."""
        cell, sigma = self._cell, _GAIN_WINDOW / self._cell
        gain = pooled(cell_products(self.fixed, moved, cell), sigma) / self._power
        gain = gain if self._may_invert else np.maximum(gain, 0)
        power = pooled(cell_products(moved, moved, cell), sigma)
        weight = gain / (np.maximum(power - gain**2 * self._power, 0) + _LEAST_NOISE * power.mean() + TINY)
        slope = cv2.merge([cell_products(slope, moved, cell) for slope in self._slopes])
        if self._sharpness is None:
            self._sharpness = self._shared_sharpness(moved, gain)
        information = self._information * (weight * gain * np.float32(self._sharpness))[..., None]
        return information, (gain[..., None] * self._own_slope - slope) * weight[..., None]

    def _shared_sharpness(self, moved: Array, gain: Array) -> float:
        """How much of the fixed field's slope is in both. The rest is its noise, which says nothing of the shift."""
        shared = sum(cell_products(*pair, self._cell) for pair in zip(self._slopes, _slopes(moved), strict=True))
        own = self._information[..., 0] + self._information[..., 2]
        return float(np.clip((gain * shared).sum() / ((gain**2 * own).sum() + TINY), 0.4, 1))


@dataclass(frozen=True)
class RefinedFlow:
    flow: Array
    """(rows, columns, 2), in pixels."""
    error: Array
    """(rows, columns): its expected RMS."""


def places_of(flow: Array, cell: int) -> Array:
    """Where a flow of cells sends each pixel, as OpenCV's ``remap`` wants it."""
    places = cv2.resize(flow, None, fx=cell, fy=cell, interpolation=cv2.INTER_LINEAR)
    places[..., 0] += np.arange(places.shape[1], dtype=np.float32)
    places[..., 1] += np.arange(places.shape[0], dtype=np.float32)[:, None]
    return places


def refine_flow(groups: Sequence[Channels], moved: Sequence[Array], flow: Array, cell: int) -> RefinedFlow:
    """One step from ``flow``, by which each group's moving field has been ``moved``."""
    parts = [group.equations(field) for group, field in zip(groups, moved, strict=True)]
    information, left = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    wanted, noise = left + _times(information, flow), _noise(information, left, cell)
    sigmas = [each / cell for each in WINDOWS if each >= cell]
    best = _widest_that_agrees([_in_window(information, wanted, flow, noise, sigma) for sigma in sigmas], sigmas)
    step = best.flow - flow
    step *= np.minimum(_LONGEST_STEP / (_length(step) + TINY), 1)[..., None]
    return RefinedFlow(flow + step, best.error)


def _widest_that_agrees(windows: list[RefinedFlow], sigmas: list[float]) -> RefinedFlow:
    """For each cell, the flow of the widest window that agrees with all narrower ones.

    ``windows`` come narrowest first. A narrow one with little to go on has no say.
    """
    flow, error = windows[0].flow.copy(), windows[0].error.copy()
    width, agrees = np.full(error.shape, sigmas[0], np.float32), np.ones(error.shape, bool)
    for index, window in enumerate(windows[1:], 1):
        excess = [_length(window.flow - each.flow) / each.error * (each.error < _HAS_A_SAY) for each in windows[:index]]
        agrees &= pooled(np.minimum(np.max(excess, axis=0), 2 * _AGREEMENT) ** 2, 1.0) < _AGREEMENT**2
        np.copyto(flow, window.flow, where=agrees[..., None])
        np.copyto(error, window.error, where=agrees)
        np.copyto(width, sigmas[index], where=agrees)
    # Where the flow changes within a window, that blurs it, and its noise says nothing of this.
    change = np.sqrt(np.square([_slopes(plane[None]) for plane in cv2.split(flow)]).sum(axis=(0, 1))[0])
    blurred = _BLURRING * width * cv2.dilate(change, np.ones((_NEAR_A_CHANGE,) * 2, np.uint8))
    return RefinedFlow(flow, np.hypot(error, blurred))


def _in_window(information: Array, wanted: Array, flow: Array, noise: Array, sigma: float) -> RefinedFlow:
    """A window's mean lags behind a flow that changes across it. A second pass takes that out (Tukey's twicing)."""
    inverse, weight = _inverse(pooled(information, sigma)), information[..., 0] + information[..., 2]
    estimate = filled(flow, weight / (weight.mean() + TINY), sigma)
    estimate = estimate + _times(inverse, pooled(wanted - _times(information, estimate), sigma))
    variance = _CORRELATED * noise * (inverse[..., 0] + inverse[..., 2]) / np.float32(cells_in_window(sigma))
    return RefinedFlow(estimate, np.sqrt(variance) + np.float32(1e-4))


def _noise(information: Array, left: Array, cell: int) -> Array:
    """The variance of the cells' equations for each unit of their information, from how they scatter round about."""
    sigma = _GAIN_WINDOW / cell
    scatter = left - _times(information, _times(_inverse(pooled(information, sigma / 2)), pooled(left, sigma / 2)))
    total = pooled(information[..., 0] + information[..., 2], sigma)
    return (pooled(_length(scatter) ** 2, sigma) + TINY) / (total + TINY)


def _slopes(field: Array) -> tuple[Array, Array]:
    across, down = (
        np.stack([cv2.Sobel(plane, -1, dx, 1 - dx, ksize=1, scale=0.5) for plane in field]) for dx in (1, 0)
    )
    return across, down


def _length(vectors: Array) -> Array:
    return np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def _times(matrices: Array, vectors: Array) -> Array:
    """Symmetric matrices, as xx, xy and yy, times vectors."""
    (xx, xy, yy), (x, y) = cv2.split(matrices), cv2.split(vectors)
    return cv2.merge([xx * x + xy * y, xy * x + yy * y])


def _inverse(matrices: Array) -> Array:
    xx, xy, yy = cv2.split(matrices)
    damping = np.float32(_DAMPING) * (xx + yy) + np.float32(1e-8)
    xx, yy = xx + damping, yy + damping
    return cv2.merge([yy, -xy, xx]) / (xx * yy - xy * xy)[..., None]
