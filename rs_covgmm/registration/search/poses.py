"""Score whole-image poses: sweep many turns, scales and shifts coarsely, then climb from the best."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array
from rs_covgmm.features.correlation import Spectrum, fast_size, first_lags, refine_peaks, score_offsets
from rs_covgmm.features.structure import energy, pull_field, structure, whitened
from rs_covgmm.gmm.linear import Linear, similarity
from rs_covgmm.raster.grid import Box
from rs_covgmm.raster.resample import View, view_of

PEAK_AREA = 6.0
"""Pixels: shifts closer than this are one hypothesis."""
_LAGS = 4
_SPOT = 33  # pixels: the side of the one area that a match must be able to do without
_RIGID_MOVES = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]]])
_SHEAR_MOVES = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]])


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
        fixed_size, poses, hypotheses = np.array(fixed.image.shape[::-1]), [], 0.0
        hull = moving.to_grid(_hull(moving.image)) - self.centre
        for angle in angles:
            part = similarity(angle, scale / fixed.step)
            canvas = Box.around(hull @ part.T)
            to_canvas = Linear.about(part, self.centre, -canvas.low)
            inset = np.minimum(fixed_size, canvas.size) * (0.5 if max_shift is None else 0.1)
            offsets = Box(np.ceil(inset - canvas.size), np.floor(fixed_size - inset))
            claimed = fixed.to_grid.inverse()(self.centre) + canvas.low
            if max_shift is not None:
                offsets &= Box.around(claimed[None]).grown(np.ceil(max_shift / fixed.step) + 1)
            if not offsets.area:
                continue
            size = fast_size(np.max([offsets.high + canvas.size, fixed_size - offsets.low, canvas.size, fixed_size], 0))
            spectrum = Spectrum.of(pull_field(moving.image, (to_canvas @ moving.to_grid).inverse(), canvas.shape), size)
            for turned in (False, True) if max_shift is None else (False,):
                scores, overlap = score_offsets(
                    spectra(size), spectrum, offsets.low.astype(int), offsets.high.astype(int), turned
                )
                eligible = overlap > (0.35 if max_shift is None else 0.15) * overlap.max()
                hypotheses += np.count_nonzero(eligible) / PEAK_AREA
                placed = Linear.scaling(-1, canvas.size) @ to_canvas if turned else to_canvas
                for score, offset in _peaks(scores * eligible, 1 if max_shift is None else 3):
                    transform = fixed.to_grid @ Linear.scaling(1, offsets.low + offset) @ placed
                    poses.append(Pose(transform, score, step))
        return poses, hypotheses

    def climb(self, pose: Pose, side: float, rounds: int, shear: bool = False) -> Pose:
        """The best pose near this one, at a given resolution."""
        step = self.step_for(side, pose.transform.scale)
        judge = _Judge(self._field(True, step * pose.transform.scale), self._field(False, step))
        moves = np.concatenate([_RIGID_MOVES, _SHEAR_MOVES]) if shear else _RIGID_MOVES
        best = judge(pose.transform)
        nudge = 1.3 * step / (0.41 * min(self.sides[0] / pose.transform.scale, self.sides[1]))
        for _ in range(rounds):
            middle = judge.middle(best.transform)

            def nudged(change: Array, base: Linear = best.transform, middle: Array = middle) -> Pose:
                return judge(base @ Linear.about(np.eye(2) + change, middle, middle))

            tried = [(nudged(-nudge * move), nudged(nudge * move)) for move in moves]
            back, forth = np.array([[side.score for side in both] for both in tried]).T
            steps = np.clip((forth - back) / np.maximum(2 * (2 * best.score - back - forth), 1e-6), -1.5, 1.5)
            joint = nudged(nudge * np.tensordot(steps, moves, 1))
            best = max([best, joint, *(side for both in tried for side in both)], key=lambda pose: pose.score)
            if np.abs(steps).max() < 0.4:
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
        return float(pose.score * max(kept, 0) / np.sqrt(max(left, 0.05)))


class _Judge:
    """Scores one linear part at a time, at its best shift within a few pixels."""

    def __init__(self, fixed: View, moving: View) -> None:
        self._fixed, self._moving = fixed, moving
        rows, columns = moving.image.shape
        self._size = fft.next_fast_len(rows + 2 * _LAGS), fft.next_fast_len(columns + 2 * _LAGS)
        self._spectrum, self._energy = fft.fft2(moving.image, self._size).conj(), energy(moving.image)

    def middle(self, transform: Linear) -> Array:
        """The middle of the overlap, in the moving image."""
        corners = self._fixed.box.low + self._fixed.box.size * np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
        return (Box.around(transform.inverse()(corners)) & self._moving.box).centre

    def __call__(self, transform: Linear) -> Pose:
        to_fixed = self._fixed.to_grid.inverse() @ transform @ self._moving.to_grid
        pulled = pull_field(self._fixed.image, to_fixed @ Linear.scaling(1, (-_LAGS, -_LAGS)), self._size)
        pulled_energy, (rows, columns) = energy(pulled), self._energy.shape
        product = fft.fft2(pulled, overwrite_x=True) * self._spectrum
        surface = first_lags(product, 2 * _LAGS + 1)
        overlap = np.vdot(pulled_energy[_LAGS : _LAGS + rows, _LAGS : _LAGS + columns], self._energy)
        usual = float(pulled_energy.sum()) * float(self._energy.sum()) / pulled.size
        chance = np.sqrt(float(np.vdot(product, product).real) / 2 * overlap / (usual + 1e-30)) / pulled.size
        y, x = np.array(np.unravel_index(surface[1:-1, 1:-1].argmax(), (2 * _LAGS - 1,) * 2)) + 1
        (fraction,), (curvature,) = refine_peaks(surface[None, y - 1 : y + 2, x - 1 : x + 2])
        near = np.clip(fraction, -0.5, 0.5)
        score = (surface[y, x] + near @ curvature @ near / 2) / (chance + 1e-6)
        shift = (np.array([x, y]) + fraction - _LAGS) * self._moving.step
        return Pose(transform @ Linear.scaling(1, shift), float(score), self._moving.step)


def _hull(field: Array) -> Array:
    points = cv2.findNonZero((field != 0).view(np.uint8))
    return np.array([(0, 0), field.shape[::-1]]) if points is None else cv2.convexHull(points).reshape(-1, 2) + 0.5


def _peaks(scores: Array, count: int) -> list[tuple[float, Array]]:
    found = []
    for _ in range(count):
        y, x = divmod(int(scores.argmax()), scores.shape[1])
        found.append((float(scores[y, x]), np.array([x, y])))
        scores[max(y - 5, 0) : y + 6, max(x - 5, 0) : x + 6] = 0
    return found
