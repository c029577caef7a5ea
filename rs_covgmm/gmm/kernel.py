"""The paper's non-rigid model (its Fig. 3): each block moves by a Gaussian kernel on that block alone.

With centres only this is Coherent Point Drift. A pivoted Cholesky factor stands in for the M × M kernel matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.gmm.families import Tuning
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import MStepStatistics

_MOST_PIVOTS = 150


def _gaussian(points: Points, pivots: Points, unit: float) -> Array:
    squared = sum((points[:, None, axis] - pivots[:, axis]) ** 2 for axis in range(2))
    return np.exp(squared / (-2 * unit**2))


def _choose_pivots(points: Points, unit: float) -> Points:
    factor = np.zeros((_MOST_PIVOTS, len(points)))
    remaining, chosen = np.ones(len(points)), list[int]()
    while len(chosen) < _MOST_PIVOTS and remaining.max() > 1e-9:
        pivot = int(remaining.argmax())
        column = _gaussian(points, points[[pivot]], unit)[:, 0] - factor[:, pivot] @ factor
        factor[len(chosen)] = column / np.sqrt(remaining[pivot])
        remaining -= factor[len(chosen)] ** 2
        chosen.append(pivot)
    return points[chosen]


@dataclass(frozen=True, eq=False)
class Drift:
    """One block's displacement, a weighted sum of Gaussians on pivots."""

    pivots: Points
    unit: float
    weights: Array
    """In the whitened basis, where their squared norm is the displacement's norm in the kernel's space."""

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(_gaussian(self.pivots, self.pivots, self.unit))).T

    def basis(self, points: Points) -> Array:
        return _gaussian(points, self.pivots, self.unit) @ self._whitener

    def __call__(self, points: Points) -> Points:
        return points + self.basis(points) @ self.weights


@dataclass(frozen=True, eq=False)
class KernelWarp:
    """A fixed linear start, then one drift for each block."""

    start: Linear
    drifts: tuple[Drift, ...]

    def __call__(self, points: Points) -> Points:
        started = self.start(points)
        return self.drifts[2](started.reshape(-1, 2)).reshape(started.shape)

    def move(self, frames: Frames) -> Frames:
        started = self.start.move(frames)
        return np.stack([drift(started[:, :, block]) for block, drift in enumerate(self.drifts)], axis=2)


class KernelFamily:
    """Kernel warps of the given frames. β and λ apply in coordinates divided by ``unit``, as in CPD."""

    def __init__(self, frames: Frames, start: Linear, unit: float, tuning: Tuning) -> None:
        self.frames, self._stiffness, self._started = frames, tuning.smoothness / unit**2, start.move(frames)
        unit *= tuning.kernel_width**0.5
        pivots = [_choose_pivots(self._started[:, :, block], unit) for block in range(3)]
        self.start = KernelWarp(start, tuple(Drift(chosen, unit, np.zeros_like(chosen)) for chosen in pivots))
        self._bases = [drift.basis(self._started[:, :, block]) for block, drift in enumerate(self.start.drifts)]

    def fit(self, statistics: MStepStatistics, current: KernelWarp) -> KernelWarp:
        drifts = list(current.drifts)
        for block in np.flatnonzero(statistics.precision):
            basis = self._bases[block]
            weighted = basis.T * statistics.weight * statistics.precision[block]
            normal = weighted @ basis + self._stiffness * np.eye(basis.shape[1])
            wanted = statistics.goal[:, :, block] - self._started[:, :, block]
            drifts[block] = replace(drifts[block], weights=np.linalg.solve(normal, weighted @ wanted))
        return KernelWarp(current.start, tuple(drifts))

    def penalty(self, warp: KernelWarp) -> float:
        return self._stiffness / 2 * sum(float(np.sum(drift.weights**2)) for drift in warp.drifts)
