"""How well an estimate is known over the whole target. With ``Estimate.of``, this is all of ``refit``."""

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Budget
from rs_covgmm.formats.validity import Area, lies_far_off
from rs_covgmm.geometry.crs import metres_per_unit
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.registration.estimation.agreement import coverage
from rs_covgmm.registration.estimation.budget import budget_of
from rs_covgmm.registration.estimation.fits import FEWEST_MATCHES, Fit
from rs_covgmm.registration.estimation.model_choice import Models
from rs_covgmm.registration.estimation.scope import Doubts, Estimate, Scope
from rs_covgmm.registration.estimation.variogram import Variogram, uncertainty_over
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.registration.verdict.valid_ground import area_where
from rs_covgmm.tolerances import TO_90_PERCENT, WITHHELD_SHIFT
from rs_covgmm.transforms.linear import stretch

_USEFUL = 3  # times the uncertainty on matched ground: unchecked ground that may lie further off is withheld


@dataclass(frozen=True)
class Assessed:
    """An estimate with its uncertainty. Lengths are in the target's grid pixels."""

    estimate: Estimate
    table: MatchTable
    """With each match's residual."""
    budget: Budget
    coverage: float
    pixel_m: float
    """The side on the ground of one such pixel, once corrected; 1 where there is no CRS."""
    move: float
    """The RMS by which the model moves the target."""
    unvouched: tuple[Area, ...]
    """On the map: ground so far from the matches that no useful uncertainty holds there."""


def assess(
    table: MatchTable, scope: Scope, models: Models, doubts: Doubts, is_stable: bool, known: Estimate | None = None
) -> Assessed | Rejection:
    """Assess the estimate from the table's matches that are in use.

    Their estimate is made here, unless it is ``known``.

    If the matches lie on ground that the user says ``is_stable``, parts that lie off it do not widen the uncertainty.
    """
    if too_few := _judge_count(table, scope, models):
        return too_few
    estimate = known or Estimate.of(table, scope, models)
    fit, outline = estimate.fit, scope.to_grid(scope.outline)
    if not np.isfinite(stretch(fit.linear.linear_part, np.eye(2))):
        return Rejection("poor_fit", "The matches flatten or mirror the image.")
    residual = estimate.apparent - fit.warp(scope.to_grid(table.target))
    if fit.held_out is not None:
        residual[table.use] = fit.held_out
    places, pixel = places_in(outline), fit.linear.scale * pixel_metres(scope, fit)
    budget = budget_of(scope, estimate, doubts, table.score[table.use], places, pixel)
    budget, unvouched = _with_unchecked_ground(budget, estimate, scope, places)
    near = [np.hypot(part.x_px, part.y_px) for part in doubts.displaced if not (is_stable or lies_far_off(part))]
    return Assessed(
        estimate,
        replace(table, residual=residual @ scope.grid.to_map.linear_part.T),
        replace(budget, model=float(np.hypot(budget.model, max(near, default=0)))),  # too near the rest to be withheld
        coverage(estimate.matches.target, scope.to_grid(table.target), outline, scope.window),
        pixel,
        rms_move(fit, places),
        unvouched,
    )


def _with_unchecked_ground(
    budget: Budget, estimate: Estimate, scope: Scope, places: Points
) -> tuple[Budget, tuple[Area, ...]]:
    """The budget with what ground far from any match adds; and on the map, the ground that would add too much."""
    fit, matches = estimate.fit, estimate.matches
    faded = fit.linear if fit.kind == "nonrigid" else fit.warp
    distortion = (matches.reference - faded(matches.target)) / fit.linear.scale
    if not (variogram := Variogram.of(matches.target, distortion, scope.window)):
        return budget, ()
    useful = (max(WITHHELD_SHIFT, _USEFUL * budget.total) / TO_90_PERCENT) ** 2
    variance = partial(variogram.at, has_trend=fit.kind != "translation")
    added = variance(places)
    widened = uncertainty_over(added[added <= useful], budget.total) if added.min() <= useful else 0
    model = float(np.sqrt(budget.model**2 + max(widened**2 - budget.total**2, 0)))
    unvouched = area_where(lambda points: variance(scope.to_grid(points)) > useful, scope) if added.any() else None
    return replace(budget, model=model), (unvouched,) if unvouched else ()


def pixel_metres(scope: Scope, fit: Fit) -> float:
    """The side on the ground of one grid pixel, where a model puts the target's middle."""
    to_map = scope.grid.to_map
    (middle,) = to_map(fit.warp(scope.to_grid(scope.outline.mean(axis=0, keepdims=True))))
    return float(np.sqrt(np.abs(np.diag(to_map.linear_part) * metres_per_unit(scope.grid.crs, middle)).prod()))


def rms_move(fit: Fit, places: Points) -> float:
    return float(np.sqrt(((fit.warp(places) - places) ** 2).sum(axis=1).mean()))


def places_in(outline: Points) -> Points:
    """Points spread evenly over the target."""
    box, hull = Box.around(outline), cv2.convexHull((outline - outline[0]).astype(np.float32))
    places = lattice(box.low + box.size / 32, box.high - box.size / 32, 16)
    inside = [cv2.pointPolygonTest(hull, place, False) >= 0 for place in (places - outline[0]).tolist()]
    return places[inside] if any(inside) else outline


def _judge_count(table: MatchTable, scope: Scope, models: Models) -> Rejection | None:
    kind = "affine" if models.forced == "nonrigid" else models.forced or models.kinds[0]
    places = np.unique(scope.to_grid(table.target[table.use]), axis=0)
    if len(places) < (needed := max(FEWEST_MATCHES[kind], 2 if scope.is_assumed else 1)):
        return Rejection("few_matches", f"{len(places)} matches are in use, and the model needs {needed}.")
    if needed >= 3 and np.linalg.svd(places - places.mean(axis=0), compute_uv=False)[1] < 1:
        return Rejection("few_matches", "The matches in use lie on one line, which leaves the model undetermined.")
    return None
