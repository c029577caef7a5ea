"""What EM needs from a transform and from the family it is chosen from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from rs_covgmm._types import Array, Frames, Points

CENTRES_ONLY = np.array([0.0, 0.0, 1.0])
"""The block precisions of a fit that ignores shapes."""


class Warp(Protocol):
    """A map from target to reference coordinates."""

    def __call__(self, points: Points) -> Points: ...

    def move(self, frames: Frames) -> Frames: ...


W = TypeVar("W", bound=Warp)


@dataclass(frozen=True)
class MStepStatistics:
    """Where the posteriors pull each target frame.

    The M-step minimises ``sum(weight[m] * precision[b] * |goal[m, :, b] - moved[m, :, b]|²) / 2`` plus the
    family's penalty, which is Q less the terms that do not depend on the warp.
    """

    goal: Frames
    weight: Array
    precision: Array
    whitening: Array | None = None
    """(M, 2, 2): multiplies each centre's residual, where that is known better in one direction than in the other."""

    def residuals(self, moved: Frames) -> Frames:
        """Whitened and weighted, but not yet by their block's precision."""
        residuals = (self.goal - moved) * np.sqrt(self.weight)[:, None, None]
        if self.whitening is not None:
            residuals[:, :, 2] = np.einsum("mij,mj->mi", self.whitening, residuals[:, :, 2])
        return residuals


class Family(Protocol[W]):
    """A transform model, bound to one set of target frames."""

    @property
    def frames(self) -> Frames: ...

    def fit(self, statistics: MStepStatistics, current: W) -> W:
        """The M-step: a warp whose objective is no worse than the current one's."""

    def penalty(self, warp: W) -> float:
        """The negative log prior."""


def furthest_allowed(blend: Callable[[float], W], allowed: Callable[[W], bool]) -> W:
    """Step from the current warp, ``blend(0)``, as far towards the optimum, ``blend(1)``, as the bounds allow.

    The objective is convex along that line, so a shortened step still lowers it.
    """
    steps = (blend(0.5**halvings) for halvings in range(12))
    return next((warp for warp in steps if allowed(warp)), None) or blend(0.0)


def frames_at(points: Points) -> Frames:
    """Unit frames centred on the points."""
    return np.concatenate([np.broadcast_to(np.eye(2), (len(points), 2, 2)), points[:, :, None]], axis=2)


def determinants(frames: Frames) -> Array:
    """The signed area of each frame's two shape columns."""
    return frames[:, 0, 0] * frames[:, 1, 1] - frames[:, 0, 1] * frames[:, 1, 0]


def sizes(frames: Frames) -> Array:
    """The radius of the circle with each frame's area."""
    return np.sqrt(np.abs(determinants(frames)))


def radius(frames: Frames) -> float:
    """A set's own unit of length: the RMS distance of its centres from their mean, or failing that a frame's size."""
    return float(np.sqrt(frames[:, :, 2].var(axis=0).sum())) or float(np.abs(frames[:, :, :2]).max()) or 1.0


def invert(warp: Warp, points: Points) -> Points:
    """The points that a warp sends to the given ones, by Newton's method unless it has an inverse."""
    if inverse := getattr(warp, "inverse", None):
        return inverse()(points)
    guess = np.array(points, dtype=float)
    tolerance = 1e-13 * np.abs(points).max(initial=1.0)
    for _ in range(30):
        moved = warp.move(frames_at(guess))
        step = np.linalg.solve(moved[:, :, :2], (points - moved[:, :, 2])[:, :, None])[:, :, 0]
        guess += step
        if np.abs(step).max(initial=0.0) <= tolerance:
            break
    return guess
