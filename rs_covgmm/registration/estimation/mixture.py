"""Hand measured candidate matches to the covariant mixture, for the tiles or for the whole scene."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.features.candidates import PEAKS, Candidates
from rs_covgmm.gmm.em import Mixture, MixtureFit, run_em
from rs_covgmm.gmm.measured import MeasuredPairs
from rs_covgmm.registration.estimation.least_squares import REAL_NOISE, Matches
from rs_covgmm.transforms.warp import Family, W, Warp, frames_at, sizes

BLOCKS = np.array([True, True, True])
"""Both shape columns count even for DoG frames: each is measured on its own."""
SETTLED = 1e-2
"""The gain in log-likelihood, for each frame, under which EM has chosen its candidates."""
_LEAST_SIGMA = 0.05  # pixels
_NO_PEAK = 1e-30  # the prior of a partner that was not found
_CHANCE_PEAK = 2.7  # the usual score of the best shift, in a window that matches nowhere
_CLEAR_PEAK = 6.0  # a peak this high is true, however much higher the others are
_PEAK_SPREAD = 1.0  # scores are in standard deviations
_MOST_EVIDENCE = 1.0  # a true peak may still be a roof's, which must not be kept wherever it lies
_NEVER = -300.0  # the log density of an outlier among accepted matches


def spans_windows(places: Points, window: float) -> bool:
    """Whether matches lie far enough apart both ways to fix an affine."""
    return bool(len(places) >= 10 and np.linalg.eigvalsh(np.cov(places.T))[0] > (window / 3) ** 2)


@dataclass(frozen=True)
class FrameMixture:
    """The mixture for K reference frames and their ``PEAKS`` partners each."""

    mixture: Mixture
    pairs: MeasuredPairs
    target: Frames
    """(K × PEAKS, 2, 3)."""
    variances: Array
    """To start from."""

    def weights(self, estimate: MixtureFit[Any], with_tails: bool) -> Array:
        """(K,): the precision of each frame's likeliest partner over a usual one's, along its best direction."""
        trust = self.pairs.trust(estimate.warp.move(self.target), BLOCKS / estimate.variances) if with_tails else 1
        return (trust / self.pairs.spread)[estimate.partner] * estimate.posterior


def mixture_of(candidates: Candidates, start: Warp, window: float, radius: float) -> FrameMixture:
    """Lengths are in the reference's units.

    A shape is measured over a whole window whatever the size of its blob, so all frames are scaled to that size.
    """
    count = len(candidates.reference)
    scale = np.ones((count, 1, 3))
    scale[:, 0, :2] = (window / 4 / sizes(candidates.reference))[:, None]
    reference, target = candidates.reference * scale, (candidates.target * scale[:, None]).reshape(-1, 2, 3)
    prior = np.exp(np.maximum(candidates.score - candidates.score.max(axis=1, keepdims=True), -20))
    prior[candidates.score <= 0] = _NO_PEAK
    usual = float(np.median(np.linalg.eigvalsh(candidates.covariance[:, 0])))
    pairs = MeasuredPairs(
        reference, np.arange(count).repeat(PEAKS), prior.ravel(), candidates.covariance.reshape(-1, 2, 2), usual
    )
    # A false peak falls anywhere in the search area, and its shape is as far off as shapes are on the whole.
    spread = pairs.spread[::PEAKS, None]
    squares = ((reference - start.move(target[::PEAKS]))[:, :, :2] ** 2).sum(axis=1) / spread
    shape_variances = np.maximum(squares.mean(axis=0) / 2, _LEAST_SIGMA**2)
    log_shape = -(squares / (2 * shape_variances) + np.log(2 * np.pi * shape_variances * spread))
    log_outlier = log_shape @ BLOCKS[:2] - 2 * np.log(2 * radius - 1) - _evidence(candidates.score[:, 0])
    mixture = Mixture(pairs, BLOCKS, log_outlier, np.full(3, _LEAST_SIGMA**2))
    return FrameMixture(mixture, pairs, target, np.array([*shape_variances, (radius / 5) ** 2]))


def _evidence(scores: Array) -> Array:
    """The log odds that each window's peak is a true one, by its height alone.

    Speckle, water and cloud give a peak too, and now and then it falls near the model. So the heights of true peaks
    and of chance's are taken for two Gaussians, the first round the usual score of the windows that match.
    """
    true = float(np.clip(np.quantile(scores, 0.75), _CHANCE_PEAK, _CLEAR_PEAK))
    return np.minimum((true - _CHANCE_PEAK) * (scores - (true + _CHANCE_PEAK) / 2) / _PEAK_SPREAD**2, _MOST_EVIDENCE)


def settled(
    matches: Matches, family_of: Callable[[Frames], Family[W]], start: W, window: float, least_variance: float = 0
) -> W:
    """Where the mixture ends under one model, for matches that have been accepted: none can be an outlier any more.

    Shapes count if they are known. A person's matches keep the weights that they have, so then this is the ``start``.
    """
    if not np.isfinite(matches.covariance).all():
        return start
    count, has_shapes = len(matches.weight), bool(np.isfinite(matches.jacobian).all())
    target, reference = frames_at(matches.target), frames_at(matches.reference)
    reference[:, :, :2] = matches.jacobian if has_shapes else start.move(target)[:, :, :2]
    target[:, :, :2] *= window / 4
    reference[:, :, :2] *= window / 4
    usual = matches.usual_variance
    pairs = MeasuredPairs(reference, np.arange(count), np.ones(count), matches.covariance, usual)
    variances = ((reference - start.move(target)) ** 2).mean(axis=(0, 1))
    least = np.array([_LEAST_SIGMA**2, _LEAST_SIGMA**2, max(REAL_NOISE * usual, least_variance)])
    mixture = Mixture(pairs, BLOCKS & [has_shapes, has_shapes, True], np.full(count, _NEVER), least, False)
    return run_em(mixture, family_of(target), start, variances, tolerance=1e-3, iterations=20).warp
