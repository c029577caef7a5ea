"""Make a weak pose as exact as the images allow, and choose the field that its tiles are matched on.

A search stops as soon as its pose is beyond doubt, which may be on a reduced image and before any turn was tried.
Strong windows find their partners from there all the same. Weak ones need a better guide, and the best field.
"""

import math
from dataclasses import replace

from rs_covgmm.features.feature_maps import TENSOR
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import FINEST_SIDE, Finding
from rs_covgmm.registration.search.poses import Pose, PoseScorer
from rs_covgmm.registration.search.prior import TURNED

_CLEAR_SCORE = 15.0  # past this, the learnt field makes no result more exact, and only takes three times as long
_ALIKE = 0.5  # a correlation that unlike sensors do not reach: such a pair scores low only because it is small
_TELLING_GAIN = 1.15  # times the score: four in five optical-SAR chips gain more, and one in twenty other pairs
_ROUNDS = 4
_ROOMY = 2.0  # times the area that is needed: the field of more would cost more than it saves
_ROOM = 32  # of a pose's pixels: as far as it climbs, and then as far as a network sees


def refined(context: SearchContext, found: Finding) -> Finding:
    """With a better transform, and perhaps another field. Its scores stay those that the verdict has judged."""
    if found.is_local or found.tilted or not context.is_scorable or found.pose.score > _CLEAR_SCORE:
        return found
    context = _close_to(context, found.pose)
    tensor = context.with_field(TENSOR).scorer
    at_finest = _at_finest(tensor, found.pose)
    if at_finest.score > _CLEAR_SCORE or tensor.correlation(at_finest) > _ALIKE:
        return replace(found, refined_on=TENSOR)
    scorers = [
        context.with_field(field).scorer for field in dict.fromkeys([found.field, *context.pair.learnt_features])
    ]
    scorer = max(scorers, key=lambda each: _at_finest(each, found.pose).score) if found.field == TENSOR else scorers[0]
    pose = _climbed(scorer, found.pose)
    found = replace(found, pose=replace(found.pose, transform=pose.transform))
    if scorer.correlated == TENSOR:
        return found
    middle, on_tensor = context.views.target.box.centre, tensor.peak_near(pose)
    x, y = (on_tensor.transform(middle) - pose.transform(middle)).tolist()
    kinds = scorer.correlated.kinds if context.pair.like_sensors and _stands_out(context, scorer, pose) else None
    return replace(found, refined_on=scorer.correlated, to_tensor_peak=(x, y), kinds=kinds)


def _stands_out(context: SearchContext, scorer: PoseScorer, pose: Pose) -> bool:
    """Between images of one kind, the networks gain little, and it hardly matters which image each is given."""
    others = (field for field in (TENSOR, *context.pair.learnt_features) if field != scorer.correlated)
    return all(pose.score > _TELLING_GAIN * context.with_field(each).scorer.peak_near(pose).score for each in others)


def _close_to(context: SearchContext, pose: Pose) -> SearchContext:
    """With only the reference round the pose. Most of the search's reach round a small chip is of no more use."""
    views = context.views
    corners = pose.transform(lattice(views.target.box.low, views.target.box.high, 2))
    close = Box.around(corners).grown(_ROOM * pose.step * pose.transform.scale)
    if views.reference.box.area <= _ROOMY * close.area:  # the search's own fields serve
        return context
    return context.on_views(replace(views, reference=views.reference.within(close)))


def _sides(scorer: PoseScorer, pose: Pose) -> list[float]:
    """The resolutions from the pose's own to the finest. A blurred image matches best when reduced."""
    smaller = scorer.smaller_side(pose.transform.scale)
    sides, finest = [smaller / pose.step], smaller / scorer.step_for(_finest_side(scorer), pose.transform.scale)
    while sides[-1] < 0.9 * finest:
        sides.append(min(2 * sides[-1], finest))
    return sides


def _finest_side(scorer: PoseScorer) -> float:
    """A side counts valid pixels only. Under much cloud, the whole of a field that fine would take gigabytes."""
    extent = min(math.sqrt(each.view.box.area) for each in (scorer.fixed, scorer.moving))
    return FINEST_SIDE * scorer.smaller_side() / extent


def _at_finest(scorer: PoseScorer, pose: Pose) -> Pose:
    return scorer.climb(pose, _finest_side(scorer), rounds=0)


def _climbed(scorer: PoseScorer, pose: Pose) -> Pose:
    """The likeliest pose at any resolution, turned or not."""
    tried, turned = [], pose
    for side in _sides(scorer, pose):
        turned = scorer.climb(turned, side, _ROUNDS, max(pose.freedom, TURNED))
        tried += [scorer.climb(pose, side, rounds=0), turned]
    return max(tried, key=lambda each: each.log_odds)
