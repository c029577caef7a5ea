"""The search's evidence is for a pose. Where that was slight, the model that is delivered has to have it too."""

from dataclasses import replace

from rs_covgmm.gmm.linear import PARAMETERS
from rs_covgmm.registration.ground import Ground
from rs_covgmm.registration.judging.verdict import Rejection
from rs_covgmm.registration.matching.passes import FittedMatching
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.overview import as_matched

_SLIGHT = 1.5  # standard deviations over the threshold
_SLACK = 0.3  # what a score loses when its pose is no longer tuned to it
_CLOUD_GAIN = 1.4  # times the score: real cloud gives 1.7 to 2.6, and leaving out any ground that disagrees about 1.25


def judge_model(context: SearchContext, found: Finding, matching: FittedMatching, ground: Ground) -> Rejection | None:
    """Score the fitted model as the search scored its pose. Only a near search of the views can be repeated so."""
    fit, pose, whole = matching.fit, found.pose, context.scorer
    is_repeatable = found.found_by == "near" and pose.step >= context.views.target.step and not ground.has_relief
    if not is_repeatable or fit.kind not in PARAMETERS or pose.margin > _SLIGHT:
        return None
    model, cleared = (
        replace(pose, transform=fit.linear, freedom=PARAMETERS[fit.kind] // 2),
        as_matched(matching.pair, context.views),
    )
    clear = replace(whole, fixed=whole.fixed.of_view(cleared.reference), moving=whole.moving.of_view(cleared.target))
    without_cloud, with_cloud = (
        each.climb(model, each.smaller_side() / pose.step, rounds=0) for each in (clear, whole)
    )
    # The model pays what the pose paid, for its share of the false alarms and for the pair's own tail.
    needed = with_cloud.threshold * pose.threshold / whole.pose(pose.transform, 0, pose.step, pose.freedom).threshold
    cloud_is_real = without_cloud.score > min(_CLOUD_GAIN * with_cloud.score, needed + _SLIGHT)
    score = without_cloud.score if cloud_is_real else with_cloud.score
    if score > min(needed, pose.threshold) - _SLACK:
        return None
    return Rejection(
        "no_match", f"Only a part matches: the fitted model scores {score:.1f}, and {needed:.1f} is needed."
    )
