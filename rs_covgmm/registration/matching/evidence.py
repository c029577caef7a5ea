"""Keep only the matches that have evidence of their own.

Speckle, water and cloud give a correlation peak too, and now and then it falls near the model. So each match is
tested as a pose is: how often would chance put a peak this high, this close? The limit on that follows the share of
true matches round about, which keeps the share of false ones low everywhere (Benjamini and Hochberg 1995).
"""

import cv2
import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.features.chance import log_chance_peaks

_FALSE_SHARE = 0.05
_NEAREST = 1.5  # pixels: the model is fitted to the matches, so lying closer than this is no further evidence
_PLAUSIBLE = 0.02  # the chance under which a neighbour counts as true, when their share is estimated
_LEAST_SHARE = 0.002  # where no neighbour matches, a match stands on a score of about 4.2
_UNKNOWN_SHARE = 0.5  # with no neighbours to ask, the search has vouched for the ground as a whole
_FEWEST_NEIGHBOURS = 2.5  # independent ones


def weigh_evidence(places: Points, score: Array, residual: Array, window: float, spacing: float) -> tuple[Array, Array]:
    """Which windows have evidence of their own; and which lie on ground that matches, whether they do or not.

    ``places`` is (N, 2), and ``score`` and ``residual``, the distance from the model, are (N,), as both answers are.
    All lengths are in the pixels that were correlated.
    """
    chance = np.exp(log_chance_peaks(score, [np.pi * np.maximum(residual, _NEAREST) ** 2]))
    hits, neighbours = (
        _sum_round_about(places, values, window, spacing) for values in (chance < _PLAUSIBLE, np.ones(len(score)))
    )
    independent = np.maximum(neighbours * min(spacing / window, 1) ** 2, 1)
    largest_standard_error = 0.5 / np.sqrt(independent)
    share = hits / np.maximum(neighbours, 1) - _PLAUSIBLE - largest_standard_error
    share = np.where(independent >= _FEWEST_NEIGHBOURS, np.maximum(share, _LEAST_SHARE), _UNKNOWN_SHARE)
    own = chance < _FALSE_SHARE * share
    return own, own | (share > _LEAST_SHARE)


def _sum_round_about(places: Points, values: Array, window: float, spacing: float) -> Array:
    """Over the ring of windows that are near each one but share few of its pixels, and so not its false peaks."""
    cell = max(window / 4, spacing / 2)
    columns, rows = ((places - places.min(axis=0)) // cell).astype(int).T
    cells = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(cells, (rows, columns), values)
    inner = int(0.75 * window / cell)
    near, far = (
        cv2.boxFilter(cells, -1, (2 * reach + 1,) * 2, normalize=False, borderType=cv2.BORDER_CONSTANT)
        for reach in (inner, inner + int(max(1.25 * window / cell, 4)))
    )
    return (far - near)[rows, columns]
