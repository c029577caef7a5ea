"""Over a network, a vast scene is first matched on a scattered sample of its tiles, which is often enough."""

from collections import Counter
from itertools import chain

import numpy as np

from rs_covgmm.geometry.grid import Box
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.matching.pooling import Correspondences
from rs_covgmm.registration.matching.tiles import Pass, Tile
from rs_covgmm.registration.matching.tiling import match_all
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views

_SCATTERED_TILES = 40  # of which four fall on any tenth of the scene
_TELLING_TILES = 32  # fix six terms to under half of one tile's error
_STRAY_SHARE = 0.03  # of the tiles, and of the matches


def scattered(rows: list[list[Box]]) -> list[list[Box]]:
    """A sample of the tiles, with as many in each row. Their starts are shuffled, so that no strip evades them."""
    each = min(-(-_SCATTERED_TILES // len(rows)), len(rows[0]))
    starts = np.random.default_rng(0).permutation(len(rows)) / len(rows)
    return [
        [row[int((index + start) * len(row) / each)] for index in range(each)]
        for row, start in zip(rows, starts, strict=True)
    ]


def match_rest(
    pair: Pair, views: Views, plan: Pass, boxes: list[list[Box]], done: list[list[Tile]], runner: Runner
) -> list[list[Tile]]:
    """All the tiles, of which a scattered sample is ``done``."""
    tiles = {tuple(tile.box.low): tile for tile in chain(*done)}
    left = [[box for box in row if tuple(box.low) not in tiles] for row in boxes]
    tiles |= {tuple(tile.box.low): tile for tile in chain(*match_all(pair, views, plan, left, runner))}
    return [[tiles[tuple(box.low)] for box in row] for row in boxes]


def is_enough(tiles: list[Tile], found: Correspondences) -> bool:
    """Whether a sample fixes a linear model, and shows no sign of a part that lies off the rest."""
    statuses = Counter(tile.status for tile in tiles if tile.status != "empty")
    is_whole = statuses["ok"] >= (1 - _STRAY_SHARE) * statuses.total() and found.moved.mean() < _STRAY_SHARE
    return statuses["ok"] >= _TELLING_TILES and bool(is_whole)
