"""Each model's fit to weighted matches, with its residuals on blocks that it was not fitted to.

Neighbouring matches share their errors, so whole blocks are held out (Roberts et al. 2017). A fit here is one M-step
under the matches' weights, so that all models are compared on the same ones.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.formats.record import ModelKind
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.geometry.relief import Relief
from rs_covgmm.registration.estimation.least_squares import REAL_NOISE, LeastSquares, Matches
from rs_covgmm.registration.estimation.mixture import settled
from rs_covgmm.transforms.linear import PARAMETERS, Linear, LinearFamily, LinearModel
from rs_covgmm.transforms.projective import Projective, ProjectiveFamily
from rs_covgmm.transforms.spline import Lattice, Spline, SplineFamily
from rs_covgmm.transforms.warp import frames_at

FEWEST_MATCHES: dict[ModelKind, int] = {
    "translation": 1,
    "rigid": 2,
    "affine": 3,
    "projective": 4,
    "nonrigid": 12,
    "relief": 4,
}

_SPLINE_ORDER = 3  # of the differences that are penalised (Eilers and Marx 1996): a quadratic bend costs nothing
_MEDIAN_SQUARE = 1.66  # of Student's t in the plane, over its squared scale
_FOLDS = 5
_BLOCKS = 30  # six for each fold
_MOST_CELLS = 1600  # of a spline's lattice, which keeps its solves quick
_FAR_REACH = 40.0  # cells, over which a guiding spline fades
_INTERIM_STIFFNESS = 25.0  # times the fitted one's: the last matches' noise must not steer it
_STIFFNESSES = [5.0**power for power in range(-5, 6)]


@dataclass(frozen=True)
class Fit:
    """A model from the target to the reference, in grid pixels."""

    kind: ModelKind
    warp: Linear | Projective | Spline
    held_out: Points | None
    """Each match's residual under the model that was fitted without its block; None if there are too few."""
    stiffness: float | None = None
    """The stiffness of a non-rigid model."""
    relief: Relief | None = None
    """With it, ``warp`` leads to where ground appears, and not to where it is."""

    @property
    def linear(self) -> Linear:
        return self.warp if isinstance(self.warp, Linear) else self.warp.linear

    def residuals(self, matches: Matches) -> Points:
        """The residuals of the matches that it was fitted to: held out, if there are enough for that."""
        return matches.reference - self.warp(matches.target) if self.held_out is None else self.held_out


