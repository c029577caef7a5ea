"""How far off a model may be because another peak may be the true one, which the matches' scatter does not show.

The score surface of the whole target is read as a posterior over shifts. A weak match has a broad one, and so is
accepted with a wide uncertainty.
"""

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.volume import SURE_SCORE, Volume
from rs_covgmm.registration.search.coarse_transform import PEAK_RADIUS, SecondPeak, doubled, shifts_of
from rs_covgmm.registration.search.odds import Prior
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.transforms.warp import Warp

_COVERED = 0.9
_MOST_SPREAD = 1.5  # of a search's scores by chance
_SHARPNESS = 2.0  # log likelihood for each unit of score: less than noise alone would give, since sensors also differ
_STRONG_SCORE = 8.0  # past this, two scores of one place differ by a share of themselves, and not by chance
_TRUE_PEAKS = 6.0  # a power of the score: of two peaks that are both sure, one with 0.7 of the other's weighs a tenth
_OWN_PEAK = 1.2  # steps: what the posterior of one strong peak spans, whose true error is the fit's


def ambiguity_of(found: SearchResult, prior: Prior | None, finest: Volume, model: Warp) -> float:
    """The radius round a model, in grid pixels, that holds nine tenths of the posterior.

    The ``finest`` volume speaks for the shifts within its radius, and the search's for those beyond. Each is summed
    along the model, so the several peaks of a non-rigid image become one. A near search has a ``prior``.
    """
    scores, shifts = _along(finest, model)
    near = _radius_of_surface(scores / _spread_of(found), np.linalg.norm(shifts, axis=2), np.zeros(scores.shape))
    near = np.sqrt(max(near**2 - (_OWN_PEAK * finest.decimation) ** 2, 0))

    scores, shifts = _along(found.volume, model)
    scores, distances, log_prior = scores / found.coarse.spread, np.linalg.norm(shifts, axis=2), np.zeros(scores.shape)
    if prior:
        middle = found.volume.centres.mean(axis=0, keepdims=True)
        log_prior = prior.of_shifts(shifts + model(middle) - middle, found.decimation)
    flank = PEAK_RADIUS * found.decimation
    own = SecondPeak(max(scores[distances < flank].max(), found.coarse.score), 0.0)
    score, distance, second_peaks_prior = np.array([own, *found.coarse.second_peaks]).T
    far = max(
        _radius_of_surface(scores, distances, log_prior), _radius(_likelihood(score) + second_peaks_prior, distance)
    )
    return float(max(near, far if far > flank else 0))


def _radius_of_surface(scores: Array, distances: Array, log_prior: Array) -> float:
    """Two peaks that are both sure are two surfaces, such as crowns and floor, and the lower may well be the ground."""
    radius = _radius(_likelihood(scores) + log_prior, distances)
    is_true = (scores == cv2.dilate(scores, np.ones((5, 5), np.uint8))) & (scores > SURE_SCORE)
    if is_true.sum() < 2:
        return radius
    return max(radius, _radius(_TRUE_PEAKS * np.log(scores[is_true]) + log_prior[is_true], distances[is_true]))


def _spread_of(found: SearchResult) -> float:
    """A strong peak's own sidelobes widen the search's spread, which is then no measure of chance."""
    return min(found.coarse.spread, _MOST_SPREAD)


def _along(volume: Volume, model: Warp) -> tuple[Array, Array]:
    """The score of the whole target at each shift from a model, and those shifts in grid pixels."""
    return doubled(volume.along(model).total()), shifts_of(volume)


def _likelihood(scores: Array) -> Array:
    """The logarithm of the likelihood of each score."""
    strong = _STRONG_SCORE * (1 + np.log(np.maximum(scores, _STRONG_SCORE) / _STRONG_SCORE))
    return _SHARPNESS * np.minimum(scores, strong)


def _radius(log_weights: Array, distances: Array) -> float:
    order = np.argsort(distances, axis=None, kind="stable")
    held = np.exp(log_weights - log_weights.max()).ravel()[order].cumsum()
    return float(distances.ravel()[order][np.searchsorted(held, _COVERED * held[-1])])
