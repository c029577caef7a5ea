"""Frames with known partners, and the matchers that the paper's experiments compare."""

import time
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

import rs_covgmm
from rs_covgmm.gmm.expectation import AllPairs
from rs_covgmm.gmm.match import as_match
from rs_covgmm.gmm.methods import printed
from rs_covgmm.transforms.warp import frames_at, sizes

METHODS = ("CPD", "NGMM", "paper", "frames alone", "default")
_NEAR, _FAR = 2.0, 4.0  # pixels: a true partner is nearer than the first; an outlier has none within the second


@dataclass(frozen=True)
class Side:
    frames: np.ndarray
    descriptors: np.ndarray

    def __getitem__(self, chosen):
        return Side(self.frames[chosen], self.descriptors[chosen])


def describe(image, detector):
    frames = rs_covgmm.detect_frames(image, detector=detector, max_frames=4000)
    return Side(frames, rs_covgmm.describe_frames(image, frames))


@dataclass(frozen=True)
class Pool:
    """One pair's frames: (reference, target) indices of those that repeat, and of those that do not."""

    reference: Side
    target: Side
    true: np.ndarray
    outliers: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, pair, detector):
        """As in Mikolajczyk's criterion, a frame repeats if its place and size do. Its orientation need not."""
        reference, target = (describe(pair.image(role), detector) for role in ("reference", "target"))
        truth, centres = pair.truth(), target.frames[:, :, 2]
        moved = frames_at(truth(centres))
        for column in range(2):
            moved[:, :, column] = truth(centres + target.frames[:, :, column]) - moved[:, :, 2]
        distance, nearest = KDTree(reference.frames[:, :, 2]).query(moved[:, :, 2])
        back, partner = KDTree(moved[:, :, 2]).query(reference.frames[:, :, 2])
        alike = np.abs(np.log(sizes(moved) / sizes(reference.frames[nearest]))) < np.log(1.3)
        kept = np.flatnonzero((distance < _NEAR) & alike & (partner[nearest] == np.arange(len(moved))))
        outliers = np.flatnonzero(back > _FAR), np.flatnonzero(distance > _FAR)
        return cls(reference, target, np.column_stack([nearest[kept], kept]), outliers)

    def draw(self, share, rng):
        """Up to 200 true pairs, first in both sets, then outliers; fewer pairs if the outliers would run out."""
        count = min(200, len(self.true), int(min(map(len, self.outliers)) * (1 - share) / share))
        true, extra = rng.permutation(self.true)[:count], round(count * share / (1 - share))
        chosen = [np.r_[true[:, side], rng.permutation(self.outliers[side])[:extra]] for side in range(2)]
        return self.reference[chosen[0]], self.target[chosen[1]], count


class WeightedPairs(AllPairs):
    """NGMM's pairing: 0.9 of the prior on the best descriptor match, where that passes Lowe's ratio test."""

    def __init__(self, reference, target):
        super().__init__(reference.frames)
        distances = np.sqrt(np.maximum(2 - 2 * reference.descriptors @ target.descriptors.T, 0))
        first, second = np.partition(distances, 1, axis=1)[:, :2].T
        clear = np.flatnonzero(first < 0.8 * second)
        self._priors = np.ones(distances.shape, np.float32)
        self._priors[clear, distances.argmin(axis=1)[clear]] = 9 * (distances.shape[1] - 1)
        self._priors /= self._priors.mean(axis=1, keepdims=True)

    def _odds(self, group, *arguments):
        near, gaps, odds = super()._odds(group, *arguments)
        return near, gaps, odds * self._priors[group.members].take(near, axis=1)


def run(method, model, reference, target, count):
    """Precision, recall, F1, iterations and seconds."""
    started = time.perf_counter()
    if method == "NGMM":
        match = as_match(printed(WeightedPairs(reference, target), target.frames, model, None, shapes=False))
    else:
        name = {"CPD": "cpd", "paper": "paper"}.get(method, "covariant")
        descriptors = (reference.descriptors, target.descriptors) if method == "default" else None
        match = rs_covgmm.match_frames(
            reference.frames, target.frames, model=model, method=name, descriptors=descriptors
        )
    seconds = time.perf_counter() - started
    right = np.count_nonzero((match.pairs[:, 0] == match.pairs[:, 1]) & (match.pairs[:, 0] < count))
    found = len(match.pairs)
    return right / max(found, 1), right / count, 2 * right / (count + found), match.iterations, seconds
