"""Each reference frame's candidate matches in the target, from the window of a correlation volume round it.

Detected frames hardly repeat between optical and SAR, so a candidate is measured, not detected: its centre from a
peak of the window's score, and its shape from how that peak moves across the window's cells. Template matching of
structure at the reference's own points follows Ye et al. (2019).
"""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.features.correlation import refine_peaks
from rs_covgmm.features.volume import Volume

PEAKS = 2
_LEAST_FILLED = 0.2  # of a usual window's variance: with less, a gap's outline decides where the peak falls
_LOWEST_PEAK = 0.01  # of a correlation coefficient
_HIGHEST_PEAK = 0.99  # over this, the variance that follows from it vanishes
_RIDGE_DEPTH = 1.5  # standard deviations: noise could have put the peak anywhere that scores within this of it
_RIDGE_FLOOR = 3.5  # the score up to which such places are chance's own, and say nothing of the peak
_MOST_DISTORTION = 0.1  # one Newton step is valid only while the window's edge moves by a few pixels


@dataclass(frozen=True)
class Candidates:
    """For each of K reference frames, its ``PEAKS`` best candidate matches, best first. Lengths are in grid pixels."""

    reference: Frames
    target: Array
    """(K, PEAKS, 2, 3)."""
    score: Array
    """(K, PEAKS): in standard deviations of chance; 0 where there is no such peak."""
    covariance: Array
    """(K, PEAKS, 2, 2): of the candidate's centre, on the reference. It is long along a shore or a road."""

    def select(self, kept: Array) -> "Candidates":
        """The candidates of the frames that a (K,) mask keeps."""
        return Candidates(*(column[kept] for column in vars(self).values()))


@dataclass(frozen=True)
class Peaks:
    """The highest inner maxima of K score surfaces, highest first. Every array starts (K, count)."""

    sample: Array
    """The (x, y) index of the highest sample."""
    shift: Array
    """The (x, y) of the top from the surface's middle, in steps."""
    score: Array
    """0 where there is no such peak."""
    curvature: Array
    """Minus the score's Hessian."""

    @classmethod
    def of(cls, surfaces: Array, count: int) -> "Peaks":
        number, lags, _ = surfaces.shape
        highest = cv2.dilate(surfaces.reshape(-1, lags), np.ones((3, 3), np.uint8)).reshape(surfaces.shape)
        maxima = np.where(surfaces >= highest, surfaces, -np.inf)[:, 1:-1, 1:-1].reshape(number, -1)
        each, best, exists = np.arange(number), np.zeros((number, count), int), np.zeros((number, count), bool)
        for rank in range(count):
            best[:, rank] = maxima.argmax(axis=1)
            exists[:, rank], maxima[each, best[:, rank]] = np.isfinite(maxima[each, best[:, rank]]), -np.inf
        rows, columns = np.divmod(best, lags - 2)
        around = sliding_window_view(surfaces, (3, 3), axis=(1, 2))[each[:, None], rows, columns]
        fraction, curvature = refine_peaks(around.reshape(-1, 3, 3))
        sample = np.stack([columns, rows], axis=2) + 1
        shift = sample - lags // 2 + fraction.reshape(number, count, 2)
        return cls(
            sample,
            shift,
            np.maximum(around[:, :, 1, 1], 0, dtype=float) * exists,
            curvature.reshape(number, count, 2, 2),
        )


