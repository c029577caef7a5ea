"""From matches to a finished record: the last step of ``register``, and all of ``refit``."""

from dataclasses import replace

import cv2
import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.formats.correction import model_record, scale_at_middle
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import (
    Accuracy,
    Budget,
    Finished,
    ModelRecord,
    Offset,
    Proposal,
    Record,
    Registered,
    Rejected,
    as_registered,
    as_rejected,
)
from rs_covgmm.geometry.crs import metres_per_unit
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.registration.estimation.agreement import coverage
from rs_covgmm.registration.estimation.budget import budget_of
from rs_covgmm.registration.estimation.scene_fit import window_of
from rs_covgmm.registration.ground import Ground
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.model_choice import FEWEST_MATCHES, Fit
from rs_covgmm.registration.verdict.cautions import fit_warnings
from rs_covgmm.registration.verdict.judge import judge, misses_its_matches
from rs_covgmm.registration.verdict.recording import with_id
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.registration.verdict.valid_ground import with_validity
from rs_covgmm.settings import Model
from rs_covgmm.transforms.linear import Linear, LinearModel, stretch

_WELL_KNOWN = 3.0  # pixels of bound
_CORRECTED = "The target matches the reference, and its georeferencing has been corrected."
_MATCHED = "The target matches the reference, and its place on that has been found."
_ALIGNED = "The target was already aligned with the reference, to within the correction's uncertainty."
_TIED = "The target has been aligned with its series."
_ALREADY_TIED = "The target was already aligned with its series, to within the correction's uncertainty."


def reject(record: Record, rejection: Rejection) -> Rejected:
    """The record as a finished one with no correction."""
    return with_id(as_rejected(record, rejection.reason, rejection.message))


def conclude(record: Record, table: MatchTable, model: Model, ground: Ground) -> tuple[Finished, MatchTable]:
    """Fit the model to the table's matches that are in use, measure it and judge it. The table gains its residuals.

    Where the model that "auto" prefers misses its matches, a richer one is tried although they barely fix it. It must
    then come out well known, unless a person has placed the matches.
    """
    finished, fitted = fit_and_measure(record, table, model, ground)
    if isinstance(finished, Registered) and misses_its_matches(finished) and model == "auto" and not ground.has_relief:
        for richer in ("rigid", "affine"):
            again, refitted = fit_and_measure(record, table, richer, ground)
            if not isinstance(again, Registered) or misses_its_matches(again):
                continue
            if record.edits or again.accuracy.budget_px.of_matching <= _WELL_KNOWN:
                finished, fitted = again, refitted
                break
    if isinstance(finished, Registered) and (rejection := judge(finished, fitted)):
        return replace(reject(finished, rejection), proposal=Proposal.of(finished)), fitted
    return finished, fitted


def fit_and_measure(record: Record, table: MatchTable, model: Model, ground: Ground) -> tuple[Finished, MatchTable]:
    to_map, use = Linear.from_matrix(record.grid.transform), table.use
    to_grid, window = to_map.inverse(), window_of(record)
    matches = _matches_in_use(table, to_grid)
    if too_few := _judge_count(matches, model, placed=record.assumed_transform is None):
        return reject(record, too_few), table
    fitted = ground.fit(record, table, matches, model)
    fit, matches = fitted.fit, replace(matches, reference=fitted.apparent[use])
    if not np.isfinite(stretch(fit.linear.part, np.eye(2))):
        return reject(record, Rejection("poor_fit", "The matches flatten or mirror the image.")), table

    residual = fitted.apparent - fit.warp(to_grid(table.target))
    if fit.held_out is not None:
        residual[use] = fit.held_out
    table = replace(table, residual=residual @ to_map.part.T)

    outline = to_grid(np.array(record.matched_outline))
    places = _places_in(outline)
    pixel = fit.linear.scale * _pixel_metres(record, model_record(fit.kind, fit.warp, to_map))
    budget = budget_of(record, fit, matches, table, places, pixel)
    covered = coverage(matches.target, to_grid(table.target), outline, window)
    significant = not record.starts_in_place or _rms_move(fit, places) > budget.total or fitted.finds_relief
    metres = pixel if record.crs else None
    registered = as_registered(
        replace(record, grid=replace(record.grid, pixel_m=metres), warnings=(), warning_codes=()),
        fitted.as_model(to_map, pixel),
        replace(_offset(record, fit, to_map), significant=significant),
        _accuracy(fit, metres, covered, len(matches.weight), budget),
        (_MATCHED if record.is_of_pictures else _CORRECTED) if significant else _ALIGNED,
    )
    warnings = fit_warnings(registered, table, model, fit, matches, window)
    return with_id(with_validity(registered.with_warnings(warnings), table)), table


