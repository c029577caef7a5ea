"""The numbers that are fitted to real imagery, by ``python -m training.calibrate``. docs/training.md has the method."""

import json
from dataclasses import dataclass
from pathlib import Path

FILE = Path(__file__).with_suffix(".json")


@dataclass(frozen=True, kw_only=True)
class Calibration:
    odds_offset: float
    """What is taken off the log odds, so that one pair of unrelated images in a thousand reaches zero."""
    unlike_bias: float
    """Pixels: how far apart two sensors that have nothing else in common see the same edge."""
    shared_noise: float
    """The share of a match's own variance that all matches have in common."""


CALIBRATION = Calibration(**json.loads(FILE.read_text()))
