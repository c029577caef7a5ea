"""Search over relief. The reference shares the DEM's frame, so it is displaced as the target may be, and correlated.

With no sensor model, the parallax is unknown: the displacement for each metre of height. Every one that a radar or a
camera can have is tried coarsely, and the best is refined by a simplex (Nelder and Mead 1965).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.features.feature_maps import TENSOR
from rs_covgmm.features.filters import remap_image
from rs_covgmm.features.layover import radar_shading
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.relief import Relief
from rs_covgmm.geometry.resample import Mapping, Overview, overview_of
from rs_covgmm.registration.heights import HeightsUnderTarget
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.cloud import NO_CLOUDS
from rs_covgmm.registration.search.coarse_transform import doubled
from rs_covgmm.registration.search.near import search_near
from rs_covgmm.registration.search.odds import BEYOND_DOUBT, log_odds
from rs_covgmm.registration.search.pyramid import Pyramid
from rs_covgmm.registration.search.pyramid_pair import PyramidPair, score_shifts
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.transforms.linear import Linear

_MOST_PARALLAX = {"sar": 3.0, "optical": 1.0}  # metres a metre: the cotangent of 18°, and the tangent of 45°
_COARSE_SIDE = 160  # pixels, at which every parallax is tried
_FINE_SIDE = 400  # pixels, at which the best are refined
_SPACING = 2.2  # pixels by which neighbouring parallaxes move ground of typical height: a peak is twice as wide
_MOST_TRIED = 500
_FOLLOWED = 2
_NEARBY = 6  # pixels, by which a small change of parallax may move the best shift
_UNFOLDING = 10  # rounds of a damped iteration, which leave 0.3% of a displacement on level ground
_DAMPING = 0.45


@dataclass(frozen=True)
class _Landscape:
    """The reference and its heights, at one resolution."""

    reference: Overview
    heights: Array
    shaded: bool
    """Whether a radar's shading is added. In hills, SAR shows mostly slope, unless it has been flattened."""

    @classmethod
    def of(
        cls, pair: Pair, ground: HeightsUnderTarget, overview: Overview, decimation: float, shaded: bool
    ) -> "_Landscape":
        overview = (
            overview_of(overview.sample, overview.box, decimation) if decimation > overview.decimation else overview
        )
        heights = ground.dem.sample(pair.grid.to_map @ overview.to_grid, overview.image.shape, pair.grid.crs)
        image = np.where(np.isnan(heights), np.float32(np.nan), overview.image)
        return cls(replace(overview, image=image), np.nan_to_num(heights, nan=ground.level), shaded)

    def displaced(self, relief: Relief) -> Overview:
        """The reference as a sensor with this relief would show it."""
        overview = self.reference

        def apparent(pixels: Points, height: float) -> Points:
            return overview.to_grid.inverse()(relief(overview.to_grid(pixels), height))

        mapping = Mapping.over_relief(apparent, self.heights)
        here = np.dstack([*np.indices(overview.image.shape, np.float32)[::-1]]) + np.float32(0.5)
        shift, ground = mapping.places() - here if mapping else np.zeros_like(here), here
        for _ in range(_UNFOLDING):
            ground = ground + np.float32(_DAMPING) * (here - remap_image(shift, ground) - ground)
        image = (
            overview.image + radar_shading(self.heights, relief.parallax() / overview.decimation)
            if self.shaded
            else overview.image
        )
        return replace(overview, image=remap_image(np.pad(image, 1, constant_values=np.nan), ground + 1))


class OverRelief(NamedTuple):
    found: SearchResult | None
    relief: Relief
    is_radar: bool = False
    """Whether only a radar can have made the target, by its shading or its parallax."""
    log_odds: float = -np.inf
    """On the feature maps and at the level of the search on level ground, so that the two compare."""


def search_over_relief(
    pair: Pair, pyramids: PyramidPair, ground: HeightsUnderTarget, known: Relief, level: SearchResult | None
) -> OverRelief:
    """The better of the transform that was found on ``level`` ground and the best one over relief; with its relief.

    ``known`` is what the target's sensor model says, or zero. The parallaxes that are tried share the prior.
    """
    if not pyramids.is_scorable:
        return OverRelief(level, known)
    may_be_shaded = pair.target.may_be("sar") and pair.references[0].may_be("optical")
    shadings = (True, False) if may_be_shaded else (False,)
    tries = [_search(pair, pyramids.with_share(1 / len(shadings)), ground, known, level, shaded) for shaded in shadings]
    best = max(tries, key=lambda each: each.log_odds)
    if not best.relief or (level and not known and level.coarse.log_odds >= best.log_odds):
        return OverRelief(level, known)
    return best


