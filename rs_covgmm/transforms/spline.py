"""The non-rigid model: an affine plus a cubic B-spline field, which moves shapes by its Jacobian.

The kernel is local, so the M-step is one banded solve whose size depends on the lattice, not on the frames.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import MStepStatistics, determinants, frames_at, furthest_allowed

_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
LEAST_AREA = 0.2
"""A field that squeezes any place to less than this share of its area counts as folding."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Knots at ``origin + spacing * (column - 1, row - 1)``. Past its cells, a field keeps its edge values."""

    origin: Array
    spacing: Array
    shape: tuple[int, int]

    @classmethod
    def covering(cls, low: Array, high: Array, spacing: float) -> Self:
        cells = np.maximum(np.ceil((high - low) / spacing - 1e-9), 1).astype(int)
        return cls((low + high - cells * spacing) / 2, np.full(2, float(spacing)), (cells[1] + 3, cells[0] + 3))

    def points(self, per_cell: int) -> Points:
        """Evenly spread points over all cells."""
        x, y = (np.linspace(0, knots - 3, (knots - 3) * per_cell + 1) for knots in self.shape[::-1])
        return self.origin + self.spacing * np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)

    def basis(self, points: Points) -> tuple[Array, Array]:
        """Each point's 16 knots, (N, 16), and their weights in d/dx, d/dy and the value, (N, 3, 16)."""
        cells = np.array(self.shape[::-1]) - 3
        free = (points - self.origin) / self.spacing
        place = np.clip(free, 0, cells)
        cell = np.minimum(np.nan_to_num(place).astype(int), cells - 1)
        t = (place - cell)[:, :, None]
        value = ((_CUBIC[3] * t + _CUBIC[2]) * t + _CUBIC[1]) * t + _CUBIC[0]
        inside = np.abs(free - place) < 1e-9
        slope = ((3 * _CUBIC[3] * t + 2 * _CUBIC[2]) * t + _CUBIC[1]) * (inside / self.spacing)[:, :, None]
        across = np.stack([slope[:, 0], value[:, 0], value[:, 0]], axis=1)
        down = np.stack([value[:, 1], slope[:, 1], value[:, 1]], axis=1)
        steps = (np.arange(4)[:, None] * self.shape[1] + np.arange(4)).ravel()
        knots = (cell[:, 1] * self.shape[1] + cell[:, 0])[:, None] + steps
        return knots, (down[:, :, :, None] * across[:, :, None, :]).reshape(-1, 3, 16)


@dataclass(frozen=True, eq=False)
class Spline:
    """An affine map plus a cubic B-spline, whose ``coefficients`` are one (dx, dy) for each knot, row by row."""

    linear: Linear
    lattice: Lattice
    coefficients: Array

    @classmethod
    def flat(cls, linear: Linear, lattice: Lattice) -> Self:
        return cls(linear, lattice, np.zeros((lattice.shape[0] * lattice.shape[1], 2)))

    def __call__(self, points: Points) -> Points:
        points = np.asarray(points, dtype=float)
        return self.move(frames_at(points.reshape(-1, 2)))[:, :, 2].reshape(points.shape)

    def move(self, frames: Frames) -> Frames:
        knots, weights = self.lattice.basis(frames[:, :, 2])
        field = (weights @ self.coefficients[knots]).transpose(0, 2, 1)
        moved = self.linear.move(frames)
        moved[:, :, :2] += field[:, :, :2] @ frames[:, :, :2]
        moved[:, :, 2] += field[:, :, 2]
        return moved

    def folds(self) -> bool:
        areas = determinants(self.move(frames_at(self.lattice.points(3))))
        return bool((areas * np.linalg.det(self.linear.linear_part) <= LEAST_AREA * self.linear.scale**4).any())


