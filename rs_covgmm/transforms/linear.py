"""Translation, rigid and affine transforms, with their closed-form M-steps."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.transforms.warp import MStepStatistics, furthest_allowed, radius

LinearModel = Literal["translation", "rigid", "affine"]
PARAMETERS: dict[LinearModel, int] = {"translation": 2, "rigid": 4, "affine": 6}
LINEAR_TERMS = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)
"""In pairs: rotation and scale; then the two shears."""


@dataclass(frozen=True, eq=False)
class Linear:
    """An affine map, ``x -> linear_part @ x + shift``."""

    linear_part: Array
    shift: Array

    @classmethod
    def identity(cls) -> Self:
        return cls(np.eye(2), np.zeros(2))

    @classmethod
    def from_matrix(cls, matrix: object) -> Self:
        """The map from a 2 × 3 or 3 × 3 matrix, or its terms row by row, as in a rasterio ``Affine``."""
        rows = np.asarray(matrix, dtype=float).ravel()[:6].reshape(2, 3)
        return cls(rows[:, :2], rows[:, 2])

    @classmethod
    def scaling(cls, factor: float, shift: tuple[float, float] | Array = (0.0, 0.0)) -> Self:
        return cls(factor * np.eye(2), np.asarray(shift, dtype=float))

    @classmethod
    def about(cls, linear_part: Array, source: Array, image: Array) -> Self:
        """The transform with this linear part that sends the point ``source`` to ``image``."""
        return cls(linear_part, image - linear_part @ source)

    @property
    def matrix(self) -> Array:
        return np.column_stack([self.linear_part, self.shift])

    @property
    def scale(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.linear_part))))

    @property
    def angle(self) -> float:
        """The rotation of the nearest rigid transform, in radians from +x towards +y."""
        (a, b), (c, d) = self.linear_part
        return float(np.arctan2(c - b, a + d))

    def inverse(self) -> "Linear":
        linear_part = np.linalg.inv(self.linear_part)
        return Linear(linear_part, -linear_part @ self.shift)

    def __matmul__(self, first: "Linear") -> "Linear":
        return Linear(self.linear_part @ first.linear_part, self.linear_part @ first.shift + self.shift)

    def __call__(self, points: Points) -> Points:
        return np.asarray(points, dtype=float) @ self.linear_part.T + self.shift

    def move(self, frames: Frames) -> Frames:
        spread = (self.linear_part.T[:, None, :, None] * np.eye(3)[:, None]).reshape(
            6, 6
        )  # one product, not N small ones
        moved = (frames.reshape(-1, 6) @ spread).reshape(-1, 2, 3)
        moved[:, :, 2] += self.shift
        return moved


def similarity(angle: float, scale: float = 1.0) -> Array:
    """The 2 × 2 matrix that turns by an angle in radians and scales."""
    cos, sin = scale * np.cos(angle), scale * np.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


class LinearEquations:
    """A linear M-step as weighted equations, one for each frame, block and axis.

    Their unknowns are the change from ``current``: a shift, and then ``LINEAR_TERMS``, each in units of length at
    ``radius`` from the frames' middle.
    """

    def __init__(self, frames: Frames, statistics: MStepStatistics, current: Linear, radius: float) -> None:
        self._middle, self._current, self.radius = frames[:, :, 2].mean(axis=0), current, radius
        blocks, centres = np.flatnonzero(statistics.precision), self.design(frames[:, :, 2])
        centres = centres if statistics.whitening is None else statistics.whitening @ centres
        rows = [centres if block == 2 else self._of_vectors(frames[:, :, block]) for block in blocks]
        root = np.sqrt(statistics.precision[blocks]).repeat(2)
        self.rows: Array = np.concatenate(rows, axis=1) * (np.sqrt(statistics.weight)[:, None] * root)[:, :, None]
        self.wanted: Array = (
            statistics.residuals(current.move(frames))[:, :, blocks].swapaxes(1, 2).reshape(len(frames), -1) * root
        )

    def design(self, points: Points) -> Array:
        """(N, 2, 6): how each term moves each point."""
        return self._of_vectors(points - self._middle) + np.eye(2, 6)

    def _of_vectors(self, vectors: Points) -> Array:
        moves = np.zeros((len(vectors), 2, 6))
        moves[:, :, 2:] = (vectors / self.radius @ LINEAR_TERMS.T.reshape(2, 8)).reshape(-1, 2, 4)
        return moves

    def terms(self, model: LinearModel, used: Array | slice = slice(None)) -> Array:
        """The terms that are fitted to the ``used`` frames. What those leave undetermined stays 0."""
        rows = self.rows[used, :, : PARAMETERS[model]].reshape(-1, PARAMETERS[model])
        return np.linalg.lstsq(rows.T @ rows, rows.T @ self.wanted[used].ravel(), rcond=1e-12)[0]

    def transform(self, terms: Array) -> Linear:
        linear_part = (
            self._current.linear_part + np.tensordot(terms[2:], LINEAR_TERMS[: len(terms) - 2], 1) / self.radius
        )
        return Linear.about(linear_part, self._middle, self._current(self._middle) + terms[:2])


def fit_linear(model: LinearModel, frames: Frames, statistics: MStepStatistics, current: Linear) -> Linear:
    """The unbounded optimum. Whatever the frames leave undetermined stays as in ``current``."""
    if statistics.whitening is not None:  # which couples x and y, so that the paper's closed form does not hold
        equations = LinearEquations(frames, statistics, current, radius(frames))
        return equations.transform(equations.terms(model))
    share = statistics.weight / statistics.weight.sum()
    source_mean, goal_mean = share @ frames[:, :, 2], share @ statistics.goal[:, :, 2]
    sums = np.zeros((4, 2))
    for block in np.flatnonzero(statistics.precision):
        both = np.concatenate([statistics.goal[:, :, block].T, frames[:, :, block].T])
        if block == 2:
            both -= np.concatenate([goal_mean, source_mean])[:, None]
        sums += statistics.precision[block] * both @ (both[2:] * share).T
    cross, gram = sums[:2], sums[2:]
    linear_part = current.linear_part
    if model == "affine":
        linear_part = linear_part + (cross - linear_part @ gram) @ np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
    elif model == "rigid" and np.trace(gram) > 0:
        # In the plane the paper's SVD comes down to one complex division.
        cos, sin = np.array([np.trace(cross), cross[1, 0] - cross[0, 1]]) / np.trace(gram)
        linear_part = np.array([[cos, -sin], [sin, cos]])
    return Linear.about(linear_part, source_mean, goal_mean)


def stretch(linear_part: Array, anchor: Array) -> float:
    """The most that ``linear_part`` lengthens or shortens any direction beyond ``anchor``; infinite if mirrored."""
    (a, b), (c, d) = linear_part @ np.linalg.inv(anchor)
    conformal, shear = np.hypot(a + d, c - b) / 2, np.hypot(a - d, c + b) / 2
    return float(max(conformal + shear, 1 / (conformal - shear))) if conformal > shear else np.inf


@dataclass(frozen=True)
class LinearFamily:
    """Linear transforms within a factor ``bound`` of ``anchor``: with few true pairs, an unbounded scale collapses."""

    model: LinearModel
    frames: Frames
    anchor: Linear
    bound: float = 4.0

    def fit(self, statistics: MStepStatistics, current: Linear) -> Linear:
        best = fit_linear(self.model, self.frames, statistics, current)
        mean = statistics.weight @ self.frames[:, :, 2] / statistics.weight.sum()
        return furthest_allowed(
            lambda step: Linear.about(
                current.linear_part + step * (best.linear_part - current.linear_part), mean, best(mean)
            ),
            lambda warp: stretch(warp.linear_part, self.anchor.linear_part) <= self.bound,
        )

    def penalty(self, warp: Linear) -> float:
        return 0.0
