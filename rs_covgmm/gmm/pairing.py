"""The E-step, over all pairs of frames or over a list of candidates.

Both work with odds: a pair's density divided by that of its reference frame being an outlier. Odds carry no units.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rs_covgmm._types import Array, Frames

_NEGLIGIBLE = -20.0  # log odds below which a pair need not be visited
_GROUP = 128
_MOST_ODDS = 600.0  # keeps exp() finite


@dataclass(frozen=True)
class Moments:
    """All that the M-step needs of the posteriors."""

    weight: Array
    """(M,): each target frame's share of the reference frames, divided by the pairs' spread."""
    goal: Frames
    """(M, 2, 3): the weighted mean of those reference frames."""
    scatter: Array
    """(3,): their weighted squared distance from those means, by block."""
    inliers: float
    log_odds: float
    """The sum over reference frames of log(1 + odds)."""


class Pairing(Protocol):
    """Which pairs are considered. ``offset`` is, for each reference frame, the log odds of an exact hit."""

    @property
    def reference(self) -> Frames: ...

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments: ...

    def partners(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Array]:
        """Each reference frame's likeliest target frame, and that pair's posterior."""


def _moments(moved: Frames, weight: Array, total: Frames, square: Array, inliers: float, log_odds: float) -> Moments:
    """From sums of residuals, which lose no digits where sums of coordinates would."""
    mean = total / np.maximum(weight, 1e-300)[:, None, None]
    return Moments(weight, moved + mean, np.maximum(square - (mean * total).sum(axis=(0, 1)), 0), inliers, log_odds)


def _groups(centres: Array, members: Array) -> list[Array]:
    """Split along the longer side until each group is small."""
    if len(members) <= _GROUP:
        return [members]
    order = members[np.argsort(centres[members, np.ptp(centres[members], axis=0).argmax()], kind="stable")]
    return _groups(centres, order[: len(order) // 2]) + _groups(centres, order[len(order) // 2 :])


class AllPairs:
    """Every pair, equally likely. Each compact group of reference frames visits only the target frames in reach."""

    def __init__(self, reference: Frames) -> None:
        self.reference = reference
        self._groups = _groups(reference[:, :, 2], np.arange(len(reference)))

    def _odds(self, moved: Frames, precision: Array, offset: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """For each group: its members, the target frames in reach, an origin near both, and their odds."""
        offset = np.minimum(offset - np.log(len(moved)), _MOST_ODDS)
        active = np.tile(precision > 0, 2)
        root = np.tile(np.sqrt(precision), 2)[active]
        scaled = moved.reshape(-1, 6)[:, active].T * root[:, None]
        x, y = np.ascontiguousarray(moved[:, :, 2].T)
        large = len(self.reference) * len(moved) > 250_000
        for members in self._groups:
            frames, peak = self.reference[members], offset[members]
            reach = np.sqrt(2 * max(peak.max() - _NEGLIGIBLE, 0) / precision[2])
            low, high = frames[:, :, 2].min(axis=0) - reach, frames[:, :, 2].max(axis=0) + reach
            near = np.flatnonzero((x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1]))
            if not len(near):
                continue
            origin = frames.mean(axis=0)
            own = (frames - origin).reshape(-1, 6)[:, active] * root
            other = scaled[:, near] - (origin.ravel()[active] * root)[:, None]
            half = (own**2).sum(axis=1) / 2
            left = np.column_stack([own, peak - half, np.ones(len(own))])
            right = np.vstack([other, np.ones(len(near)), (other**2).sum(axis=0) / -2])
            if large and half.max() < 100 and peak.max() < 40:  # single precision holds five digits of the odds
                left, right = left.astype(np.float32), right.astype(np.float32)
            odds = left @ right
            yield members, near, origin, np.exp(np.maximum(odds, -40, out=odds), out=odds)

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments:
        sums = np.zeros((len(moved), 7))
        square, inliers, log_odds = np.zeros(3), 0.0, 0.0
        middle = self.reference.mean(axis=0)
        for members, near, origin, odds in self._odds(moved, precision, offset):
            row = (odds @ np.ones(len(near), odds.dtype)).astype(float)
            own = self.reference[members] - origin
            terms = np.column_stack([np.ones(len(own)), own.reshape(-1, 6)]) / (1 + row)[:, None]
            local = (terms.T.astype(odds.dtype) @ odds).T.astype(float)
            gap = moved[near] - origin
            cross = (gap * (local[:, :1, None] * gap - 2 * local[:, 1:].reshape(-1, 2, 3))).reshape(-1, 6)
            square += (row / (1 + row)) @ (own**2).sum(axis=1) + (np.ones(len(near)) @ cross).reshape(2, 3).sum(axis=0)
            local[:, 1:] += local[:, :1] * (origin - middle).ravel()
            sums[near] += local
            inliers += (row / (1 + row)).sum()
            log_odds += np.log1p(row).sum()
        total = sums[:, 1:].reshape(-1, 2, 3) - sums[:, :1, None] * (moved - middle)
        return _moments(moved, sums[:, 0], total, square, inliers, log_odds)

    def partners(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Array]:
        partner, posterior = np.zeros(len(self.reference), int), np.zeros(len(self.reference))
        for members, near, _, odds in self._odds(moved, precision, offset):
            partner[members] = near[odds.argmax(axis=1)]
            posterior[members] = odds.max(axis=1) / (1 + odds.sum(axis=1, dtype=float))
        return partner, posterior


class ListedPairs:
    """Only the listed (reference, target) pairs.

    ``prior`` is relative among the candidates of one reference frame. ``spread`` multiplies all three variances
    of a pair that is known to be measured less well than others.
    """

    def __init__(self, reference: Frames, pairs: Array, prior: Array, spread: Array | None = None) -> None:
        self.reference = reference
        self._rows, self._columns = pairs.T
        self._listed = reference[self._rows]
        self._spread = np.ones(len(pairs)) if spread is None else spread
        self._log_prior = np.log(prior / np.bincount(self._rows, prior)[self._rows])

    def _posteriors(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Frames, Array, Array]:
        residual = self._listed - moved[self._columns]
        square = residual[:, 0] ** 2 + residual[:, 1] ** 2
        log_odds = offset[self._rows] + self._log_prior - square @ precision / (2 * self._spread)
        odds = np.exp(np.clip(log_odds - np.count_nonzero(precision) * np.log(self._spread), -100, _MOST_ODDS))
        row = np.bincount(self._rows, odds, len(self.reference))
        return odds / (1 + row[self._rows]), residual, square, row

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments:
        posterior, residual, square, row = self._posteriors(moved, precision, offset)
        share = posterior / self._spread
        slots = (6 * self._columns[:, None] + np.arange(6)).ravel()
        total = np.bincount(slots, (share[:, None, None] * residual).ravel(), moved.size).reshape(moved.shape)
        weight = np.bincount(self._columns, share, len(moved))
        return _moments(moved, weight, total, share @ square, posterior.sum(), np.log1p(row).sum())

    def partners(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Array]:
        each = self._posteriors(moved, precision, offset)[0]
        falling = np.argsort(-each, kind="stable")
        rows, first = np.unique(self._rows[falling], return_index=True)
        partner, posterior = np.zeros(len(self.reference), int), np.zeros(len(self.reference))
        partner[rows], posterior[rows] = self._columns[falling[first]], each[falling[first]]
        return partner, posterior
