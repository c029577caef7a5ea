"""Where a target is expected to lie, and so how much evidence each pose needs.

All poses together may raise ``FALSE_ALARMS``, and each gets its share of that by the prior: a weighted Bonferroni
correction (Genovese, Roeder and Wasserman 2006). Most products are a few pixels off and not turned, so such a pose
needs a score of about 5.3. One that is far off, turned and scaled is one among billions, and needs about 8.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.chance import log_chance_peaks, score_needed
from rs_covgmm.registration.calibration import CALIBRATION
from rs_covgmm.transforms.linear import Linear

FALSE_ALARMS = 1e-3
"""For each pair of unrelated images."""
TYPICAL_RADIUS = 0.41
"""Of a square's side: the RMS distance of its points from its middle, 1 / sqrt(6)."""


@dataclass(frozen=True, kw_only=True)
class Tail:
    """How much wider than a Gaussian field's the scores of unrelated images spread, as factors on a threshold."""

    least: float
    """For every pair."""
    slack: float
    """What is taken off the factor that a pair's own other shifts show, before that replaces ``least``."""
    most_near: float
    """Past this, what a pair shows is a true match's own side lobes."""
    most_wide: float
    """Likewise in a wide search: a pose that is strong enough for that has higher lobes."""


# The tail is heaviest where one sensor sees two street grids.
LIKE_SENSORS = Tail(least=CALIBRATION.like_tail, slack=0.0, most_near=1.5, most_wide=1.3)
UNLIKE_SENSORS = Tail(least=CALIBRATION.unlike_tail, slack=0.12, most_near=1.5, most_wide=1.14)
LEARNT = Tail(least=CALIBRATION.learnt_tail, slack=0.12, most_near=1.5, most_wide=1.14)

_FIRST_LOOK = 128  # pixels: a larger image is looked at again for each doubling, and so gives chance more tries
_FEWEST_LOOKS = 1.5
_MOST_LOOKS = 3.0
SHIFTED, TURNED, SHEARED = 1, 2, 3
"""A pose's freedoms: how many pairs of parameters it has. Each includes those before it."""
# Of the prior, for near poses. A placed product is seldom sheared, and hills often seem so: that needs a score near 9.
_NEAR_SHARES = {SHIFTED: 0.55, TURNED: 0.2, SHEARED: 1e-6}
_PROPOSED = 1 / 8  # of chance's peaks: a wide search scores only what it proposes, as unrelated pairs bear out
_USUAL_SHIFT = 7.0  # grid pixels: the scale of a Cauchy distribution, under which half of all shifts are within 12
_USUAL_TURN = 0.02  # likewise in radians, or in scale
_USUAL_UNKNOWN_SCALE = 0.5  # likewise in the logarithm, where nothing is known: users pair images of like resolution
_FINEST = 2.0  # pixels: no prior is narrower than a peak
_MIRRORED = 0.15  # of the prior
_MOST_SHEAR = 0.3  # that of a view tilted by 55°

Areas = list[Array | float]
"""For each pair of a pose's parameters, one over its prior density, in squared pixels; see ``features.chance``."""


@dataclass(frozen=True, kw_only=True)
class Prior(ABC):
    side: float
    """Of the part of the target that is scored, in grid pixels."""
    tail: Tail
    share: float = 1.0
    """Of the false alarms, for one of several ways to look at a pair."""
    may_bend: bool = False
    """Whether parts of the target are expected to match at different poses."""

    def needed(self, transform: Linear, step: float, freedom: int, distance: Array | None = None) -> Array:
        """The score for a pose with ``freedom`` pairs of parameters, found with pixels ``step`` grid pixels wide.

        With ``distance``, in grid pixels, the scores for its linear part at many distances from the initial place.
        """
        share, areas = self._region(transform, step, freedom, distance)
        looks = np.clip(1 + np.log2(self.side / _FIRST_LOOK), _FEWEST_LOOKS, _MOST_LOOKS)
        return self.tail.least * score_needed(FALSE_ALARMS * self.share * share / looks, areas[:freedom])

    def needed_at(self, distances: Array, transform: Linear, step: float, freedom: int) -> Array:
        """``needed`` for a whole surface of shifts, by interpolation."""
        samples = np.geomspace(1, 2 + float(distances.max()), 24) - 1
        return np.interp(distances, samples, self.needed(transform, step, freedom, samples))

    def allows(self, transform: Linear, shifts: Array) -> Array:
        """Which of these (..., 2) further shifts of the target, in grid pixels, a pose may have."""
        return np.ones(shifts.shape[:-1], bool)

    def widening(self, own_tail: float) -> float:
        """The factor on a threshold, for a pair whose chance scores spread this much wider than a Gaussian's."""
        return max(min(own_tail - self.tail.slack, self._heaviest_tail) / self.tail.least, 1.0)

    @property
    @abstractmethod
    def _heaviest_tail(self) -> float: ...

    @abstractmethod
    def _region(self, transform: Linear, step: float, freedom: int, distance: Array | None) -> tuple[float, Areas]:
        """The share of the prior that poses of this freedom have, and how thinly it is spread at this one."""


@dataclass(frozen=True, kw_only=True)
class NearPrior(Prior):
    """Poses are the likelier, the nearer they are to the target's initial place."""

    middle: Array
    """Of the part that is scored."""
    reach: float
    """How far the search looks, in grid pixels."""

    @property
    def _heaviest_tail(self) -> float:
        return self.tail.most_near

    def allows(self, transform: Linear, shifts: Array) -> Array:
        return np.linalg.norm(transform(self.middle + shifts) - self.middle, axis=-1) <= self.reach + _FINEST

    def _region(self, transform: Linear, step: float, freedom: int, distance: Array | None) -> tuple[float, Areas]:
        radius = TYPICAL_RADIUS * self.side / step
        shift = np.linalg.norm(transform(self.middle) - self.middle) if distance is None else distance
        (a, b), (c, d) = transform.part
        turn, shear = np.hypot(a + d - 2, c - b) / 2, np.hypot(a - d, c + b) / 2
        areas = [_cauchy_area(shift / step, _USUAL_SHIFT / step, self.reach / step)]
        return _NEAR_SHARES[freedom], areas + [
            _cauchy_area(move * radius, _USUAL_TURN * radius) for move in (turn, shear)
        ]


@dataclass(frozen=True, kw_only=True)
class WidePrior(Prior):
    """All places on the reference, and all turns, are equally likely."""

    area: float
    """Of the reference, in grid pixels."""
    is_global: bool
    """Whether the target's scale is unknown too. If not, a near search has had its share of the false alarms."""

    @property
    def _heaviest_tail(self) -> float:
        return self.tail.most_wide

    def _region(self, transform: Linear, step: float, freedom: int, distance: Array | None) -> tuple[float, Areas]:
        radius = TYPICAL_RADIUS * self.side / step
        places = self.area / (step * transform.scale) ** 2
        turns_and_scales = 2 * np.pi * self._log_scales(transform) * radius**2
        shears = tilts = np.pi * (_MOST_SHEAR * radius) ** 2
        share = 1.0 if self.is_global else 1 - sum(_NEAR_SHARES.values())
        return share / _PROPOSED, [places, turns_and_scales, shears, tilts]

    def _log_scales(self, transform: Linear) -> float:
        """One over the density of a pose's scale, in logarithms, and of its being mirrored or not."""
        usual = _USUAL_UNKNOWN_SCALE if self.is_global else 2 * _USUAL_TURN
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
