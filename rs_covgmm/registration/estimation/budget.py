"""The error budget: how far the correction itself may be off over the whole target, term by term.

docs/accuracy.md says what each term holds, and sets their sum against true errors.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Budget, InputRecord, Record
from rs_covgmm.formats.validity import lies_far_off, unvouched_parts
from rs_covgmm.registration.calibration import CALIBRATION
from rs_covgmm.registration.estimation.agreement import misses, runs_one_way
from rs_covgmm.registration.estimation.displaced import FAR
from rs_covgmm.registration.estimation.scene_fit import window_of
from rs_covgmm.registration.matching.least_squares import REAL_NOISE, LeastSquares, Matches
from rs_covgmm.registration.matching.model_choice import Fit

_TO_90_PERCENT = 1.52  # the radius that holds 90% of a round Gaussian's errors, over their RMS
# How many of an affine's six terms each model fits freely. The rest it holds at 0; a spline fades to a simpler model.
_FREE_TERMS = {"translation": 2, "rigid": 4, "affine": 6, "projective": 6, "nonrigid": 2}
_USUAL_TERM = 0.003  # radians, or of scale: a turn or shear that no match rules out is taken to be about 0.2°
_RESAMPLING = 0.03  # pixels: what interpolation and written control points leave, however good the matches
_PIXELS_A_SCORE = 3.0  # a window matched against itself scores about a third of its side
_OF_A_TRUE_PIXEL = 0.1  # what aliasing leaves between two images of coarse pixels, as RMS
# Times the variance that matches show. They average hills away, and see half of the displacement; and that keeps to one
# direction, in which 90% lie within 1.64 of its RMS.
_HIDDEN_RELIEF = (2 * 1.64 / _TO_90_PERCENT) ** 2 - 1


def budget_of(record: Record, fit: Fit, matches: Matches, table: MatchTable, places: Points, pixel_m: float) -> Budget:
    """Each term is a radius, in the target's grid pixels, that holds 90% of such errors at these ``places``.

    ``matches`` are those of the ``table`` that are in use, and ``pixel_m`` is the side of such a pixel.
    """
    window, area = window_of(record), fit.linear.scale**2
    evidence = None if record.edits else record.evidence  # a person has judged what it leaves in doubt
    drift, jitter = (evidence.drift_px or 0, evidence.jitter_px or 0) if evidence else (0, 0)
    noise = float(np.median(matches.spreads[0].sum(axis=1))) / area
    residuals = fit.residuals(matches)
    unfollowed = _beyond_noise(residuals, matches) / area
    carried = max(unfollowed, jitter**2) * _leverage(fit, matches, places, window)
    images = record.target, record.references[0]
    shows_relief = any(is_uncorrected(record, image) for image in images) or (
        not record.terrain and runs_one_way(residuals / fit.linear.scale)
    )
    variances = {
        "fit": _of_fit(fit, matches, places, window) / area,
        "model": max(carried, _of_missed(record, table) / area),
        "ambiguity": CALIBRATION.drift_share * drift**2 / area,
        "sensors": _shared(table.score[table.use], window) + CALIBRATION.shared_noise * noise,
        "resolution": _RESAMPLING**2 + (_OF_A_TRUE_PIXEL * (max(image.repeats for image in images) - 1)) ** 2,
        "relief": _HIDDEN_RELIEF * unfollowed * shows_relief
        + sum((each.height_error_m / pixel_m) ** 2 for each in images),
    }
    budget = Budget(**{name: _TO_90_PERCENT * float(np.sqrt(variance)) for name, variance in variances.items()})
    near = [np.hypot(part.x_px, part.y_px) for part in unvouched_parts(record) if not lies_far_off(part)]
    return replace(
        budget,
        model=float(np.hypot(budget.model, max(near, default=0))),  # such parts lie too near the rest to be left out
        reference=record.series.inherited_px if record.series else 0.0,
    )


def is_uncorrected(record: Record, image: InputRecord) -> bool:
    """Whether a sensor model places one of a record's images, and no DEM has been applied to it."""
    follows_dem = image.georeferencing == "rpcs" and record.settings.get("dem")
    return image.georeferencing in ("gcps", "rpcs") and not (follows_dem or (image is record.target and record.terrain))


