"""Measure each reference frame's possible partners in the target, by correlating a window round it.

Detected frames hardly repeat between optical and SAR, so a partner is measured, not detected: its centre from a
correlation peak, and its shape from an affine refinement of the window there. Template matching of structure at
the reference's own points follows Ye et al. (2019).
"""

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.correlation import first_lags, mean_square, padded_spectra, refine_peaks
from rs_covgmm.features.distortion import measure_distortion

PEAKS = 2
_LEAST_VALID = 0.2  # of a window: with less, a gap's outline decides where the peak falls
_LEAST_OVERLAP = 0.25  # of the best lag's: a lag that slides into a gap must not win by being divided by little
_LOWEST_PEAK = 0.01  # of a correlation coefficient: under this, the variance that follows from it has no bound
_HIGHEST_PEAK = 0.99  # and over this it vanishes
_RIDGE_DEPTH = 1.5  # standard deviations: noise could have put the peak anywhere that scores within this of it
_RIDGE_FLOOR = 3.5  # the score up to which such places are chance's own, and say nothing of the peak
_EVEN_ENOUGH = 0.05  # of a window: an agreement this nearly centred leaves the match on its frame
_BATCH_PIXELS = 100_000  # of the windows whose spectra fit in a processor's cache


@dataclass(frozen=True)
class Partners:
    """For each of K reference frames, its ``PEAKS`` best partners, best first."""

    reference: Frames
    target: Array
    """(K, PEAKS, 2, 3)."""
    score: Array
    """(K, PEAKS): in standard deviations of chance; 0 where there is no such peak."""
    covariance: Array
    """(K, PEAKS, 2, 2): of the partner's centre, in pixels. It is long along a shore or a road."""

    @classmethod
    def join(cls, parts: "list[Partners]") -> "Partners":
        """One after another. No parts give no frames."""
        none = cls(np.zeros((0, 2, 3)), *(np.zeros((0, PEAKS, *shape)) for shape in ((2, 3), (), (2, 2))))
        return cls(*(np.concatenate([getattr(part, name) for part in (none, *parts)]) for name in vars(none)))

    def select(self, kept: Array) -> "Partners":
        """Those of the frames that a (K,) mask keeps."""
        return Partners(*(column[kept] for column in vars(self).values()))


