"""Search small patches of a target: to spare reading a large scene twice, and where only fine detail matches."""

from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from rs_covgmm.features.structure import texture
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import best_affine
from rs_covgmm.geometry.resample import Overview, overview_of
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.near import search_near
from rs_covgmm.registration.search.overview import Overviews, read_overview
from rs_covgmm.registration.search.pyramid import reduced
from rs_covgmm.registration.search.pyramid_pair import FINE_SIDE, USUAL_SIDE, PyramidPair
from rs_covgmm.registration.search.search_result import SearchResult, best_of

_MOST_REACH = 1024  # steps: a patch that is searched further costs more than the level above it did
_PLACES = np.array([(0.2, 0.15), (0.85, 0.2), (0.15, 0.8), (0.8, 0.85)])  # one more than an affine needs, to check it
_PLACE_STEP = 4.0  # grid pixels: patches of ten kilometres at 10 m, which cloud and water seldom fill
_MOST_MISFIT = 2.0  # steps, by which the places may miss one affine
_TEXTURED = 4  # patches at each level


def search_places(pair: Pair, runner: Runner) -> SearchResult | None:
    """The affine through the matches of a few places far apart.

    None unless they are beyond doubt and agree, or if they would take as long to read as the whole scene.
    """
    shared, side = pair.target_box & pair.reference_box, _PLACE_STEP * USUAL_SIDE
    if len(_PLACES) * (side + 2 * pair.reach) ** 2 > shared.area:
        return None
    lows = np.floor(shared.low + _PLACES * np.maximum(shared.size - side, 0))
    tasks = [partial(_search_patch, pair, Box(low, low + side) & shared, _PLACE_STEP) for low in lows]
    found = [each for each in runner.run("Searching", tasks) if each and each.is_beyond_doubt]
    middles = np.array([each.volume.centres.mean(axis=0) for each in found])
    if len(found) < 3 or np.linalg.eigvalsh(np.cov(middles.T))[0] < (side / 2) ** 2:
        return None
    affine, misfit = best_affine(
        middles, np.array([each.coarse.warp(at) for each, at in zip(found, middles, strict=True)])
    )
    best = max(found, key=lambda each: each.coarse.log_odds)
    return replace(best, coarse=replace(best.coarse, warp=affine)) if misfit < _MOST_MISFIT * best.decimation else None


def search_detail(pair: Pair, overviews: Overviews, pyramids: PyramidPair, runner: Runner) -> SearchResult | None:
    """Where only fine detail matches, or only a small part: the most textured patches, at ever finer levels."""
    decimation, found = pyramids.decimation_for(FINE_SIDE), None
    finest = max(np.ceil(pair.reach / _MOST_REACH), pair.finest_decimation)
    while decimation > finest and not (found and found.is_beyond_doubt):
        decimation = max(decimation // 4, finest)
        boxes = _textured(overviews, decimation * USUAL_SIDE)
        tasks = [partial(_search_patch, pair, box, decimation, overviews, 1 / (2 * _TEXTURED)) for box in boxes]
        found = best_of([found, max(filter(None, runner.run("Searching", tasks)), key=_odds, default=None)])
    return found


def _odds(found: SearchResult) -> float:
    return found.coarse.log_odds


def _search_patch(
    pair: Pair, box: Box, decimation: float, overviews: Overviews | None = None, share: float = 1
) -> SearchResult | None:
    """One Dask task. It reads the files unless the ``overviews`` are fine enough."""
    around = box.grown(pair.reach) & pair.reference_box
    if overviews and decimation >= max(overviews.reference.decimation, overviews.target.decimation):
        parts = reduced(overviews.reference, decimation, around), reduced(overviews.target, decimation, box)
    else:
        parts = (
            read_overview(pair.references, pair.grid, around, decimation),
            read_overview([pair.target], pair.grid, box, decimation),
        )
    found = search_near(
        pair, PyramidPair.of(Overviews(*parts), pair.reach, decimation).with_share(share), with_cloud=False
    )
    return found and replace(found, maps=None, is_local=True)


def _textured(overviews: Overviews, side: float) -> list[Box]:
    def worth(overview: Overview, box: Box) -> float:
        patch = overview_of(overview.sample, box, overview.decimation).image
        return float(np.isfinite(patch).mean()) * texture(patch)

    boxes = list(chain(*overviews.target.box.split(side)))
    boxes = boxes[:: len(boxes) // 400 + 1]
    worths = [worth(overviews.target, box) * worth(overviews.reference, box) for box in boxes]
    order = np.argsort(worths, kind="stable")[::-1][:_TEXTURED]
    return [boxes[index] for index in order if (boxes[index] & overviews.reference.box).area]
