"""One model for the scene from weighted matches, chosen and measured on held-out blocks.

Neighbouring matches share their errors, so whole blocks are held out (Roberts et al. 2017).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy.special import fdtri

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.formats.record import ModelKind
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.registration.matching.least_squares import REAL_NOISE, LeastSquares, Matches
from rs_covgmm.registration.matching.mixture import settled
from rs_covgmm.settings import Model
from rs_covgmm.transforms.linear import Linear, LinearFamily, LinearModel
from rs_covgmm.transforms.projective import Projective, ProjectiveFamily
from rs_covgmm.transforms.spline import Lattice, Spline, SplineFamily
from rs_covgmm.transforms.warp import frames_at

FEWEST_MATCHES: dict[Model, int] = {
    "auto": 1,
    "translation": 1,
    "rigid": 2,
    "affine": 3,
    "projective": 4,
    "nonrigid": 12,
    "relief": 4,
}

_SPLINE_ORDER = 3  # of the differences that are penalised (Eilers and Marx 1996): a quadratic bend costs nothing
_MEDIAN_SQUARE = 1.66  # of Student's t in the plane, over its squared scale
_BY_CHANCE = {"rigid": 0.02, "affine": 0.003}  # how often noise alone may give a well-placed target a turn, or a shear
_RELIEF_WINDOWS = 3  # a hillside displaces the matches alike for about so far, which looks like a shear
_LEVEL_RMSE = 0.6  # pixels: an affine that leaves less has met no hills
_CLEARLY_BETTER = 0.35  # of the held-out squares: a tilt takes out most of them, and a fit to relief only a part
_NEGLIGIBLE = 0.007  # pixels
_FOLDS = 5
_BLOCKS = 30  # six for each fold
_MOST_CELLS = 1600  # of a spline's lattice, which keeps its solves quick
_FAR_REACH = 40.0  # cells, over which a guiding spline fades
_GUIDING_STIFFNESS = 25.0  # times the fitted one's: the last matches' noise must not steer it
_STIFFNESSES = [5.0**power for power in range(-5, 6)]
_LINEAR: tuple[LinearModel, ...] = ("translation", "rigid", "affine")


@dataclass(frozen=True)
class Fit:
    """A model from the target to the reference, in grid pixels."""

    kind: ModelKind
    warp: Linear | Projective | Spline
    held_out: Points | None
    """Each match's residual under the model that was fitted without its block; None if there are too few."""
    stiffness: float | None = None
    """Of a non-rigid model."""

    @property
    def linear(self) -> Linear:
        return self.warp if isinstance(self.warp, Linear) else self.warp.linear

    def residuals(self, matches: Matches) -> Points:
        """Of the matches that it was fitted to: held out, if there are enough for that."""
        return matches.reference - self.warp(matches.target) if self.held_out is None else self.held_out


