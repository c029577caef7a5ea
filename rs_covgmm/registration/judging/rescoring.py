"""The search's evidence is for a pose. Where that was slight, the model that is delivered has to have it too."""

from dataclasses import replace

from rs_covgmm.gmm.linear import PARAMETERS
from rs_covgmm.registration.judging.verdict import Rejection
from rs_covgmm.registration.matching.passes import Matching
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.overview import Views, as_matched
from rs_covgmm.registration.search.poses import PoseScorer, Pyramid, side_of
from rs_covgmm.registration.search.searches import near_prior

_SLIGHT = 1.5  # standard deviations over the threshold
_SLACK = 0.3  # what a score loses when its pose is no longer tuned to it
_CLOUD_GAIN = 1.4  # times the score: real cloud gives 1.7 to 2.6, and leaving out any ground that disagrees about 1.25


def judge_model(views: Views, found: Finding, matching: Matching) -> Rejection | None:
    pair, fit, pose = matching.pair, matching.fit, found.pose
    probed = pose.step < views.target.step
    if (
        not fit
        or fit.kind not in PARAMETERS
        or pose.margin > _SLIGHT
        or found.found_by != "near"
        or probed
        or pair.terrain
    ):
        return None
    model, prior = replace(pose, transform=fit.linear, freedom=PARAMETERS[fit.kind] // 2), near_prior(pair, views)
    clear, whole = (
        PoseScorer(
            Pyramid(each.reference, side_of(views.reference)), Pyramid(each.target, side_of(views.target)), prior
        )
        for each in (as_matched(pair, views), views)
    )
    with_guess, without = (each.climb(model, each.smaller_side() / pose.step, rounds=0) for each in (clear, whole))
    needed = without.threshold * pose.threshold / whole.pose(pose.transform, 0, pose.step, pose.freedom).threshold
    score = with_guess.score if with_guess.score > min(_CLOUD_GAIN * without.score, needed + _SLIGHT) else without.score
    if score > min(needed, pose.threshold) - _SLACK:
        return None
    return Rejection(
        "no_match", f"Only a part matches: the fitted model scores {score:.1f}, and {needed:.1f} is needed."
    )
