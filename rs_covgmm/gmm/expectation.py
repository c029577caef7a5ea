"""The E-step, over all pairs of frames or over a list of candidates.

Both work with odds: a pair's density divided by that of its reference frame being an outlier. Odds carry no units.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias, TypeVar

import cv2
import numpy as np

from rs_covgmm._types import Array, Frames

_NEGLIGIBLE = -20.0  # log odds below which a pair need not be visited
_GROUP = 256
_LARGE = 250_000  # pairs: from here on, single precision and threads pay
_MOST_THREADS = 4
_MOST_ODDS = 600.0  # keeps exp() finite


@dataclass(frozen=True)
class Moments:
    """All that the M-step needs of the posteriors."""

    weight: Array
    """(M,): each target frame's share of the reference frames."""
    goal: Frames
    """(M, 2, 3): the weighted mean of those reference frames."""
    scatter: Array
    """(3,): their weighted squared distance from those means, by block."""
    inliers: float
    log_odds: float
    """The sum over reference frames of log(1 + odds)."""
    whitening: Array | None = None
    """As a ``MStepStatistics`` has it."""


class Pairing(Protocol):
    """Which pairs are considered. ``offset`` is, for each reference frame, the log odds of an exact hit."""

    @property
    def reference(self) -> Frames: ...

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments: ...

    def partners(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Array]:
        """Each reference frame's likeliest target frame, and that pair's posterior."""


def _moments(moved: Frames, weight: Array, total: Frames, square: Array, inliers: float, log_odds: float) -> Moments:
    """The M-step's moments, from sums of residuals, which lose no digits where sums of coordinates would."""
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
    """With ``middle``, the box round their centres: (2, 1) each."""


T = TypeVar("T")
_Summary: TypeAlias = Callable[[_Group, Array, Array, Array], T]


def _groups(frames: Frames, members: Array) -> list[_Group]:
    """Split along the longer side until each group is small."""
    centres = frames[members, :, 2]
    low, high = centres.min(axis=0), centres.max(axis=0)
    if len(members) <= _GROUP:
        flat = frames[members].reshape(-1, 6).T
        mean = flat.mean(axis=1, keepdims=True)
        return [
            _Group(
                members, mean, np.ascontiguousarray(flat - mean), (low + high)[:, None] / 2, (high - low)[:, None] / 2
            )
        ]
    order = members[np.argsort(centres[:, (high - low).argmax()], kind="stable")]
    return _groups(frames, order[: len(order) // 2]) + _groups(frames, order[len(order) // 2 :])


class AllPairs:
    """Every pair, equally likely. Each compact group of reference frames visits only the target frames in reach."""

    def __init__(self, reference: Frames) -> None:
        self.reference = reference
        self._groups = _groups(reference, np.arange(len(reference)))

    def _visit(self, summarise: _Summary[T], moved: Frames, precision: Array, offset: Array) -> Iterator[T]:
        """A summary of each group's odds, in the groups' order however many threads work on them."""
        offset = np.minimum(offset - np.log(len(moved)), _MOST_ODDS)
        flat, weights = np.ascontiguousarray(moved.reshape(-1, 6).T), np.tile(precision, 2)

        def visit(group: _Group) -> T:
            return summarise(group, *self._odds(group, flat, weights, offset[group.members]))

        large = len(self.reference) * len(moved) > _LARGE
        return (self._threads.map if large else map)(visit, self._groups)

    @cached_property
    def _threads(self) -> ThreadPoolExecutor:
        """The E-step's threads, which end when this object is collected."""
        return ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))

    def _odds(self, group: _Group, flat: Array, weights: Array, peak: Array) -> tuple[Array, Array, Array]:
        """The target frames in a group's reach (at least one), their (6, K) gaps from its mean, and the odds."""
        apart = np.square(np.maximum(np.abs(flat[2::3] - group.middle) - group.half, 0)).sum(axis=0)
        near = np.flatnonzero(apart <= max(2 * (peak.max() - _NEGLIGIBLE) / weights[2], apart.min()))
        gaps, own, active = flat.take(near, axis=1) - group.mean, weights @ group.centred**2 / 2, weights > 0
        # Single precision then still holds five digits of the odds.
        single = len(self.reference) * flat.shape[1] > _LARGE and own.max() < 100 and peak.max() < 40
        dtype = np.float32 if single else float
        left = np.vstack([(group.centred * weights[:, None])[active], peak - own, np.ones(len(own))], dtype=dtype)
        right = np.vstack([gaps[active], np.ones(len(near)), weights @ gaps**2 / -2], dtype=dtype)
        odds = left.T @ right
        return near, gaps, cv2.exp(np.clip(odds, -40, _MOST_ODDS, out=odds), odds)

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments:
        sums, square, rows = np.zeros((len(moved), 7)), np.zeros(6), np.zeros(len(self.reference))
        for members, near, row, own_sums, own_square in self._visit(_residual_sums, moved, precision, offset):
            rows[members], sums[near] = row, sums.take(near, axis=0) + own_sums.T
            square += own_square
        total, inliers = sums[:, 1:].reshape(-1, 2, 3), (rows / (1 + rows)).sum()
        return _moments(moved, sums[:, 0], total, square.reshape(2, 3).sum(axis=0), inliers, np.log1p(rows).sum())

    def partners(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Array]:
        partner, posterior = np.zeros(len(self.reference), int), np.zeros(len(self.reference))
        for members, best, share in self._visit(_likeliest, moved, precision, offset):
            partner[members], posterior[members] = best, share
        return partner, posterior


