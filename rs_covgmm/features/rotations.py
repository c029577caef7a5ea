"""Correlate a small tensor feature map with a large one at every shift and every rotation.

The large field is cut into blocks whose spectra are computed once (overlap-save). A rotation then costs one small
forward transform, which serves the opposite turn too, and one inverse transform a block.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array
from rs_covgmm.features.correlation import padded_spectra, planes_of
from rs_covgmm.features.tensor import energy_of

_BLOCKS_A_TEMPLATE = 5  # a block's side over the template's: smaller blocks waste their margins, larger ones the cache
_LEAST_OVERLAP = 0.35  # of the usual: anywhere in a large image, a sliver that matches is mostly chance
_CHUNK_PIXELS = 400_000


class RotationPeak(NamedTuple):
    score: float
    turn: int
    """Its template's index; or, that many further on, the same template rotated by 180°."""
    x: int
    y: int


class Canvas:
    """A large field, ready for square templates whose middle pixel may lie on any of its own."""

    def __init__(self, feature_map: Array, template_side: int, spread: float) -> None:
        """Transform the large feature map once, for many templates.

        ``spread`` is the side of the square with the area that a template really fills.
        """
        half, (rows, columns) = template_side // 2, feature_map.shape[:2]
        self._half = half
        sides = (min(side + 2 * half, _BLOCKS_A_TEMPLATE * template_side) for side in (rows, columns))
        self._size = tuple(fft.next_fast_len(side, real=True) for side in sides)
        down, across = (side - 2 * half for side in self._size)
        overlap = cv2.boxFilter(energy_of(feature_map), -1, (round(spread) | 1,) * 2, borderType=cv2.BORDER_CONSTANT)
        least = _LEAST_OVERLAP * float(np.quantile(overlap, 0.9)) + 1e-12
        gain = np.where(overlap > least, 1 / np.sqrt(np.maximum(overlap, least)), 0).astype(np.float32)
        planes = np.pad(planes_of(feature_map), ((0, 0), (half, 0), (half, 0)))
        self._blocks = []
        for top, left in product(range(0, rows, down), range(0, columns, across)):
            own_gain = gain[top : top + down, left : left + across]
            if np.count_nonzero(own_gain) > 1:
                block = planes[:, top : top + self._size[0], left : left + self._size[1]]
                self._blocks.append((left, top, padded_spectra(block, self._size), own_gain))

    def peaks(self, templates: Array) -> Iterator[RotationPeak]:
        """The best shift in each block, for each of (N, 3, side, side) templates and for its opposite."""
        count = max(_CHUNK_PIXELS // (self._size[0] * self._size[1]), 1)
        for first in range(0, len(templates) if self._blocks else 0, count):
            spectra = padded_spectra(templates[first : first + count], self._size)
            # Correlating with a template that is rotated by 180° is convolving with it.
            yield from self._peaks(spectra.conj(), 0, first)
            yield from self._peaks(spectra, 2 * self._half, len(templates) + first)

    def _peaks(self, spectra: Array, start: int, first: int) -> Iterator[RotationPeak]:
        tops, squares, pixels = [], np.zeros(len(spectra)), 0
        for left, top, block, gain in self._blocks:
            summed = spectra[:, 0] * block[0] + spectra[:, 1] * block[1] + spectra[:, 2] * block[2]
            rows = fft.ifft(summed, axis=1, overwrite_x=True)[:, start : start + gain.shape[0]]
            scores = (fft.irfft(rows, self._size[1])[:, :, start : start + gain.shape[1]] * gain).reshape(len(rows), -1)
            best = scores.argmax(axis=1)
            y, x = np.divmod(best, gain.shape[1])
            tops.append((scores[np.arange(len(scores)), best], left + x, top + y))
            squares, pixels = squares + np.vecdot(scores, scores), pixels + int(np.count_nonzero(gain))
        null = np.sqrt(squares.mean() / pixels) + 1e-12
        for heights, x, y in tops:
            yield from map(
                RotationPeak, (heights / null).tolist(), range(first, first + len(x)), x.tolist(), y.tolist()
            )
