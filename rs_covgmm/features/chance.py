"""How often chance alone gives a correlation peak: the one measure behind every acceptance.

Between unrelated images, the score is close to a smooth Gaussian field of unit variance over shifts, turns and scales.
Over a region of such hypotheses, the expected number of peaks above z is (Adler and Taylor, "Random Fields and
Geometry")

    Φ(-z) × Π max(1, ROUGHNESS z² area)

with one factor for each pair of dimensions: x and y; turn and scale; the two shears; the two of perspective. An area
is in squared pixels by which those two parameters move a typical point.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from rs_covgmm._types import Array

ROUGHNESS = 0.06
"""The variance of the score's slope, over 2π. It follows from the fields' smoothing; measured on unrelated pairs."""


def log_chance_peaks(score: Array | float, areas: Sequence[Array | float]) -> Array:
    """The logarithm of how many peaks this high chance puts in a region."""
    return log_ndtr(-score) + sum(np.log(np.maximum(ROUGHNESS * np.square(score) * area, 1)) for area in areas)


def score_needed(false_alarms: float, areas: Sequence[Array | float]) -> Array:
    """The score that chance reaches in a region that often. Areas may be arrays."""
    score = np.array(6.0)
    for _ in range(4):  # Newton's method: the logarithm falls with a slope of about -z
        score = score + (log_chance_peaks(score, areas) - np.log(false_alarms)) / score
    return score