def measure_candidates(volume: Volume, frames: Frames, width: int) -> Candidates:
    """Each reference frame's candidate matches, from a window round it that is ``width`` cells wide.

    Frames whose windows are mostly gaps, have no peak or are another frame's too, are left out.
    """
    corners, firsts = np.unique(volume.corners_round(frames[:, :, 2], width)[:, ::-1], axis=0, return_index=True)
    frames, windows = frames[firsts], volume.windows(corners[:, ::-1], width)
    variance = windows @ volume.variance[:, 0, 0]
    usable = variance > _LEAST_FILLED * width**2 * np.median(volume.variance)
    if not usable.any():
        return Candidates(frames[:0], *(np.zeros((0, PEAKS, *shape)) for shape in ((2, 3), (), (2, 2))))
    frames, windows, spread = frames[usable], windows[usable], np.sqrt(variance[usable])
    surfaces = volume.scores(windows)
    peaks = Peaks.of(surfaces, PEAKS)
    coefficient = np.clip(peaks.score * (spread / (windows @ volume.ceiling))[:, None], _LOWEST_PEAK, _HIGHEST_PEAK)
    # The Cramér-Rao bound of a correlation peak.
    precision = peaks.curvature * (np.maximum(peaks.score, 1) / (1 - coefficient**2))[:, :, None, None]
    covariance = (np.linalg.inv(precision) + _ridge_spread(surfaces, peaks)) * volume.decimation**2

    centres, distortion = _across_cells(volume, windows, peaks, spread)
    shifts = peaks.shift * volume.decimation
    frames[:, :, 2] = centres + shifts[:, 0]
    target = np.repeat(frames[:, None], PEAKS, axis=1)
    target[:, :, :, :2] -= (distortion @ frames[:, :, :2])[:, None]
    target[:, :, :, 2] -= shifts
    reference = volume.initial_transform.move(frames)
    jacobian = (reference[:, :, :2] @ np.linalg.inv(frames[:, :, :2]))[:, None]
    found = Candidates(reference, target, peaks.score, jacobian @ covariance @ jacobian.swapaxes(2, 3))
    return found.select(peaks.score[:, 0] > 0)


def _across_cells(volume: Volume, windows: Any, peaks: Peaks, spread: Array) -> tuple[Points, Array]:
    """Where each window's agreement is centred, (K, 2); and the derivatives of its shift, (K, 2, 2).

    A window that is half water or cloud measures the shift of its other half. Credited to its middle, that shift would
    confirm whatever rotation the reference was resampled by. The derivatives are one Newton step of an affine fit to
    the cells' slopes at the best peak, as in Lucas and Kanade (1981).
    """
    starts, cells = windows.indptr[:-1], windows.indices
    owner = np.repeat(np.arange(len(starts)), np.diff(windows.indptr))
    x, y = peaks.sample[owner, 0].T

    def at(right: int, down: int) -> Array:
        return volume.value[cells, y + down, x + right] / spread[owner]

    def summed(terms: Array) -> Array:
        return np.add.reduceat(terms, starts)

    # A cell's own value is noisy in a weak window, so it is blended with the share that is expected of it.
    score, own, expected = peaks.score[owner, 0], at(0, 0), volume.variance[cells, 0, 0] / spread[owner] ** 2
    trust = score**2 * expected / (score**2 * expected + 1)
    share = np.maximum(trust * own + (1 - trust) * expected * score, 1e-9)
    share /= summed(share)[owner]
    centres = summed(share[:, None] * volume.centres[cells])
    apart = volume.centres[cells] - centres[owner]
    slopes = np.column_stack([at(1, 0) - at(-1, 0), at(0, 1) - at(0, -1)]) / 2
    moments = summed(share[:, None, None] * apart[:, :, None] * apart[:, None]) + volume.cell_side**2 / 48 * np.eye(2)
    steps = np.linalg.solve(peaks.curvature[:, 0], summed(slopes[:, :, None] * apart[:, None])) @ np.linalg.inv(moments)
    return centres, np.clip(steps * volume.decimation, -_MOST_DISTORTION, _MOST_DISTORTION)


def _ridge_spread(scores: Array, peaks: Peaks) -> Array:
    """The second moments of the shifts that score nearly as high as each peak and are not its own flanks.

    On a straight edge, noise gives the ridge a top with a curvature of its own, which hides how far it could slide.
    """
    level = np.maximum(peaks.score - np.maximum(_RIDGE_DEPTH, peaks.score / 10), _RIDGE_FLOOR).astype(np.float32)
    weights = np.maximum(scores[:, None] - level[:, :, None, None], 0)
    total = weights.sum(axis=(2, 3)) + 1e-6
    x, y = ((np.arange(scores.shape[1]) - peaks.sample[:, :, axis, None]).astype(np.float32) for axis in range(2))
    weights *= (np.abs(x) > 2)[:, :, None] | (np.abs(y) > 2)[:, :, :, None]
    xx, yy = np.vecdot(weights.sum(axis=2), x * x), np.vecdot(weights.sum(axis=3), y * y)
    xy = np.vecdot(np.vecdot(weights, x[:, :, None]), y)
    return np.moveaxis(np.array([[xx, xy], [xy, yy]]) / total, (0, 1), (2, 3))
