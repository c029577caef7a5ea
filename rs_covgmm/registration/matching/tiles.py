"""Each tile's own transform, from one run of EM over all of them. They are a result, and filter nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.structure import texture
from rs_covgmm.features.volume import SURE_SCORE
from rs_covgmm.formats.record import TileStatus
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import overview_of
from rs_covgmm.gmm.em import CONFIDENT, run_em
from rs_covgmm.registration.estimation.mixture import SETTLED, mixture_of
from rs_covgmm.registration.matching.correlating import Measurement
from rs_covgmm.registration.matching.displaced import Displaced
from rs_covgmm.registration.matching.tie_points import FEWEST, TiePoints
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.piecewise import Piecewise, PiecewiseFamily
from rs_covgmm.transforms.warp import Warp, frames_at

_USUAL_DISTORTION = 0.02  # of a tile's linear part from the scene's, where its own frames say little
_ITERATIONS = 30


@dataclass(frozen=True)
class Tile:
    """One tile's own transform and its status, in grid pixels."""

    row: int
    column: int
    box: Box
    status: TileStatus
    transform: Linear | None = None
    variances: Array | None = None
    """The variances of the two shape columns, and of the centre."""
    outlier_weight: float | None = None
    iterations: int | None = None


def estimate_tiles(
    measured: Measurement,
    ties: TiePoints,
    scene: Warp,
    displaced: Sequence[Displaced],
    overviews: Overviews,
    side: float,
) -> tuple[list[Tile], Array]:
    """The tiles that were read, row by row and at most ``side`` grid pixels wide; and each tie point's tile.

    ``scene`` is the scene's model, and ``displaced`` are the parts that lie off it.
    """
    rows = measured.level.box.split(side)
    read = {_tile_at(rows, box.centre[None])[0] for box in measured.boxes} if measured.level.core else None
    number = _tile_at(rows, ties.target[:, :, 2])
    count = len(rows) * len(rows[0])
    listed = [each for each in range(count) if read is None or each in read or each in number]
    bounds = np.array([(box.low, box.high) for row in rows for box in row])
    own = _run_together(ties, number, scene, bounds.mean(axis=1)) if len(number) >= FEWEST else {}
    matches = np.bincount(number, ties.use, count)
    sure, astray = np.bincount(number, ties.use & (ties.score > SURE_SCORE), count), np.zeros(count)
    for box in (box for part in displaced for box in part.boxes):
        corners = np.array([box.low, box.high])
        astray += (np.minimum(corners[1], bounds[:, 1]) - np.maximum(corners[0], bounds[:, 0])).clip(0).prod(axis=1)
    tiles = []
    for each in listed:
        row, column = divmod(each, len(rows[0]))
        box = rows[row][column]
        if astray[each] > box.area / 2:
            tiles.append(Tile(row, column, box, "disagrees", *own.get(each, ())))
        elif matches[each] and each in own and (sure[each] or _has_texture(overviews, scene, box)):
            tiles.append(Tile(row, column, box, "ok", *own[each]))
        else:
            tiles.append(Tile(row, column, box, "unmatched" if _has_texture(overviews, scene, box) else "empty"))
    return tiles, np.searchsorted(listed, number)


def _tile_at(rows: list[list[Box]], places: Array) -> Array:
    """Each place's tile, counted row by row."""
    column = np.searchsorted([box.high[0] for box in rows[0][:-1]], places[:, 0])
    return np.searchsorted([row[0].high[1] for row in rows[:-1]], places[:, 1]) * len(rows[0]) + column


def _run_together(
    ties: TiePoints, number: Array, scene: Warp, origins: Array
) -> dict[int, tuple[Linear, Array, float, int]]:
    """For each tile with an inlier: its affine, its variances, its share of outliers and the iterations."""
    matrices = np.nan_to_num(scene.move(frames_at(origins)))
    scale = float(np.sqrt(np.median(np.abs(np.linalg.det(matrices[:, :, :2])))))
    frames = mixture_of(ties.candidates, scene, ties.window * scale, ties.radius * scale)
    start = Piecewise(number.repeat(len(frames.target) // len(number)), origins, matrices)
    precision = 1 / (scale * np.array([_USUAL_DISTORTION, _USUAL_DISTORTION, ties.radius])) ** 2
    family = PiecewiseFamily(frames.target, start, precision)
    found = run_em(frames.mixture, family, start, frames.variances, tolerance=SETTLED, iterations=_ITERATIONS)
    squares = ((frames.pairs.reference - found.warp.move(frames.target)[found.partner]) ** 2).sum(axis=1)
    inliers, members = np.bincount(number, found.posterior), np.bincount(number)
    variances = np.column_stack([np.bincount(number, found.posterior * each) for each in squares.T])
    return {
        int(tile): (
            found.warp.of_tile(int(tile)),
            variances[tile] / (2 * inliers[tile]),
            float(1 - inliers[tile] / members[tile]),
            found.iterations,
        )
        for tile in np.flatnonzero(inliers > CONFIDENT)
    }


def _has_texture(overviews: Overviews, scene: Warp, box: Box) -> bool:
    """Whether both images show more there than nodata, water or speckle."""
    decimation = overviews.target.decimation
    under = overview_of(
        lambda to_grid, shape: overviews.reference.sample(lambda at: scene(to_grid(at)), shape), box, decimation
    )
    return min(texture(overview_of(overviews.target.sample, box, decimation).image), texture(under.image)) >= 1
