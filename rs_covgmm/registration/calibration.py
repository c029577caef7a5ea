"""The numbers that are fitted to real imagery, by ``python -m training.calibrate``. docs/training.md has the method."""

import json
from dataclasses import dataclass
from pathlib import Path

FILE = Path(__file__).with_suffix(".json")


@dataclass(frozen=True, kw_only=True)
class Calibration:
    like_tail: float
    """The factor on a threshold for two images of one kind. Chance scores spread wider than a Gaussian field's."""
    unlike_tail: float
    """Likewise for optical against SAR."""
    learnt_tail: float
    """Likewise with the learnt field."""
    unlike_bias: float
    """Pixels: how far apart two sensors that have nothing else in common see the same edge."""
    shared_noise: float
    """The share of a match's own variance that all matches have in common."""
    drift_share: float
    """The share of the squared distance to a rival peak that counts as error."""
    gross_odds: float
    """The log odds of a gross error, for a pose that only ties with its rival, and whose matches agree with it."""
    gross_by_lead: float
    """What each unit of its lead adds to those."""
    gross_by_drift: float
    """What the logarithm of the matches' distance from it adds."""


CALIBRATION = Calibration(**json.loads(FILE.read_text()))
