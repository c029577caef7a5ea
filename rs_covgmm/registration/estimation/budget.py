"""The error budget: how far the correction itself may be off over the whole target, term by term.

docs/accuracy.md says what each term holds, and sets their sum against true errors.
"""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.formats.record import Budget
from rs_covgmm.registration.calibration import CALIBRATION
from rs_covgmm.registration.estimation.agreement import runs_one_way
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.estimation.least_squares import LeastSquares, Matches, beyond_noise
from rs_covgmm.registration.estimation.scope import Doubts, Estimate, Scope
from rs_covgmm.tolerances import TO_90_PERCENT

# How many of an affine's six terms each model fits freely. The rest it holds at 0; a spline fades to a simpler model.
_FREE_TERMS = {"translation": 2, "rigid": 4, "affine": 6, "projective": 6, "nonrigid": 2, "relief": 6}
_USUAL_TERM = 0.003  # radians, or of scale: a rotation or shear that no match rules out is taken to be about 0.2°
_RESAMPLING = 0.03  # pixels: what interpolation and written control points leave, however good the matches
_PIXELS_A_SCORE = 3.0  # a window matched against itself scores about a third of its side
_OF_A_TRUE_PIXEL = 0.1  # what aliasing leaves between two images of coarse pixels, as RMS
# Times the variance that matches show. They average hills away, and see half of the displacement; and that keeps to one
# direction, in which 90% lie within 1.64 of its RMS.
_HIDDEN_RELIEF = (2 * 1.64 / TO_90_PERCENT) ** 2 - 1
_UNEVEN_BIAS = 0.35  # of the sensors' squared bias: a shore that each sees a little further out looks like a scale
_LEAN_M = 5.0  # RMS: a roof of two storeys, at an incidence of 50°
_RESOLVED_M = 4.0  # pixels much wider than this show streets and fields, and no single roof


def budget_of(
    scope: Scope, estimate: Estimate, doubts: Doubts, scores: Array, places: Points, pixel_m: float
) -> Budget:
    """Each term is a radius, in the target's grid pixels, that holds 90% of such errors at these ``places``.

    ``scores`` are those of the matches in use, and ``pixel_m`` is the side of such a pixel.
    """
    fit, matches, window = estimate.fit, estimate.matches, scope.window
    area, images = fit.linear.scale**2, (scope.target, scope.reference)
    noise = float(np.median(matches.spreads[0].sum(axis=1))) / area
    residuals = fit.residuals(matches)
    unfollowed = beyond_noise(residuals, matches) / area
    shows_relief = any(map(scope.is_uncorrected, images)) or (
        not scope.terrain and runs_one_way(residuals / fit.linear.scale)
    )
    # Hills have no edge: where some have been found displaced, the slopes round them are off too.
    of_parts = sum(part.share * (part.x_px**2 + part.y_px**2) for part in doubts.displaced)
    leverage = _leverage(fit, matches, places, window)
    variances = {
        "fit": _of_fit(fit, matches, places, window) / area,
        "model": max(unfollowed, doubts.distortion**2) * (leverage if fit.kind != "rigid" else 1),
        "ambiguity": (doubts.ambiguity / TO_90_PERCENT) ** 2,
        "sensors": unlikeness(scores, window) ** 2 * (1 + _UNEVEN_BIAS * (leverage - 1))
        + CALIBRATION.shared_noise * noise,
        "resolution": _RESAMPLING**2 + (_OF_A_TRUE_PIXEL * (max(image.repeats for image in images) - 1)) ** 2,
        "relief": _HIDDEN_RELIEF * (unfollowed + of_parts) * shows_relief
        + sum((each.height_error_m / pixel_m) ** 2 for each in images)
        + _of_buildings(scope, pixel_m),
    }
    return Budget(**{name: TO_90_PERCENT * float(np.sqrt(variance)) for name, variance in variances.items()})


def _of_buildings(scope: Scope, pixel_m: float) -> float:
    """The squared pixels by which roofs and crowns lie off the ground, between an optical and a SAR image.

    A radar lays them towards itself, and a camera away. Matches follow them as far as the pixels resolve them.
    """
    if scope.target.kind == scope.reference.kind or not scope.grid.crs:
        return 0.0
    return (_LEAN_M / pixel_m) ** 2 / (1 + (pixel_m / _RESOLVED_M) ** 2)


def _of_fit(fit: Fit, matches: Matches, places: Points, window: float) -> float:
    """The mean squared error of the fitted terms, and of the linear ones that the model leaves out."""
    bent = fit.warp(matches.target) - fit.linear(matches.target)
    problem = LeastSquares(replace(matches, reference=matches.reference - bent), window)
    squared = _of_linear_terms(fit, problem, places)
    if fit.kind == "projective":  # its two further terms are quadratic, and so worse again away from the matches
        squared *= np.maximum(((places - matches.target.mean(axis=0)) ** 2).sum(axis=1) / problem.radius**2 / 2, 1)
    return float(squared.mean())


def _leverage(fit: Fit, matches: Matches, places: Points, window: float) -> float:
    """By how much a linear model magnifies the variance of a distortion, from its matches to ``places``.

    A tide that moves a shore looks like a squeeze to the matches along the coast, however many they are.
    """
    if fit.kind not in ("rigid", "affine", "relief"):
        return 1.0
    apart = places - np.average(matches.target, axis=0, weights=matches.weight)
    spread = np.cov(matches.target.T, aweights=matches.weight, bias=True) + window**2 / 12 * np.eye(2)
    if fit.kind == "rigid":  # matches along one line fix its rotation and scale across that line too
        spread = np.trace(spread) / 2 * np.eye(2)
    return max(float(np.einsum("ni,ij,nj->n", apart, np.linalg.inv(spread), apart).mean()) / 2, 1.0)


def unlikeness(scores: Array, window: float) -> float:
    """The RMS error, in pixels, that no number of matches averages away. It grows as the correlation falls."""
    known = scores[np.isfinite(scores)]
    correlation = min(float(np.median(known)) * _PIXELS_A_SCORE / window, 1) if len(known) else 1.0
    return CALIBRATION.unlike_bias * (1 - correlation) ** 2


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
