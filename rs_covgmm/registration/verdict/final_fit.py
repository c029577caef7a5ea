"""State an assessed estimate as a finished record: in map coordinates and metres, with its warnings and its verdict."""

from dataclasses import replace

import numpy as np

from rs_covgmm.formats.correction import model_record, relief_record
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.offsets import with_offset_statistics
from rs_covgmm.formats.record import (
    Accuracy,
    Budget,
    Finished,
    Look,
    ModelRecord,
    Offset,
    Proposal,
    Record,
    Registered,
    Rejected,
    as_registered,
    as_rejected,
)
from rs_covgmm.formats.validity import withheld_ground
from rs_covgmm.geometry.crs import metres_per_unit
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.estimation.scope import Scope
from rs_covgmm.registration.verdict.assessment import Assessed, pixel_metres
from rs_covgmm.registration.verdict.judge import judge
from rs_covgmm.registration.verdict.recording import with_id
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.registration.verdict.result_warnings import fit_warnings
from rs_covgmm.registration.verdict.valid_ground import with_validity
from rs_covgmm.transforms.linear import Linear, LinearModel

_CORRECTED = "The target matches the reference, and its georeferencing has been corrected."
_MATCHED = "The target matches the reference, and its place on that has been found."
_ALIGNED = "The target was already aligned with the reference, to within the correction's uncertainty."
_TIED = "The target has been aligned with its series."
_ALREADY_TIED = "The target was already aligned with its series, to within the correction's uncertainty."
_ONLY_STABLE = " Only the stable ground was matched, so give more of it, or draw it wider."
_OF_TOO_LITTLE_GROUND = ("small_overlap", "no_data", "no_texture", "no_match", "ambiguous", "few_matches", "uncertain")


def reject(record: Record, rejection: Rejection) -> Rejected:
    """The record as a finished one with no correction."""
    is_confined = record.settings.get("stable") and rejection.reason in _OF_TOO_LITTLE_GROUND
    return with_id(as_rejected(record, rejection.reason, rejection.message + _ONLY_STABLE * bool(is_confined)))


def reject_keeping(record: Finished, rejection: Rejection) -> Rejected:
    """The record as a rejected one. Any correction in it stays as a proposal, which a person can accept."""
    rejected = (
        with_id(as_rejected(record, rejection.reason, rejection.message))
        if record.reason
        else reject(record, rejection)
    )
    return replace(rejected, proposal=Proposal.of(record) if isinstance(record, Registered) else record.proposal)


def conclude(described: Record, outcome: Assessed | Rejection) -> Finished:
    """The record of a pair's inputs and evidence, with what has come of them. A rejected model stays as a proposal."""
    if isinstance(outcome, Rejection):
        return reject(described, outcome)
    fit, table, to_map = outcome.estimate.fit, outcome.table, Linear.from_matrix(described.grid.transform)
    budget = replace(outcome.budget, reference=described.series.inherited_px if described.series else 0.0)
    finds_relief = bool(
        fit.relief and described.terrain and not np.any([described.terrain.start.dx, described.terrain.start.dy])
    )
    significant = not described.starts_in_place or outcome.move > budget.total or finds_relief
    metres = outcome.pixel_m if described.crs else None
    record = as_registered(
        replace(described, grid=replace(described.grid, pixel_m=metres), warnings=(), warning_codes=()),
        _model(fit, to_map, outcome.pixel_m, radar=described.target.kind == "sar"),
        replace(_offset(described, fit, to_map), significant=significant),
        _accuracy(fit, metres, outcome.coverage, int(table.use.sum()), budget),
        (_MATCHED if described.is_ungeoreferenced else _CORRECTED) if significant else _ALIGNED,
    )
    record = record.with_warnings(fit_warnings(record, table, outcome.estimate))
    record = with_id(with_offset_statistics(with_validity(record, table, outcome.unvouched)))
    rejection = judge(record, table)
    return reject_keeping(record, rejection) if rejection else record


def impose(
    record: Finished, table: MatchTable, kind: LinearModel, correction: Linear, uncertainty: float, significant: bool
) -> tuple[Registered, MatchTable]:
    """Give a record a correction that was solved for elsewhere, and measure its matches against that.

    The ``correction`` is in map coordinates, and its uncertainty, the ``uncertainty``, in grid pixels. What that has
    over the record's own uncertainty is put down to the reference.
    """
    scope, use = Scope.of(record), table.use & isinstance(record, Registered)
    to_map, to_grid = scope.grid.to_map, scope.to_grid
    table = replace(table, residual=table.reference - correction(table.target), use=use)
    fit = Fit(kind, to_grid @ correction @ to_map, table.residual[use] @ to_grid.linear_part.T if use.any() else None)
    metres = pixel_metres(scope, fit)
    own = record.accuracy.budget_px if record.accuracy else Budget()
    budget = replace(own, reference=float(np.sqrt(max(uncertainty**2 - own.total**2, 0))))
    registered = as_registered(
        replace(record, grid=replace(record.grid, pixel_m=metres)),
        ModelRecord(kind=kind, matrix=matrix_of(correction), field=None),
        replace(_offset(record, fit, to_map), significant=significant),
        _accuracy(fit, metres, record.accuracy.coverage if record.accuracy else 0.0, int(use.sum()), budget),
        _TIED if significant else _ALREADY_TIED,
    )
    return with_id(with_offset_statistics(with_validity(registered, table, withheld_ground(record)))), table


def _model(fit: Fit, to_map: Linear, pixel_m: float, radar: bool) -> ModelRecord:
    model = model_record(fit.kind, fit.warp, to_map)
    if not fit.relief:
        return model
    parallax = fit.relief.parallax() * pixel_m  # metres for each metre of height, with y running down
    x, y = -parallax if radar else parallax
    slant = float(np.degrees(np.arctan(np.hypot(*parallax))))
    look = Look(azimuth_deg=float(np.degrees(np.arctan2(x, -y)) % 360), incidence_deg=90 - slant if radar else slant)
    return replace(model, kind="relief", relief=relief_record(fit.relief, to_map), look=look)


def _offset(record: Record, fit: Fit, to_map: Linear) -> Offset:
    middle = np.mean(record.matched_outline, axis=0, keepdims=True)
    place = to_map.inverse()(middle)
    x, y = (fit.linear(place) - place)[0].tolist()
    east = north = distance = None
    if record.crs and not record.assumed_transform:
        move = to_map.linear_part @ (x, y)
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
    uncertainty = budget.total
    if fit.held_out is not None:
        errors = np.linalg.norm(fit.held_out, axis=1) / fit.linear.scale
        rmse, ce90 = float(np.sqrt(np.mean(errors**2))), float(np.quantile(errors, 0.9))
    rmse_m, ce90_m, uncertainty_m = (
        None if px is None or pixel_m is None else px * pixel_m for px in (rmse, ce90, uncertainty)
    )
    return Accuracy(
        rmse_m=rmse_m,
        ce90_m=ce90_m,
        rmse_px=rmse,
        ce90_px=ce90,
        coverage=covered,
        matches=count,
        uncertainty_m=uncertainty_m,
        uncertainty_px=uncertainty,
        budget=budget.times(pixel_m or 1),
    )
