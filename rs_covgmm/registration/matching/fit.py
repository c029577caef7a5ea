"""One model for the scene from weighted matches, chosen and measured on held-out blocks."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.gmm.linear import Linear, LinearModel, fit_linear
from rs_covgmm.gmm.spline import Lattice, Spline, SplineFamily
from rs_covgmm.gmm.warp import CENTRES_ONLY, Pull, frames_at
from rs_covgmm.raster.grid import Box
from rs_covgmm.raster.placement import lattice
from rs_covgmm.results.record import ModelKind
from rs_covgmm.settings import Model

FEWEST_MATCHES: dict[Model, int] = {"auto": 1, "translation": 1, "rigid": 2, "affine": 3, "nonrigid": 12}
FIELD_ORDER = 3

_FOLDS = 5
_BLOCKS = 30
_MOST_CELLS = 1600
_STIFFNESSES = [5.0**power for power in range(-5, 6)]
_LINEAR: tuple[LinearModel, ...] = ("translation", "rigid", "affine")


@dataclass(frozen=True)
class Matches:
    """Both ends of each match in grid pixels, and its weight."""

    target: Points
    reference: Points
    weight: Array

    def pull(self, used: Array | float = 1.0) -> Pull:
        return Pull(frames_at(self.reference), self.weight / self.weight.mean() * used, CENTRES_ONLY)


@dataclass(frozen=True)
class Fit:
    kind: ModelKind
    warp: Linear | Spline
    held_out: Points | None
    """Each match's residual under the model that was fitted without its block; None if there are too few."""
    stiffness: float | None = None

    @property
    def linear(self) -> Linear:
        return self.warp.linear if isinstance(self.warp, Spline) else self.warp


def block_numbers(points: Points, side: float) -> Array:
    """The (column, row) of the square block that each point is in."""
    return ((points - points.min(axis=0)) // side).astype(int)


def fit_scene(matches: Matches, model: Model, box: Box, window: float) -> Fit:
    """Fit a model over ``box``. Matches closer than ``window`` share pixels, so they are held out together."""
    if model == "nonrigid":
        return _fit_field(matches, box, window)
    blocks, folds = _blocks(matches.target, max(np.sqrt(np.ptp(matches.target, axis=0).prod() / _BLOCKS), window))
    if model != "auto":
        return _fit_linear(model, matches, folds)[0]
    best, _ = _fit_linear("translation", matches, folds)
    marks = lattice(box.low, box.high, 3)
    for kind in _LINEAR[1:]:
        if len(matches.weight) > FEWEST_MATCHES[kind]:
            richer, refits = _fit_linear(kind, matches, folds)
            best = richer if _supported(richer, refits, best, matches, blocks, marks) else best
    return best


def _blocks(points: Points, side: float) -> tuple[Array, Array]:
    """Each point's block and fold. Blocks of one fold do not touch, where there are enough to arrange that."""
    cells = block_numbers(points, side)
    blocks, folds = np.unique(cells @ (1, cells.max() + 1), return_inverse=True)[1], cells @ (1, 2) % _FOLDS
    return blocks, folds if blocks.max() >= 3 * _FOLDS else blocks


def _fit_linear(kind: LinearModel, matches: Matches, folds: Array) -> tuple[Fit, list[Linear]]:
    frames, pull = frames_at(matches.target), matches.pull()
    whole = fit_linear(kind, frames, pull, Linear.identity())
    if len(folds) - np.bincount(folds).max() < FEWEST_MATCHES[kind]:
        return Fit(kind, whole, None), []
    held_out, refits = np.empty_like(matches.target), []
    for out in (folds == fold for fold in np.unique(folds)):
        refits.append(fit_linear(kind, frames, replace(pull, weight=pull.weight * ~out), Linear.identity()))
        held_out[out] = matches.reference[out] - refits[-1](matches.target[out])
    return Fit(kind, whole, held_out), refits


def _supported(richer: Fit, refits: list[Linear], simpler: Fit, matches: Matches, blocks: Array, marks: Points) -> bool:
    """Whether a model predicts held-out blocks clearly better, and what it adds at the edges is not guesswork."""
    if richer.held_out is None or simpler.held_out is None:
        return False
    saved = np.bincount(blocks, matches.weight * ((simpler.held_out**2).sum(axis=1) - (richer.held_out**2).sum(axis=1)))
    added = np.mean((richer.warp(marks) - simpler.warp(marks)) ** 2)
    jackknife = (len(refits) - 1) * np.var([refit(marks) for refit in refits], axis=0).mean()
    return bool(saved.mean() > saved.std() / np.sqrt(len(saved)) and added > max(2 * jackknife, 0.005**2))


def _fit_field(matches: Matches, box: Box, window: float) -> Fit:
    knots = Lattice.covering(box.low, box.high, max(np.sqrt(box.area / _MOST_CELLS), window / 2, box.size.max() / 100))
    family = SplineFamily(frames_at(matches.target), knots, 1.0, FIELD_ORDER)
    base = fit_scene(matches, "auto", box, window).linear  # what holds far from any match
    side = max(2 * window, knots.spacing[0])
    _, folds = _blocks(matches.target, side)
    held_out = np.zeros((len(_STIFFNESSES), *matches.target.shape))
    for out in (folds == fold for fold in np.unique(folds) if folds.any()):
        for index, spline in enumerate(family.optima(matches.pull(~out), base, _STIFFNESSES, hold=True)):
            held_out[index, out] = matches.reference[out] - spline(matches.target[out])
    # Near a block's edge, a match shares pixels and so errors with the next block, which would reward following them.
    inside = (matches.target - matches.target.min(axis=0)) % side
    depth = np.minimum(np.minimum(inside, side - inside) / window, 1)
    losses = np.linalg.norm(held_out, axis=2) @ (matches.weight * depth.prod(axis=1) ** 2)
    for index in range(int(losses.argmin()), len(_STIFFNESSES)) if folds.any() else ():
        (spline,) = family.optima(matches.pull(), base, [_STIFFNESSES[index]], hold=True)
        if not spline.folds():
            return Fit("nonrigid", spline, held_out[index], _STIFFNESSES[index])
    return fit_scene(matches, "affine", box, window)
