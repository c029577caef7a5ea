"""Cloud that is in both images matches well, and has drifted between them. The ground in its gaps has the last word."""

from dataclasses import replace
from itertools import chain

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.feature_maps import TENSOR
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.cloud import (
    CLOUD_SHARE,
    LEAST_CLEAR_SIDE,
    Clouds,
    bright_in_both,
    is_shared,
    may_both_show_cloud,
)
from rs_covgmm.registration.search.odds import FAR_FROM_CHANCE
from rs_covgmm.registration.search.overview import Overviews, read_overview
from rs_covgmm.registration.search.pyramid_pair import FINE_SIDE, PyramidPair
from rs_covgmm.registration.search.search_result import SearchResult, best_of
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import Warp

_CONFIRMED = 0.6  # of the score that its area promises: clear ground gives over 0.7, and a cloud's fringe under 0.5
_PATCHES = 2  # of a large scene: the gaps in one may show only water
_PATCH_STEP = 4  # of a patch's coarser level, whose volume reaches a drift of 96 px
_PATCH_MARGIN = 128  # pixels of the reference round a patch, which hold that reach


class CloudCannotBeMasked(Exception):
    """A large scene's match is that of drifting cloud, which is too finely broken to be outlined in its overviews."""


def ground_under_cloud(pair: Pair, pyramids: PyramidPair, whole: SearchResult) -> SearchResult | None:
    """The ground's match, where the best one is that of drifting cloud; otherwise None."""
    clouds = bright_in_both(pair, pyramids.overviews)
    return _ground_between(clouds, pyramids, whole) if clouds else None


def with_cloud_checked_closely(pair: Pair, overviews: Overviews, found: SearchResult) -> SearchResult:
    """A match, or the ground's if patches at full resolution show that it may be that of drifting cloud.

    A large scene's search cannot resolve a drift of a few pixels, nor small gaps, and a wide one does not look.
    Raises ``CloudCannotBeMasked``.
    """
    side, warp = FINE_SIDE * pair.finest_decimation, found.coarse.warp
    is_checked = found.found_by == "near" and overviews.target.box.area < 2 * side**2
    if is_checked or not (may_both_show_cloud(pair) and isinstance(warp, Linear)):
        return found
    for box in _most_varied(overviews.target, side):
        shift = warp(box.centre) - box.centre
        patch = _patch(pair, overviews, box, np.round(shift))
        if not (patch and (drift := _drift_in(pair, patch, shift))):
            continue
        cloud, ground = drift
        from_cloud, from_ground = (each.coarse.warp(box.centre) - warp(box.centre) for each in drift)
        if all(found.clouds) and np.hypot(*from_ground) < np.hypot(*from_cloud) / 2:
            return found
        clouds = bright_in_both(pair, overviews, finely=True)
        left = clouds and patch.without(clouds).search(
            TENSOR, patch.finest, cloud.volume.initial_transform(np.zeros(2))
        )
        if not clouds or (left and left.is_match and left.distance_to(cloud) < left.distance_to(ground)):
            raise CloudCannotBeMasked
        moved = replace(ground.coarse, warp=Linear.scaling(1, from_ground) @ warp)
        return replace(ground, coarse=moved, found_by=found.found_by, clouds=clouds, maps=None, is_local=True)
    return found


def _ground_between(clouds: Clouds, pyramids: PyramidPair, whole: SearchResult) -> SearchResult | None:
    """Where the clear ground matches, if it fails to confirm the place of the cloud and matches anywhere else."""
    cloud, there = whole.coarse.warp, whole.volume.initial_transform(np.zeros(2))
    if not is_shared(clouds, cloud):
        return None
    clear = pyramids.without(clouds).with_share(CLOUD_SHARE)
    if clear.side < LEAST_CLEAR_SIDE["tensor"] * clear.finest:
        return None
    fine = min(clear.decimation_for(FINE_SIDE), whole.decimation)  # gaps in cloud are small, and so may the drift be
    rest, everything = (each.search(TENSOR, fine, there) for each in (clear, pyramids))
    if not (rest and everything):
        return None
    if _score_at(rest, cloud) > _CONFIRMED * _score_at(everything, cloud) * clear.side / pyramids.side:
        return None
    tries = (fine, there), (fine, None), (whole.decimation, there)
    ground = best_of([clear.search(TENSOR, decimation, shift, but=cloud) for decimation, shift in tries])
    return ground if ground and ground.coarse.log_odds > FAR_FROM_CHANCE else None


def _drift_in(pair: Pair, patch: PyramidPair, shift: Array) -> tuple[SearchResult, SearchResult] | None:
    """The matches of a patch's cloud, near a shift, and of its ground; None unless they lie apart."""
    if not (patch.is_scorable and (clouds := bright_in_both(pair, patch.overviews))):
        return None
    bright = patch.without(Clouds(*(each and replace(each, image=1 - each.image) for each in clouds)))
    rough = bright.search(TENSOR, _PATCH_STEP * patch.finest, shift)
    if not (rough and rough.is_match):
        return None
    middle = rough.volume.centres.mean(axis=0)
    cloud = bright.search(TENSOR, patch.finest, rough.coarse.warp(middle) - middle)
    if not (cloud and cloud.is_beyond_doubt):
        return None
    ground = _ground_between(clouds, patch, replace(cloud, decimation=rough.decimation))
    return (cloud, ground) if ground else None


def _patch(pair: Pair, overviews: Overviews, box: Box, shift: Array) -> PyramidPair | None:
    """A box of the target at full resolution, with the reference round it; None if that has nothing there."""
    step = pair.finest_decimation
    around = box.moved(shift).grown(_PATCH_MARGIN * step) & overviews.reference.box
    if not around.area:
        return None
    parts = (
        read_overview(sources, pair.grid, part, step)
        for sources, part in ((pair.references, around), ([pair.target], box))
    )
    return PyramidPair.of(Overviews(*parts), np.abs(shift).max() + _PATCH_MARGIN * step, step)


def _most_varied(overview: Overview, side: float) -> list[Box]:
    """The boxes whose brightness varies most, as it does where cloud is broken."""

    def variance(box: Box) -> float:
        values = overview.within(box).image[::4, ::4]
        return float(np.nanvar(values)) if values.size and np.isfinite(values).mean() > 0.5 else 0.0

    return sorted(chain(*overview.box.split(side)), key=variance, reverse=True)[:_PATCHES]


def _score_at(searched: SearchResult, transform: Warp) -> float:
    return float(searched.volume.along(transform).within(1).total().max())
