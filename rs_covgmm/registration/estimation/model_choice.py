"""Choose one model for the scene: the simplest that predicts held-out blocks of matches about as well as any."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.formats.record import ModelKind
from rs_covgmm.geometry.grid import Box
from rs_covgmm.registration.estimation.fits import (
    FEWEST_MATCHES,
    Fit,
    converged,
    fit_linear_model,
    fit_projective,
    fit_spline,
    held_out_blocks,
)
from rs_covgmm.registration.estimation.least_squares import REAL_NOISE, LeastSquares, Matches, beyond_noise
from rs_covgmm.registration.estimation.relief_terms import TERM_GROUPS, MatchHeights, fit_relief
from rs_covgmm.settings import Model
from rs_covgmm.tolerances import WITHHELD_SHIFT
from rs_covgmm.transforms.linear import LinearModel

LINEAR_MODELS: tuple[LinearModel, ...] = ("translation", "rigid", "affine")
POOR_FIT = 1.5
"""Grid pixels of RMS beyond the matches' noise. A linear model that leaves less is not worth giving up: it keeps a
raster's pixels as they are, and cannot hide ground that has moved."""

_SURELY_OFF = 4.0  # standard deviations of a match's own noise
_NEARLY_WITHHELD = 0.7  # of that shift: a window shows the mean of its ground, whose far side lies further off
_DISPLACED_SHARE = 0.05  # of the matches
_NEGLIGIBLE = 0.007  # pixels of RMS
_GROSS = 4.0  # pixels of RMS: a richer model that saves this much needs no further proof
_PLAIN = 3.5  # pixels of RMS: one that saves this much needs only half its share, since wide windows blur a bend
_EXPLAINED = 5.5  # times the matches' noise, which it must then come within: a spline across a seam leaves far more
_LEAST_NONRIGID_AREA = 192**2  # pixels, or three windows each way: with fewer, no held-out block could show a bend


class _Margin(NamedTuple):
    """By how much a model's held-out loss must beat that of the best simpler one."""

    standard_errors: float
    """Standard errors of the saving, as it varies from block to block.

    Hills look like a shear in some blocks, and not in others.
    """
    variances: float = 0.0
    """Variances of the mean shift, which is what one more term saves by chance.

    It decides where there are few blocks.
    """
    share: float = 0.0
    """A share of the loss."""


_MARGINS: dict[ModelKind, _Margin] = {
    "translation": _Margin(0),
    "rigid": _Margin(0.5, variances=5),
    "affine": _Margin(1.5, variances=18),
    # Perspective takes out most of the loss, and a fit to hills a part.
    "projective": _Margin(1.5, variances=18, share=0.65),
    "nonrigid": _Margin(1.5, share=0.7),
    "relief": _Margin(1.5, variances=3, share=0.1),
}


@dataclass(frozen=True)
class Models:
    """What there is to choose from."""

    kinds: tuple[ModelKind, ...]
    """Simplest first."""
    forced: ModelKind | None = None
    """The one that is taken whatever the blocks say, if it can be fitted."""
    is_oblique: bool = False
    """Whether the target is a view with no georeferencing, in which perspective is usual."""

    @property
    def are_linear(self) -> bool:
        return set(self.kinds) <= set(LINEAR_MODELS)

    @property
    def interim(self) -> "Models":
        """The models that matching follows.

        A simple model that was asked for must not keep it from finding the matches.
        """
        return Models(LINEAR_MODELS) if self.are_linear else self


def models_for(asked: Model, box: Box, is_placed: bool, has_terrain: bool) -> Models:
    """The models to choose from for a target that covers ``box`` of the grid, and has a CRS if it ``is_placed``."""
    if has_terrain and asked in ("auto", "relief"):
        return Models((*LINEAR_MODELS, "relief"), None if asked == "auto" else "relief")
    if asked in ("auto", "relief"):
        bent: tuple[ModelKind, ...] = ("nonrigid",) if box.area >= _LEAST_NONRIGID_AREA else ()
        return Models((*LINEAR_MODELS, "projective", *bent), is_oblique=not is_placed)
    simpler: dict[Model, tuple[ModelKind, ...]] = {"projective": ("affine",), "nonrigid": LINEAR_MODELS}
    return Models((*simpler.get(asked, ()), asked), asked, is_oblique=not is_placed)


