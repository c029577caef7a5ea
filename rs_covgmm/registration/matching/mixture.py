"""Hand measured partners to the covariant mixture, for one tile or for the whole scene."""

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.features.partners import PEAKS, Partners
from rs_covgmm.gmm.em import Mixture
from rs_covgmm.gmm.expectation import ListedPairs
from rs_covgmm.transforms.warp import Warp, sizes

BLOCKS = np.array([True, True, True])
"""Both shape columns count even for DoG frames: each is measured on its own."""
_LEAST_SIGMA = 0.05  # pixels


def spreads(partners: Partners) -> Array:
    """(K, PEAKS): each partner's variance over the usual one. Half of it is taken to be relief, which all share."""
    return 0.5 + 0.5 * np.minimum(partners.noise / np.median(partners.noise[:, 0]), 12)


def spans_windows(places: Points, window: float) -> bool:
    """Whether matches lie far enough apart both ways to fix an affine."""
    return bool(len(places) >= 10 and np.linalg.eigvalsh(np.cov(places.T))[0] > (window / 3) ** 2)


def mixture_of(partners: Partners, start: Warp, window: float, radius: float) -> tuple[Mixture, Frames, Array]:
    """The mixture, its target frames, and the variances to start from. Lengths are in the reference's units.

    A shape is measured over a whole window whatever the size of its blob, so all frames are scaled to that size.
    """
    count = len(partners.reference)
    scale = np.ones((count, 1, 3))
    scale[:, 0, :2] = (window / 4 / sizes(partners.reference))[:, None]
    reference, target = partners.reference * scale, (partners.target * scale[:, None]).reshape(-1, 2, 3)
    listed, spread = np.flatnonzero(partners.score.ravel() > 0), spreads(partners)
    prior = np.exp(np.maximum(partners.score - partners.score.max(axis=1, keepdims=True), -20)).ravel()
    pairs = np.column_stack([listed // PEAKS, listed])
    pairing = ListedPairs(reference, pairs, prior[listed], spread.ravel()[listed])
    # A false peak falls anywhere in the search area, and its shape is as far off as shapes are on the whole.
    squares = ((reference - start.move(target[::PEAKS]))[:, :, :2] ** 2).sum(axis=1) / spread[:, :1]
    shape_variances = np.maximum(squares.mean(axis=0) / 2, _LEAST_SIGMA**2)
    log_shape = -(squares / (2 * shape_variances) + np.log(2 * np.pi * shape_variances * spread[:, :1]))
    log_outlier = log_shape @ BLOCKS[:2] - 2 * np.log(2 * radius - 1)
    mixture = Mixture(pairing, BLOCKS, log_outlier, np.full(3, _LEAST_SIGMA**2))
    return mixture, target, np.array([*shape_variances, (radius / 5) ** 2])