def measure_partners(reference: Array, target: Array, frames: Frames, window: int, radius: int) -> Partners:
    """Correlate a ``window`` round each of the reference's frames over ``radius`` each way. Lengths are in pixels.

    The two (channels, rows, columns) fields share one grid, which extends that far past every window. Frames whose
    windows are mostly gaps, or that have no peak, are left out.
    """
    corners = np.round(frames[:, :, 2]).astype(int) - window // 2
    fixed, moving = _energy(reference), _energy(target)
    valid = cv2.integral(((fixed > 0) & (moving > 0)).view(np.uint8))
    (left, top), (right, bottom) = corners.T, corners.T + window
    shared = valid[bottom, right] - valid[top, right] - valid[bottom, left] + valid[top, left]
    usable, energies = np.flatnonzero(shared >= _LEAST_VALID * window**2), cv2.integral(moving, sdepth=cv2.CV_64F)
    size = max(_BATCH_PIXELS // (window + 2 * radius) ** 2, 1)
    batches = (usable[start : start + size] for start in range(0, len(usable), size))
    measure = partial(_measure, reference, target, energies, window, radius)
    return Partners.join([measure(frames[each], corners[each], shared[each] < window**2) for each in batches])


def _energy(fields: Array) -> Array:
    return np.einsum("...cij,...cij->...ij", fields, fields)


def _windows(field: Array, corners: Array, side: int, step: int = 1) -> Array:
    return np.stack([field[..., y : y + side : step, x : x + side : step] for x, y in corners.tolist()])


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
    score = np.maximum(peaks.values(surface) / chance[:, None], 0) * peaks.exists
    covariance = peaks.covariance(score) + _ridge_spread(surface / chance[:, None, None], peaks, score)

    found = _windows(target, corners + whole[:, 0], window, 2)
    sharpness = np.trace(peaks.curvature[:, 0], axis1=1, axis2=2) * peaks.values(norm)[:, 0]
    frames = frames.copy()
    frames[:, :, 2] += _lopsidedness(templates[:, :, ::2, ::2], found, score[:, 0]) * window
    partners = np.repeat(frames[:, None], PEAKS, axis=1)
    partners[:, :, :, :2] += (measure_distortion(templates, found, sharpness) @ frames[:, :, :2])[:, None]
    partners[:, :, :, 2] += whole + peaks.fraction
    return Partners(frames, partners, score, covariance).select(score[:, 0] > 0)


def _correlate(templates: Array, areas: Array) -> tuple[Array, Array]:
    """Each template's correlation at every lag inside its area, and the spread of all its lags: the null."""
    window, side = templates.shape[-1], areas.shape[-1]
    size = (fft.next_fast_len(side, real=True),) * 2
    product = padded_spectra(areas, size)
    spectra = padded_spectra(templates, size)
    product *= np.conj(spectra, out=spectra)
    product = product.sum(axis=1)
    spread = np.sqrt(mean_square(product, size)) * size[0] / side
    return first_lags(product, size, side - window + 1), spread + 1e-12


def _norms(templates: Array, areas: Array, summed: Array, gappy: Array) -> Array:
    """What turns a correlation into a coefficient, at each lag. ``summed`` is the integral of each area's energy."""
    window, side = templates.shape[-1], areas.shape[-1]
    lags, flat = side - window + 1, templates.reshape(len(templates), -1)
    ends = [summed[:, y : y + lags, x : x + lags] for y in (0, window) for x in (0, window)]
    squared = (ends[0] - ends[1] - ends[2] + ends[3]) * np.vecdot(flat, flat)[:, None, None]
    if gappy.any():
        squared[gappy] = _shared_energies(templates[gappy], areas[gappy], lags)
    return np.sqrt(np.maximum(squared, _LEAST_OVERLAP * squared.max(axis=(1, 2), keepdims=True))) + 1e-12


def _lopsidedness(templates: Array, found: Array, score: Array) -> Array:
    """(K, 2): how far from each window's middle, in window sides, its agreement is centred.

    A window that is half water or cloud measures the shift of its other half. Credited to its middle, that shift would
    confirm whatever turn the reference was resampled by.
    """
    product = np.einsum("kcij,kcij->kij", templates, found)
    axis = (np.arange(product.shape[1], dtype=np.float32) + 0.25) / product.shape[1] - 0.5
    moments = np.column_stack([product.sum(axis=1) @ axis, product.sum(axis=2) @ axis])
    centroid = np.clip(moments / np.maximum(product.sum(axis=(1, 2)), 1e-12)[:, None], -0.4, 0.4)
    noise = 2 / 12 / np.maximum(score, 1) ** 2 + _EVEN_ENOUGH**2  # a uniform spread's variance is 1/12 each way
    return centroid * np.maximum(1 - noise / np.maximum((centroid**2).sum(axis=1), 1e-12), 0)[:, None]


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
        height = np.clip(around[:, :, 1, 1], _LOWEST_PEAK, _HIGHEST_PEAK)
        return cls(rows, columns, exists, height, fraction.reshape(-1, PEAKS, 2), curvature.reshape(-1, PEAKS, 2, 2))

    def values(self, surfaces: Array) -> Array:
        return surfaces[np.arange(len(surfaces))[:, None], self.rows, self.columns]

    def covariance(self, score: Array) -> Array:
        """The Cramér-Rao bound: (1 - r²) / z² times the inverse of the curvature at unit height."""
        scale = (1 - self.height**2) * self.height / np.maximum(score, 1) ** 2
        return np.linalg.inv(self.curvature) * scale[:, :, None, None]


def _ridge_spread(scores: Array, peaks: _Peaks, heights: Array) -> Array:
    """The second moments of the lags that score nearly as high as each peak and are not its own flanks.

    On a straight edge, noise gives the ridge a top with a curvature of its own, which hides how far it could slide.
    """
    level = np.maximum(heights - np.maximum(_RIDGE_DEPTH, heights / 10), _RIDGE_FLOOR).astype(np.float32)
    weights = np.maximum(scores[:, None].astype(np.float32) - level[:, :, None, None], 0)
    total = weights.sum(axis=(2, 3)) + 1e-6
    x, y = (np.arange(scores.shape[1], dtype=np.float32) - at[:, :, None] for at in (peaks.columns, peaks.rows))
    weights *= (np.abs(x) > 2)[:, :, None] | (np.abs(y) > 2)[:, :, :, None]
    xx, yy = np.vecdot(weights.sum(axis=2), x * x), np.vecdot(weights.sum(axis=3), y * y)
    xy = np.vecdot(np.vecdot(weights, x[:, :, None]), y)
    return np.moveaxis(np.array([[xx, xy], [xy, yy]]) / total, (0, 1), (2, 3))


def _shared_energies(templates: Array, areas: Array, lags: int) -> Array:
    """At each lag, the product of both energies over the pixels that both have. Or gaps would repel peaks."""
    size = (fft.next_fast_len(areas.shape[-1], real=True),) * 2
    fixed, moving = (padded_spectra(np.stack([each, each > 0]), size) for each in (_energy(templates), _energy(areas)))
    return np.maximum(first_lags(moving * fixed[::-1].conj(), size, lags), 0).prod(axis=0)


def _best_peaks(surfaces: Array) -> tuple[Array, Array, Array]:
    """The rows and columns of each surface's highest inner maxima, and which of them exist."""
    count, lags, _ = surfaces.shape
    highest = cv2.dilate(surfaces.reshape(-1, lags), np.ones((3, 3), np.uint8)).reshape(surfaces.shape)
    peaks = np.where(surfaces >= highest, surfaces, -1)[:, 1:-1, 1:-1].reshape(count, -1)
    best = np.argpartition(-peaks, range(PEAKS), axis=1)[:, :PEAKS]
    return best // (lags - 2) + 1, best % (lags - 2) + 1, np.take_along_axis(peaks, best, axis=1) > 0