def _search(
    pair: Pair,
    pyramids: PyramidPair,
    ground: HeightsUnderTarget,
    known: Relief,
    level: SearchResult | None,
    shaded: bool,
) -> OverRelief:
    relief, tried = (known, 1) if known else _best_parallax(pair, pyramids, ground, known, level, shaded)
    if not relief:
        return OverRelief(None, relief)
    decimation = max(pyramids.decimation_for(2 * _FINE_SIDE), pyramids.reference.overview.decimation)
    reference = _Landscape.of(pair, ground, pyramids.reference.overview, decimation, shaded).displaced(relief)
    displaced = replace(pyramids, reference=Pyramid(reference), finest=decimation).with_share(1 / tried)
    found = search_near(pair, displaced)
    alike = found
    if found and level and (found.features, found.decimation) != (level.features, level.decimation) and found.is_match:
        alike = displaced.search(
            level.features, max(level.decimation, decimation), found.volume.initial_transform(np.zeros(2))
        )
    is_steep = np.hypot(*relief.parallax()) * pair.pixel_metres > _MOST_PARALLAX["optical"]
    return OverRelief(
        found and replace(found, clouds=NO_CLOUDS, maps=None),
        relief,
        bool(shaded or is_steep),
        alike.coarse.log_odds if alike else -np.inf,
    )


def _best_parallax(
    pair: Pair,
    pyramids: PyramidPair,
    ground: HeightsUnderTarget,
    none: Relief,
    level: SearchResult | None,
    shaded: bool,
) -> tuple[Relief, int]:
    """And how many independent parallaxes that was chosen from. ``none`` is the relief that displaces nothing."""
    from scipy.optimize import minimize

    coarse, fine = (
        _Landscape.of(pair, ground, pyramids.reference.overview, max(pyramids.side / side, pyramids.finest), shaded)
        for side in (_COARSE_SIDE, _FINE_SIDE)
    )
    target = pyramids.target.overview.box
    under = Box(*coarse.reference.to_grid.inverse()(np.array([target.low, target.high])))
    under &= Box(np.zeros(2), np.array(coarse.heights.shape[::-1]))
    most = _MOST_PARALLAX["sar" if pair.target.may_be("sar") else "optical"] / pair.pixel_metres
    spread = float(coarse.heights[under.slices].std()) if under.area else 0.0
    if most * spread < fine.reference.decimation:  # relief cannot be seen here, and is left to the matches
        return none, 1
    spacing = max(_SPACING * coarse.reference.decimation / spread, most * np.sqrt(np.pi / _MOST_TRIED))
    part = level.coarse.linear.linear_part if level and level.is_beyond_doubt else np.eye(2)

    def scored(landscape: _Landscape, parallax: Array, start: Linear, reach: float) -> tuple[float, Array]:
        """The log odds of the best shift after ``start``, and where that takes the target's middle."""
        displaced = landscape.displaced(none.with_parallax(parallax))
        fixed = replace(displaced, image=TENSOR.of_reference(displaced.image))
        scores, shifts = score_shifts(fixed, pyramids.target.features(TENSOR.of_target, fixed.decimation), start, reach)
        if min(scores.shape) < 3:
            return -np.inf, np.zeros(2)
        shifts = shifts + start(target.centre) - target.centre
        odds = log_odds(doubled(scores), doubled(pyramids.prior.of_shifts(shifts, fixed.decimation).astype(np.float32)))
        row, column = np.unravel_index(odds.argmax(), odds.shape)
        return float(odds.max()), shifts[row // 2, column // 2]

    def refined(parallax: Array, shift: Array) -> tuple[float, Array]:
        for landscape, size in ((coarse, spacing / 2), (fine, spacing / 4)):
            displaced = landscape.displaced(none.with_parallax(parallax))
            found = replace(pyramids, reference=Pyramid(displaced)).search(TENSOR, displaced.decimation, shift)
            start = found.coarse.linear if found else Linear.about(part, target.centre, target.centre + shift)

            def loss(tried: Array, landscape: _Landscape = landscape, start: Linear = start) -> float:
                return -scored(landscape, tried, start, _NEARBY * landscape.reference.decimation)[0]

            simplex = parallax + size * np.array([(0, 0), (1, 0), (0, 1)])
            best = minimize(loss, parallax, method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 14})
            parallax = best.x
        return -best.fun, parallax

    parallaxes, start = _hexagonal_lattice(most, spacing), Linear.about(part, target.centre, target.centre)
    tries = sorted(((*scored(coarse, each, start, pair.reach), each) for each in parallaxes), key=lambda each: -each[0])
    if not np.isfinite(tries[0][0]):
        return none, 1
    followed = tries[: 1 if tries[0][0] > BEYOND_DOUBT else _FOLLOWED]
    _, parallax = max((refined(parallax, shift) for _, shift, parallax in followed), key=lambda each: each[0])
    return none.with_parallax(parallax), round(
        len(parallaxes) * (coarse.reference.decimation / fine.reference.decimation) ** 2
    )


def _hexagonal_lattice(radius: float, spacing: float) -> Points:
    """Over a disc."""
    count = int(np.ceil(1.2 * radius / spacing))
    cells = np.indices((2 * count + 1,) * 2).reshape(2, -1).T - count
    points = spacing * cells @ np.array([(1, 0), (0.5, np.sqrt(0.75))])
    return np.asarray(points[np.hypot(*points.T) <= radius + spacing / 2])
