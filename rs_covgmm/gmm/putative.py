"""Fit the mixture to putative pairs by their centres alone, however many of them are wrong.

OpenCV's sample consensus gives EM its start. The mixture then weighs every pair, and learns their noise.
"""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.gmm.em import CONFIDENT, Mixture, MixtureFit, run_em
from rs_covgmm.gmm.expectation import ListedPairs
from rs_covgmm.gmm.families import FrameModel, Tuning, family_of, spline_family
from rs_covgmm.gmm.outliers import log_extent
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective
from rs_covgmm.transforms.spline import Spline
from rs_covgmm.transforms.warp import CENTRES_ONLY, frames_at, radius

# Lengths are shares of the points' radius: their RMS distance from their middle.
_CONSENSUS = (0.01, 0.04)  # 3 px in an image of 800, as is usual; and then wider, for coarse matchers
_NONRIGID_CONSENSUS = (0.1,)  # within which an affine holds much of a non-rigid image
_WIDEST_NOISE = 0.04  # pairs that scatter more do not follow the model
_MISFIT = 0.02  # by which a model may miss the pairs of a richer one
_MOST_SAMPLES = 4000  # with a fifth of the pairs right, 1 draw in 625 is of four right ones
_FEWEST_PAIRS = {"translation": 1, "rigid": 2, "affine": 3, "nonrigid": 3, "projective": 4}
_SURE = 10.0  # log odds, beyond what searching and fitting buy by chance
_TOLERANCE = 3e-3  # of the gain for each pair: the transform has then settled to a tenth of its own error


class TooSimpleError(Exception):
    """The pairs agree on a transform that the model cannot follow."""


def fit_pairs(
    reference: Points, target: Points, model: FrameModel, priors: Array, tuning: Tuning
) -> MixtureFit[Any] | None:
    """Row i of one is row i's partner in the other. None if no transform is beyond doubt."""
    found = _fitted(reference, target, model, priors, tuning)
    if model in ("translation", "rigid", "affine") and (
        richer := _fitted(reference, target, "projective", priors, tuning)
    ):
        sure = target[richer.posterior > CONFIDENT]
        apart = np.quantile(np.linalg.norm(found.warp(sure) - richer.warp(sure), axis=1), 0.9) if found else np.inf
        allowed = max(_MISFIT * radius(frames_at(reference)), 3 * np.sqrt(richer.variances[2]))
        if apart > allowed and (not found or richer.gains[-1] > found.gains[-1] + _SURE):
            raise TooSimpleError
    return found


def _fitted(
    reference: Points, target: Points, model: FrameModel, priors: Array, tuning: Tuning
) -> MixtureFit[Any] | None:
    count, here, there = len(reference), frames_at(reference), frames_at(target)
    if count <= _FEWEST_PAIRS[model] + 1:
        return None
    unit, pairs = radius(here), np.tile(np.arange(count)[:, None], 2)
    # Many pairs with one point say no more than one of them, and would let a transform collapse onto it.
    shares = priors / priors.mean() / np.maximum(_repeats(reference), _repeats(target))
    mixture = Mixture(
        ListedPairs(here, pairs, np.ones(count)),
        CENTRES_ONLY > 0,
        -log_extent(here) - np.log(shares),
        np.full(3, (1e-5 * unit) ** 2),
        tuning.outlier_weight is None,
    )
    for reach in _NONRIGID_CONSENSUS if model == "nonrigid" else _CONSENSUS:
        if not (start := _consensus(reference, target, model, reach * unit)):
            continue
        missed = np.nan_to_num(((start(target) - reference) ** 2).sum(axis=1), nan=np.inf)
        if (near := missed < (reach * unit) ** 2).sum() <= _FEWEST_PAIRS[model]:
            continue
        if model == "nonrigid":
            start = Spline.flat(start, spline_family(there, start, tuning).lattice)
        weight = tuning.outlier_weight or float(np.clip(1 - near.mean(), 0.01, 0.99))
        variances = np.full(3, missed[near].mean() / 2)
        tolerance = _TOLERANCE / 30 if model == "nonrigid" else _TOLERANCE
        found = run_em(
            mixture,
            family_of(model, there, start, tuning),
            start,
            variances,
            outlier_weight=weight,
            tolerance=tolerance,
        )
        # Any smallest sample fits exactly, and there are about so many to choose from.
        by_chance = _FEWEST_PAIRS[model] * (np.log(count) + np.log(unit**2 / found.variances[2]))
        # A transform that has collapsed onto a few points of the reference explains them, and nothing else.
        places = len(np.unique(reference[found.posterior > CONFIDENT], axis=0))
        is_beyond_chance = found.gains[-1] - by_chance > _SURE and places > _FEWEST_PAIRS[model] + 1
        if is_beyond_chance and found.variances[2] < (_WIDEST_NOISE * unit) ** 2:
            return replace(found, partner=np.arange(count))
    return None


def _repeats(points: Points) -> Array:
    """(N,): how many of the points are the same as each."""
    _, groups, counts = np.unique(points @ (1, 1j), return_inverse=True, return_counts=True)
    return counts[groups]


def _consensus(reference: Points, target: Points, model: FrameModel, reach: float) -> Any:
    """The transform that most pairs agree with, or None. OpenCV gets centred points, since it takes float32."""
    middles, unit = (reference.mean(axis=0), target.mean(axis=0)), reach / 3
    here, there = (reference - middles[0]) / unit, (target - middles[1]) / radius(frames_at(target)) * 300
    before = Linear.scaling(300 / radius(frames_at(target))) @ Linear.scaling(1, -middles[1])
    after = Linear.scaling(unit, middles[0])
    options: dict[str, Any] = {"ransacReprojThreshold": 3.0, "maxIters": _MOST_SAMPLES, "confidence": 0.999}
    if model == "translation":
        from scipy.spatial import KDTree

        tree = KDTree(shifts := reference - target)
        return Linear.scaling(1, shifts[tree.query_ball_point(shifts[:2000], reach, return_length=True).argmax()])
    if model == "projective":
        matrix, agree = cv2.findHomography(there, here, cv2.USAC_DEFAULT, **options)
        if matrix is None or not agree.any():
            return None
        return Projective.from_matrix(matrix, there[agree.ravel() > 0].mean(axis=0)).between(before, after)
    estimate = cv2.estimateAffinePartial2D if model == "rigid" else cv2.estimateAffine2D
    matrix = estimate(there, here, method=cv2.RANSAC, **options)[0]
    if matrix is None or not np.isfinite(matrix).all() or not np.linalg.det(matrix[:, :2]):
        return None
    return after @ Linear.from_matrix(matrix) @ before
