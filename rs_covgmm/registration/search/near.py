"""Search near the target's stated place. The search widens, cheapest look first, until a match is beyond doubt."""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.feature_maps import TENSOR, Features
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.cloud import cloud_guesses
from rs_covgmm.registration.search.finding import Finding, best_of
from rs_covgmm.registration.search.looks import Looks
from rs_covgmm.registration.search.odds import BEYOND_DOUBT
from rs_covgmm.registration.search.overview import Views

COARSE_SIDE, USUAL_SIDE, FINE_SIDE = 128, 256, 512
"""Pixels that the smaller image is reduced to, at the levels that are searched."""

_NO_NEED_TO_LOOK_FURTHER = 3.0  # log odds that chance reaches once in twenty thousand pairs
_CLEAR_SCORE = 18.0  # past this, learnt features make no result more exact
_TELLING_GAIN = 1.15  # times the score: four in five optical-SAR chips gain more, and one in twenty other pairs
_DECISIVE_GAIN = 1.35  # likewise: more than the networks give when they are the wrong way round
_CLOUD_GAIN = 1.15  # times the score: less is no reason to give up ground
_CLOUD_SHARE = 0.03  # of the prior: leaving out any ground that disagrees lifts a score a little
_LEAST_CLEAR_SIDE = {"tensor": 48, "learnt": 96}  # pixels of clear ground: less could not make up for that share
_OTHER_LEVEL_SHARE = 0.3  # of the prior, for each level beside the usual one


def search_near(pair: Pair, looks: Looks, with_cloud: bool = True) -> Finding | None:
    """The likeliest transform, whether or not it is a match. None if the views cannot be scored."""
    if not looks.is_scorable:
        return None
    found = _at_usual_levels(pair, looks)
    features = found.features if found else (pair.learnt_features or [TENSOR])[0]
    usual, others = looks.step_for(USUAL_SIDE), looks.with_share(_OTHER_LEVEL_SHARE)
    if not (found and found.coarse.log_odds > _NO_NEED_TO_LOOK_FURTHER):
        found = best_of([found, *looks.further(features, usual)])
    # A blurred image matches best when reduced, and a plain one only in its detail.
    for step in sorted({looks.step_for(COARSE_SIDE), looks.step_for(FINE_SIDE)} - {usual}, reverse=True):
        if not _is_settled(found):
            found = best_of([found, others.round(features, step, _shift_of(found))])
    return _without_cloud(pair, looks, features, found) if with_cloud else found


def _is_settled(found: Finding | None) -> bool:
    return bool(found and found.is_beyond_doubt)


def _is_clear(found: Finding | None, learnt: list[Features]) -> bool:
    """Whether the tensor features have settled it so well that neither a finer level nor learnt ones are needed."""
    return bool(found and found.is_beyond_doubt and (not learnt or found.coarse.score > _CLEAR_SCORE))


def _shift_of(found: Finding | None) -> Array | None:
    """Where the next look is centred: on a match, or else on the stated place."""
    return found.volume.guide(np.zeros(2)) if found and found.is_match else None


def _at_usual_levels(pair: Pair, looks: Looks) -> Finding | None:
    """On the tensor features while they are clear, and otherwise on the learnt ones too.

    Those hold the tensor features and more, so they have the last word between optical and SAR. In mountains the
    tensor features can peak sharply on one ridge's layover, where the learnt ones show a wide hill.
    """
    coarse, usual, learnt = looks.step_for(COARSE_SIDE), looks.step_for(USUAL_SIDE), pair.learnt_features
    is_unlike, found = bool(learnt) and not pair.like_sensors, None
    if not (is_unlike and coarse == looks.finest):  # they seldom settle so small an optical and SAR pair
        found = best_of([looks.round(TENSOR, coarse), *looks.further(TENSOR, coarse)])
        if usual < coarse and not _is_clear(found, learnt) and not (is_unlike and usual == looks.finest):
            found = best_of([found, looks.round(TENSOR, usual, _shift_of(found))])
    if not learnt or _is_clear(found, learnt):
        return found
    if is_unlike:
        return looks.round(learnt[0], usual, _shift_of(found))
    tries, ways = [found], looks.with_share(1 / len(learnt))
    for features in learnt:
        tries.append(latest := ways.round(features, usual, _shift_of(found)))
        if found and latest and latest.is_beyond_doubt and latest.coarse.score > _DECISIVE_GAIN * found.coarse.score:
            break
    best, scores = best_of(tries), sorted(each.coarse.score for each in tries if each)
    is_told = best and len(scores) > 1 and best.coarse.score > _TELLING_GAIN * scores[-2]
    return replace(best, kinds=best.features.kinds) if best and is_told else best


def _without_cloud(pair: Pair, looks: Looks, features: Features, found: Finding | None) -> Finding | None:
    """The match of the ground that is left by a guess at cloud, if that is better or lies elsewhere.

    Cloud that is in both images matches well, and has drifted. If the rest matches at all, the rest is the ground.
    """
    least_side, best = _LEAST_CLEAR_SIDE[features.name] * looks.finest, found
    if looks.side <= least_side:
        return found
    steps = sorted({looks.step_for(USUAL_SIDE), looks.step_for(FINE_SIDE)}, reverse=True)
    steps = [found.step] if found and found.is_beyond_doubt else steps
    for clouds in cloud_guesses(pair, Views(looks.reference.view, looks.target.view), only_bright=_is_settled(found)):
        clear = looks.without(clouds).with_share(_CLOUD_SHARE)
        for step in steps if clear.side >= least_side else ():
            tried = clear.round(features, step, _shift_of(found))
            if not (tried and tried.is_match):
                continue
            if found and found.is_beyond_doubt and all(clouds) and _has_drifted(found, tried):
                return tried
            gain = 1 if _is_settled(found) else _CLOUD_GAIN
            if not (best and best.is_match) or tried.coarse.score > gain * best.coarse.score:
                best = tried
            if tried.is_beyond_doubt:
                break
    return best


def _has_drifted(whole: Finding, ground: Finding) -> bool:
    return ground.coarse.log_odds > BEYOND_DOUBT / 2 and whole.distance_to(ground) > whole.volume.step
