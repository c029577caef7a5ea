"""Where a target is expected to lie, and so how much evidence each pose needs.

All poses together may raise ``FALSE_ALARMS``, and each gets its share of that by the prior: a weighted Bonferroni
correction. Most products are a few pixels off and not turned, so such a pose needs a score of about 5.3. One that is
far off, turned and scaled is one among billions, and needs about 8.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.chance import log_chance_peaks, score_needed
from rs_covgmm.gmm.linear import Linear

FALSE_ALARMS = 1e-3
"""For each pair of unrelated images."""
TYPICAL_RADIUS = 0.41
"""Of a square's side: the RMS distance of its points from its middle, 1 / sqrt(6)."""

_FIRST_LOOK = 128  # pixels: a larger image is looked at again for each doubling, and so gives chance more tries
_LOOKS = 1.5, 3.0
# Real scores spread wider than a Gaussian field's, as measured on unrelated crops: most where one sensor sees two
# street grids. Each is (the least factor, what is taken off the factor that a pair's own other shifts show).
_LIKE_TAIL, _UNLIKE_TAIL = (1.09, 0.0), (1.02, 0.12)
_HEAVIEST_TAIL = 1.5  # past this, what is measured is a true match's own side lobes
_HEAVIEST_WIDE = {True: 1.3, False: 1.14}  # for like sensors and unlike: a pose that is this strong has higher lobes
_PROPOSED = 1 / 8  # of chance's peaks: a wide search scores only what it proposes, as unrelated pairs bear out
_USUAL_SHIFT = 7.0  # grid pixels: the scale of a Cauchy distribution, under which half of all shifts are within 12
_USUAL_TURN = 0.02  # likewise in radians, or in scale
_FINEST = 2.0  # pixels: no prior is narrower than a peak
_NEAR_SHARES = (0.5, 0.2, 0.05)  # of the prior, for poses near the initial one: shifted; turned too; sheared too
_USUAL_UNKNOWN_SCALE = 0.5  # likewise in the logarithm, where nothing is known: users pair images of like resolution
_MIRRORED = 0.15
_MOST_SHEAR = 0.3  # that of a view tilted by 55°


class Anywhere(NamedTuple):
    """The poses that a wide search covers. All its places and turns are equally likely."""

    area: float
    """Of the reference, in grid pixels."""
    ungeoreferenced: bool
    """Whether the target's scale is unknown too, and it may be a mirror image."""
    after_near: bool
    """A near search has had its share of the false alarms."""


@dataclass(frozen=True)
class Prior:
    middle: Array
    side: float
    """Of the part of the target that is scored, in grid pixels."""
    reach: float | None
    """How far a near search looks."""
    anywhere: Anywhere | None
    """For a wide search, which takes no account of the initial place."""
    like_sensors: bool
    share: float = 1.0
    """Of the false alarms, for one of several ways to look at a pair."""

    @property
    def _tail(self) -> tuple[float, float]:
        return _LIKE_TAIL if self.like_sensors else _UNLIKE_TAIL

    def widening(self, own_tail: float) -> float:
        """The factor on a threshold, for a pair whose chance scores spread this much wider than a Gaussian's."""
        least, slack = self._tail
        heaviest = _HEAVIEST_WIDE[self.like_sensors] if self.anywhere else _HEAVIEST_TAIL
        return max(min(own_tail - slack, heaviest) / least, 1.0)

    def needed(self, transform: Linear, step: float, freedom: int, distance: Array | None = None) -> Array:
        """The score for a pose with ``freedom`` pairs of parameters, found with pixels ``step`` wide.

        With ``distance``, the scores for its linear part at many distances from the initial place.
        """
        radius = TYPICAL_RADIUS * self.side / step
        if self.anywhere:
            share = (1 - sum(_NEAR_SHARES) if self.anywhere.after_near else 1.0) / _PROPOSED
            areas: list[Array | float] = [self.anywhere.area / (step * transform.scale) ** 2]
            areas += [
                2 * np.pi * _log_scales(transform, self.anywhere.ungeoreferenced) * radius**2,
                *[np.pi * (_MOST_SHEAR * radius) ** 2] * 2,
            ]
        else:
            shift = np.linalg.norm(transform(self.middle) - self.middle) if distance is None else distance
            (a, b), (c, d) = transform.part
            turn, shear = np.hypot(a + d - 2, c - b) / 2, np.hypot(a - d, c + b) / 2
            share = _NEAR_SHARES[freedom - 1]
            areas = [_cauchy_area(shift / step, _USUAL_SHIFT / step, (self.reach or np.inf) / step)]
            areas += [_cauchy_area(move * radius, _USUAL_TURN * radius) for move in (turn, shear)]
        looks = np.clip(1 + np.log2(self.side / _FIRST_LOOK), *_LOOKS)
        return self._tail[0] * score_needed(FALSE_ALARMS * self.share * share / looks, areas[:freedom])

    def needed_at(self, distances: Array, transform: Linear, step: float, freedom: int) -> Array:
        """For a whole surface of shifts, by interpolation."""
        samples = np.geomspace(1, 2 + float(distances.max()), 24) - 1
        return np.interp(distances, samples, self.needed(transform, step, freedom, samples))


def _log_scales(transform: Linear, ungeoreferenced: bool) -> float:
    """One over the density of a pose's scale, in logarithms, and of its being mirrored or not."""
    usual = _USUAL_UNKNOWN_SCALE if ungeoreferenced else 2 * _USUAL_TURN
    share = _MIRRORED if np.linalg.det(transform.part) < 0 else 1 - _MIRRORED
    return float(np.pi * usual * (1 + (np.log(transform.scale) / usual) ** 2) / share)


def _cauchy_area(distance: Array | float, usual: float, reach: float = np.inf) -> Array | float:
    """One over the density of a two-dimensional Cauchy distribution that is cut off at ``reach``."""
    usual = max(usual, _FINEST)
    within = 1 - usual / np.hypot(usual, reach + _FINEST)
    return 2 * np.pi * usual**2 * (1 + (distance / usual) ** 2) ** 1.5 * within


def hypotheses_for(threshold: float) -> float:
    """How many independent tries it would take a Gaussian to reach a threshold as often as the prior allows."""
    return float(FALSE_ALARMS / np.exp(log_chance_peaks(threshold, [])))
