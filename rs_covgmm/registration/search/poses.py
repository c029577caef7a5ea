"""Score whole-image poses: scan turns, scales and shifts coarsely, then climb from the best."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import cv2
import numpy as np
from scipy.special import ndtri

from rs_covgmm._types import Array
from rs_covgmm.features.correlation import LAGS, LEAST_OVERLAP, NearbyShifts, Peak, Spectrum, fast_size, score_offsets
from rs_covgmm.features.feature_maps import Features
from rs_covgmm.features.filters import blur
from rs_covgmm.features.tensor import energy_of, product_of, pull_tensor
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.geometry.resample import View
from rs_covgmm.registration.search.prior import SHIFTED, TURNED, Prior
from rs_covgmm.registration.search.pyramid import Pyramid
from rs_covgmm.transforms.linear import LINEAR_TERMS, Linear, similarity

PEAK_RADIUS = 5
"""Pixels: a second peak closer than this is the first one's shoulder."""
CLEARLY_HIGHER = 1.08
"""Times a pose's score: a rival that reaches it counts even past the limit of shift, since the limit may be wrong."""
_SPOT = 33  # pixels: the side of the one area that a match must be able to do without; a third of a small image
_LEAST_LEFT = 0.05  # of the variance: a spot that is nearly the whole image must not magnify the rest without bound
_LONGEST_STEP = 2.0  # pixels, at a typical point: a peak is a parabola no further than this
_SETTLED_STEP = 0.3  # likewise: the tiles' matching takes care of less
_SHOULDER = 20  # pixels, out to which a high score belongs to the peak's own ridge
_TAIL_REACH = 64  # pixels, out to which shifts are sampled for the tail of chance
_TAIL_QUANTILE = 0.997  # as far out as those shifts can tell
_SAME_GROUND = 0.5  # a cosine: rows of an orchard give nearly 1
_PEAKS = 3  # shifts kept at each angle
_LEAST_SIDE = 0.1  # of the smaller image, along each axis, that must lie on the other


@dataclass(frozen=True)
class Pose:
    """A map from the moving image to the fixed one, in grid pixels, as scored with pixels ``step`` wide."""

    transform: Linear
    score: float
    step: float
    freedom: int
    """Pairs of parameters searched: 1 for a shift, 2 with a turn and a scale, 3 with shear, 4 with tilt."""
    threshold: float

    @property
    def margin(self) -> float:
        """By how many standard deviations of chance it passes its threshold."""
        return self.score - self.threshold

    @property
    def log_odds(self) -> float:
        """Against a pose that just passes. They rank poses that are all right, but not equally exact."""
        return (max(self.score, 0) ** 2 - self.threshold**2) / 2

    @property
    def stopping_score(self) -> float:
        """The score at which a search may stop: chance reaches it a billion times less often than the threshold."""
        return float(np.sqrt(self.threshold**2 + 2 * np.log(1e9)))


