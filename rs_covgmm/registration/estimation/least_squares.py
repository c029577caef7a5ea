"""The covariance of a linear M-step's terms.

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
from rs_covgmm.gmm.measured import relative_variances, whitening_of
from rs_covgmm.transforms.linear import PARAMETERS, Linear, LinearEquations, LinearModel
from rs_covgmm.transforms.warp import CENTRES_ONLY, MStepStatistics, frames_at

HAND_SIGMA = 1.0
"""Pixels: how well a person is taken to place a point."""
REAL_NOISE = 2.0
"""Real matches scatter with about this many times the variance that their peaks promise."""
_PRIOR_MATCHES = 2.0  # how many independent residuals the peaks' own estimate of their noise is worth


@dataclass(frozen=True)
class Matches:
    """Both ends of each match in grid pixels, and how well it is measured."""

    target: Points
    reference: Points
    weight: Array
    covariance: Array
    """(N, 2, 2), as its correlation peak gives it. NaN where that is unknown."""
    jacobian: Array
    """(N, 2, 2): the linear map that its window's shape shows. NaN likewise."""

    def statistics(self, used: Array | float = 1.0) -> MStepStatistics:
        """The reference ends as what a warp is fitted to. ``used`` is 0 for those that are left out."""
        return MStepStatistics(
            frames_at(self.reference), self.weight / self.weight.mean() * used, CENTRES_ONLY, self._whitening
        )

    def losses(self, residuals: Points) -> Array:
        """(N,): each one's share of the weighted mean square of these residuals, along the axes that it fixes."""
        return self.weight / self.weight.sum() * (np.einsum("nij,nj->ni", self._whitening, residuals) ** 2).sum(axis=1)

    @cached_property
    def _whitening(self) -> Array:
        variances, axes = self.spreads
        return whitening_of(relative_variances(variances, self.usual_variance), axes)

    @cached_property
    def usual_variance(self) -> float:
        """Along one axis, as the peaks promise it."""
        return float(np.median(self.spreads[0]))

    @cached_property
    def spreads(self) -> tuple[Array, Array]:
        """Each match's variances along its best and its worst axis, (N, 2); and those axes, (N, 2, 2)."""
        known = np.isfinite(self.covariance).all(axis=(1, 2), keepdims=True)
        return np.linalg.eigh(np.where(known, self.covariance, HAND_SIGMA**2 * np.eye(2)))


def beyond_noise(residuals: Points, matches: Matches) -> float:
    """The mean square of the residuals, less what each match's own noise explains.

    The matches' best and worst axes are taken apart, so that sliding along a shore excuses no error across it.
    """
    variances, axes = matches.spreads
    excess = np.einsum("nij,ni->nj", axes, residuals) ** 2 - REAL_NOISE * variances
    return float(np.maximum(np.average(excess, axis=0, weights=matches.weight), 0).sum())


@dataclass(frozen=True)
class Solution:
    terms: Array
    """The shift, and then ``LINEAR_TERMS`` as far as the model has them, each in pixels at a typical point."""
    covariance: Array
    """The covariance of the terms, if each match is as noisy as its weight says. Multiply by ``variance``."""
    variance: float
    freedom: float
    """How many independent residuals that rests on."""


class LeastSquares(LinearEquations):
    """The M-step for the centres of one set of matches, ready for any linear model or any part of them."""

    def __init__(self, matches: Matches, window: float) -> None:
        statistics, radius = matches.statistics(), max(float(np.sqrt(matches.target.var(axis=0).sum())), window / 2)
        super().__init__(frames_at(matches.target), statistics, Linear.identity(), radius)
        self._places, self._window = matches.target, window
        variances = matches.spreads[0]
        relative = relative_variances(variances, matches.usual_variance)
        weights = statistics.weight[:, None] * relative[:, :1] / relative
        self._expected_variance = REAL_NOISE * float(np.median(weights * variances))

    def solve(self, model: LinearModel) -> Solution:
        """A model's terms from all the matches, with their covariance."""
        count, terms = PARAMETERS[model], self.terms(model)
        design = self.rows[:, :, :count].reshape(-1, count)
        normal = design.T @ design
        bread = np.linalg.inv(normal + 1e-12 * np.trace(normal) * np.eye(count))
        meat, independent = self._meat[0][:count, :count], self._meat[1]
        # Fitting uses up the part of the errors that the matches share, which is most of it in a small image.
        left = max(len(design) - np.trace(bread @ meat), 1e-9)
        freedom = 2 * independent * left / len(design)
        seen = float(((self.wanted.ravel() - design @ terms) ** 2).sum()) / left
        variance = (_PRIOR_MATCHES * self._expected_variance + freedom * seen) / (_PRIOR_MATCHES + freedom)
        return Solution(terms, bread @ meat @ bread + 1e-9 * bread, variance, _PRIOR_MATCHES + freedom)

    @cached_property
    def variance_of_shift(self) -> float:
        """The variance of the mean shift along one axis, with the noise that an affine leaves."""
        return self.solve("affine").variance / self._meat[1]

    @cached_property
    def _meat(self) -> tuple[Array, float]:
        """AᵀWΣWA, and how many independent matches there are."""
        count = len(self._places)
        one, other = KDTree(self._places).query_pairs(self._window, p=np.inf, output_type="ndarray").T
        shared = (1 - np.abs(self._places[one] - self._places[other]) / self._window).prod(axis=1)
        upper = sparse.coo_array((shared, (one, other)), shape=(count, count))
        correlation = upper + upper.T + sparse.eye_array(count)
        meat = np.sum([rows.T @ (correlation @ rows) for rows in self.rows.transpose(1, 0, 2)], axis=0)
        return meat, float((1 / (correlation @ np.ones(count))).sum())