def _of_fit(fit: Fit, matches: Matches, places: Points, window: float) -> float:
    """The mean squared error of the fitted terms, and of the linear ones that the model leaves out."""
    bent = fit.warp(matches.target) - fit.linear(matches.target)
    problem = LeastSquares(replace(matches, reference=matches.reference - bent), window)
    squared = _of_linear_terms(fit, problem, places)
    if fit.kind == "nonrigid":
        squared += _of_spline(float((bent**2).sum(axis=1).mean()), matches.target, places, window)
    if fit.kind == "projective":  # its two further terms are quadratic, and so worse again away from the matches
        squared *= np.maximum(((places - matches.target.mean(axis=0)) ** 2).sum(axis=1) / problem.radius**2 / 2, 1)
    return float(squared.mean())


def _leverage(fit: Fit, matches: Matches, places: Points, window: float) -> float:
    """By how much an affine magnifies the variance of a distortion, when it is carried from its matches to ``places``.

    A tide that moves a shore looks like a squeeze to the matches along the coast, however many they are.
    """
    if fit.kind != "affine":
        return 1.0
    apart = places - np.average(matches.target, axis=0, weights=matches.weight)
    spread = np.cov(matches.target.T, aweights=matches.weight, bias=True) + window**2 / 12 * np.eye(2)
    return max(float(np.einsum("ni,ij,nj->n", apart, np.linalg.inv(spread), apart).mean()) / 2, 1.0)


def _beyond_noise(residuals: Points, matches: Matches) -> float:
    """The mean square of the residuals, less what each match's own noise explains.

    The matches' best and worst axes are taken apart, so that sliding along a shore excuses no error across it.
    """
    variances, axes = matches.spreads
    excess = np.einsum("nij,ni->nj", axes, residuals) ** 2 - REAL_NOISE * variances
    return float(np.maximum(np.average(excess, axis=0, weights=matches.weight), 0).sum())


def _of_missed(record: Record, table: MatchTable) -> float:
    """A model that is too simple settles on the part that it fits, and the mixture casts out sure matches elsewhere.

    Their mean square, less the furthest tenth, which a 90% bound leaves out. A person's own matches overrule them.
    """
    if record.placed_by_hand:
        return 0.0
    lengths = misses(record, table, FAR)
    return float((np.sort(lengths)[: round(0.9 * len(lengths))] ** 2).sum() / len(lengths))


def _shared(scores: Array, window: float) -> float:
    """The squared error that no number of matches averages away. It grows as the two images' correlation falls."""
    known = scores[np.isfinite(scores)]
    correlation = min(float(np.median(known)) * _PIXELS_A_SCORE / window, 1) if len(known) else 1.0
    return (CALIBRATION.unlike_bias * (1 - correlation) ** 2) ** 2


def _of_linear_terms(fit: Fit, problem: LeastSquares, places: Points) -> Array:
    """The mean squared distance from the model to the affine that is true, given the matches and what is usual."""
    affine, design = problem.solve("affine"), problem.design(places)
    measured = affine.covariance * affine.variance
    fitted = np.linalg.lstsq(design.reshape(-1, 6), (fit.linear(places) - places).ravel(), rcond=None)[0]
    # A term that the model lacks is expected near 0, unless the matches hint at more. One that it has is free.
    usual = (_USUAL_TERM * problem.radius) ** 2 + np.maximum((affine.terms - fitted) ** 2 - np.diag(measured), 0)
    usual[: _FREE_TERMS[fit.kind]] = problem.radius**2
    gain = np.diag(usual) @ np.linalg.inv(np.diag(usual) + measured)
    bias, covariance = gain @ (affine.terms - fitted), (np.eye(6) - gain) @ np.diag(usual)
    return ((design @ bias) ** 2).sum(axis=1) + np.einsum("nik,kl,nil->n", design, covariance, design)


def _of_spline(variance: float, matched: Points, places: Points, window: float) -> Array:
    """A spline is known only near its matches. Two windows away, it could be anything that it is elsewhere."""
    return 2 * variance * (1 - np.exp(-((KDTree(matched).query(places)[0] / (2 * window)) ** 2))) ** 2
