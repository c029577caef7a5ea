"""Search near the target's stated place. The search widens, cheapest level first, until a match is beyond doubt."""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.feature_maps import TENSOR, Features
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.cloud import CLOUD_SHARE, LEAST_CLEAR_SIDE, cloud_guesses
from rs_covgmm.registration.search.drifting_cloud import ground_under_cloud
from rs_covgmm.registration.search.odds import FAR_FROM_CHANCE
from rs_covgmm.registration.search.pyramid_pair import COARSE_SIDE, FINE_SIDE, USUAL_SIDE, PyramidPair
from rs_covgmm.registration.search.search_result import SearchResult, best_of

_CLEAR_SCORE = 18.0  # past this, learnt features make no result more exact
_TELLING_GAIN = 1.15  # times the score: four in five optical-SAR chips gain more, and one in twenty other pairs
_DECISIVE_GAIN = 1.35  # likewise: more than the networks give when they are the wrong way round
_CLOUD_GAIN = 1.15  # times the score: less is no reason to give up ground
_OTHER_LEVEL_SHARE = 0.3  # of the prior, for each level beside the usual one


def search_near(pair: Pair, pyramids: PyramidPair, with_cloud: bool = True) -> SearchResult | None:
    """The likeliest transform, whether or not it is a match. None if the overviews cannot be scored."""
    if not pyramids.is_scorable:
        return None
    found = _at_usual_levels(pair, pyramids)
    features = found.features if found else (pair.learnt_features or [TENSOR])[0]
    usual, others = pyramids.decimation_for(USUAL_SIDE), pyramids.with_share(_OTHER_LEVEL_SHARE)
    if not (found and found.coarse.log_odds > FAR_FROM_CHANCE):
        found = best_of([found, *pyramids.further(features, usual)])
    # A blurred image matches best when reduced, and a plain one only in its detail.
    for decimation in sorted(
        {pyramids.decimation_for(COARSE_SIDE), pyramids.decimation_for(FINE_SIDE)} - {usual}, reverse=True
    ):
        if not _is_settled(found):
            found = best_of([found, others.search(features, decimation, _shift_of(found))])
    if not with_cloud:
        return found
    ground = ground_under_cloud(pair, pyramids, found) if found and found.is_beyond_doubt else None
    return ground or _without_cloud(pair, pyramids, features, found)


def _is_settled(found: SearchResult | None) -> bool:
    return bool(found and found.is_beyond_doubt)


def _is_clear(found: SearchResult | None, learnt: list[Features]) -> bool:
    """Whether the tensor features have settled it so well that neither a finer level nor learnt ones are needed."""
    return bool(found and found.is_beyond_doubt and (not learnt or found.coarse.score > _CLEAR_SCORE))


def _shift_of(found: SearchResult | None) -> Array | None:
    """Where the next volume is centred: on a match, or else on the stated place."""
    return found.volume.initial_transform(np.zeros(2)) if found and found.is_match else None


def _at_usual_levels(pair: Pair, pyramids: PyramidPair) -> SearchResult | None:
    """Search on the tensor features while they are clear, and otherwise on the learnt ones too.

    Those hold the tensor features and more, so they have the last word between optical and SAR. In mountains the
    tensor features can peak sharply on one ridge's layover, where the learnt ones show a wide hill.
    """
    coarse, usual, learnt = (
        pyramids.decimation_for(COARSE_SIDE),
        pyramids.decimation_for(USUAL_SIDE),
        pair.learnt_features,
    )
    is_unlike, found = bool(learnt) and not pair.like_sensors, None
    if not (is_unlike and coarse == pyramids.finest):  # they seldom settle so small an optical and SAR pair
        found = best_of([pyramids.search(TENSOR, coarse), *pyramids.further(TENSOR, coarse)])
        if usual < coarse and not _is_clear(found, learnt) and not (is_unlike and usual == pyramids.finest):
            found = best_of([found, pyramids.search(TENSOR, usual, _shift_of(found))])
    if not learnt or _is_clear(found, learnt):
        return found
    if is_unlike:
        return pyramids.search(learnt[0], usual, _shift_of(found))
    tries, ways = [found], pyramids.with_share(1 / len(learnt))
    for features in learnt:
        tries.append(latest := ways.search(features, usual, _shift_of(found)))
        if found and latest and latest.is_beyond_doubt and latest.coarse.score > _DECISIVE_GAIN * found.coarse.score:
            break
    best, scores = best_of(tries), sorted(each.coarse.score for each in tries if each)
    is_told = best and len(scores) > 1 and best.coarse.score > _TELLING_GAIN * scores[-2]
    return replace(best, kinds=best.features.kinds) if best and is_told else best


def _without_cloud(
    pair: Pair, pyramids: PyramidPair, features: Features, found: SearchResult | None
) -> SearchResult | None:
    """The match of the ground that is left by a guess at cloud, if that is better."""
    least_side, best = LEAST_CLEAR_SIDE[features.name] * pyramids.finest, found
    if pyramids.side <= least_side:
        return found
    steps = sorted({pyramids.decimation_for(USUAL_SIDE), pyramids.decimation_for(FINE_SIDE)}, reverse=True)
    steps = [found.decimation] if found and found.is_beyond_doubt else steps
    for clouds in cloud_guesses(pair, pyramids.overviews, only_bright=_is_settled(found)):
        clear = pyramids.without(clouds).with_share(CLOUD_SHARE)
        for decimation in steps if clear.side >= least_side else ():
            tried = clear.search(features, decimation, _shift_of(found))
            if not (tried and tried.is_match):
                continue
            gain = 1 if _is_settled(found) else _CLOUD_GAIN
            if not (best and best.is_match) or tried.coarse.score > gain * best.coarse.score:
                best = tried
            if tried.is_beyond_doubt:
                break
    return best
