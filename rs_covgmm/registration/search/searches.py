"""Find the gross pose once, on decimated views: near first and then wider, until one is beyond doubt."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.cloud import NO_CLOUDS, Clouds
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.frames import search_by_frames
from rs_covgmm.registration.search.near import LEAST_SIDE, cloudless_scorers, search_near
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.poses import PoseScorer, Pyramid, side_of
from rs_covgmm.registration.search.prior import Anywhere, Prior
from rs_covgmm.registration.search.sweep import search_by_sweep
from rs_covgmm.registration.search.verify import Verifier, open_verifier

_CLOUD_SIDE = 256  # pixels, at which guesses at cloud are compared
_CLOUD_GAIN = 1.15  # times the score: less than this is no reason to give up ground
_UNLIKE_TILES = 1  # across sensors hardly a frame repeats, so only the coarsest level is worth its time


def survey_near(pair: Pair, views: Views) -> Finding | None:
    """None if the images are too small to try."""
    return best_of(search_near(pair, views, near_prior(pair, views)))


def near_prior(pair: Pair, views: Views) -> Prior:
    return _prior(pair, views, pair.max_shift, None)


def survey_wide(pair: Pair, views: Views, runner: Runner) -> Finding | None:
    """None if nothing comes near to matching."""
    anywhere = Anywhere(pair.reference_box.area, pair.is_ungeoreferenced, after_near=not pair.is_ungeoreferenced)
    with open_verifier(pair, views, _prior(pair, views, None, anywhere)) as verifier:
        return best_of(_wide_searches(pair, verifier, runner))


def _wide_searches(pair: Pair, verifier: Verifier, runner: Runner) -> Iterator[Finding | None]:
    if not pair.like_sensors:
        yield from search_by_sweep(pair, verifier, runner)
        yield from search_by_frames(pair, verifier, runner, "dog", _UNLIKE_TILES)
        return
    yield from search_by_frames(pair, verifier, runner, "dog")
    if pair.may_be_tilted:
        yield from search_by_frames(pair, verifier, runner, "hessian-affine")
    yield from search_by_sweep(pair, verifier, runner)


def _prior(pair: Pair, views: Views, reach: float | None, anywhere: Anywhere | None) -> Prior:
    return Prior(
        views.target.box.centre,
        min(side_of(views.reference), side_of(views.target)),
        reach,
        anywhere,
        pair.like_sensors,
    )


def best_of(findings: Iterable[Finding | None]) -> Finding | None:
    best = None
    for found in filter(None, findings):
        best = found if best is None or found.pose.margin > best.pose.margin else best
        if best.beyond_doubt:
            break
    return best


def clouds_at(pair: Pair, views: Views, found: Finding) -> Clouds:
    """The cloud to leave out of the matching. A pose may have been beyond doubt before any was looked for."""
    too_small = min(side_of(view) / view.step for view in (views.reference, views.target)) < LEAST_SIDE
    if any(found.clouds) or found.guide or too_small:
        return found.clouds
    plain = PoseScorer(Pyramid(views.reference), Pyramid(views.target), _prior(pair, views, None, None))
    pose = replace(found.pose, freedom=1)
    guesses = [
        (each.climb(pose, _CLOUD_SIDE, 0).score, clouds) for clouds, each in cloudless_scorers(pair, views, plain)
    ]
    score, clouds = max(guesses, key=lambda guess: guess[0], default=(0, NO_CLOUDS))
    return clouds if any(clouds) and score > _CLOUD_GAIN * plain.climb(pose, _CLOUD_SIDE, 0).score else NO_CLOUDS
