"""Descriptors as the mixture's prior: they propose its starts, and then weigh each pair beside its place and shape."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Frames
from rs_covgmm.gmm.em import Mixture, MixtureFit
from rs_covgmm.gmm.expectation import ListedPairs
from rs_covgmm.gmm.outliers import log_extent
from rs_covgmm.transforms.warp import CENTRES_ONLY

_DISTINCT = 0.8  # Lowe's ratio: of the distance to the best match over that to the next
_TRUST = 0.9  # of the prior, on a distinct best match, as in Ma et al.'s mixture
_NEIGHBOURS = 4  # by place, that are candidates beside it
_UNLIKE_SHAPES = 0.3  # of true pairs, whose orientation does not repeat
_CHUNK = 1000


@dataclass(frozen=True)
class BestMatches:
    """For each reference frame, the target frame that looks most like it."""

    partner: Array
    ratio: Array

    @classmethod
    def of(cls, reference: Array, target: Array) -> Self:
        partners, ratios = [], []
        for part in np.array_split(reference, len(reference) // _CHUNK + 1):
            squares = (part**2).sum(axis=1)[:, None] + (target**2).sum(axis=1) - 2 * part @ target.T
            partners.append(squares.argmin(axis=1))
            ratios.append(np.sqrt(np.divide(*np.maximum(np.partition(squares, 1, axis=1)[:, :2], 1e-12).T)))
        return cls(np.concatenate(partners), np.concatenate(ratios))

    @property
    def ranked(self) -> Array:
        """(N, 2) pairs, the most distinct first."""
        order = np.argsort(self.ratio, kind="stable")
        return np.column_stack([order, self.partner[order]])


def weighed_mixture(mixture: Mixture, target: Frames, found: MixtureFit[Any], best: BestMatches) -> Mixture:
    """A mixture of places alone, in which descriptors and shapes are each pair's prior.

    As a prior, a shape can speak for a pair, but no longer cast it out when only its orientation has failed to repeat.
    """
    reference, moved = mixture.pairing.reference, found.warp.move(target)
    near = KDTree(moved[:, :, 2]).query(reference[:, :, 2], min(_NEIGHBOURS, len(target)))[1]
    rows = np.repeat(np.arange(len(reference)), near.shape[1] + 1)
    rows, columns = np.unique([rows, np.column_stack([near, best.partner]).ravel()], axis=1)

    distinct = best.ratio[rows] < _DISTINCT
    prior = (1 - _TRUST * distinct) / len(target) + _TRUST * (distinct & (columns == best.partner[rows]))
    squares, variances = ((reference[rows] - moved[columns])[:, :, :2] ** 2).sum(axis=1), found.variances[:2]
    log_shape = -(squares / (2 * variances) + np.log(2 * np.pi * variances)) @ mixture.blocks[:2]
    log_place = -log_extent(reference)
    prior *= _UNLIKE_SHAPES + (1 - _UNLIKE_SHAPES) * np.exp(
        np.minimum(log_shape - (mixture.log_outlier - log_place)[rows], 50)
    )
    # Listed priors count only relative to each other, so their sum goes to the outliers' side of the odds.
    pairing = ListedPairs(reference, np.column_stack([rows, columns]), prior)
    return replace(
        mixture, pairing=pairing, blocks=CENTRES_ONLY > 0, log_outlier=log_place - np.log(np.bincount(rows, prior))
    )
