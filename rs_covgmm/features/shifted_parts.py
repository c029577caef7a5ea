"""Find parts of an image that match another at some other shift than none, as ground past a mosaic's seam does.

Under cloud, ground matches nowhere. Past a seam it matches elsewhere, and no better where the rest does.
The test is a scan statistic over rectangles of blocks (Kulldorff 1997), with the null of ``features.chance``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.chance import score_needed
from rs_covgmm.features.correlation import LEAST_OVERLAP, Spectrum, fast_size, score_offsets
from rs_covgmm.features.tensor import energy_of, product_of, tensor_field

LEAST_SHARE = 0.03
"""Of the target: a third of what must be noticed, and more than a few tall buildings."""
_BLOCKS = 20  # along the image's longer side, which resolves a strip of 8% of it
_LEAST_BLOCK = 12  # pixels
_USUAL_NULL = 4.0  # the variance of a correlation over its overlap, until it is measured: pixels of a field correlate
_REACH = 100  # pixels
_CANDIDATES = 8
_PEAK_RADIUS = 5
_REGIONS = 1000  # about as many independent tries as the rectangles of blocks offer chance
_FALSE_ALARMS = 1e-4  # lower than a pose's: this test is run on good pairs, of which there are far more
_SEAM = 0.2, 0.33  # of the image: the widest and the shortest strip, which is then only ever warned of
_USUAL_SEAM = 0.12  # of the image
_LEAST_STRIP = 32  # pixels
_SEAMS = 40  # independent strips that are tried
_SEAM_ALARMS = 0.02  # of all those together
_USUAL_SLIP = 15.0  # pixels: the scale of a Cauchy distribution
_EXPLAINED = 4.0  # the score of three by three blocks at no shift, past which they need no other
_TAIL = 1.07  # a small part's score has longer tails than a whole image's
_IN_PART = 2.5  # the score of three by three blocks at which they are drawn into a part


@dataclass(frozen=True)
class Part:
    blocks: Array
    """Booleans, one for each square of ``side`` pixels."""
    side: int
    shift: Array
    """From where the part lies to where it matches."""
    share: float
    """Of the ground that both images show."""


def displaced_parts(reference: Image, target: Image, least_shift: float) -> list[Part]:
    """The parts of ``target`` that match ``reference``, which has its shape, at least so many pixels away."""
    blocks = _Blocks(tensor_field(reference), tensor_field(target))
    if not blocks.overlap.any():
        return []
    reach = min(_REACH, max(target.shape) // 2)
    parts = list[Part]()
    for shifts in blocks.candidates(least_shift, reach):  # among much weak ground, a strip's own peak drowns
        parts = _parts_at(shifts, blocks, reach) or parts
        if sum(part.share for part in parts) >= LEAST_SHARE:
            break
    return parts


def _parts_at(shifts: list[Array], blocks: "_Blocks", reach: int) -> list[Part]:
    needed, parts = _TAIL * float(score_needed(_FALSE_ALARMS / _REGIONS, [(2 * reach) ** 2])), list[Part]()
    taken = np.zeros(blocks.overlap.shape, bool)
    for shift in shifts:
        sums, variances = (each * ~taken for each in blocks.at(shift))
        rectangle, gain = _best_rectangle(sums, variances, blocks.unshifted * ~taken)
        if gain > (min(needed, _needed_for_seam(shift)) if _is_seam(rectangle, taken.shape) else needed):
            region = _grown_from(rectangle, sums, variances, blocks.unshifted) & ~taken
            parts.append(Part(region, blocks.side, shift, float(blocks.shared[region].sum() / blocks.shared.sum())))
            taken |= region
    return parts


def _is_seam(rectangle: tuple[slice, slice], shape: tuple[int, ...]) -> bool:
    """Whether it is a long, thin strip along an edge."""
    spans = [
        ((side.stop - side.start) / length, side.start == 0 or side.stop == length)
        for side, length in zip(rectangle, shape, strict=True)
    ]
    return any(outer and wide <= _SEAM[0] and long >= _SEAM[1] for (wide, outer), (long, _) in (spans, spans[::-1]))


def _needed_for_seam(shift: Array) -> float:
    """Most displaced parts are such strips, a few pixels off, so the prior gives these far more of the false alarms."""
    area = 2 * np.pi * _USUAL_SLIP**2 * (1 + shift @ shift / _USUAL_SLIP**2) ** 1.5
    return float(score_needed(_SEAM_ALARMS / _SEAMS, [area]))


class _Blocks:
    """Two fields, and the sums of their products over square blocks."""

    def __init__(self, fixed: Array, moving: Array) -> None:
        self._fixed, self._moving, self._energies = fixed, moving, (energy_of(fixed), energy_of(moving))
        self.side = max(-(-max(moving.shape[:2]) // _BLOCKS), _LEAST_BLOCK)
        self.shared = self._summed((self._energies[0] * self._energies[1] > 0).astype(np.float32))
        self._null = 1.0
        self.unshifted, self.overlap = self.at(np.zeros(2, int))

    def at(self, shift: Array) -> tuple[Array, Array]:
        """Each block's correlation at a shift, and its variance under the null."""
        (rows, columns), (x, y) = self._energies[0].shape, shift
        mine = np.s_[max(-y, 0) : rows - max(y, 0), max(-x, 0) : columns - max(x, 0)]
        theirs = np.s_[max(y, 0) : rows - max(-y, 0), max(x, 0) : columns - max(-x, 0)]
        product, overlap = np.zeros((2, rows, columns), np.float32)
        product[mine] = product_of(self._moving[mine], self._fixed[theirs])
        overlap[mine] = self._energies[1][mine] * self._energies[0][theirs]
        return self._summed(product), self._summed(overlap) * self._null

    def candidates(self, least: float, reach: int) -> Iterator[list[Array]]:
        """The best shifts of the ground that does not match as it lies, and then of its edges. It measures the null."""
        rows, columns = self._energies[0].shape
        size = fast_size(np.array([columns, rows]) + reach)
        fixed, ends = Spectrum.of(self._fixed, size), (np.full(2, -reach), np.full(2, reach))
        explained = _around(self.unshifted) > _EXPLAINED * np.sqrt(_USUAL_NULL * np.abs(_around(self.overlap)))
        explained &= self.unshifted > _EXPLAINED / 3 * np.sqrt(_USUAL_NULL * self.overlap)
        rest = (~explained).repeat(self.side, 0).repeat(self.side, 1)[:rows, :columns, None]
        if not (self.shared * ~explained).any():
            return

        def best_shifts(chosen: Array, count: int) -> tuple[list[Array], float]:
            scores, overlap, null = score_offsets(fixed, Spectrum.of(self._moving * chosen, size), *ends)
            scores *= overlap > LEAST_OVERLAP * overlap.max()
            peaks = np.argwhere(scores >= cv2.dilate(scores, np.ones((2 * _PEAK_RADIUS + 1,) * 2, np.uint8)))
            peaks = peaks[(np.hypot(*(peaks - reach).T) >= least) & (np.abs(peaks - reach).max(axis=1) < reach)]
            return list(peaks[np.argsort(-scores[tuple(peaks.T)])[:count], ::-1] - reach), null

        shifts, self._null = best_shifts(rest, _CANDIDATES)
        yield shifts
        strips = (rest & strip[..., None] for strip in _edge_strips(self._energies[1] > 0))
        yield [shift for strip in strips if strip.any() for shift in best_shifts(strip, 1)[0]]

    def _summed(self, plane: Array) -> Array:
        padded = np.pad(plane, [(0, -length % self.side) for length in plane.shape])
        shape = (padded.shape[1] // self.side, padded.shape[0] // self.side)
        return cv2.resize(padded, shape, interpolation=cv2.INTER_AREA).astype(float) * self.side**2


def _edge_strips(shown: Array) -> Iterator[Array]:
    """A mask along each edge of an image's data, if that is wide enough to match."""
    left, top, width, height = cv2.boundingRect(shown.view(np.uint8))
    rows, columns = np.arange(shown.shape[0])[:, None], np.arange(shown.shape[1])
    for along, start, length in ((columns, left, width), (rows, top, height)):
        if (wide := _USUAL_SEAM * length) >= _LEAST_STRIP:
            yield shown & (along < start + wide)
            yield shown & (along >= start + length - wide)


def _around(blocks: Array) -> Array:
    return cv2.boxFilter(blocks, -1, (3, 3), normalize=False, borderType=cv2.BORDER_CONSTANT)


def _best_rectangle(sums: Array, variances: Array, unshifted: Array) -> tuple[tuple[slice, slice], float]:
    """The blocks that gain most by a shift, and that gain: straight edges and street grids score at no shift too."""

    def over_rectangles(blocks: Array) -> Array:
        """[top, bottom, left, right]."""
        integral = np.pad(blocks.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
        rows = integral[None] - integral[:, None]
        return rows[:, :, None] - rows[:, :, :, None]

    variance = over_rectangles(variances)
    upright = np.triu(np.ones(variance.shape[:2], bool))[:, :, None, None] & (variance > 1e-6 * variances.max())
    spread = np.sqrt(np.where(upright, variance, np.inf))
    score = over_rectangles(sums) / spread
    gain = score - np.maximum(over_rectangles(unshifted) / spread, 0)
    top, bottom, left, right = best = np.unravel_index(gain.argmax(), gain.shape)
    return np.s_[top:bottom, left:right], float(gain[best])


def _grown_from(rectangle: tuple[slice, slice], sums: Array, variances: Array, unshifted: Array) -> Array:
    """A seam need not be upright: add the blocks round about that gain too, and drop those that lose."""
    gain, spread = sums - np.maximum(unshifted, 0), np.sqrt(np.maximum(variances, 1e-12))
    region = (_around(gain) > _IN_PART * np.sqrt(np.maximum(_around(variances), 1e-12))) & (gain > 0)
    region[rectangle] |= (gain > -_IN_PART * spread)[rectangle]
    labels = cv2.connectedComponents(region.view(np.uint8))[1]
    return region & np.isin(labels, labels[rectangle])