def block_numbers(points: Points, side: float) -> Array:
    """The (column, row) of the square block that each point is in."""
    return ((points - points.min(axis=0)) // side).astype(int)


def fit_scene(matches: Matches, model: Model, box: Box, window: float, tilted: bool = False) -> Fit:
    """Fit a model over the target's ``box``. Matches closer than ``window`` share pixels, and are held out together.

    ``auto`` goes as far as a projective model only for a view that may be ``tilted``.
    """
    fit = chosen_model(matches, model, box, window, tilted)
    start = fit.warp
    if isinstance(start, Linear):
        linear = partial(LinearFamily, cast(LinearModel, fit.kind), anchor=start, bound=np.inf)
        return replace(fit, warp=settled(matches, linear, start, window))
    if isinstance(start, Projective):
        return replace(fit, warp=settled(matches, ProjectiveFamily, start, window))
    variance = max(held_out_variance(fit, matches), REAL_NOISE * matches.usual_variance)
    splines = partial(splines_like, fit, variance=variance, holds_affine=True)
    return replace(fit, warp=settled(matches, splines, start, window, variance))


def held_out_variance(fit: Fit, matches: Matches) -> float:
    """Of a match along each axis, as held-out blocks show it, which no model can flatter."""
    return float(np.median((fit.residuals(matches) ** 2).sum(axis=1))) / _MEDIAN_SQUARE


def splines_like(fit: Fit, frames: Frames, variance: float, holds_affine: bool = False) -> SplineFamily:
    """As stiff as a non-rigid fit, for a mixture whose centres have this variance."""
    assert isinstance(fit.warp, Spline) and fit.stiffness
    return SplineFamily(frames, fit.warp.lattice, fit.stiffness / variance, _SPLINE_ORDER, holds_affine=holds_affine)


def chosen_model(matches: Matches, model: Model, box: Box, window: float, tilted: bool) -> Fit:
    """Where EM starts. Each model gets one M-step under the matches' weights, so all are compared on the same ones."""
    if model == "nonrigid":
        return _fit_spline(matches, box, window)
    blocks, folds = held_out_blocks(matches.target, window)
    problem = LeastSquares(matches, window)
    if model == "projective":
        return _fit_projective(matches, folds, box) or _fit_linear("affine", problem, matches, folds)
    if model not in ("auto", "relief"):
        return _fit_linear(model, problem, matches, folds)
    best = _fit_linear("translation", problem, matches, folds)
    simpler: LinearModel = "translation"
    for kind in _LINEAR[1:]:
        if len(matches.weight) <= FEWEST_MATCHES[kind]:
            break
        fit = _fit_linear(kind, problem, matches, folds)
        may_be_hills = kind == "affine" and not tilted and _mean_square(fit, matches) > _LEVEL_RMSE**2
        tested = LeastSquares(matches, _RELIEF_WINDOWS * window) if may_be_hills else problem
        if _is_fixed(tested, kind, simpler, box) and _predicts_better(fit, best, matches, blocks):
            best, simpler = fit, kind
    oblique = _fit_projective(matches, folds, box) if tilted and blocks.max() >= _FOLDS else None
    if oblique:
        clearly = _mean_square(oblique, matches) < _CLEARLY_BETTER * _mean_square(best, matches)
        return oblique if clearly and _predicts_better(oblique, best, matches, blocks) else best
    return best


def held_out_blocks(points: Points, window: float) -> tuple[Array, Array]:
    """For (N, 2) points: each one's block, and the fold that it is held out with, as two (N,) arrays of numbers."""
    return _blocks(points, _block_side(points, window))


def _block_side(points: Points, window: float) -> float:
    """A window or more, unless the matches would then all be in one block, and none could be held out."""
    extent = np.ptp(points, axis=0)
    return float(max(np.sqrt(extent.prod() / _BLOCKS), min(window, 0.51 * extent.max()), 1))


def _blocks(points: Points, side: float) -> tuple[Array, Array]:
    """Each point's block and fold. Blocks of one fold do not touch, where there are enough to arrange that."""
    cells = block_numbers(points, side)
    blocks, folds = np.unique(cells @ (1, cells.max() + 1), return_inverse=True)[1], cells @ (1, 2) % _FOLDS
    return blocks, folds if blocks.max() >= 3 * _FOLDS else blocks


def _fit_linear(kind: LinearModel, problem: LeastSquares, matches: Matches, folds: Array) -> Fit:
    whole = problem.transform(problem.terms(kind))
    if len(folds) - np.bincount(folds).max() < FEWEST_MATCHES[kind]:
        return Fit(kind, whole, None)
    held_out = np.empty_like(matches.target)
    for out in (folds == fold for fold in np.unique(folds)):
        held_out[out] = matches.reference[out] - problem.transform(problem.terms(kind, ~out))(matches.target[out])
    return Fit(kind, whole, held_out)


def _fit_projective(matches: Matches, folds: Array, box: Box) -> Fit | None:
    """None if the horizon would cross the target."""
    family = ProjectiveFamily(frames_at(matches.target))
    whole = family.fit(matches.pull(), Projective(Linear.identity(), box.centre, np.zeros(2)))
    if not whole.is_clear_of_horizon(lattice(box.low, box.high, 2)):
        return None
    if len(folds) - np.bincount(folds).max() < FEWEST_MATCHES["projective"]:
        return Fit("projective", whole, None)
    held_out = np.empty_like(matches.target)
    for out in (folds == fold for fold in np.unique(folds)):
        held_out[out] = matches.reference[out] - family.fit(matches.pull(~out), whole).move(family.frames[out])[:, :, 2]
    return Fit("projective", whole, held_out)


def _mean_square(fit: Fit, matches: Matches) -> float:
    return np.inf if fit.held_out is None else float(np.average((fit.held_out**2).sum(axis=1), weights=matches.weight))


def _is_fixed(problem: LeastSquares, richer: LinearModel, simpler: LinearModel, box: Box) -> bool:
    """Whether what a model adds, at marks all over the target's box, stands out from its own error there: an F-test."""
    solution, fewer = problem.solve(richer), problem.terms(simpler)
    marks = problem.design(lattice(box.low, box.high, 3))[:, :, : len(solution.terms)]
    added = marks @ (solution.terms - np.pad(fewer, (0, len(solution.terms) - len(fewer))))
    error = np.einsum("nik,kl,nil->n", marks, solution.covariance * solution.variance, marks)
    by_chance = fdtri(2, solution.freedom, 1 - _BY_CHANCE[richer]) * error.mean()
    return bool((added**2).sum(axis=1).mean() > max(by_chance, _NEGLIGIBLE**2))


def _predicts_better(richer: Fit, simpler: Fit, matches: Matches, blocks: Array) -> bool:
    """On held-out blocks, where there are enough to tell. Relief bends a scene in ways that no covariance knows of."""
    if richer.held_out is None or simpler.held_out is None or blocks.max() < _FOLDS:
        return True
    saved = np.bincount(blocks, matches.weight * ((simpler.held_out**2).sum(axis=1) - (richer.held_out**2).sum(axis=1)))
    return bool(saved.mean() > saved.std() / np.sqrt(len(saved)))


def _fit_spline(matches: Matches, box: Box, window: float) -> Fit:
    knots = Lattice.covering(box.low, box.high, max(np.sqrt(box.area / _MOST_CELLS), window / 2, box.size.max() / 100))
    family = SplineFamily(frames_at(matches.target), knots, 1.0, _SPLINE_ORDER, holds_affine=True)
    base = fit_scene(matches, "auto", box, window).linear  # what holds far from any match
    side = max(2 * window, knots.spacing[0])
    _, folds = _blocks(matches.target, side)
    held_out = np.zeros((len(_STIFFNESSES), *matches.target.shape))
    for out in (folds == fold for fold in np.unique(folds) if folds.any()):
        for index, spline in enumerate(family.optima(matches.pull(~out), base, _STIFFNESSES)):
            held_out[index, out] = matches.reference[out] - spline(matches.target[out])
    # Near a block's edge, a match shares pixels and so errors with the next block, which would reward following them.
    inside = (matches.target - matches.target.min(axis=0)) % side
    depth = np.minimum(np.minimum(inside, side - inside) / window, 1)
    losses = np.linalg.norm(held_out, axis=2) @ (matches.weight * depth.prod(axis=1) ** 2)
    for index in range(int(losses.argmin()), len(_STIFFNESSES)) if folds.any() else ():
        (spline,) = family.optima(matches.pull(), base, [_STIFFNESSES[index]])
        if not spline.folds():
            return Fit("nonrigid", spline, held_out[index], _STIFFNESSES[index])
    return chosen_model(matches, "affine", box, window, tilted=False)


def extrapolated(fit: Fit, matches: Matches) -> Linear | Projective | Spline:
    """A spline whose bend goes on past its matches, where the fitted one fades. It guides the search for more."""
    if not (isinstance(fit.warp, Spline) and fit.stiffness):
        return fit.warp
    family = SplineFamily(
        frames_at(matches.target), fit.warp.lattice, 1.0, _SPLINE_ORDER, _FAR_REACH, holds_affine=True
    )
    (spline,) = family.optima(matches.pull(), fit.linear, [_GUIDING_STIFFNESS * fit.stiffness])
    return fit.warp if spline.folds() else spline
