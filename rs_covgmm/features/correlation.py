"""Correlate two tensor fields over many shifts at once.

Every score is in standard deviations of the null. The null is the same pair at all its other shifts: their
spread, scaled by how much of the two fields overlaps at each, says how large a chance correlation is:

    score(d) = C(d) / sqrt(mean(C²) × overlap(d) / mean(overlap))

where C(d) = Σ a(x + d) · b(x) and overlap(d) = Σ |a(x + d)|² |b(x)|², and means are over all shifts d. Sums over
the valid pixels alone are transforms too, as in masked correlation (Padfield 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array
from rs_covgmm.features.filters import pull
from rs_covgmm.features.tensor import energy_of, product_of
from rs_covgmm.transforms.linear import Linear

LAGS = 4
"""Pixels each way that ``NearbyShifts`` looks."""
LEAST_OVERLAP = 0.15
"""Of what two images can share: a sliver's score is too noisy to rank."""
_RIDGE = 0.9  # the most that a peak's two axes may correlate: a ridge has no top, and the fit must stay finite
_COARSE = 4  # the overlap varies slowly, and is computed at this fraction of the resolution


@dataclass(frozen=True)
class Spectrum:
    """A field's channels and its coarse energy, transformed at one size."""

    channels: Array
    energy: Array
    size: tuple[int, int]

    @classmethod
    def of(cls, field: Array, size: tuple[int, int]) -> "Spectrum":
        """Of a (rows, columns, channels) field, padded with zeros to a ``size`` from ``fast_size``."""
        energy = np.zeros(size, np.float32)
        energy[: field.shape[0], : field.shape[1]] = energy_of(field)
        coarse = cv2.resize(energy, None, fx=1 / _COARSE, fy=1 / _COARSE, interpolation=cv2.INTER_AREA)
        return cls(padded_spectra(planes_of(field), size), fft.rfft2(coarse * _COARSE), size)


def padded_spectra(planes: Array, size: Sequence[int]) -> Array:
    """Real transforms of the last two axes. Rows of padding come between the two passes, which spares their own."""
    return fft.fft(fft.rfft(planes, size[1], axis=-1), size[0], axis=-2, overwrite_x=True)


def planes_of(field: Array) -> Array:
    """(channels, rows, columns), from OpenCV's (rows, columns, channels)."""
    planes = np.moveaxis(field, -1, 0)
    return planes if planes.flags.c_contiguous else cv2.transpose(field.reshape(-1, len(planes))).reshape(planes.shape)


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
    overlap = np.maximum(pull(coarse, to_coarse, surface.shape, 0.0), np.float32(1e-12))
    return surface / np.sqrt(overlap * np.float32(null + 1e-12)), overlap, null


class Peak(NamedTuple):
    """The top of a correlation."""

    lag: tuple[int, int]
    """The (x, y) of its highest sample, from 0 to twice ``LAGS``."""
    shift: Array
    score: float
    curvature: Array
    """(2, 2): minus the Hessian of the correlation itself."""


class NearbyShifts:
    """Correlates one field with many others, each over only a few pixels of shift."""

    def __init__(self, field: Array) -> None:
        rows, columns = (fft.next_fast_len(side + 2 * LAGS, real=True) for side in field.shape[:2])
        self.size, self._field = (rows, columns), field
        self._spectra, self._energy = padded_spectra(planes_of(field), self.size).conj(), energy_of(field)

    def best(self, other: Array) -> Peak:
        """``other`` has our ``size``, and starts ``LAGS`` pixels earlier."""
        product = (padded_spectra(planes_of(other), self.size) * self._spectra).sum(axis=0)
        surface = first_lags(product, self.size, 2 * LAGS + 1)
        y, x = np.array(np.unravel_index(surface[1:-1, 1:-1].argmax(), (2 * LAGS - 1,) * 2)) + 1
        (fraction,), (curvature,) = refine_peaks(surface[None, y - 1 : y + 2, x - 1 : x + 2])
        near = np.clip(fraction, -0.5, 0.5)
        top = surface[y, x] + near @ curvature @ near / 2
        score = float(top / (self._chance(product, energy_of(other), x, y) + 1e-6))
        return Peak((x, y), np.array([x, y]) + fraction - LAGS, score, curvature)

    def slopes(self, other: Array, peak: Peak) -> tuple[Array, Array]:
        """Each pixel's share of the correlation's slope at a peak, (2, rows, columns); and its share of the overlap."""
        (x, y), (rows, columns) = peak.lag, self._energy.shape

        def at(right: int, down: int) -> Array:
            return other[y + down :, x + right :][:rows, :columns]

        slopes = np.stack([product_of(self._field, at(*way) - at(*-way)) / 2 for way in np.eye(2, dtype=int)])
        shared = self._energy * (at(0, 0)[..., 2] != 0)
        return slopes, shared / (shared.sum() + 1e-30)

    def _chance(self, product: Array, other_energy: Array, x: int, y: int) -> float:
        """The null's spread at one lag."""
        rows, columns = self._energy.shape
        overlap = np.vdot(other_energy[y : y + rows, x : x + columns], self._energy)
        mean_overlap = float(other_energy.sum()) * float(self._energy.sum()) / other_energy.size
        return float(np.sqrt(mean_square(product, self.size) * max(overlap / (mean_overlap + 1e-30), LEAST_OVERLAP)))


@lru_cache(maxsize=64)
def _lag_matrix(length: int, lags: int) -> Array:
    return (np.exp(2j * np.pi * np.outer(np.arange(lags), np.arange(length)) / length) / length).astype(np.complex64)


@lru_cache(maxsize=64)
def _multiplicity(columns: int) -> Array:
    """A real transform holds half of the columns. Each but the first, and an even length's last, stands for two."""
    return np.where((2 * np.arange(columns // 2 + 1)) % columns, 2, 1).astype(np.float32)


def first_lags(spectra: Array, size: tuple[int, ...], lags: int) -> Array:
    """The top-left corner of an inverse real transform: far cheaper than the whole."""
    across = _lag_matrix(size[1], lags)[:, : size[1] // 2 + 1] * _multiplicity(size[1])
    return (_lag_matrix(size[0], lags) @ spectra @ across.T).real


def mean_square(spectra: Array, size: tuple[int, ...]) -> Array:
    """Of an inverse real transform, by Parseval's theorem."""
    by_column = np.einsum("...ij,...ij->...j", *[spectra.view(np.float32)] * 2)
    return by_column.astype(float) @ _multiplicity(size[1]).repeat(2) / (size[0] * size[1]) ** 2


def refine_peaks(around: Array) -> tuple[Array, Array]:
    """From (K, 3, 3) samples round each peak: the (x, y) of the top from the middle one, and minus the Hessian."""
    slope = np.stack([around[:, 1, 2] - around[:, 1, 0], around[:, 2, 1] - around[:, 0, 1]], axis=1) / 2
    xx = np.maximum(2 * around[:, 1, 1] - around[:, 1, 0] - around[:, 1, 2], 1e-6)
    yy = np.maximum(2 * around[:, 1, 1] - around[:, 0, 1] - around[:, 2, 1], 1e-6)
    limit = _RIDGE * np.sqrt(xx * yy)
    xy = np.clip((around[:, 0, 2] + around[:, 2, 0] - around[:, 0, 0] - around[:, 2, 2]) / 4, -limit, limit)
    curvature = np.array([[xx, xy], [xy, yy]], dtype=float).transpose(2, 0, 1)
    return np.clip(np.linalg.solve(curvature, slope[:, :, None])[:, :, 0], -1, 1), curvature
