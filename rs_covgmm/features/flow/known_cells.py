"""Where a flow is known. A wide window reaches over water and cloud, but what it finds there is the shore's."""

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.flow.cells import TINY, WINDOWS, Chance, cell_products, pooled

_NEEDED = 5.0  # standard deviations of chance, as for a sure match
_OFF_CENTRE = 0.8  # sigmas: so far from its middle is the agreement of a window whose middle lies on a shore
_HOLE = 0.25  # of the score that a window's agreement promises for its middle: under this, nothing matches there
_TELLING = 4.0  # what that promise has to be, for a shortfall to be more than noise
_FAR = 41  # pixels: a shift at which aligned fields no longer match


def is_known(fixed: Array, moved: Array, cell: int) -> Array:
    """For each cell, whether two (channels, rows, columns) fields that a flow has aligned agree round about it."""
    products, chance = cell_products(fixed, moved, cell), Chance(fixed, moved, cell, _FAR)
    known = np.zeros(products.shape, bool)
    inner: list[tuple[Array, Array]] = []
    for sigma in (each / cell for each in WINDOWS if each >= cell):
        agreement, spread = pooled(products, sigma), chance.spread(sigma)
        off_centre = sigma * np.hypot(*np.gradient(agreement)) / (np.abs(agreement) + TINY)
        vouches = (agreement > _NEEDED * spread) & (off_centre < _OFF_CENTRE)
        for middle, its_spread in inner:
            vouches &= (agreement < _TELLING * its_spread) | (middle > _HOLE * agreement)
        known |= vouches
        inner.append((agreement, spread))
    return known
