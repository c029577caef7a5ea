"""The E-step, over all pairs of frames or over a list of candidates.

Both work with odds: a pair's density divided by that of its reference frame being an outlier. Odds carry no units.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import cv2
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


@dataclass(frozen=True)
class _Group:
    """Reference frames that lie close together. Measured from their mean, squared distances do not cancel."""

    members: Array
    mean: Array
    """(6, 1)."""
    centred: Array
    """(6, members)."""
    middle: Array
    half: Array
    """With ``middle``, the box round their centres."""


def _groups(frames: Frames, members: Array) -> list[_Group]:
    """Split along the longer side until each group is small."""
    centres = frames[members, :, 2]
    low, high = centres.min(axis=0), centres.max(axis=0)
    if len(members) <= _GROUP:
        flat = frames[members].reshape(-1, 6).T
        mean = flat.mean(axis=1, keepdims=True)
        return [_Group(members, mean, np.ascontiguousarray(flat - mean), (low + high) / 2, (high - low) / 2)]
    order = members[np.argsort(centres[:, (high - low).argmax()], kind="stable")]
    return _groups(frames, order[: len(order) // 2]) + _groups(frames, order[len(order) // 2 :])


class AllPairs:
    """Every pair, equally likely. Each compact group of reference frames visits only the target frames in reach."""

    def __init__(self, reference: Frames) -> None:
        self.reference = reference
        self._groups = _groups(reference, np.arange(len(reference)))

    def _odds(self, moved: Frames, precision: Array, offset: Array) -> Iterator[tuple[_Group, Array, Array, Array]]:
        """For each group: the target frames in reach, their (6, K) gaps from its mean, and the odds."""
        offset = np.minimum(offset - np.log(len(moved)), _MOST_ODDS)
        flat, weights = np.ascontiguousarray(moved.reshape(-1, 6).T), np.tile(precision, 2)
        active, large = np.flatnonzero(weights), len(self.reference) * len(moved) > 250_000
        for group in self._groups:
            peak = offset[group.members]
            across, down = (np.maximum(np.abs(flat[3 * k + 2] - group.middle[k]) - group.half[k], 0) for k in range(2))
            near = np.flatnonzero((across * across + down * down) * precision[2] <= 2 * (peak.max() - _NEGLIGIBLE))
            if not len(near):
                continue
            gaps = flat.take(near, axis=1) - group.mean
            own = weights @ group.centred**2 / 2
            # Single precision then still holds five digits of the odds.
            dtype = np.float32 if large and own.max() < 100 and peak.max() < 40 else float
            left = np.vstack([(group.centred * weights[:, None])[active], peak - own, np.ones(len(own))], dtype=dtype)
            right = np.vstack([gaps[active], np.ones(len(near)), weights @ gaps**2 / -2], dtype=dtype)
            odds = left.T @ right
            yield group, near, gaps, cv2.exp(np.clip(odds, -40, _MOST_ODDS, out=odds), odds)

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments:
        sums, square, rows = np.zeros((len(moved), 7)), np.zeros(6), np.zeros(len(self.reference))
        for group, near, gaps, odds in self._odds(moved, precision, offset):
            rows[group.members] = row = (odds @ np.ones(len(near), odds.dtype)).astype(float)
            terms = np.vstack([np.ones(len(row)), group.centred]) / (1 + row)
            local = (terms.astype(odds.dtype) @ odds).astype(float)
            square += group.centred**2 @ (row / (1 + row)) - np.vecdot(gaps, local[1:])
            local[1:] -= local[0] * gaps
            square -= np.vecdot(gaps, local[1:])
            if len(near) == len(moved):
                sums += local.T
            else:
                sums[near] = sums.take(near, axis=0) + local.T
        total, inliers = sums[:, 1:].reshape(-1, 2, 3), (rows / (1 + rows)).sum()
        return _moments(moved, sums[:, 0], total, square.reshape(2, 3).sum(axis=0), inliers, np.log1p(rows).sum())

    def partners(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Array]:
        partner, posterior = np.zeros(len(self.reference), int), np.zeros(len(self.reference))
        for group, near, _, odds in self._odds(moved, precision, offset):
            partner[group.members] = near[odds.argmax(axis=1)]
            posterior[group.members] = odds.max(axis=1) / (1 + odds.sum(axis=1, dtype=float))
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
        self._log_spread = np.log(self._spread)
        self._log_prior = np.log(prior / np.bincount(self._rows, prior)[self._rows])

    def _posteriors(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Frames, Array, Array]:
        residual = self._listed - moved[self._columns]
        square = residual[:, 0] ** 2 + residual[:, 1] ** 2
        log_odds = offset[self._rows] + self._log_prior - square @ precision / (2 * self._spread)
        odds = np.exp(np.clip(log_odds - np.count_nonzero(precision) * self._log_spread, -100, _MOST_ODDS))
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