def _residual_sums(group: _Group, near: Array, gaps: Array, odds: Array) -> tuple[Array, ...]:
    """Whose they are; each member's total odds; each near frame's weight and residual sums; and the squares' sum."""
    row = (odds @ np.ones(len(near), odds.dtype)).astype(float)
    terms = np.vstack([np.ones(len(row)), group.centred]) / (1 + row)
    sums = (terms.astype(odds.dtype) @ odds).astype(float)
    square = group.centred**2 @ (row / (1 + row)) - np.vecdot(gaps, sums[1:])
    sums[1:] -= sums[0] * gaps
    return group.members, near, row, sums, square - np.vecdot(gaps, sums[1:])


def _likeliest(group: _Group, near: Array, gaps: Array, odds: Array) -> tuple[Array, ...]:
    return group.members, near[odds.argmax(axis=1)], odds.max(axis=1) / (1 + odds.sum(axis=1, dtype=float))


class ListedPairs:
    """The E-step over only the listed (reference, target) pairs.

    ``prior`` is relative among the candidates of one reference frame.
    """

    def __init__(self, reference: Frames, pairs: Array, prior: Array) -> None:
        self.reference = reference
        self._rows, self._columns = pairs.T
        self._listed = reference[self._rows]
        self._log_prior = np.log(prior / np.bincount(self._rows, prior)[self._rows])

    def _log_density(self, residual: Frames, precision: Array) -> Array:
        """The log density of each pair, over that of an exact hit."""
        return (residual[:, 0] ** 2 + residual[:, 1] ** 2) @ precision / -2

    def _posteriors(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Frames, Array]:
        """Each pair's posterior and residual, and each reference frame's total odds."""
        residual = self._listed - moved[self._columns]
        log_odds = offset[self._rows] + self._log_prior + self._log_density(residual, precision)
        odds = np.exp(np.clip(log_odds, -100, _MOST_ODDS))
        row = np.bincount(self._rows, odds, len(self.reference))
        return odds / (1 + row[self._rows]), residual, row

    def expect(self, moved: Frames, precision: Array, offset: Array) -> Moments:
        posterior, residual, row = self._posteriors(moved, precision, offset)
        slots = (6 * self._columns[:, None] + np.arange(6)).ravel()
        total = np.bincount(slots, (posterior[:, None, None] * residual).ravel(), moved.size).reshape(moved.shape)
        weight, square = np.bincount(self._columns, posterior, len(moved)), posterior @ (residual**2).sum(axis=1)
        return _moments(moved, weight, total, square, posterior.sum(), np.log1p(row).sum())

    def partners(self, moved: Frames, precision: Array, offset: Array) -> tuple[Array, Array]:
        each = self._posteriors(moved, precision, offset)[0]
        falling = np.argsort(-each, kind="stable")
        rows, first = np.unique(self._rows[falling], return_index=True)
        partner, posterior = np.zeros(len(self.reference), int), np.zeros(len(self.reference))
        partner[rows], posterior[rows] = self._columns[falling[first]], each[falling[first]]
        return partner, posterior