@dataclass(frozen=True)
class PoseScorer:
    """Scores poses of the target, which is the moving image, on the reference, which is fixed.

    A ``side`` is a resolution: the width in pixels that the smaller image is reduced to.
    """

    fixed: Pyramid
    moving: Pyramid
    correlated: Features
    prior: Prior
    base: Linear = field(default_factory=Linear.identity)
    """The map that the fixed image has already been resampled through."""

    @classmethod
    def of(cls, reference: View, target: View, correlated: Features, prior: Prior) -> Self:
        """A scorer of one field of two views."""
        return cls(
            Pyramid(reference, correlated.of_reference), Pyramid(target, correlated.of_target), correlated, prior
        )

    def smaller_side(self, scale: float = 1.0) -> float:
        """Of the smaller image, as measured in the moving one."""
        return min(self.fixed.side / scale, self.moving.side)

    def step_for(self, side: float, scale: float = 1.0) -> float:
        """The pixel size, in the moving image, at which the smaller image is about ``side`` pixels wide."""
        return max(self.smaller_side(scale) / side, self.moving.view.step, self.fixed.view.step / scale)

    def pose(self, transform: Linear, score: float, step: float, freedom: int) -> Pose:
        """A scored transform, with the threshold that the prior sets for it."""
        return Pose(transform, score, step, freedom, float(self.prior.needed(self.base @ transform, step, freedom)))

    def scan_angles(self, side: float, scale: float, angles: Array, reach: float) -> list[Pose]:
        """At each angle, in radians, the few shifts within ``reach`` grid pixels whose margins are widest.

        They are only as exact as the field's grain.
        """
        step, middle = self.step_for(side, scale), self.moving.view.box.centre
        fixed, moving = (each.in_blocks(step, self.correlated.grain) for each in (self.fixed, self.moving))
        hull, poses = moving.to_grid(_hull(moving.image)) - middle, []
        for angle in angles:
            # Turn and scale the moving field onto a canvas that has the fixed field's pixels.
            part = similarity(angle, scale / fixed.step)
            canvas = Box.around(hull @ part.T)
            to_canvas = Linear.about(part, middle, -canvas.low)
            initial = fixed.to_grid.inverse()(middle) + canvas.low
            offsets = _overlapping(fixed, canvas) & Box.around(initial[None]).grown(np.ceil(reach / fixed.step))
            if not offsets.area:
                continue
            # Slide the canvas over the fixed field.
            size = _size_without_wrapping(np.array(fixed.image.shape[1::-1]), canvas.size, offsets)
            turned = pull_tensor(moving.image, (to_canvas @ moving.to_grid).inverse(), canvas.shape)
            spectra = self.fixed.spectrum(fixed, size), Spectrum.of(turned, size)
            scores, overlap, _ = score_offsets(*spectra, offsets.low, offsets.high)
            scores *= overlap > LEAST_OVERLAP * overlap.max()
            # Weigh each shift by its distance from the initial place.
            freedom, at_origin = SHIFTED if (angle, scale) == (0, 1) else TURNED, fixed.to_grid @ to_canvas
            distances = _distances(scores.shape, initial - offsets.low) * fixed.step
            needed = self.prior.needed_at(distances, at_origin, step, freedom)
            for x, y in _peaks(scores - needed, _PEAKS):
                transform = Linear.scaling(1, (offsets.low + np.array([x, y])) * fixed.step) @ at_origin
                poses.append(Pose(transform, float(scores[y, x]), step, freedom, float(needed[y, x])))
        return poses

    def climb(self, pose: Pose, side: float, rounds: int, freedom: int | None = None) -> Pose:
        """The best pose near this one, at a given resolution, by so many rounds of Newton's method.

        With no rounds, only the shift changes. ``freedom`` replaces the pose's own.
        """
        step, freedom = self.step_for(side, pose.transform.scale), freedom or pose.freedom
        climber = _Climber(self.fixed.field(step * pose.transform.scale), *self.moving.with_spectra(step))
        moves, best = LINEAR_TERMS[: 2 * (freedom - 1)], climber.at_best_shift(pose.transform)
        for _ in range(rounds if len(moves) else 0):
            transform, length = climber.newton_step(best, moves)
            tried = climber.at_best_shift(transform)
            if tried.peak.score <= best.peak.score:
                break
            best = tried
            if length < _SETTLED_STEP:
                break
        return self.pose(best.transform, best.peak.score, step, freedom)

    def peak_near(self, pose: Pose) -> Pose:
        """A pose of another scorer's, at its own resolution, shifted to this one's nearest peak."""
        return self.climb(pose, self.smaller_side(pose.transform.scale) / pose.step, rounds=0)

    def distinct(self, poses: list[Pose], count: int) -> list[Pose]:
        """The poses with the widest margins, less any that is within a peak's width of a better one."""
        box = self.moving.view.box
        marks = lattice(box.centre - box.size / 4, box.centre + box.size / 4, 2)
        kept: list[Pose] = []
        places = np.zeros((0, 4, 2))
        for pose in sorted(poses, key=lambda pose: -pose.margin):
            place = pose.transform(marks)
            apart = np.linalg.norm(places - place, axis=2).mean(axis=1) / (pose.step * pose.transform.scale)
            if (apart > PEAK_RADIUS).all():
                kept.append(pose)
                places = np.concatenate([places, place[None]])
                if len(kept) == count:
                    break
        return kept

    def support(self, pose: Pose) -> float:
        """The pose's score once its best spot is left out. One blob that happens to fit another is no match."""
        moving, pulled = self._overlaid(pose, 0)
        product = product_of(pulled, moving)
        variance = energy_of(pulled) * energy_of(moving)
        half = int(min(_SPOT, self.smaller_side(pose.transform.scale) / pose.step / 3)) // 2
        spots = cv2.boxFilter(product, -1, (2 * half + 1,) * 2, normalize=False, borderType=cv2.BORDER_CONSTANT)
        y, x = np.unravel_index(spots.argmax(), spots.shape)
        spot = variance[max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1]
        kept, left = 1 - spots.max() / max(product.sum(), 1e-12), 1 - spot.sum() / max(variance.sum(), 1e-12)
        return float(pose.score * max(kept, 0) / np.sqrt(max(left, _LEAST_LEFT)))

    def correlation(self, pose: Pose) -> float:
        """The two fields' correlation coefficient under a pose, where both have data."""
        moving, pulled = self._overlaid(pose, 0)
        one, other = energy_of(moving), energy_of(pulled)
        norm = np.sqrt(one[other > 0].sum(dtype=float) * other[one > 0].sum(dtype=float))
        return float(product_of(pulled, moving).sum() / (norm + 1e-12))

    def differ(self, best: Pose, other: Pose) -> bool:
        """Whether two poses part ways on the ground that matches. Round a small island, many turns say the same."""
        weights = _matching_ground(*self._overlaid(best, 0))
        moments = cv2.moments(weights)
        total = moments["m00"] + 1e-30
        middle, spread = (
            np.array([[moments[name] for name in each] for each in (("m10", "m01"), ("mu20", "mu02"))]) / total
        )
        marks = self.moving.field(best.step).to_grid(lattice(middle - np.sqrt(spread), middle + np.sqrt(spread), 2))
        apart = np.linalg.norm(best.transform(marks) - other.transform(marks), axis=1).mean()
        return bool(apart > PEAK_RADIUS * best.step * best.transform.scale)

    def surroundings(self, pose: Pose) -> tuple[float, float]:
        """Two things that the pose's other shifts show.

        Its shoulder: the best score just outside its own peak, which along a straight shore is nearly as high. And how
        much further the tail of chance scores reaches than a Gaussian's.
        """
        reach = int(np.clip(self.smaller_side(pose.transform.scale) / pose.step / 2, _SHOULDER, _TAIL_REACH))
        moving, pulled = self._overlaid(pose, reach)
        size, ends = fast_size(np.array(pulled.shape[1::-1])), (np.zeros(2), np.full(2, 2 * reach))
        scores, overlap, _ = score_offsets(Spectrum.of(pulled, size), Spectrum.of(moving, size), *ends)
        apart = _distances(scores.shape, np.full(2, reach))
        others = np.where(overlap > 2 * LEAST_OVERLAP * overlap.max(), scores, 0)
        heights = others / max(scores[apart < 2].max(), 1e-6)
        shifts = (np.indices(scores.shape)[::-1].transpose(1, 2, 0) - reach) * pose.step
        counts = self.prior.allows(self.base @ pose.transform, shifts) | (heights > CLEARLY_HIGHER)
        heights *= (apart > PEAK_RADIUS) & (apart < _SHOULDER) & counts
        shoulder = heights.max()
        if self.prior.may_bend and not _on_same_ground(moving, pulled, reach, heights):
            shoulder = 0
        tail = np.quantile(others[apart > PEAK_RADIUS], _TAIL_QUANTILE) / ndtri(_TAIL_QUANTILE)
        return float(pose.score * shoulder), float(tail)

    def _overlaid(self, pose: Pose, margin: int) -> tuple[Array, Array]:
        """The moving field, and the fixed one laid under it with a margin."""
        fixed, moving = self.fixed.field(pose.step * pose.transform.scale), self.moving.field(pose.step)
        to_fixed = fixed.to_grid.inverse() @ pose.transform @ moving.to_grid @ Linear.scaling(1, (-margin, -margin))
        rows, columns = (side + 2 * margin for side in moving.image.shape[:2])
        return moving.image, pull_tensor(fixed.image, to_fixed, (rows, columns))