def impose(
    record: Finished, table: MatchTable, kind: LinearModel, correction: Linear, bound: float
) -> tuple[Registered, MatchTable]:
    """Give a record a correction that was solved for elsewhere, and measure its matches against that.

    The ``correction`` is in map coordinates, and its uncertainty, the ``bound``, in grid pixels. What that has
    over the record's own bound is put down to the reference.
    """
    to_map = Linear.from_matrix(record.grid.transform)
    to_grid, use = to_map.inverse(), table.use & isinstance(record, Registered)
    table = replace(table, residual=table.reference - correction(table.target), use=use)
    fit = Fit(kind, to_grid @ correction @ to_map, table.residual[use] @ to_grid.part.T if use.any() else None)
    model = ModelRecord(kind=kind, matrix=matrix_of(correction), field=None)
    metres = _pixel_metres(record, model)
    own = record.accuracy.budget_px if record.accuracy else Budget()
    budget = replace(own, reference=float(np.sqrt(max(bound**2 - own.total**2, 0))))
    significant = _rms_move(fit, _places_in(to_grid(np.array(record.matched_outline)))) > budget.total
    registered = as_registered(
        replace(record, grid=replace(record.grid, pixel_m=metres)),
        model,
        replace(_offset(record, fit, to_map), significant=significant),
        _accuracy(fit, metres, record.accuracy.coverage if record.accuracy else 0.0, int(use.sum()), budget),
        _TIED if significant else _ALREADY_TIED,
    )
    return with_id(with_validity(registered, table)), table


def _matches_in_use(table: MatchTable, to_grid: Linear) -> Matches:
    use, weight = table.use, table.weight[table.use]
    known = weight > 0  # a match that the user added or switched on weighs as much as a usual one
    weight = np.where(known, weight, np.median(weight[known]) if known.any() else 1.0)
    return Matches(
        to_grid(table.target[use]), to_grid(table.reference[use]), weight, table.covariance[use], table.jacobian[use]
    )


def _pixel_metres(record: Record, model: ModelRecord) -> float:
    """The side on the ground of one grid pixel, where this model puts the target's middle."""
    step = np.diag(Linear.from_matrix(record.grid.transform).part)
    return float(np.sqrt(np.abs(step * scale_at_middle(record, model)).prod()))


def _rms_move(fit: Fit, places: Points) -> float:
    return float(np.sqrt(((fit.warp(places) - places) ** 2).sum(axis=1).mean()))


def _places_in(outline: Points) -> Points:
    """Points spread evenly over the target."""
    box, hull = Box.around(outline), cv2.convexHull((outline - outline[0]).astype(np.float32))
    places = lattice(box.low + box.size / 32, box.high - box.size / 32, 16)
    inside = [cv2.pointPolygonTest(hull, place, False) >= 0 for place in (places - outline[0]).tolist()]
    return places[inside] if any(inside) else outline


def _judge_count(matches: Matches, model: Model, placed: bool) -> Rejection | None:
    needed = max(FEWEST_MATCHES["affine" if model == "nonrigid" else model], 1 if placed else 2)
    count = len(np.unique(matches.target, axis=0))
    if count < needed:
        return Rejection("few_matches", f"{count} matches are in use, and the model needs {needed}.")
    if needed >= 3 and np.linalg.svd(matches.target - matches.target.mean(axis=0), compute_uv=False)[1] < 1:
        return Rejection("few_matches", "The matches in use lie on one line, which leaves the model undetermined.")
    return None


def _offset(record: Record, fit: Fit, to_map: Linear) -> Offset:
    middle = np.mean(record.matched_outline, axis=0, keepdims=True)
    place = to_map.inverse()(middle)
    x, y = (fit.linear(place) - place)[0].tolist()
    east = north = distance = None
    if record.crs and not record.assumed_transform:
        move = to_map.part @ (x, y)
        east, north = (move * metres_per_unit(record.crs, middle[0] + move / 2)).tolist()
        distance = float(np.hypot(east, north))
    return Offset(
        east_m=east,
        north_m=north,
        distance_m=distance,
        x_px=x,
        y_px=y,
        distance_px=float(np.hypot(x, y)),
        rotation_deg=0.0 - float(np.degrees(fit.linear.angle)),
        scale=fit.linear.scale,
    )


def _accuracy(fit: Fit, pixel_m: float | None, covered: float, count: int, budget: Budget) -> Accuracy:
    rmse = ce90 = None
    bound = budget.total
    if fit.held_out is not None:
        errors = np.linalg.norm(fit.held_out, axis=1) / fit.linear.scale
        rmse, ce90 = float(np.sqrt(np.mean(errors**2))), float(np.quantile(errors, 0.9))
    rmse_m, ce90_m, bound_m = (None if px is None or pixel_m is None else px * pixel_m for px in (rmse, ce90, bound))
    return Accuracy(
        rmse_m=rmse_m,
        ce90_m=ce90_m,
        rmse_px=rmse,
        ce90_px=ce90,
        coverage=covered,
        matches=count,
        uncertainty_m=bound_m,
        uncertainty_px=bound,
        budget=budget.times(pixel_m or 1),
    )
