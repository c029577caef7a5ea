"""Correlate two structure fields over many shifts at once.

Every score is in standard deviations of the null. The null is the same pair at all its other shifts: their
spread, scaled by how much of the two fields overlaps at each, says how large a chance correlation is:

    score(d) = C(d) / sqrt(mean(C²) × overlap(d) / mean(overlap))

where C(d) = Σ Re(a(x + d) conj(b(x))) and overlap(d) = Σ |a(x + d)|² |b(x)|², and means are over all shifts d.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array
from rs_covgmm.features.filters import pull
from rs_covgmm.features.structure import energy
from rs_covgmm.gmm.linear import Linear

LAGS = 4
"""Pixels each way that ``NearbyShifts`` looks."""
_RIDGE = 0.9  # the most that a peak's two axes may correlate: a ridge has no top, and the fit must stay finite
_COARSE = 4  # the overlap varies slowly, and is computed at this fraction of the resolution


@dataclass(frozen=True)
class Spectrum:
    """A field's two real channels and its coarse energy, transformed at one size."""

    channels: Array
    energy: Array
    shape: tuple[int, int]
    size: tuple[int, int]

    @classmethod
    def of(cls, field: Array, size: tuple[int, int]) -> "Spectrum":
        rows, columns = field.shape
        planes = np.zeros((3, *size), np.float32)
        planes[0, :rows, :columns], planes[1, :rows, :columns] = field.real, field.imag
        planes[2, :rows, :columns] = energy(field)
        coarse = cv2.resize(planes[2], None, fx=1 / _COARSE, fy=1 / _COARSE, interpolation=cv2.INTER_AREA)
        return cls(fft.rfft2(planes[:2]), fft.rfft2(coarse * _COARSE), (rows, columns), size)


def fast_size(lengths: Array) -> tuple[int, int]:
    """The (rows, columns) of a quick transform at least (x, y) long."""
    columns, rows = (_COARSE * fft.next_fast_len(int(np.ceil(length / _COARSE)), real=True) for length in lengths)
    return rows, columns


def score_offsets(fixed: Spectrum, moving: Spectrum, low: Array, high: Array, turned: bool) -> tuple[Array, Array]:
    """The score and the overlap for each whole (x, y) offset of ``moving`` on ``fixed``, from ``low`` to ``high``.

    ``turned`` scores the moving field turned by 180°, which costs no new transform: it is a convolution.
    """
    channels, energies = (moving.channels, moving.energy) if turned else (moving.channels.conj(), moving.energy.conj())
    surface = fft.irfft2(fixed.channels[0] * channels[0] + fixed.channels[1] * channels[1], fixed.size)
    coarse = fft.irfft2(fixed.energy * energies, (fixed.size[0] // _COARSE, fixed.size[1] // _COARSE))
    null = float(np.vdot(surface, surface)) / surface.size / max(float(coarse.mean()), 1e-30)
    first = low + (np.array(moving.shape[::-1]) - 1 if turned else 0)
    columns, rows = (np.arange(start, start + count) for start, count in zip(first, high - low + 1, strict=True))
    surface = surface.take(rows, axis=0, mode="wrap").take(columns, axis=1, mode="wrap")
    start = first // _COARSE - 1
    x, y = (np.arange(start[axis], start[axis] + surface.shape[1 - axis] // _COARSE + 4) for axis in range(2))
    coarse = coarse.take(y, axis=0, mode="wrap").take(x, axis=1, mode="wrap")
    to_coarse = Linear.scaling(1 / _COARSE, (first - 0.5 - (_COARSE - 1) * turned) / _COARSE + 0.5 - start)
    overlap = np.maximum(pull(coarse, to_coarse, surface.shape, 0.0), np.float32(1e-12))
    return surface / np.sqrt(overlap * np.float32(null + 1e-12)), overlap


class NearbyShifts:
    """Correlates one field with many others, each over only a few pixels of shift."""

    def __init__(self, field: Array) -> None:
        rows, columns = field.shape
        self.size = fft.next_fast_len(rows + 2 * LAGS), fft.next_fast_len(columns + 2 * LAGS)
        self._spectrum, self._energy = fft.fft2(field, self.size).conj(), energy(field)

    def best(self, other: Array) -> tuple[Array, float]:
        """The best (x, y) shift and its score. ``other`` has our ``size``, starts ``LAGS`` earlier, and is used up."""
        other_energy = energy(other)
        product = fft.fft2(other, overwrite_x=True) * self._spectrum
        surface = first_lags(product, 2 * LAGS + 1)
        y, x = np.array(np.unravel_index(surface[1:-1, 1:-1].argmax(), (2 * LAGS - 1,) * 2)) + 1
        (fraction,), (curvature,) = refine_peaks(surface[None, y - 1 : y + 2, x - 1 : x + 2])
        near = np.clip(fraction, -0.5, 0.5)
        top = surface[y, x] + near @ curvature @ near / 2
        return np.array([x, y]) + fraction - LAGS, float(top / (self._chance(product, other_energy) + 1e-6))

    def _chance(self, product: Array, other_energy: Array) -> float:
        """The null's spread. By Parseval's theorem, mean(C²) comes from the spectrum; half of it is the real part's."""
        rows, columns = self._energy.shape
        overlap = np.vdot(other_energy[LAGS : LAGS + rows, LAGS : LAGS + columns], self._energy)
        mean_overlap = float(other_energy.sum()) * float(self._energy.sum()) / product.size
        return np.sqrt(float(np.vdot(product, product).real) / 2 * overlap / (mean_overlap + 1e-30)) / product.size


@lru_cache(maxsize=64)
def _lag_matrix(length: int, lags: int) -> Array:
    return (np.exp(2j * np.pi * np.outer(np.arange(lags), np.arange(length)) / length) / length).astype(np.complex64)


def first_lags(product: Array, lags: int) -> Array:
    """The real part of the top-left corner of an inverse transform: far cheaper than the whole."""
    rows, columns = product.shape[-2:]
    return (_lag_matrix(rows, lags) @ product @ _lag_matrix(columns, lags).T).real


def refine_peaks(around: Array) -> tuple[Array, Array]:
    """From (K, 3, 3) samples round each peak: the (x, y) of the top from the middle one, and minus the Hessian."""
    slope = np.stack([around[:, 1, 2] - around[:, 1, 0], around[:, 2, 1] - around[:, 0, 1]], axis=1) / 2
    xx = np.maximum(2 * around[:, 1, 1] - around[:, 1, 0] - around[:, 1, 2], 1e-6)
    yy = np.maximum(2 * around[:, 1, 1] - around[:, 0, 1] - around[:, 2, 1], 1e-6)
    limit = _RIDGE * np.sqrt(xx * yy)
    xy = np.clip((around[:, 0, 2] + around[:, 2, 0] - around[:, 0, 0] - around[:, 2, 2]) / 4, -limit, limit)
    curvature = np.array([[xx, xy], [xy, yy]], dtype=float).transpose(2, 0, 1)
    return np.clip(np.linalg.solve(curvature, slope[:, :, None])[:, :, 0], -1, 1), curvature