@dataclass(frozen=True, eq=False)
class SplineFamily:
    """Splines under a Matérn-like prior.

    ``stiffness`` weighs the squared differences of the given ``order`` between coefficients. A second term pulls
    the field back to zero, and so the warp back to its affine, a few times ``reach`` cells from the nearest data.
    A family that ``holds_affine`` fits the field alone.
    """

    frames: Frames
    lattice: Lattice
    stiffness: float
    order: int = 2
    reach: float = 4.0
    holds_affine: bool = False

    @cached_property
    def _roughness(self) -> Any:
        rows, columns = self.lattice.shape
        total = sparse.identity(rows * columns) / self.reach ** (2 * self.order)
        for down in range(self.order + 1):
            along_y, along_x = np.diff(np.eye(rows), down, axis=0), np.diff(np.eye(columns), self.order - down, axis=0)
            squares = sparse.csr_array(along_y.T @ along_y), sparse.csr_array(along_x.T @ along_x)
            total = total + comb(self.order, down) * sparse.kron(*squares)
        return total.tocsr()

    def penalty(self, warp: Spline) -> float:
        return self.stiffness / 2 * float(np.sum(warp.coefficients * (self._roughness @ warp.coefficients)))

    def fit(self, statistics: MStepStatistics, current: Spline) -> Spline:
        (best,) = self.optima(self._made_round(statistics, current), current.linear, [self.stiffness])

        def blend(step: float) -> Spline:
            matrix = (1 - step) * current.linear.matrix + step * best.linear.matrix
            coefficients = (1 - step) * current.coefficients + step * best.coefficients
            return Spline(Linear.from_matrix(matrix), self.lattice, coefficients)

        return furthest_allowed(blend, lambda warp: not warp.folds())

    def _made_round(self, statistics: MStepStatistics, current: Spline) -> MStepStatistics:
        """A pull that is alike in all directions, and whose optimum is better than ``current`` under the given one.

        x and y are solved apart. So along a centre's worse direction, its goal is drawn towards where it lies now.
        That majorises the objective (Hunter and Lange 2004), and EM's iterations take it to the true optimum.
        """
        if statistics.whitening is None:
            return statistics
        now, goal = current(self.frames[:, :, 2]), statistics.goal.copy()
        relative = statistics.whitening / np.linalg.norm(statistics.whitening, 2, axis=(1, 2), keepdims=True)
        goal[:, :, 2] = now + np.einsum("mji,mjk,mk->mi", relative, relative, goal[:, :, 2] - now)
        return replace(statistics, goal=goal)

    def optima(self, statistics: MStepStatistics, base: Linear, stiffnesses: list[float]) -> list[Spline]:
        """The unbounded optimum at each stiffness. Its affine is ``base`` if held, or where it is undetermined."""
        mean, unit = self.frames[:, :, 2].mean(axis=0), abs(self.lattice.spacing[0])
        field, affine, wanted = self._equations(statistics, base, mean, unit)
        normal, coupling = self._banded(field.T @ field), field.T @ np.column_stack([affine, wanted])
        roughness, own = self._banded(self._roughness), affine.T @ np.column_stack([affine, wanted])
        splines = []
        for stiffness in stiffnesses:
            # Eliminate the field, solve for the three affine terms, and substitute back.
            solved = solveh_banded(normal + stiffness * roughness, coupling, lower=True, check_finite=False)
            reduced = own - coupling[:, :3].T @ solved
            change = np.zeros((3, 2))
            if not self.holds_affine:
                change = np.linalg.lstsq(reduced[:, :3], reduced[:, 3:], rcond=1e-12)[0]
            linear = Linear.about(base.linear_part + change[:2].T / unit, mean, base(mean) + change[2])
            splines.append(Spline(linear, self.lattice, solved[:, 3:] - solved[:, :3] @ change))
        return splines

    def _equations(
        self, statistics: MStepStatistics, base: Linear, mean: Array, unit: float
    ) -> tuple[Any, Array, Array]:
        """One weighted row for each frame and block: its field terms, its affine terms and its wanted change."""
        used, blocks = statistics.weight > 0, np.flatnonzero(statistics.precision)
        frames = self.frames[used]
        knots, weights = self.lattice.basis(frames[:, :, 2])
        columns = frames.transpose(0, 2, 1)
        field = np.concatenate([columns[:, :2] @ weights[:, :2], weights[:, 2:]], axis=1)
        affine = np.concatenate([columns / unit, np.zeros((len(frames), 3, 1))], axis=2)
        affine[:, 2] += (*(-mean / unit), 1)
        wanted = (statistics.goal[used] - base.move(frames)).transpose(0, 2, 1)
        root = np.sqrt(statistics.weight[used, None] * statistics.precision[blocks])[:, :, None]
        if statistics.whitening is not None:  # x and y are solved apart, so each centre counts by its best direction
            root[:, -1, 0] *= np.linalg.norm(statistics.whitening[used], 2, axis=(1, 2))
        field, affine, wanted = (terms[:, blocks] * root for terms in (field, affine, wanted))
        rows = len(frames) * len(blocks)
        layout = field.ravel(), np.repeat(knots, len(blocks), axis=0).ravel(), np.arange(rows + 1) * 16
        design = sparse.csr_array(layout, shape=(rows, self._roughness.shape[0]))
        return design, affine.reshape(rows, 3), wanted.reshape(rows, 2)

    def _banded(self, matrix: Any) -> Array:
        entries = matrix.tocoo()
        lower = (entries.row >= entries.col) & (entries.data != 0)
        bands = np.zeros((3 * self.lattice.shape[1] + 4, matrix.shape[0]))
        bands[(entries.row - entries.col)[lower], entries.col[lower]] = entries.data[lower]
        return bands
