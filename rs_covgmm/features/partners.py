"""Measure each reference frame's possible partners in the target, by correlating a window round it.

Detected frames hardly repeat between optical and SAR, so a partner is measured, not detected: its centre from a
correlation peak, and its shape from an affine refinement of the window there.
"""

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.correlation import first_lags, refine_peaks
from rs_covgmm.features.structure import energy

PEAKS = 2
_LEAST_VALID = 0.4
_MOST_DISTORTION = 0.1
_BATCH = 24  # windows whose spectra fit in a processor's cache


@dataclass(frozen=True)
class Partners:
    """For each of K reference frames, its ``PEAKS`` best partners, best first."""

    reference: Frames
    target: Array
    """(K, PEAKS, 2, 3)."""
    score: Array
    """(K, PEAKS): in standard deviations of chance; 0 where there is no such peak."""
    noise: Array
    """(K, PEAKS): proportional to the expected variance of the partner's centre."""

    @classmethod
    def join(cls, parts: "list[Partners]") -> "Partners":
        none = cls(np.zeros((0, 2, 3)), np.zeros((0, PEAKS, 2, 3)), np.zeros((0, PEAKS)), np.zeros((0, PEAKS)))
        return cls(*(np.concatenate([getattr(part, name) for part in (none, *parts)]) for name in vars(none)))


def measure_partners(reference: Array, target: Array, frames: Frames, window: int, radius: int) -> Partners:
    """Search ``radius`` pixels each way. The two fields share one grid, which extends that far past every window."""
    corners = np.round(frames[:, :, 2]).astype(int) - window // 2
    fixed, moving = energy(reference), energy(target)
    valid = cv2.integral(((fixed > 0) & (moving > 0)).view(np.uint8))
    (left, top), (right, bottom) = corners.T, corners.T + window
    shared = valid[bottom, right] - valid[top, right] - valid[bottom, left] + valid[top, left]
    usable, energies = np.flatnonzero(shared >= _LEAST_VALID * window**2), cv2.integral(moving, sdepth=cv2.CV_64F)
    batches = (usable[start : start + _BATCH] for start in range(0, len(usable), _BATCH))
    measure = partial(_measure, reference, target, energies, window, radius)
    return Partners.join([measure(frames[each], corners[each], shared[each] < window**2) for each in batches])


def _windows(field: Array, corners: Array, side: int, step: int = 1) -> Array:
    return np.stack([field[y : y + side : step, x : x + side : step] for x, y in corners.tolist()])


def _measure(
    reference: Array,
    target: Array,
    energies: Array,
    window: int,
    radius: int,
    frames: Frames,
    corners: Array,
    gappy: Array,
) -> Partners:
    count, lags, side = len(frames), 2 * radius + 1, window + 2 * radius
    templates, size = _windows(reference, corners, window), fft.next_fast_len(side)
    spectra = fft.fft(fft.fft(templates, size, axis=1), size, axis=2, overwrite_x=True)
    product = fft.fft2(_windows(target, corners - radius, side), (size, size), overwrite_x=True)
    product *= np.conj(spectra, out=spectra)
    surface = first_lags(product, lags)
    chance = np.sqrt(_total_energy(product) / 2) / size / side + 1e-12

    ends = [_windows(energies, corners - radius + (x, y), lags) for y in (0, window) for x in (0, window)]
    squared = (ends[0] - ends[1] - ends[2] + ends[3]) * _total_energy(templates)[:, None, None]
    if gappy.any():
        squared[gappy] = _shared_energies(templates[gappy], _windows(target, corners[gappy] - radius, side), size, lags)
    norm = np.sqrt(np.maximum(squared, 0.25 * squared.max(axis=(1, 2), keepdims=True))) + 1e-12
    coefficient = surface / norm

    rows, columns, real = _best_peaks(coefficient)
    each = np.arange(count)[:, None]
    around = sliding_window_view(coefficient, (3, 3), axis=(1, 2))[each, rows - 1, columns - 1].reshape(-1, 3, 3)
    fraction, curvature = refine_peaks(around)
    height = np.clip(around[:, 1, 1], 0.01, 0.99)
    blur = np.trace(curvature, axis1=1, axis2=2) / np.linalg.det(curvature)
    whole = np.stack([columns, rows], axis=2) - radius

    sharpness = np.trace(curvature[::PEAKS], axis1=1, axis2=2) * norm[each, rows, columns][:, 0]
    distortion = _distortion(templates, _windows(target, corners + whole[:, 0], window, 2), sharpness)
    partners = np.repeat(frames[:, None], PEAKS, axis=1)
    partners[:, :, :, :2] += (distortion @ frames[:, :, :2])[:, None]
    partners[:, :, :, 2] += whole + fraction.reshape(count, PEAKS, 2)
    score = np.maximum(surface[each, rows, columns] / chance[:, None], 0) * real
    noise = ((1 - height**2) / height * blur).reshape(count, PEAKS)
    found = score[:, 0] > 0
    return Partners(frames[found], partners[found], score[found], noise[found])


