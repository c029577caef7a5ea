"""From matches to a verdict: the last step of ``register``, and all of ``refit``."""

from dataclasses import replace

import numpy as np

from rs_covgmm.gmm.em import CONFIDENT
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.crs import metres_per_unit
from rs_covgmm.raster.grid import Box
from rs_covgmm.registration.judging.recording import with_id
from rs_covgmm.registration.judging.verdict import Rejection, coverage, has_structure, judge_fit
from rs_covgmm.registration.matching.fit import FEWEST_MATCHES, Fit, Matches, fit_scene
from rs_covgmm.registration.matching.tiles import SURE_SCORE
from rs_covgmm.results.correction import grid_pixel, ground_scale, model_record
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.record import Accuracy, Offset, Record
from rs_covgmm.settings import Model

_USUAL_WINDOW = 64
_LOW_COVERAGE = 0.25
MANY_MISSED = 0.1


def reject(record: Record, rejection: Rejection) -> Record:
    """A rejected record holds no model and no figures."""
    cleared = replace(record, verdict="rejected", model=None, offset=None, accuracy=None, warnings=())
    return with_id(replace(cleared, reason=rejection.reason, message=rejection.message))


def conclude(record: Record, table: MatchTable, model: Model) -> tuple[Record, MatchTable]:
    """Fit the model to the matches in use, measure it and judge it."""
    to_map, use = Linear.from_matrix(record.grid.transform), table.use
    to_grid, window = to_map.inverse(), record.grid.window_px or _USUAL_WINDOW
    outline, weight = to_grid(np.array(record.footprint)), table.weight[use]
    known = weight > 0  # a match that the user added or switched on weighs as much as a usual one
    weight = np.where(known, weight, np.median(weight[known]) if known.any() else 1.0)
    matches = Matches(to_grid(table.target[use]), to_grid(table.reference[use]), weight)
    if too_few := _judge_count(matches, model, placed=record.assumed_transform is None):
        return reject(record, too_few), table
    fit = fit_scene(matches, model, Box.around(outline), window)
    if rejection := judge_fit(fit, matches):
        return reject(record, rejection), table

    residual = to_grid(table.reference) - fit.warp(to_grid(table.target))
    if fit.held_out is not None:
        residual[use] = fit.held_out
    record = replace(record, verdict="registered", reason=None, model=model_record(fit.kind, fit.warp, to_map))
    pixel = fit.linear.scale * float(np.sqrt(np.abs(np.diag(to_map.part) * ground_scale(record)).prod()))
    metres = pixel if record.crs else None
    accuracy = _accuracy(fit, metres, coverage(matches.target, outline), len(weight))
    record = replace(
        record,
        message="The target matches the reference, and its georeferencing has been corrected.",
        offset=_offset(record, fit, to_map),
        accuracy=accuracy,
        grid=replace(record.grid, pixel_m=metres),
    )
    table = replace(table, residual=residual @ to_map.part.T)
    warnings = _warnings(record, model, fit, matches, accuracy.coverage, share_missed(record, table))
    return with_id(replace(record, warnings=warnings)), table


def _judge_count(matches: Matches, model: Model, placed: bool) -> Rejection | None:
    needed = max(FEWEST_MATCHES["affine" if model == "nonrigid" else model], 1 if placed else 2)
    count = len(np.unique(matches.target, axis=0))
    if count < needed:
        return Rejection("few_matches", f"{count} matches are in use, and the model needs {needed}.")
    if needed == 3 and np.linalg.svd(matches.target - matches.target.mean(axis=0), compute_uv=False)[1] < 1:
        return Rejection("few_matches", "The matches in use lie on one line, which leaves the model undetermined.")
    return None


def _offset(record: Record, fit: Fit, to_map: Linear) -> Offset:
    middle = np.mean(record.footprint, axis=0, keepdims=True)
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


def _accuracy(fit: Fit, pixel_m: float | None, covered: float, count: int) -> Accuracy:
    rmse = ce90 = None
    if fit.held_out is not None:
        errors = np.linalg.norm(fit.held_out, axis=1) / fit.linear.scale
        rmse, ce90 = float(np.sqrt(np.mean(errors**2))), float(np.quantile(errors, 0.9))
    rmse_m, ce90_m = (None if value is None or pixel_m is None else value * pixel_m for value in (rmse, ce90))
    return Accuracy(rmse_m=rmse_m, ce90_m=ce90_m, rmse_px=rmse, ce90_px=ce90, coverage=covered, matches=count)


def share_missed(record: Record, table: MatchTable) -> float:
    """The share of clear matches that the mixture cast out and that lie well outside the stated accuracy."""
    clear, misses = table.score > SURE_SCORE, np.linalg.norm(table.residual / grid_pixel(record), axis=1)
    ce90 = (record.accuracy.ce90_px if record.accuracy else None) or 0
    missed = clear & (table.posterior <= CONFIDENT) & (misses > max(2 * ce90, 1))
    return float(missed.sum() / max(clear.sum(), 50))


def _warnings(
    record: Record, model: Model, fit: Fit, matches: Matches, covered: float, missed: float
) -> tuple[str, ...]:
    said, window = [], record.grid.window_px or _USUAL_WINDOW
    if covered < _LOW_COVERAGE:
        said.append(f"Matches cover {covered:.0%} of the target; elsewhere the correction is extrapolated.")
    if model == "nonrigid" and fit.kind != "nonrigid":
        said.append("The matches do not support a non-rigid field, so the model is affine.")
    if fit.kind != "nonrigid" and fit.held_out is not None and has_structure(fit.held_out, matches.target, window):
        said.append("The residuals form a pattern, as relief leaves one; --model nonrigid may fit better.")
    if missed > MANY_MISSED:
        remedy = "" if model == "nonrigid" else ", or try --model nonrigid"
        said.append(f"{missed:.0%} of the clear matches disagree and are left out; inspect them{remedy}.")
    for role, image in (("target", record.target), ("reference", record.references[0])):
        if image.georeferencing in ("gcps", "rpcs"):
            means = "control points" if image.georeferencing == "gcps" else "RPCs"
            said.append(f"The {role} is placed by {means} and not terrain-corrected: displacement by relief remains.")
    return tuple(said)
