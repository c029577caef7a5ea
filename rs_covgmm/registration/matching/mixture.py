"""Hand measured partners to the covariant mixture, for one tile or for the whole scene."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.features.partners import PEAKS, Partners
from rs_covgmm.gmm.em import Estimate, Mixture, run_em
from rs_covgmm.gmm.measured import MeasuredPairs
from rs_covgmm.registration.matching.least_squares import REAL_NOISE, Matches
from rs_covgmm.transforms.warp import Family, W, Warp, frames_at, sizes

BLOCKS = np.array([True, True, True])
"""Both shape columns count even for DoG frames: each is measured on its own."""
SETTLED = 1e-2
"""The gain in log-likelihood, for each frame, under which EM has chosen its partners."""
_LEAST_SIGMA = 0.05  # pixels
_NO_PEAK = 1e-30  # the prior of a partner that was not found
_NEVER = -300.0  # the log density of an outlier among accepted matches


def spans_windows(places: Points, window: float) -> bool:
    """Whether matches lie far enough apart both ways to fix an affine."""
    return bool(len(places) >= 10 and np.linalg.eigvalsh(np.cov(places.T))[0] > (window / 3) ** 2)


@dataclass(frozen=True)
class Candidates:
    """The mixture for K reference frames and their ``PEAKS`` partners each."""

    mixture: Mixture
    pairs: MeasuredPairs
    target: Frames
    """(K × PEAKS, 2, 3)."""
    variances: Array
    """To start from."""

    def weights(self, estimate: Estimate[Any], with_tails: bool) -> Array:
        """(K,): the precision of each frame's likeliest partner over a usual one's, along its best direction."""
        trust = self.pairs.trust(estimate.warp.move(self.target), BLOCKS / estimate.variances) if with_tails else 1
        return (trust / self.pairs.spread)[estimate.partner] * estimate.posterior


def candidates_of(partners: Partners, start: Warp, window: float, radius: float) -> Candidates:
    """Lengths are in the reference's units.

    A shape is measured over a whole window whatever the size of its blob, so all frames are scaled to that size.
    """
    count = len(partners.reference)
    scale = np.ones((count, 1, 3))
    scale[:, 0, :2] = (window / 4 / sizes(partners.reference))[:, None]
    reference, target = partners.reference * scale, (partners.target * scale[:, None]).reshape(-1, 2, 3)
    prior = np.exp(np.maximum(partners.score - partners.score.max(axis=1, keepdims=True), -20))
    prior[partners.score <= 0] = _NO_PEAK
    usual = float(np.median(np.linalg.eigvalsh(partners.covariance[:, 0])))
    pairs = MeasuredPairs(
        reference, np.arange(count).repeat(PEAKS), prior.ravel(), partners.covariance.reshape(-1, 2, 2), usual
    )
    # A false peak falls anywhere in the search area, and its shape is as far off as shapes are on the whole.
    spread = pairs.spread[::PEAKS, None]
    squares = ((reference - start.move(target[::PEAKS]))[:, :, :2] ** 2).sum(axis=1) / spread
    shape_variances = np.maximum(squares.mean(axis=0) / 2, _LEAST_SIGMA**2)
    log_shape = -(squares / (2 * shape_variances) + np.log(2 * np.pi * shape_variances * spread))
    log_outlier = log_shape @ BLOCKS[:2] - 2 * np.log(2 * radius - 1)
    mixture = Mixture(pairs, BLOCKS, log_outlier, np.full(3, _LEAST_SIGMA**2))
    return Candidates(mixture, pairs, target, np.array([*shape_variances, (radius / 5) ** 2]))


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
