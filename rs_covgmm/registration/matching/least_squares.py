"""Linear models by weighted least squares, with the covariance of their terms.

Each match is weighed along each direction by how well its peak is placed, so that a straight shore fixes one direction
only. Windows that overlap share their errors, so the covariance is a sandwich: (AᵀWA)⁻¹ AᵀWΣWA (AᵀWA)⁻¹, where Σ
correlates two matches by the share of pixels that their windows have in common (Conley 1999).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.transforms.linear import PARAMETERS, Linear, LinearModel
from rs_covgmm.transforms.warp import CENTRES_ONLY, Pull, frames_at

HAND_SIGMA = 1.0
"""Pixels: how well a person is taken to place a point."""
REAL_NOISE = 2.0
"""Real matches scatter with about this many times the variance that their peaks promise."""
_PRIOR_MATCHES = 2.0  # how many independent residuals the peaks' own estimate of their noise is worth
# The four linear terms, in pairs: turn and scale; then the two shears.
LINEAR_TERMS = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)


@dataclass(frozen=True)
class Matches:
    """Both ends of each match in grid pixels, and how well it is measured."""

    target: Points
    reference: Points
    weight: Array
    covariance: Array
    """(N, 2, 2), as its correlation peak gives it. NaN where that is unknown."""

    def pull(self, used: Array | float = 1.0) -> Pull:
        """The reference ends as what a warp is fitted to. ``used`` is 0 for those that are left out."""
        return Pull(frames_at(self.reference), self.weight / self.weight.mean() * used, CENTRES_ONLY)

    @cached_property
    def spreads(self) -> tuple[Array, Array]:
        """Each match's variances along its best and its worst axis, (N, 2); and those axes, (N, 2, 2)."""
        known = np.isfinite(self.covariance).all(axis=(1, 2), keepdims=True)
        return np.linalg.eigh(np.where(known, self.covariance, HAND_SIGMA**2 * np.eye(2)))


@dataclass(frozen=True)
class Solution:
    terms: Array
    """The shift, and then ``LINEAR_TERMS`` as far as the model has them, each in pixels at a typical point."""
    covariance: Array
    """Of the terms, if each match is as noisy as its weight says. Multiply by ``variance``."""
    variance: float
    freedom: float
    """How many independent residuals that rests on."""


class LeastSquares:
    """One set of matches, ready to be fitted by any linear model."""

    def __init__(self, matches: Matches, window: float) -> None:
        self._middle = matches.target.mean(axis=0)
        self.radius = max(float(np.sqrt(matches.target.var(axis=0).sum())), window / 2)
        self._places, self._window = matches.target, window
        variances, axes = matches.spreads
        shared = np.median(variances)  # relief, which displaces well-measured matches as much as any
        weights = matches.weight[:, None] * (variances[:, :1] + shared) / (variances + shared)
        whiten = (axes * np.sqrt(weights)[:, None]) @ axes.transpose(0, 2, 1)
        self._design = whiten @ self.design(matches.target)
        self._wanted = (whiten @ (matches.reference - matches.target)[:, :, None])[:, :, 0]
        self._expected_variance = REAL_NOISE * float(np.median(weights * variances))

    def design(self, points: Points) -> Array:
        """(N, 2, 6): how each term moves each point."""
        linear = np.einsum("kij,nj->nik", LINEAR_TERMS, (points - self._middle) / self.radius)
        return np.concatenate([np.broadcast_to(np.eye(2), (len(points), 2, 2)), linear], axis=2)

    def transform(self, terms: Array) -> Linear:
        """The map from target to reference that a solution's terms stand for."""
        part = np.eye(2) + np.tensordot(terms[2:], LINEAR_TERMS[: len(terms) - 2], 1) / self.radius
        return Linear.about(part, self._middle, self._middle + terms[:2])

    def terms(self, model: LinearModel, used: Array | slice = slice(None)) -> Array:
        """A ``Solution``'s terms alone, from the ``used`` matches. What those leave undetermined stays 0."""
        design = self._design[used, :, : PARAMETERS[model]].reshape(-1, PARAMETERS[model])
        return np.linalg.lstsq(design.T @ design, design.T @ self._wanted[used].ravel(), rcond=1e-12)[0]

    def solve(self, model: LinearModel) -> Solution:
        """A model's terms from all the matches, with their covariance."""
        count, terms = PARAMETERS[model], self.terms(model)
        design = self._design[:, :, :count].reshape(-1, count)
        normal = design.T @ design
        bread = np.linalg.inv(normal + 1e-12 * np.trace(normal) * np.eye(count))
        meat, independent = self._meat[0][:count, :count], self._meat[1]
        # Fitting uses up the part of the errors that the matches share, which is most of it in a small image.
        left = max(len(design) - np.trace(bread @ meat), 1e-9)
        freedom = 2 * independent * left / len(design)
        seen = float(((self._wanted.ravel() - design @ terms) ** 2).sum()) / left
        variance = (_PRIOR_MATCHES * self._expected_variance + freedom * seen) / (_PRIOR_MATCHES + freedom)
        return Solution(terms, bread @ meat @ bread + 1e-9 * bread, variance, _PRIOR_MATCHES + freedom)

    @cached_property
    def _meat(self) -> tuple[Array, float]:
        """AᵀWΣWA, and how many independent matches there are."""
        count = len(self._places)
        one, other = KDTree(self._places).query_pairs(self._window, p=np.inf, output_type="ndarray").T
        shared = (1 - np.abs(self._places[one] - self._places[other]) / self._window).prod(axis=1)
        upper = sparse.coo_array((shared, (one, other)), shape=(count, count))
        correlation = upper + upper.T + sparse.eye_array(count)
        meat = np.sum([rows.T @ (correlation @ rows) for rows in self._design.transpose(1, 0, 2)], axis=0)
        return meat, float((1 / (correlation @ np.ones(count))).sum())
