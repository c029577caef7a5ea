"""Correlate two whole feature maps over all shifts at once, by Fourier transform.

Every score is in standard deviations of the null. The null is the same pair at all its other shifts: their
spread, scaled by how much of the two fields overlaps at each, says how large a chance correlation is:

    score(d) = C(d) / sqrt(mean(C²) × overlap(d) / mean(overlap))

where C(d) = Σ a(x + d) · b(x) and overlap(d) = Σ |a(x + d)|² |b(x)|², and means are over all shifts d. Sums over
the valid pixels alone are transforms too, as in masked correlation (Padfield 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array
from rs_covgmm.features.filters import warp_image
from rs_covgmm.features.tensor import energy_of
from rs_covgmm.transforms.linear import Linear

LEAST_OVERLAP = 0.15
"""The least share of what two images can share: a sliver's score is too noisy to rank."""
_RIDGE = 0.9  # the most that a peak's two axes may correlate: a ridge has no top, and the fit must stay finite
_COARSE = 4  # the overlap varies slowly, and is computed at this fraction of the resolution


@dataclass(frozen=True)
class Spectrum:
    """A field's channels and its coarse energy, transformed at one size."""

    channels: Array
    energy: Array
    size: tuple[int, int]

    @classmethod
    def of(cls, feature_map: Array, size: tuple[int, int]) -> "Spectrum":
        """The spectrum of a (rows, columns, channels) field, padded with zeros to a ``size`` from ``fast_size``."""
        energy = np.zeros(size, np.float32)
        energy[: feature_map.shape[0], : feature_map.shape[1]] = energy_of(feature_map)
        coarse = cv2.resize(energy, None, fx=1 / _COARSE, fy=1 / _COARSE, interpolation=cv2.INTER_AREA)
        return cls(padded_spectra(planes_of(feature_map), size), fft.rfft2(coarse * _COARSE), size)


def padded_spectra(planes: Array, size: Sequence[int]) -> Array:
    """Real transforms of the last two axes. Rows of padding come between the two passes, which spares their own."""
    return fft.fft(fft.rfft(planes, size[1], axis=-1), size[0], axis=-2, overwrite_x=True)


def planes_of(feature_map: Array) -> Array:
    """(channels, rows, columns), from OpenCV's (rows, columns, channels)."""
    planes = np.moveaxis(feature_map, -1, 0)
    return (
        planes
        if planes.flags.c_contiguous
        else cv2.transpose(feature_map.reshape(-1, len(planes))).reshape(planes.shape)
    )


def fast_size(lengths: Array) -> tuple[int, int]:
    """The (rows, columns) of a quick transform at least (x, y) long."""
    columns, rows = (_COARSE * fft.next_fast_len(int(np.ceil(length / _COARSE)), real=True) for length in lengths)
    return rows, columns


def score_offsets(fixed: Spectrum, moving: Spectrum, low: Array, high: Array) -> tuple[Array, Array, float]:
    """The score and the overlap for each whole (x, y) offset of ``moving`` on ``fixed``, from ``low`` to ``high``.

    Also the null: a chance correlation's variance over its overlap.
    """
    first, last = low.astype(int), high.astype(int)
    surface = fft.irfft2((fixed.channels * moving.channels.conj()).sum(axis=0), fixed.size)
    coarse = fft.irfft2(fixed.energy * moving.energy.conj(), (fixed.size[0] // _COARSE, fixed.size[1] // _COARSE))
    null = float(np.vdot(surface, surface)) / surface.size / max(float(coarse.mean()), 1e-30)
    columns, rows = (np.arange(start, end + 1) for start, end in zip(first, last, strict=True))
    surface = surface.take(rows, axis=0, mode="wrap").take(columns, axis=1, mode="wrap")
    start = first // _COARSE - 1
    x, y = (np.arange(start[axis], start[axis] + surface.shape[1 - axis] // _COARSE + 4) for axis in range(2))
    coarse = coarse.take(y, axis=0, mode="wrap").take(x, axis=1, mode="wrap")
    to_coarse = Linear.scaling(1 / _COARSE, (first - 0.5) / _COARSE + 0.5 - start)
    overlap = np.maximum(warp_image(coarse, to_coarse, surface.shape, 0.0), np.float32(1e-12))
    return surface / np.sqrt(overlap * np.float32(null + 1e-12)), overlap, null


def refine_peaks(around: Array) -> tuple[Array, Array]:
    """From (K, 3, 3) samples round each peak, its top's (x, y) from the middle one, and minus the Hessian."""
    slope = np.stack([around[:, 1, 2] - around[:, 1, 0], around[:, 2, 1] - around[:, 0, 1]], axis=1) / 2
    xx = np.maximum(2 * around[:, 1, 1] - around[:, 1, 0] - around[:, 1, 2], 1e-6)
    yy = np.maximum(2 * around[:, 1, 1] - around[:, 0, 1] - around[:, 2, 1], 1e-6)
    limit = _RIDGE * np.sqrt(xx * yy)
    xy = np.clip((around[:, 0, 2] + around[:, 2, 0] - around[:, 0, 0] - around[:, 2, 2]) / 4, -limit, limit)
    curvature = np.array([[xx, xy], [xy, yy]], dtype=float).transpose(2, 0, 1)
    return np.clip(np.linalg.solve(curvature, slope[:, :, None])[:, :, 0], -1, 1), curvature
