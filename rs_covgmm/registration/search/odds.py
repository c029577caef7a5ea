"""The log odds that a coarse transform is true: the one number that decides whether a pair matches.

They are the evidence of its score plus the logarithm of its prior. Most products are a few pixels off and not rotated,
so such a transform needs a score of about 5. One that is far off, rotated and scaled is one among billions, and needs
about 8.5. Zero is where unrelated pairs pass once in a thousand; docs/training.md says how that is calibrated.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.registration.calibration import CALIBRATION
from rs_covgmm.transforms.linear import Linear

FALSE_ALARMS = 1e-3
"""For each pair of unrelated images."""
BEYOND_DOUBT = 12.0
"""Log odds at which a search may stop. Near the stated place, that is a score of about 8."""
FAR_FROM_CHANCE = 3.0
"""Log odds that chance reaches once in twenty thousand pairs."""

_TAIL = 1.2  # how much wider than a Gaussian's the highest scores of unrelated images spread
_USUAL_SHIFT = 7.0  # grid pixels: the scale of a Cauchy distribution, under which half of all shifts are within 12
_USUAL_ROTATION = 0.02  # likewise in radians, or in scale
_USUAL_UNKNOWN_SCALE = 0.5  # likewise in the logarithm, where nothing is known: users pair images of like resolution
_UNROTATED = 0.7  # of placed products, which differ by a shift alone
_PAST_THE_LIMIT = -6.0  # for a shift past the user's limit, which may be wrong: a clear peak there is still reported
_MIRRORED = 0.15  # of unplaced images
_MOST_SHEAR = 0.3  # that of a view at 55° from the vertical


def log_odds(score: Array | float, log_prior: Array | float) -> Array:
    """The log odds of a transform, from its score in standard deviations of chance and its log prior."""
    return np.maximum(score, 0) ** 2 / (2 * _TAIL**2) + log_prior - CALIBRATION.odds_offset


def score_needed(log_prior: float) -> float:
    """The score at which a transform with this prior has even odds."""
    return float(_TAIL * np.sqrt(2 * max(CALIBRATION.odds_offset - log_prior, 0)))


class Prior(Protocol):
    """Logarithms of the share of the prior that one of the tried transforms stands for."""

    def of_shifts(self, shifts: Points, decimation: float) -> Array:
        """The log prior of (..., 2) shifts of the target that are tried every ``decimation`` grid pixels."""

    def of_linear_part(self, transform: Linear, spacing: float) -> float:
        """The log prior for a rotation and a scale that are tried every ``spacing``, in radians."""


@dataclass(frozen=True)
class NearPrior:
    """A transform is the likelier, the nearer it leaves the target to its stated place."""

    reach: float
    """How far the target may lie from there, in grid pixels."""

    def of_shifts(self, shifts: Points, decimation: float) -> Array:
        distance, usual = np.hypot(shifts[..., 0], shifts[..., 1]), max(_USUAL_SHIFT, decimation)
        within = 1 - usual / np.hypot(usual, self.reach + decimation)
        return (
            _log_cauchy(distance / decimation, usual / decimation)
            - np.log(within)
            + _PAST_THE_LIMIT * self.excludes(distance, decimation)
        )

    def of_linear_part(self, transform: Linear, spacing: float) -> float:
        change = np.hypot(transform.angle, np.log(transform.scale))
        rotated = np.log(1 - _UNROTATED) + _log_cauchy(change / spacing, max(_USUAL_ROTATION / spacing, 0.6))
        return float(np.logaddexp(rotated, np.log(_UNROTATED)) if change < spacing / 2 else rotated)

    def excludes(self, distance: Array, decimation: float) -> Array:
        return distance > self.reach + decimation


@dataclass(frozen=True)
class WidePrior:
    """All places on the reference, and all rotations, are equally likely."""

    area: float
    """The area of the reference, in the target's grid pixels."""
    is_global: bool
    """Whether the target's scale is unknown too."""
    further_terms: int = 0
    """Pairs of parameters that the transform has beyond a similarity's: one for shear, and another for perspective."""

    def of_shifts(self, shifts: Points, decimation: float) -> Array:
        return np.full(shifts.shape[:-1], min(np.log(decimation**2 / self.area), 0))

    def of_linear_part(self, transform: Linear, spacing: float) -> float:
        usual = _USUAL_UNKNOWN_SCALE if self.is_global else 2 * _USUAL_ROTATION
        scales = np.pi * usual * (1 + (np.log(transform.scale) / usual) ** 2)
        handedness = _MIRRORED if np.linalg.det(transform.linear_part) < 0 else 1 - _MIRRORED
        further = self.further_terms * np.log(spacing**2 / (np.pi * _MOST_SHEAR**2))
        return float(np.log(handedness * spacing**2 / (2 * np.pi * scales)) + further)


def _log_cauchy(distance: Array | float, usual: float) -> Array:
    """The log density of a round Cauchy distribution in the plane."""
    return -1.5 * np.log1p((distance / usual) ** 2) - np.log(2 * np.pi * usual**2)
