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
from rs_covgmm.features.distortion import measure_distortion
from rs_covgmm.features.structure import energy

PEAKS = 2
_LEAST_VALID = 0.4  # of a window: with less, a gap's outline decides where the peak falls
_LEAST_OVERLAP = 0.25  # of the best lag's: a lag that slides into a gap must not win by being divided by little
_HEIGHTS = 0.01, 0.99  # of a correlation coefficient: past these, the variance that follows from it is 0 or infinite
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
    templates, areas = _windows(reference, corners, window), _windows(target, corners - radius, window + 2 * radius)
    surface, chance = _correlate(templates, areas)
    norm = _norms(templates, areas, _windows(energies, corners - radius, window + 2 * radius + 1), gappy)
    peaks = _Peaks.of(surface / norm)
    whole = np.stack([peaks.columns, peaks.rows], axis=2) - radius

    sharpness = np.trace(peaks.curvature[:, 0], axis1=1, axis2=2) * peaks.values(norm)[:, 0]
    distortion = measure_distortion(templates, _windows(target, corners + whole[:, 0], window, 2), sharpness)
    partners = np.repeat(frames[:, None], PEAKS, axis=1)
    partners[:, :, :, :2] += (distortion @ frames[:, :, :2])[:, None]
    partners[:, :, :, 2] += whole + peaks.fraction
    score = np.maximum(peaks.values(surface) / chance[:, None], 0) * peaks.exists
    found = score[:, 0] > 0
    return Partners(frames[found], partners[found], score[found], peaks.noise[found])


def _correlate(templates: Array, areas: Array) -> tuple[Array, Array]:
    """Each template's correlation at every lag inside its area, and the spread of all its lags: the null."""
    window, side = templates.shape[1], areas.shape[1]
    size = fft.next_fast_len(side)
    spectra = fft.fft(fft.fft(templates, size, axis=1), size, axis=2, overwrite_x=True)
    product = fft.fft2(areas, (size, size))
    product *= np.conj(spectra, out=spectra)
    return first_lags(product, side - window + 1), np.sqrt(_total_energy(product) / 2) / size / side + 1e-12


def _norms(templates: Array, areas: Array, summed: Array, gappy: Array) -> Array:
    """What turns a correlation into a coefficient, at each lag. ``summed`` is the integral of each area's energy."""
    window, side = templates.shape[1], areas.shape[1]
    lags = side - window + 1
    ends = [summed[:, y : y + lags, x : x + lags] for y in (0, window) for x in (0, window)]
    squared = (ends[0] - ends[1] - ends[2] + ends[3]) * _total_energy(templates)[:, None, None]
    if gappy.any():
        squared[gappy] = _shared_energies(templates[gappy], areas[gappy], fft.next_fast_len(side), lags)
    return np.sqrt(np.maximum(squared, _LEAST_OVERLAP * squared.max(axis=(1, 2), keepdims=True))) + 1e-12


@dataclass(frozen=True)
class _Peaks:
    """The highest maxima of K surfaces of correlation coefficients. Every array starts (K, PEAKS)."""

    rows: Array
    columns: Array
    exists: Array
    height: Array
    fraction: Array
    """The (x, y) of the top, from the sample."""
    curvature: Array

    @classmethod
    def of(cls, coefficient: Array) -> "_Peaks":
        rows, columns, exists = _best_peaks(coefficient)
        each = np.arange(len(rows))[:, None]
        around = sliding_window_view(coefficient, (3, 3), axis=(1, 2))[each, rows - 1, columns - 1]
        fraction, curvature = refine_peaks(around.reshape(-1, 3, 3))
        height = np.clip(around[:, :, 1, 1], *_HEIGHTS)
        return cls(rows, columns, exists, height, fraction.reshape(-1, PEAKS, 2), curvature.reshape(-1, PEAKS, 2, 2))

    def values(self, surfaces: Array) -> Array:
        return surfaces[np.arange(len(surfaces))[:, None], self.rows, self.columns]

    @property
    def noise(self) -> Array:
        """A correlation peak's variance is proportional to (1 - r²) / r times the trace of its inverse curvature."""
        blur = np.trace(self.curvature, axis1=2, axis2=3) / np.linalg.det(self.curvature)
        return (1 - self.height**2) / self.height * blur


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