def block_numbers(points: Points, side: float) -> Array:
    """The (column, row) of the square block that each point is in."""
    return ((points - points.min(axis=0)) // side).astype(int)


def held_out_blocks(points: Points, window: float) -> tuple[Array, Array]:
    """For (N, 2) points: each one's block, and the fold that it is held out with, as two (N,) arrays of numbers.

    A block is a window wide or more, unless the matches would then all be in one, and none could be held out.
    """
    extent = np.ptp(points, axis=0)
    side = max(np.sqrt(extent.prod() / _BLOCKS), min(window, 0.51 * extent.max()), 1)
    return _blocks(points, 1.001 * np.maximum(extent, 1) / np.maximum(np.round(extent / side), 1))


def _blocks(points: Points, side: Array | float) -> tuple[Array, Array]:
    """Each point's block and fold. Blocks of one fold do not touch, where there are enough to arrange that."""
    cells = ((points - points.min(axis=0)) // side).astype(int)
    blocks, folds = np.unique(cells @ (1, cells.max() + 1), return_inverse=True)[1], cells @ (1, 2) % _FOLDS
    return blocks, folds if blocks.max() >= 3 * _FOLDS else blocks


def fit_linear_model(kind: LinearModel, problem: LeastSquares, matches: Matches, folds: Array) -> Fit:
    """Fit a linear model, and again without each fold of blocks.

    ``problem`` is that of these matches. All folds are solved at once, from their shares of its normal equations.
    """
    whole, count = problem.transform(problem.terms(kind)), PARAMETERS[kind]
    if len(folds) - np.bincount(folds).max() < FEWEST_MATCHES[kind]:
        return Fit(kind, whole, None)
    rows, kept = problem.rows[:, :, :count], (np.arange(folds.max() + 1)[:, None] != folds).astype(float)
    normal = (kept @ (rows.swapaxes(1, 2) @ rows).reshape(len(rows), -1)).reshape(-1, count, count)
    pulled = kept @ np.einsum("nik,ni->nk", rows, problem.wanted)
    terms = (np.linalg.pinv(normal, 1e-12, hermitian=True) @ pulled[:, :, None])[folds]
    return Fit(
        kind, whole, matches.reference - matches.target - (problem.design(matches.target)[:, :, :count] @ terms)[..., 0]
    )


def fit_projective(matches: Matches, folds: Array, box: Box) -> Fit | None:
    """Fit a projective model, and again without each fold of blocks.

    None if the horizon would cross the target's ``box``.
    """
    family = ProjectiveFamily(frames_at(matches.target))
    whole = family.fit(matches.statistics(), Projective(Linear.identity(), box.centre, np.zeros(2)))
    if not whole.is_clear_of_horizon(lattice(box.low, box.high, 2)):
        return None
    if len(folds) - np.bincount(folds).max() < FEWEST_MATCHES["projective"]:
        return Fit("projective", whole, None)
    held_out = np.empty_like(matches.target)
    for out in (folds == fold for fold in np.unique(folds)):
        held_out[out] = (
            matches.reference[out] - family.fit(matches.statistics(~out), whole).move(family.frames[out])[:, :, 2]
        )
    return Fit("projective", whole, held_out)


def fit_spline(matches: Matches, base: Linear, box: Box, window: float) -> Fit | None:
    """Far from any match it fades to ``base``. None if it would fold, or no held-out block can set its stiffness."""
    knots = Lattice.covering(box.low, box.high, max(np.sqrt(box.area / _MOST_CELLS), window / 2, box.size.max() / 100))
    family = SplineFamily(frames_at(matches.target), knots, 1.0, _SPLINE_ORDER, holds_affine=True)
    side = max(2 * window, knots.spacing[0])
    _, folds = _blocks(matches.target, side)
    if not folds.any():
        return None
    held_out = np.zeros((len(_STIFFNESSES), *matches.target.shape))
    for out in (folds == fold for fold in np.unique(folds)):
        (numbers, weights), missing = (
            knots.basis(matches.target[out]),
            matches.reference[out] - base(matches.target[out]),
        )
        for index, spline in enumerate(family.optima(matches.statistics(~out), base, _STIFFNESSES)):
            held_out[index, out] = missing - (weights[:, 2:] @ spline.coefficients[numbers])[:, 0]
    # Near a block's edge, a match shares pixels and so errors with the next block, which would reward following them.
    inside = (matches.target - matches.target.min(axis=0)) % side
    depth = np.minimum(np.minimum(inside, side - inside) / window, 1)
    losses = np.linalg.norm(held_out, axis=2) @ (matches.weight * depth.prod(axis=1) ** 2)
    for index in range(int(losses.argmin()), len(_STIFFNESSES)):
        (spline,) = family.optima(matches.statistics(), base, [_STIFFNESSES[index]])
        if not spline.folds():
            return Fit("nonrigid", spline, held_out[index], _STIFFNESSES[index])
    return None


def converged(fit: Fit, matches: Matches, window: float) -> Fit:
    """The fit once the mixture has run on from it, under the same model."""
    start = fit.warp
    if isinstance(start, Linear):
        kind = "affine" if fit.kind == "relief" else cast(LinearModel, fit.kind)
        return replace(
            fit, warp=settled(matches, partial(LinearFamily, kind, anchor=start, bound=np.inf), start, window)
        )
    if isinstance(start, Projective):
        return replace(fit, warp=settled(matches, ProjectiveFamily, start, window))
    variance = max(held_out_variance(fit, matches), REAL_NOISE * matches.usual_variance)
    splines = partial(splines_like, fit, variance=variance, holds_affine=True)
    return replace(fit, warp=settled(matches, splines, start, window, variance))


def held_out_variance(fit: Fit, matches: Matches) -> float:
    """The variance of a match along each axis, as held-out blocks show it, which no model can flatter."""
    return float(np.median((fit.residuals(matches) ** 2).sum(axis=1))) / _MEDIAN_SQUARE


def splines_like(fit: Fit, frames: Frames, variance: float, holds_affine: bool = False) -> SplineFamily:
    """The family of splines as stiff as a non-rigid fit, for a mixture whose centres have this variance."""
    assert isinstance(fit.warp, Spline) and fit.stiffness
    return SplineFamily(frames, fit.warp.lattice, fit.stiffness / variance, _SPLINE_ORDER, holds_affine=holds_affine)


def extrapolated(fit: Fit, matches: Matches) -> Linear | Projective | Spline:
    """A spline whose bend goes on past its matches, where the fitted one fades. It guides the search for more."""
    if not (isinstance(fit.warp, Spline) and fit.stiffness):
        return fit.warp
    family = SplineFamily(
        frames_at(matches.target), fit.warp.lattice, 1.0, _SPLINE_ORDER, _FAR_REACH, holds_affine=True
    )
    (spline,) = family.optima(matches.statistics(), fit.linear, [_INTERIM_STIFFNESS * fit.stiffness])
    return fit.warp if spline.folds() else spline
