"""Score whole-image poses: sweep many turns, scales and shifts coarsely, then climb from the best."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.correlation import LAGS, NearbyShifts, Spectrum, fast_size, score_offsets
from rs_covgmm.features.structure import energy, pull_field, structure, whitened
from rs_covgmm.gmm.linear import Linear, similarity
from rs_covgmm.raster.grid import Box
from rs_covgmm.raster.resample import View, view_of

PEAK_AREA = 6.0
"""Pixels: shifts closer than this are one hypothesis."""
_SPOT = 33  # pixels: the side of the one area that a match must be able to do without
_LEAST_LEFT = 0.05  # of the variance: a spot that is nearly the whole image must not magnify the rest without bound
_NUDGE = 1.3  # pixels, at a typical point: far enough to feel a peak's curvature, and still on its flank
_TYPICAL_RADIUS = 0.41  # of a square's side: the RMS distance of its points from its middle, 1 / sqrt(6)
_LONGEST_STEP = 1.5  # nudges: a parabola through three samples is not to be trusted much past them
_SETTLED_STEP = 0.4  # nudges: about half a pixel, which the tiles' matching takes care of
_PEAK_RADIUS = 5  # pixels: a second peak closer than this is the first one's shoulder
_RIGID_MOVES = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]]])
_SHEAR_MOVES = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]])


class _Overlap(NamedTuple):
    """How much two images must overlap for a shift to be tried."""

    side: float
    """Of the smaller image, along each axis."""
    energy: float
    """Of the most that any shift gives: a sliver's score is too noisy to rank."""
    peaks: int
    """How many of the best shifts to keep at each angle."""


# Near its claimed place, a target may well hang over the reference's edge. Anywhere else, that is mostly chance.
_NEAR, _ANYWHERE = _Overlap(side=0.1, energy=0.15, peaks=3), _Overlap(side=0.5, energy=0.35, peaks=1)


@dataclass(frozen=True)
class Pose:
    """A map from the moving image to the fixed one, in grid pixels, as scored with pixels ``step`` wide."""

    transform: Linear
    score: float
    step: float


def trimmed(view: View) -> View:
    """A view without its empty rim."""
    x, y, width, height = cv2.boundingRect(np.isfinite(view.image).view(np.uint8))
    return View(view.image[y : y + height, x : x + width], view.low + view.step * np.array([x, y]), view.step)


def side_of(view: View) -> float:
    """The side, in grid pixels, of the square with the view's valid area."""
    return float(np.sqrt(np.isfinite(view.image).sum()) * view.step)


