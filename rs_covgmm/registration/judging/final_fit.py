"""From matches to a verdict: the last step of ``register``, and all of ``refit``."""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.geometry.crs import metres_per_unit
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.geometry.relief import Relief
from rs_covgmm.gmm.linear import Linear, LinearModel
from rs_covgmm.registration.judging.agreement import coverage, has_pattern, runs_one_way, share_missed
from rs_covgmm.registration.judging.recording import with_id
from rs_covgmm.registration.judging.uncertainty import uncertainty
from rs_covgmm.registration.judging.verdict import Rejection, describe_displaced, judge_fit
from rs_covgmm.registration.matching.fit import FEWEST_MATCHES, Fit, fit_scene
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.relief import fit_relief
from rs_covgmm.registration.plan import may_tilt
from rs_covgmm.report.wording import distance
from rs_covgmm.results.correction import Correction, ground_scale, model_record, relief_of, relief_record
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.record import Accuracy, Look, ModelRecord, Offset, Record
from rs_covgmm.settings import Model

_USUAL_WINDOW = 64
_HIGH_UNCERTAINTY = 4.0  # pixels
_NOTABLE_UNCERTAINTY, _UNDERSTATED = 2.5, 1.5  # pixels, and times the CE90, which then says too little
_LOW_COVERAGE = 0.25
_MANY_MISSED = 0.1
_CORRECTED = "The target matches the reference, and its georeferencing has been corrected."
_ALIGNED = "The target was already aligned with the reference, to within the correction's uncertainty."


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
    matches = Matches(to_grid(table.target[use]), to_grid(table.reference[use]), weight, table.covariance[use])
    if too_few := _judge_count(matches, model, placed=record.assumed_transform is None):
        return reject(record, too_few), table
    relief, apparent = _fit_over_relief(record, table, matches, model)
    matches = replace(matches, reference=apparent[use])
    fit = (
        relief[1]
        if relief
        else fit_scene(matches, model, Box.around(outline), window, may_tilt(model, record.target.crs))
    )
    if rejection := judge_fit(fit, matches):
        return reject(record, rejection), table

    residual = apparent - fit.warp(to_grid(table.target))
    if fit.held_out is not None:
        residual[use] = fit.held_out
    record = replace(record, verdict="registered", reason=None, model=model_record(fit.kind, fit.warp, to_map))
    pixel = fit.linear.scale * float(np.sqrt(np.abs(np.diag(to_map.part) * ground_scale(record)).prod()))
    if relief and record.model:
        look = _look(relief[0].parallax() * pixel, record.target.kind == "sar")
        record = replace(
            record, model=replace(record.model, kind="relief", relief=relief_record(relief[0], to_map), look=look)
        )
    metres = pixel if record.crs else None
    places = _places_in(outline)
    bound = uncertainty(fit, matches, table.score[use], places, window) / fit.linear.scale
    covered = coverage(matches.target, to_grid(table.target), outline, window)
    moved = np.sqrt(((fit.warp(places) - places) ** 2).sum(axis=1).mean())
    significant = bool(record.assumed_transform or moved > bound or (relief and not _has_sensor_model(record)))
    record = replace(
        record,
        message=_CORRECTED if significant else _ALIGNED,
        offset=replace(_offset(record, fit, to_map), significant=significant),
        accuracy=_accuracy(fit, metres, covered, len(weight), bound),
        grid=replace(record.grid, pixel_m=metres),
    )
    table = replace(table, residual=residual @ to_map.part.T)
    return with_id(replace(record, warnings=tuple(_warnings(record, table, model, fit, matches)))), table


def impose(
    record: Record, table: MatchTable, kind: LinearModel, correction: Linear, bound: float
) -> tuple[Record, MatchTable]:
    """Give a record a correction that was solved for elsewhere, and measure its matches against that."""
    to_map = Linear.from_matrix(record.grid.transform)
    to_grid, use = to_map.inverse(), table.use & (record.model is not None)
    table = replace(table, residual=table.reference - correction(table.target), use=use)
    fit = Fit(kind, to_grid @ correction @ to_map, table.residual[use] @ to_grid.part.T if use.any() else None)
    model = ModelRecord(kind=kind, matrix=matrix_of(correction), field=None)
    record = replace(record, verdict="registered", reason=None, model=model)
    metres = float(np.sqrt(np.abs(np.diag(to_map.part) * ground_scale(record)).prod()))
    places = _places_in(to_grid(np.array(record.footprint)))
    significant = bool(np.sqrt(((fit.warp(places) - places) ** 2).sum(axis=1).mean()) > bound)
    record = replace(
        record,
        message="The target has been aligned with its series."
        if significant
        else "The target was already aligned with its series, to within the correction's uncertainty.",
        offset=replace(_offset(record, fit, to_map), significant=significant),
        accuracy=_accuracy(fit, metres, record.accuracy.coverage if record.accuracy else 0.0, int(use.sum()), bound),
        grid=replace(record.grid, pixel_m=metres),
    )
    return with_id(record), table


