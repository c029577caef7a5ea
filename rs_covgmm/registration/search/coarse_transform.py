"""The likeliest shift, rotation and scale of the whole target, as sums over one correlation volume."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rs_covgmm._types import Array, Points
from rs_covgmm.features.volume import Volume
from rs_covgmm.registration.search.odds import Prior, log_odds
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.projective import Projective

PEAK_RADIUS = 5.0
"""Pixels of a search's level: a second peak nearer than this is the first one's flank."""

_MOST_ROTATION = np.radians(6)
_MOST_ZOOM = 0.04
_MOST_RUNGS = 5, 2  # of rotations and of scales, each way: a finer level follows a coarser one, which saw further
_SCALED_ROTATIONS = 3  # the best, at which the scales are tried
_CLIPPED = 4.0  # scores past this are a true peak's sidelobes, and say nothing more of chance
_USUAL_SPREAD = 0.7  # the weight of the cells' own variance beside the surface's, which has few independent samples
_LEAST_OVERLAP = 0.15  # of the greatest: a sliver's score is too noisy to rank


class SecondPeak(NamedTuple):
    """Another transform that was tried."""

    score: float
    distance: float
    """From the best, as an RMS over the target in grid pixels."""
    log_prior: float = 0.0
    """Over the best one's."""


@dataclass(frozen=True)
class CoarseTransform:
    """A coarse transform from the target to the reference, in grid pixels, with its evidence."""

    warp: Linear | Projective
    score: float
    """In standard deviations of the same pair's correlation at its other shifts."""
    log_prior: float
    spread: float
    """What the volume's own scores are divided by, to be in those."""
    second_peaks: tuple[SecondPeak, ...] = ()
    """The best of each other rotation and scale; and the matches outside its volume, which owe nothing to a prior."""

    @property
    def log_odds(self) -> float:
        return float(log_odds(self.score, self.log_prior))

    @property
    def linear(self) -> Linear:
        return self.warp if isinstance(self.warp, Linear) else self.warp.linear


class _Tried(NamedTuple):
    log_odds: float
    rung: int
    linear_part: Array
    peak: tuple[int, ...]
    log_prior: float
    scores: Array


def likeliest(volume: Volume, prior: Prior, pixel: float, log_share: float = 0.0) -> CoarseTransform:
    """The likeliest transform among all the volume's shifts and a ladder of rotations and scales.

    ``pixel`` is the side of the feature maps' pixels in the grid's. ``log_share`` is that of the prior which this look
    at the pair has, if it is one of several that give chance another try.
    """
    initial_transform = volume.initial_transform
    assert isinstance(initial_transform, Linear | Projective)
    linear, middle = (
        initial_transform if isinstance(initial_transform, Linear) else initial_transform.linear,
        volume.centres.mean(axis=0),
    )
    apart, lags = (volume.centres - middle) / volume.decimation, volume.value.shape[1]
    # Neighbouring rungs move a typical cell by two pixels, which is half of a peak's width.
    spacing = 2 * pixel / max(float(np.sqrt(volume.centres.var(axis=0).sum())), volume.cell_side)
    turns, zooms = (
        min(round(most / spacing), rungs) for most, rungs in zip((_MOST_ROTATION, _MOST_ZOOM), _MOST_RUNGS, strict=True)
    )
    margin = int(np.ceil((turns + zooms) * spacing * np.abs(apart).sum(axis=1).max()))
    moved = sliding_window_view(np.pad(volume.value, ((0, 0), (margin,) * 2, (margin,) * 2)), (lags, lags), (1, 2))
    variance = volume.variance.sum(axis=0)
    gain = (variance > _LEAST_OVERLAP * variance.max()) / np.sqrt(variance + np.float32(1e-20))
    shifts = shifts_of(volume)
    by_shift = prior.of_shifts(shifts + linear(middle) - middle, pixel) + log_share
    spread = _spread(doubled(volume.value.sum(axis=0) * gain), shifts, pixel)

    def tried(rung: int, zoom: int) -> _Tried:
        part = similarity(rung * spacing, np.exp(zoom * spacing))
        x, y = (np.round(apart @ (part - np.eye(2)).T).astype(int) + margin).T
        scores = doubled(moved[np.arange(len(x)), y, x].sum(axis=0) * gain)
        log_prior = by_shift + prior.of_linear_part(linear @ Linear(part, np.zeros(2)), spacing)
        odds = log_odds(scores / spread, log_prior)
        peak = tuple(map(int, np.unravel_index(odds.argmax(), odds.shape)))
        return _Tried(float(odds[peak]), rung, part, peak, float(log_prior[peak]), scores)

    rotated = sorted((tried(rung, 0) for rung in range(-turns, turns + 1)), key=lambda each: -each.log_odds)
    scaled = [
        tried(each.rung, zoom) for each in rotated[:_SCALED_ROTATIONS] for zoom in range(-zooms, zooms + 1) if zoom
    ]
    best = max([rotated[0], *scaled], key=lambda each: each.log_odds)
    spread = _spread(best.scores, shifts, pixel, best.peak)
    first = Linear.about(best.linear_part, middle, middle + shifts[best.peak])
    warp = (
        initial_transform @ first
        if isinstance(initial_transform, Linear)
        else initial_transform.between(first, Linear.identity())
    )

    def as_second_peak(other: _Tried) -> SecondPeak:
        moves = (
            volume.decimation * apart @ (other.linear_part - best.linear_part).T
            + shifts[other.peak]
            - shifts[best.peak]
        )
        distance = float(np.sqrt((moves**2).sum(axis=1).mean()))
        return SecondPeak(float(other.scores[other.peak] / spread), distance, other.log_prior - best.log_prior)

    second_peaks = tuple(as_second_peak(each) for each in (*rotated, *scaled) if each is not best)
    return CoarseTransform(warp, float(best.scores[best.peak] / spread), best.log_prior, spread, second_peaks)


def doubled(scores: Array) -> Array:
    """A score surface at every half step, since a peak that falls between two samples scores too low at both."""
    size, flags = (2 * scores.shape[1] - 1, 2 * scores.shape[0] - 1), cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(scores, np.eye(2, 3) / 2, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)


def shifts_of(volume: Volume) -> Points:
    """(shifts, shifts, 2): the (x, y) of each sample of a ``doubled`` surface, in grid pixels."""
    axis = np.arange(-2 * volume.radius, 2 * volume.radius + 1) * volume.decimation / 2
    return np.stack(np.meshgrid(axis, axis), axis=-1)


def _spread(scores: Array, shifts: Points, decimation: float, peak: tuple[int, ...] | None = None) -> float:
    """The RMS of the scores away from their peak. It is over 1 where cells agree by chance, as on a street grid."""
    top = shifts[peak or np.unravel_index(scores.argmax(), scores.shape)]
    away = (((shifts - top) ** 2).sum(axis=2) > (PEAK_RADIUS * decimation) ** 2) & (scores != 0)
    own = np.mean(np.minimum(scores[away] ** 2, _CLIPPED**2)) if away.any() else 1.0
    return float(np.sqrt(max(_USUAL_SPREAD + (1 - _USUAL_SPREAD) * own, _USUAL_SPREAD * own)))
