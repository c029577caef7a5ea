"""How far the correction itself may be off, over the whole target.

Four errors add up at each place: that of the fitted terms, and of those that the model leaves out; distortion that the
model does not follow; what all matches share; and the chance that they have all settled on a rival peak.
docs/accuracy.md sets the sum against true errors.
"""

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.registration.calibration import CALIBRATION
from rs_covgmm.registration.matching.least_squares import REAL_NOISE, LeastSquares, Matches
from rs_covgmm.registration.matching.model_choice import Fit

_TO_90_PERCENT = 1.52  # the radius that holds 90% of a round Gaussian's errors, over their RMS
# How many of an affine's six terms each model fits freely. The rest it holds at 0; a spline fades to a simpler model.
_FREE_TERMS = {"translation": 2, "rigid": 4, "affine": 6, "projective": 6, "nonrigid": 2}
_USUAL_TERM = 0.003  # radians, or of scale: a turn or shear that no match rules out is taken to be about 0.2°
_RESAMPLING = 0.03  # pixels: what interpolation and written control points leave, however good the matches
_PIXELS_A_SCORE = 3.0  # a window matched against itself scores about a third of its side


def uncertainty(fit: Fit, matches: Matches, scores: Array, places: Points, window: float, drift: float) -> float:
    """The radius, in grid pixels, that holds 90% of the correction's errors at these places of the target.

    ``scores`` are the matches' own, and ``window`` is the side of what each of them correlated. For ``drift``,
    see ``drift_of``.
    """
    noise = float(np.median(matches.spreads[0].sum(axis=1)))
    residuals = matches.reference - fit.warp(matches.target) if fit.held_out is None else fit.held_out
    unfollowed = max(float(np.average((residuals**2).sum(axis=1), weights=matches.weight)) - REAL_NOISE * noise, 0)
    bent = fit.warp(matches.target) - fit.linear(matches.target)
    straightened = Matches(matches.target, matches.reference - bent, matches.weight, matches.covariance)
    problem = LeastSquares(straightened, window)
    squared = (
        _of_linear_terms(fit, problem, places)
        + unfollowed
        + _shared(scores, window) * fit.linear.scale**2
        + CALIBRATION.shared_noise * noise
        + drift**2 / 2  # either may be right
    )
    if fit.kind == "nonrigid":
        squared += _of_spline(float((bent**2).sum(axis=1).mean()), matches.target, places, window)
    if fit.kind == "projective":  # its two further terms are quadratic, and so worse again away from the matches
        squared *= np.maximum(((places - matches.target.mean(axis=0)) ** 2).sum(axis=1) / problem.radius**2 / 2, 1)
    return float(_TO_90_PERCENT * np.sqrt(squared.mean()))


def _shared(scores: Array, window: float) -> float:
    """The squared error that no number of matches averages away. It grows as the two images' correlation falls."""
    known = scores[np.isfinite(scores)]
    correlation = min(float(np.median(known)) * _PIXELS_A_SCORE / window, 1) if len(known) else 1.0
    return (CALIBRATION.unlike_bias * (1 - correlation) ** 2) ** 2 + _RESAMPLING**2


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