class _Foothold(NamedTuple):
    """A linear part at its best shift."""

    transform: Linear
    peak: Peak
    pulled: Array
    """The fixed field that the peak is of."""


@dataclass(frozen=True)
class _Climber:
    fixed: View
    moving: View
    near: NearbyShifts

    def at_best_shift(self, transform: Linear) -> _Foothold:
        to_fixed = self.fixed.to_grid.inverse() @ transform @ self.moving.to_grid
        pulled = pull_tensor(self.fixed.image, to_fixed @ Linear.scaling(1, (-LAGS, -LAGS)), self.near.size)
        peak = self.near.best(pulled)
        return _Foothold(transform @ Linear.scaling(1, peak.shift * self.moving.step), peak, pulled)

    def newton_step(self, start: _Foothold, moves: Array) -> tuple[Linear, float]:
        """The transform at the top of the correlation along these (K, 2, 2) moves, and how far that takes a point.

        Every part of the overlap is taken to have the whole's curvature. The length is an RMS, in the field's pixels.
        """
        slopes, shares = self.near.slopes(start.pulled, start.peak)
        places = np.indices(shares.shape, np.float32)[::-1].reshape(2, -1) + np.float32(0.5)
        middle = places @ shares.ravel()
        places -= middle[:, None]
        spread = (places * shares.ravel()) @ places.T
        gradient = np.einsum("kij,ij->k", moves, slopes.reshape(2, -1) @ places.T)
        hessian = np.einsum("kia,ij,ljb,ab->kl", moves, start.peak.curvature, moves, spread)
        change = np.tensordot(np.linalg.lstsq(hessian, gradient)[0], moves, 1)
        length = float(np.sqrt(np.trace(change @ spread @ change.T)))
        change *= _LONGEST_STEP / max(length, _LONGEST_STEP)
        about = self.moving.to_grid(middle)
        return start.transform @ Linear.about(np.eye(2) + change, about, about), length