def _shared_energies(templates: Array, areas: Array, size: int, lags: int) -> Array:
    """At each lag, the product of both energies over the pixels that both have. Or peaks would lean off gaps."""
    fixed, moving = (fft.fft2(np.stack([each, each > 0]), (size, size)) for each in (energy(templates), energy(areas)))
    return np.maximum(first_lags(moving * fixed[::-1].conj(), lags), 0).prod(axis=0)


def _total_energy(windows: Array) -> Array:
    flat = windows.reshape(len(windows), -1).view(np.float32)
    return np.vecdot(flat, flat).astype(float)


def _best_peaks(surfaces: Array) -> tuple[Array, Array, Array]:
    """The rows and columns of each surface's highest inner maxima, and which of them exist."""
    count, lags, _ = surfaces.shape
    highest = cv2.dilate(surfaces.reshape(-1, lags), np.ones((3, 3), np.uint8)).reshape(surfaces.shape)
    peaks = np.where(surfaces >= highest, surfaces, -1)[:, 1:-1, 1:-1].reshape(count, -1)
    best = np.argpartition(-peaks, range(PEAKS), axis=1)[:, :PEAKS]
    return best // (lags - 2) + 1, best % (lags - 2) + 1, np.take_along_axis(peaks, best, axis=1) > 0


def _distortion(templates: Array, found: Array, sharpness: Array) -> Array:
    """(K, 2, 2): how the shift changes across each window, by one Gauss-Newton step on every second pixel.

    Unlike sensors share only part of their gradients. The peak's ``sharpness`` says how much, and scales the step.
    """
    count, side, _ = templates.shape
    found, middle = found[:, 1:, 1:], templates[:, 2::2, 2::2]
    slopes = np.stack([templates[:, 2::2, 3::2] - templates[:, 2::2, 1:-1:2], templates[:, 3::2, 2::2]], axis=1)
    slopes[:, 1] -= templates[:, 1:-1:2, 2::2]
    slopes, found, middle = slopes.reshape(count, 2, -1) / 2, found.reshape(count, -1), middle.reshape(count, -1)
    shared = np.vecdot(middle, found).real / (np.vecdot(middle, middle).real + np.float32(1e-12))
    y, x = (np.mgrid[2:side:2, 2:side:2].reshape(2, -1) + 0.5) / side - 0.5
    basis = np.stack([np.ones_like(x), x, y], axis=1).astype(np.float32)
    pulls = (slopes.conj() * (found - shared[:, None] * middle)[:, None]).real.copy() @ basis
    products = np.ascontiguousarray((slopes.conj()[:, :, None] * slopes[:, None]).real).reshape(count * 4, -1)
    normal = (products @ (basis[:, :, None] * basis[:, None]).reshape(-1, 9)).reshape(count, 2, 2, 3, 3)
    normal = normal.transpose(0, 1, 3, 2, 4).reshape(count, 6, 6).astype(float)
    own = normal[:, 0, 0] + normal[:, 3, 3] + 1e-12
    normal = (normal / own[:, None, None] + 1e-3 * np.eye(6)) * (sharpness / 4 + 1e-12)[:, None, None]
    step = -np.linalg.solve(normal, pulls.reshape(count, 6, 1)).reshape(count, 2, 3)
    return np.clip(step[:, :, 1:] / side, -_MOST_DISTORTION, _MOST_DISTORTION)
