"""The one EM loop. CPD, NGMM, the paper and our default differ only in what they hand it."""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.gmm.expectation import Pairing
from rs_covgmm.transforms.warp import Family, MStepStatistics, W

CONFIDENT = 0.8
"""The posterior above which a pair counts as a match."""
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Mixture:
    """The parts of the model that EM does not change."""

    pairing: Pairing
    blocks: Array
    """(3,) booleans: which of the two shape columns and the centre count."""
    log_outlier: Array
    """(N,): the log density of each reference frame among outliers, over the blocks that count."""
    least_variances: Array
    learn_outlier_weight: bool = True


@dataclass(frozen=True)
class MixtureFit(Generic[W]):
    """Where EM ended."""

    warp: W
    variances: Array
    outlier_weight: float
    partner: Array
    posterior: Array
    gains: tuple[float, ...]
    """The penalised log-likelihood over that of "all outliers", at the start and after each iteration."""
    earlier_iterations: int = 0
    """The iterations spent on reaching the start."""

    @property
    def iterations(self) -> int:
        return self.earlier_iterations + len(self.gains) - 1


def run_em(
    mixture: Mixture,
    family: Family[W],
    warp: W,
    variances: Array,
    *,
    outlier_weight: float = 0.1,
    tolerance: float = 1e-5,
    iterations: int = 150,
) -> MixtureFit[W]:
    """Raise the likelihood from a start, until it gains less than ``tolerance`` for each reference frame."""
    count, blocks = len(mixture.log_outlier), mixture.blocks
    variances = np.maximum(variances, mixture.least_variances)
    moved = warp.move(family.frames)
    gains: list[float] = []
    while True:
        precision = blocks / variances
        hit = np.log((1 - outlier_weight) / outlier_weight) - np.log(2 * np.pi * variances[blocks]).sum()
        offset = hit - mixture.log_outlier
        moments = mixture.pairing.expect(moved, precision, offset)
        gains.append(float(moments.log_odds + count * np.log(outlier_weight) - family.penalty(warp)))
        settled = len(gains) > 1 and gains[-1] - gains[-2] < tolerance * count
        if settled or len(gains) > iterations or moments.inliers < 1e-6:
            break
        statistics = MStepStatistics(moments.goal, moments.weight, precision, moments.whitening)
        warp = family.fit(statistics, warp)
        moved = warp.move(family.frames)
        residuals = statistics.residuals(moved)
        squares = moments.scatter + np.einsum("mib,mib->b", residuals, residuals)
        variances = np.maximum(squares / (2 * moments.inliers), mixture.least_variances)
        if mixture.learn_outlier_weight:
            outlier_weight = min(max(1 - moments.inliers / count, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
    partner, posterior = mixture.pairing.partners(moved, precision, offset)
    return MixtureFit(warp, variances, float(outlier_weight), partner, posterior, tuple(gains))