def estimate(matches: Matches, models: Models, box: Box, window: float, ground: MatchHeights | None = None) -> Fit:
    """The chosen model over the target's ``box``, as the mixture leaves it. All lengths are in grid pixels.

    Matches closer than ``window`` share pixels, and are held out together. Relief needs the ``ground`` under them.
    """
    fit = choose(matches, models, box, window, ground)
    return converged(fit, ground.apparent(matches, fit.relief) if ground else matches, window)


def choose(matches: Matches, models: Models, box: Box, window: float, ground: MatchHeights | None = None) -> Fit:
    """Choose the simplest model that predicts held-out blocks as well as any, before the mixture has run on."""
    level = ground.apparent(matches, None) if ground else matches
    blocks, problem = held_out_blocks(matches.target, window), LeastSquares(level, window)
    fitters: dict[ModelKind, list[Callable[[Fit], Fit | None]]] = {
        "projective": [lambda _: fit_projective(level, blocks[1], box)],
        "nonrigid": [lambda simpler: fit_spline(level, simpler.linear, box, window)],
        "relief": [
            partial(fit_relief, group, matches=matches, ground=ground, blocks=blocks, window=window)
            for group in TERM_GROUPS
            if ground
        ],
    }

    def fit_linear(kind: LinearModel, _simpler: Fit) -> Fit:
        return fit_linear_model(kind, problem, level, blocks[1])

    fitters |= {linear: [partial(fit_linear, linear)] for linear in LINEAR_MODELS}
    best = fit_linear_model(next(each for each in LINEAR_MODELS if each in models.kinds), problem, level, blocks[1])
    for kind, is_forced, fitter in _trials(models, fitters, len(matches.weight)):
        margin = _MARGINS[kind]
        is_costly = kind == "nonrigid" or (kind == "projective" and not models.is_oblique)
        if is_costly and not is_forced and not _calls_for_more(best.residuals(level), level):
            continue
        if (fit := fitter(best)) and (is_forced or _beats(fit, best, margin, level, problem, blocks[0])):
            best = fit
        elif is_forced and kind == "nonrigid":
            best = fit_linear_model("affine", problem, level, blocks[1])
    return replace(best, relief=ground.start) if ground and ground.start and not best.relief else best


def _calls_for_more(residuals: Points, matches: Matches) -> bool:
    """Whether a model leaves windows displaced: on the whole, or enough of them so far that they would be withheld."""
    variances, axes = matches.spreads
    along_axes = np.einsum("nij,ni->nj", axes, residuals)
    is_sure = (along_axes**2 / (REAL_NOISE * variances)).sum(axis=1) > _SURELY_OFF**2
    is_displaced = is_sure & (np.linalg.norm(residuals, axis=1) > _NEARLY_WITHHELD * WITHHELD_SHIFT)
    return bool(is_displaced.mean() > _DISPLACED_SHARE or beyond_noise(residuals, matches) > POOR_FIT**2)


def _trials(
    models: Models, fitters: dict[ModelKind, list[Callable[[Fit], Fit | None]]], count: int
) -> Iterator[tuple[ModelKind, bool, Callable[[Fit], Fit | None]]]:
    """Each model after the first that so many matches can bear, and whether it is forced."""
    for kind in models.kinds[1:]:
        if count + (kind == models.forced) > FEWEST_MATCHES[kind]:
            yield from ((kind, kind == models.forced and not index, each) for index, each in enumerate(fitters[kind]))


def _beats(richer: Fit, simpler: Fit, margin: _Margin, matches: Matches, problem: LeastSquares, blocks: Array) -> bool:
    """Whether a model's held-out loss is lower by its margin."""
    if richer.held_out is None or simpler.held_out is None:
        return False
    before, after = (np.bincount(blocks, matches.losses(each)) for each in (simpler.held_out, richer.held_out))
    saved = before - after
    standard_error = saved.std() * len(saved) / np.sqrt(max(len(saved) - 1, 1))
    by_chance = margin.standard_errors * standard_error + margin.variances * problem.variance_of_shift
    worthwhile = margin.share * before.sum()
    if after.sum() < _EXPLAINED**2 * matches.usual_variance:
        worthwhile = np.clip(_PLAIN**2, worthwhile / 2, worthwhile)
    return bool(saved.sum() > max(min(by_chance, _GROSS**2), worthwhile, _NEGLIGIBLE**2))