class PoseScorer:
    """Two views, with their whitened structure fields cached at each pixel size that has been asked for."""

    def __init__(self, fixed: View, moving: View) -> None:
        self.fixed, self.moving = trimmed(fixed), trimmed(moving)
        self.sides = side_of(fixed), side_of(moving)
        self.centre = self.moving.box.centre
        self._fields = cache(self._make_field)

    def step_for(self, side: float, scale: float) -> float:
        """The pixel size, in the moving image, at which the smaller image is about ``side`` pixels wide."""
        return max(min(self.sides[0] / scale, self.sides[1]) / side, self.moving.step, self.fixed.step / scale)

    def _make_field(self, fixed: bool, quarter_octaves: int) -> View:
        view = self.fixed if fixed else self.moving
        reduced = view_of(view.sample, view.box, view.step * 2 ** (quarter_octaves / 4)) if quarter_octaves else view
        return replace(reduced, image=whitened(structure(reduced.image)))

    def _field(self, fixed: bool, step: float) -> View:
        return self._fields(fixed, max(round(4 * np.log2(step / (self.fixed if fixed else self.moving).step)), 0))

    def sweep(self, side: float, scale: float, angles: Array, max_shift: float | None) -> tuple[list[Pose], float]:
        """The best shifts at each angle, and the number of hypotheses among them.

        Without ``max_shift`` every shift that overlaps well is tried, and each angle's opposite too.
        """
        step = self.step_for(side, scale)
        fixed, moving = self._field(True, step * scale), self._field(False, step)
        spectra = lru_cache(maxsize=4)(lambda size: Spectrum.of(fixed.image, size))
        needed, hull = _ANYWHERE if max_shift is None else _NEAR, moving.to_grid(_hull(moving.image)) - self.centre
        poses, hypotheses = [], 0.0
        for angle in angles:
            # Turn and scale the moving field onto a canvas that has the fixed field's pixels.
            part = similarity(angle, scale / fixed.step)
            canvas = Box.around(hull @ part.T)
            to_canvas = Linear.about(part, self.centre, -canvas.low)
            offsets = self._offsets(fixed, canvas, needed, max_shift)
            if not offsets.area:
                continue
            size = _size_without_wrapping(np.array(fixed.image.shape[::-1]), canvas.size, offsets)
            spectrum = Spectrum.of(pull_field(moving.image, (to_canvas @ moving.to_grid).inverse(), canvas.shape), size)
            # Slide the canvas over the fixed field.
            for turned in (False, True) if max_shift is None else (False,):
                scores, overlap = score_offsets(
                    spectra(size), spectrum, offsets.low.astype(int), offsets.high.astype(int), turned
                )
                eligible = overlap > needed.energy * overlap.max()
                hypotheses += np.count_nonzero(eligible) / PEAK_AREA
                placed = Linear.scaling(-1, canvas.size) @ to_canvas if turned else to_canvas
                for score, offset in _peaks(scores * eligible, needed.peaks):
                    transform = fixed.to_grid @ Linear.scaling(1, offsets.low + offset) @ placed
                    poses.append(Pose(transform, score, step))
        return poses, hypotheses

    def _offsets(self, fixed: View, canvas: Box, needed: _Overlap, max_shift: float | None) -> Box:
        """Where the canvas's corner may lie on the fixed field."""
        fixed_size = np.array(fixed.image.shape[::-1])
        inset = np.minimum(fixed_size, canvas.size) * needed.side
        offsets = Box(np.ceil(inset - canvas.size), np.floor(fixed_size - inset))
        if max_shift is None:
            return offsets
        claimed = fixed.to_grid.inverse()(self.centre) + canvas.low
        return offsets & Box.around(claimed[None]).grown(np.ceil(max_shift / fixed.step) + 1)

    def climb(self, pose: Pose, side: float, rounds: int, shear: bool = False) -> Pose:
        """The best pose near this one, at a given resolution: a parabola's top along each way that it can move."""
        step = self.step_for(side, pose.transform.scale)
        scorer = _ShiftScorer(self._field(True, step * pose.transform.scale), self._field(False, step))
        moves = np.concatenate([_RIGID_MOVES, _SHEAR_MOVES]) if shear else _RIGID_MOVES
        best = scorer.best_shift(pose.transform)
        nudge = _NUDGE * step / (_TYPICAL_RADIUS * min(self.sides[0] / pose.transform.scale, self.sides[1]))
        for _ in range(rounds):
            middle = scorer.middle(best.transform)

            def nudged(change: Array, base: Linear = best.transform, middle: Array = middle) -> Pose:
                return scorer.best_shift(base @ Linear.about(np.eye(2) + change, middle, middle))

            tried = [(nudged(-nudge * move), nudged(nudge * move)) for move in moves]
            back, forth = np.array([[side.score for side in both] for both in tried]).T
            tops = (forth - back) / np.maximum(2 * (2 * best.score - back - forth), 1e-6)
            steps = np.clip(tops, -_LONGEST_STEP, _LONGEST_STEP)
            joint = nudged(nudge * np.tensordot(steps, moves, 1))
            best = max([best, joint, *(side for both in tried for side in both)], key=lambda pose: pose.score)
            if np.abs(steps).max() < _SETTLED_STEP:
                break
        return best

    def support(self, pose: Pose) -> float:
        """The pose's score once its best spot is left out. One blob that happens to fit another is no match."""
        fixed, moving = self._field(True, pose.step * pose.transform.scale), self._field(False, pose.step)
        pulled = pull_field(fixed.image, fixed.to_grid.inverse() @ pose.transform @ moving.to_grid, moving.image.shape)
        product, variance = (pulled * moving.image.conj()).real, energy(pulled) * energy(moving.image)
        spots = cv2.boxFilter(product, -1, (_SPOT, _SPOT), normalize=False, borderType=cv2.BORDER_CONSTANT)
        y, x = np.unravel_index(spots.argmax(), spots.shape)
        spot = variance[max(y - _SPOT // 2, 0) : y + _SPOT // 2 + 1, max(x - _SPOT // 2, 0) : x + _SPOT // 2 + 1]
        kept, left = 1 - spots.max() / max(product.sum(), 1e-12), 1 - spot.sum() / max(variance.sum(), 1e-12)
        return float(pose.score * max(kept, 0) / np.sqrt(max(left, _LEAST_LEFT)))


def _size_without_wrapping(fixed: Array, canvas: Array, offsets: Box) -> tuple[int, int]:
    """An FFT's correlation is circular. This size keeps the wanted offsets clear of the others."""
    return fast_size(np.max([offsets.high + canvas, fixed - offsets.low, canvas, fixed], 0))


class _ShiftScorer:
    """Scores one linear part at a time, at its best shift within a few pixels."""

    def __init__(self, fixed: View, moving: View) -> None:
        self._fixed, self._moving, self._near = fixed, moving, NearbyShifts(moving.image)

    def middle(self, transform: Linear) -> Array:
        """The middle of the overlap, in the moving image."""
        corners = self._fixed.box.low + self._fixed.box.size * np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
        return (Box.around(transform.inverse()(corners)) & self._moving.box).centre

    def best_shift(self, transform: Linear) -> Pose:
        to_fixed = self._fixed.to_grid.inverse() @ transform @ self._moving.to_grid
        pulled = pull_field(self._fixed.image, to_fixed @ Linear.scaling(1, (-LAGS, -LAGS)), self._near.size)
        shift, score = self._near.best(pulled)
        return Pose(transform @ Linear.scaling(1, shift * self._moving.step), score, self._moving.step)


def _hull(field: Array) -> Array:
    points = cv2.findNonZero((field != 0).view(np.uint8))
    return np.array([(0, 0), field.shape[::-1]]) if points is None else cv2.convexHull(points).reshape(-1, 2) + 0.5


def _peaks(scores: Array, count: int) -> list[tuple[float, Array]]:
    found = []
    for _ in range(count):
        y, x = divmod(int(scores.argmax()), scores.shape[1])
        found.append((float(scores[y, x]), np.array([x, y])))
        scores[max(y - _PEAK_RADIUS, 0) : y + _PEAK_RADIUS + 1, max(x - _PEAK_RADIUS, 0) : x + _PEAK_RADIUS + 1] = 0
    return found
