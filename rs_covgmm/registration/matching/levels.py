"""The levels that a pair is matched at, from the search's resolution to the finest, and the ground that each covers."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.features.feature_maps import STRUCTURE, TENSOR, Features
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.registration.estimation.model_choice import Models
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.coarse_transform import CoarseTransform
from rs_covgmm.registration.search.overview import overview_decimations
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.transforms.linear import Linear

THOROUGH_AREA = 1200**2
"""Pixels: a larger image has matches enough without the costlier feature maps."""

# Lengths are in a level's own pixels.
_CELL = 16
_SMALL_SIDE = 150  # under this, cells are half as wide, or there would be too few to make windows of
_LEAST_SIDE = 64  # of a level that is coarser than the matching grid
_CHECKED_SIDE = 512  # of a level whose radius reaches a twentieth of the way across the target
_STRONG_SCORE = 25.0  # images that share so much at one level share enough at the next
_LEARNT_SIDE = 720  # of a coarser level, at most, that is worth the networks' time
_FINEST_RADII = 10, 8  # up to that area and past it: beyond a coarser model's error, and most of what relief adds
_RADII = 6, 22  # of a coarser level, which also has to show parts that lie far off
_RADIUS_BUDGET = 1e6  # cells times the squared radius, which a volume's time and memory follow
_CORE = 128  # the least side of the part of each tile that a large scene is matched in
_LINEAR_AREA = 2048**2  # that all those parts add up to: more would fix a linear model no better
_NONRIGID_AREA = 4096**2  # likewise for a spline or relief, which need matches everywhere
_FRAMES = {"coarse": 100, "linear": 300, "nonrigid": 2500}  # that a level aims for
_FRAMES_ACROSS = 8, 12  # a small and a larger chip, at most: windows overlap so far that more would tell nothing
_WIDEST_SPACING = 64


@dataclass(frozen=True)
class Level:
    """How one correlation volume looks at the images.

    Lengths are in its pixels, each ``decimation`` grid pixels wide.
    """

    box: Box
    """The part of the target that lies on the reference, in grid pixels."""
    decimation: float
    features: Features
    radius: int
    spacing: float
    """Between frames."""
    core: int | None = None
    """The side of the part of each tile that is matched, where a scene has matches to spare."""

    @property
    def side(self) -> float:
        return float(np.sqrt(self.box.area)) / self.decimation

    @property
    def cell(self) -> int:
        return _CELL if self.side >= _SMALL_SIDE else _CELL // 2

    @property
    def lattice(self) -> Linear:
        """The map from the columns and rows of cells to the grid."""
        return Linear.scaling(self.cell * self.decimation, self.box.low)


def overlap_of(pair: Pair, coarse: CoarseTransform) -> Box:
    """The part of the target that lies on the reference, in grid pixels."""
    outline = coarse.warp.inverse()(ring(pair.reference_box.low, pair.reference_box.high, 1))
    return pair.target_box & Box.around(outline) if np.isfinite(outline).all() else pair.target_box


def coarse_levels(pair: Pair, found: SearchResult) -> list[Level]:
    """The levels between the search's and the finest, coarsest first. They are made from the overviews.

    They include the search's own level, which may prove to be the finest that matches, unless its score was strong.
    """
    box, finest = overlap_of(pair, found.coarse), _finest_decimation(pair, found)
    side = float(np.sqrt(box.area))
    coarsest = found.decimation / 2 if found.coarse.score > _STRONG_SCORE else found.decimation
    if found.is_local or found.found_by != "near":  # its own volume cannot show the parts that lie far off
        coarsest = max(coarsest, side / _CHECKED_SIDE, 2 * finest)
    coarsest = min(coarsest, side / _LEAST_SIDE)
    steps = [max(2 * finest, *overview_decimations(pair))]
    while 2 * steps[-1] <= 1.1 * coarsest:
        steps.append(min(4 * steps[-1], coarsest))

    def level_at(decimation: float) -> Level:
        radius = int(np.clip(np.sqrt(_RADIUS_BUDGET) * _CELL * decimation / side, *_RADII))
        features = found.features if decimation == found.decimation else TENSOR
        if (
            decimation == steps[0]
            and pair.learnt_features
            and not pair.like_sensors
            and side < _LEARNT_SIDE * decimation
        ):
            features = pair.learnt_features[0]  # this level has to show the smallest parts that lie far off
        features = features if side**2 <= THOROUGH_AREA * decimation**2 else STRUCTURE
        return Level(box, decimation, features, radius, side / decimation / np.sqrt(_FRAMES["coarse"]))

    return [level_at(decimation) for decimation in steps[::-1] if decimation <= 1.1 * coarsest]


def finest_level(pair: Pair, found: SearchResult, models: Models) -> Level:
    """At the coarser image's true resolution. ``models`` says whether matches are needed everywhere."""
    box, decimation = overlap_of(pair, found.coarse), _finest_decimation(pair, found)
    side, is_nonrigid = float(np.sqrt(box.area)) / decimation, models.forced == "nonrigid"
    least = min(side / _FRAMES_ACROSS[side >= _SMALL_SIDE], 2 * _CELL)
    spacing = side / np.sqrt(_FRAMES["nonrigid" if is_nonrigid else "linear"])
    spacing = np.clip(spacing, _CELL if is_nonrigid else least, _WIDEST_SPACING)
    is_large = side**2 > THOROUGH_AREA
    level = Level(box, decimation, STRUCTURE if is_large else found.features, _FINEST_RADII[is_large], spacing)
    share = (_NONRIGID_AREA if is_nonrigid or "relief" in models.kinds else _LINEAR_AREA) / side**2
    core = max(_CORE, round(pair.settings.tile_size * np.sqrt(share) / _CELL) * _CELL)
    return replace(level, core=core) if share < 1 and core < pair.settings.tile_size / decimation else level


def _finest_decimation(pair: Pair, found: SearchResult) -> float:
    return float(max(min(pair.finest_decimation, np.sqrt(overlap_of(pair, found.coarse).area) // _LEAST_SIDE), 1.0))