def _matching_ground(moving: Array, pulled: Array) -> Array:
    """A weight for each pixel, which is high where the two fields agree."""
    return np.maximum(blur(product_of(moving, pulled), _SPOT / 4), 0) ** 2


def _on_same_ground(moving: Array, pulled: Array, reach: int, heights: Array) -> bool:
    """Whether the peak and the highest of these shifts match on the same ground. In a bent image they do not."""
    rows, columns = moving.shape[:2]
    peak, other = (
        _matching_ground(moving, pulled[y : y + rows, x : x + columns])
        for y, x in ((reach, reach), np.unravel_index(heights.argmax(), heights.shape))
    )
    return bool(np.vdot(peak, other) > _SAME_GROUND * np.linalg.norm(peak) * np.linalg.norm(other))


def _overlapping(fixed: View, canvas: Box) -> Box:
    """Where the canvas's corner may lie on the fixed field."""
    fixed_size = np.array(fixed.image.shape[1::-1])
    inset = np.minimum(fixed_size, canvas.size) * _LEAST_SIDE
    return Box(np.ceil(inset - canvas.size), np.floor(fixed_size - inset))


def _size_without_wrapping(fixed: Array, canvas: Array, offsets: Box) -> tuple[int, int]:
    """An FFT's correlation is circular. This size keeps the wanted offsets clear of the others."""
    return fast_size(np.max([offsets.high + canvas, fixed - offsets.low, canvas, fixed], 0))


def _hull(field: Array) -> Array:
    outlines, _ = cv2.findContours((field[..., 2] != 0).view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    if not outlines:
        return np.array([(0, 0), field.shape[1::-1]])
    return cv2.convexHull(np.concatenate(outlines)).reshape(-1, 2) + 0.5


def _distances(shape: tuple[int, ...], origin: Array) -> Array:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return np.sqrt(((columns - origin[0]) ** 2).astype(np.float32) + ((rows - origin[1]) ** 2).astype(np.float32))


def _peaks(heights: Array, count: int) -> list[tuple[int, int]]:
    """The (x, y) of the highest places that are not each other's shoulders. ``heights`` is used up."""
    found = []
    for _ in range(count):
        y, x = divmod(int(heights.argmax()), heights.shape[1])
        found.append((x, y))
        heights[max(y - PEAK_RADIUS, 0) : y + PEAK_RADIUS + 1, max(x - PEAK_RADIUS, 0) : x + PEAK_RADIUS + 1] = -99
    return found
