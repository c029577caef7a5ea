"""Keep to the matches on stable ground, in a table that was measured on all of it."""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.features.volume import SURE_SCORE
from rs_covgmm.formats.match_table import MEASURED, MatchTable
from rs_covgmm.formats.record import Record
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.gmm.em import CONFIDENT
from rs_covgmm.raster.masks import mask_at, unstable_ground
from rs_covgmm.registration.estimation.scope import Scope
from rs_covgmm.registration.plan import Pair

_INNER = 0.35  # of a window's side, each way from its middle: what lies further out hardly moves its peak
_ENOUGH = 10  # matches whose whole windows are stable; with fewer, a stable middle has to do


def on_stable_ground(pair: Pair, record: Record, table: MatchTable) -> MatchTable:
    """The table with only those matches in use that lie on the pair's ``stable`` ground.

    High-scoring ones there come back into use if the mixture had cast them out, since it may have followed the ice.
    """
    cast_out = (table.score > SURE_SCORE) & (table.posterior <= CONFIDENT)
    usable, places = table.use | cast_out, pair.grid.to_map.inverse()(table.reference)
    stable = usable.copy()
    stable[usable] = _is_stable(pair, places[usable])
    clear, reach = stable.copy(), _INNER * Scope.of(record).window
    for corner in lattice((-reach, -reach), (reach, reach), 2):
        asked = clear & (table.origin == MEASURED)  # a person's own match has no window
        clear[asked] = _is_stable(pair, places[asked] + corner)
    use = clear if clear.sum() >= _ENOUGH else stable
    return replace(table, use=use, posterior=np.where(use, table.posterior, np.nan))


def _is_stable(pair: Pair, places: Points) -> Array:
    """(N,), for points of the grid."""
    stable = np.zeros(len(places), bool)
    for source in pair.references:
        pixels = pair.grid.pixels_of(source.placement, places)
        asked = ~stable & Box(np.zeros(2), source.placement.size).holds(pixels)
        for mask in unstable_ground(pair.settings, source.placement, Box.around(pixels[asked])):
            stable[asked] = ~mask_at(mask, pixels[asked])
    return stable
