"""Find tiles that disagree with their neighbours.

Real distortion is continuous, however large. So tiles are compared where they meet, by their closest matches.
"""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.partners import Partners
from rs_covgmm.gmm.em import CONFIDENT
from rs_covgmm.registration.matching.tiles import Pass, Tile, TileEstimate

_CLOSEST = 7  # matches of each tile that are compared
_MOST_JUMP = 3.0  # pixels
_MOST_SLOPE = 0.03  # pixels of shift for each pixel between two matches


def mark_disagreeing(rows: list[list[Tile]], plan: Pass) -> list[Tile]:
    """All tiles, row by row. One whose shifts jump against most of its neighbours gets the status ``disagrees``."""
    tiles = {(j, i): tile for j, row in enumerate(rows) for i, tile in enumerate(row)}
    shifts = {place: _shifts(tile.partners, tile.estimate, plan) for place, tile in tiles.items() if tile.estimate}
    jumps: dict[tuple[int, int], list[bool]] = {place: [] for place in shifts}
    for j, i in shifts:
        for other in ((j, i + 1), (j + 1, i - 1), (j + 1, i), (j + 1, i + 1)):
            if other in shifts:
                jump = _jumps(shifts[j, i], shifts[other])
                jumps[j, i].append(jump)
                jumps[other].append(jump)
    outvoted = {place for place, each in jumps.items() if len(each) >= 2 and sum(each) > len(each) / 2}
    return [replace(tile, status="disagrees") if place in outvoted else tile for place, tile in tiles.items()]


def _shifts(partners: Partners, estimate: TileEstimate, plan: Pass) -> tuple[Array, Array]:
    """Where a tile's matches are, and how far they depart from the guide, as complex numbers of the pass's pixels."""
    inliers = np.flatnonzero(estimate.posterior > CONFIDENT)
    target = partners.target[inliers, estimate.chosen[inliers], :, 2]
    shift = partners.reference[inliers, :, 2] - plan.guide(target)
    return target @ (1, 1j) / plan.step, shift @ (1, 1j) / plan.step


def _jumps(one: tuple[Array, Array], other: tuple[Array, Array]) -> bool:
    apart = np.abs(one[0][:, None] - other[0])
    mine = np.argsort(apart.min(axis=1))[:_CLOSEST]
    theirs = apart[mine].argmin(axis=1)
    excess = np.abs(one[1][mine] - other[1][theirs]) - _MOST_SLOPE * apart[mine, theirs]
    return bool(np.count_nonzero(excess > _MOST_JUMP) > len(excess) / 2)