def _fit_over_relief(
    record: Record, table: MatchTable, matches: Matches, model: Model
) -> tuple[tuple[Relief, Fit] | None, Points]:
    """The relief and its fit, if the matches or a sensor model call for one; and where each match's ground appears."""
    to_grid, window = Linear.from_matrix(record.grid.transform).inverse(), record.grid.window_px or _USUAL_WINDOW
    ground = to_grid(table.reference)
    if not (record.terrain and model in ("auto", "relief")):
        return None, ground
    start, box = relief_of(record.terrain.start).through(to_grid), Box.around(to_grid(np.array(record.footprint)))
    heights = np.nan_to_num(Correction.of(record).dem.at(table.reference, record.crs), nan=start.level)
    relief, fit = fit_relief(matches, heights[table.use], start, box, window, forced=model == "relief")
    return ((relief, fit), relief(ground, heights)) if relief else (None, ground)


def _has_sensor_model(record: Record) -> bool:
    return bool(record.terrain and relief_of(record.terrain.start))


def _look(parallax: Array, radar: bool) -> Look:
    """From the displacement in metres for each metre of height, with y running down."""
    (x, y), slant = -parallax if radar else parallax, float(np.degrees(np.arctan(np.hypot(*parallax))))
    return Look(azimuth_deg=float(np.degrees(np.arctan2(x, -y)) % 360), incidence_deg=90 - slant if radar else slant)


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


def _accuracy(fit: Fit, pixel_m: float | None, covered: float, count: int, bound: float) -> Accuracy:
    rmse = ce90 = None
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
    )


def disagrees_much(record: Record, table: MatchTable) -> float:
    """The share of high-scoring matches that lie well outside the stated accuracy, if that is worth saying; else 0."""
    missed = share_missed(record, table, max(2 * ((record.accuracy and record.accuracy.ce90_px) or 0), 1))
    return missed if missed > _MANY_MISSED else 0.0


def is_poorly_known(accuracy: Accuracy) -> bool:
    """Whether the uncertainty is high, or notable while the matches' scatter is too low or too local to show it."""
    bound = accuracy.uncertainty_px or 0
    scatter_shows_it = bound <= _UNDERSTATED * (accuracy.ce90_px or 0) and accuracy.coverage >= _LOW_COVERAGE
    return bound > (_HIGH_UNCERTAINTY if scatter_shows_it else _NOTABLE_UNCERTAINTY)


def _is_clustered(record: Record, matches: Matches, window: float) -> bool:
    """Whether the matches keep to one part of a target that has room for windows elsewhere."""
    outline = Linear.from_matrix(record.grid.transform).inverse()(np.array(record.footprint))
    roomy = Box.around(outline).size.max() > 4 * window
    return bool(roomy and coverage(matches.target, matches.target, outline, np.inf) < _LOW_COVERAGE)


def _warnings(record: Record, table: MatchTable, model: Model, fit: Fit, matches: Matches) -> Iterator[str]:
    assert record.accuracy
    accuracy, window = record.accuracy, record.grid.window_px or _USUAL_WINDOW
    if is_poorly_known(accuracy):
        bound = distance(accuracy.uncertainty_m, accuracy.uncertainty_px)
        yield f"The correction is known only to within {bound}; matches cover {accuracy.coverage:.0%} of the target."
    elif _is_clustered(record, matches, window):
        yield f"Matches cover {accuracy.coverage:.0%} of the target; elsewhere the correction is extrapolated."
    if model == "nonrigid" and fit.kind != "nonrigid":
        yield "The matches do not support a non-rigid field, so the model is affine."
    if model == "projective" and fit.kind != "projective":
        yield "A projective model would put the horizon inside the target, so the model is affine."
    if fit.kind != "nonrigid" and fit.held_out is not None:
        if not record.settings.get("dem") and runs_one_way(fit.held_out / fit.linear.scale):
            yield "The residuals keep to one direction, as relief leaves them; give a DEM with --dem."
        elif has_pattern(fit.held_out, matches.target, window):
            remedy = "a finer DEM" if record.terrain else "a --dem, or --model nonrigid,"
            yield f"The residuals form a pattern, as relief leaves one; {remedy} may fit better."
    if missed := disagrees_much(record, table):
        remedy = "" if model == "nonrigid" or record.terrain else ", or try --model nonrigid or --dem"
        yield f"{missed:.0%} of the high-scoring matches disagree and are left out; inspect them{remedy}."
    if record.displaced:
        yield describe_displaced(record)
    for role, image in (("target", record.target), ("reference", record.references[0])):
        on_dem = (
            record.settings.get("dem") and image.georeferencing == "rpcs" and not (record.terrain and role == "target")
        )
        if image.georeferencing in ("gcps", "rpcs") and not (
            on_dem or (role == "target" and record.model and record.model.relief)
        ):
            means = "control points" if image.georeferencing == "gcps" else "RPCs at one height"
            yield f"The {role} is placed by {means} and not terrain-corrected: displacement by relief remains."
