"""Search near the target's initial place: every shift within reach, and small turns and scales."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.feature_maps import TENSOR, Features
from rs_covgmm.features.structure import texture
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import View, view_of
from rs_covgmm.raster.source import Source
from rs_covgmm.registration.search.cloud import NO_CLOUDS, Clouds, cloudless_scorers
from rs_covgmm.registration.search.context import SearchContext, near_prior
from rs_covgmm.registration.search.finding import Finding, follow
from rs_covgmm.registration.search.overview import Views, read_view
from rs_covgmm.registration.search.poses import Pose, PoseScorer
from rs_covgmm.registration.search.prior import SHIFTED
from rs_covgmm.registration.search.pyramid import LEAST_SIDE, side_of
from rs_covgmm.transforms.linear import Linear


@dataclass(frozen=True, kw_only=True)
class Look:
    """One scan of the whole image."""

    side: int
    """The pixels that the smaller image is reduced to."""
    turn: float
    """Radians each way."""
    zoom: float
    """Each way, in the logarithm of the scale."""
    keep: int
    """How many of its best poses are followed to finer resolutions."""


COARSE = Look(side=128, turn=np.radians(6), zoom=0.04, keep=4)
MEDIUM = replace(COARSE, side=256)
FINE = Look(side=512, turn=np.radians(1), zoom=0.0, keep=2)  # each pose costs most here
PROBES = 6

_ONE_LOOK_SIDE = 1.1 * COARSE.side  # pixels: the coarse look sees all of an image no larger
_PROBE = replace(FINE, side=320)
_LEAST_PROBED_STEP = 1.8  # grid pixels: at a finer step, the looks at the whole target have seen all its detail
_BETWEEN_BLOCKS = 0.25  # of its score: the most that a peak loses there
_MOST_PROBE_REACH = 1024  # pixels of a probe
_POSE_SPACING = 5.4  # over the image's side: turns or scales this far apart move a typical point by about two pixels

# What leaving out a guess at cloud must multiply a score by.
_CLOUD_GAIN = 1.15  # where the pose stands without it: less is no reason to give up ground
_REAL_CLOUD_GAIN = 1.5  # where the pose rests on it: cloud gives 1.7 to 2.6


def search_tensor(context: SearchContext) -> Iterator[Finding | None]:
    """On the tensor field. It seldom settles a small optical and SAR pair, which the learnt field is left to do."""
    pair = context.pair
    if pair.like_sensors or not pair.learnt_features or context.finest_side > _ONE_LOOK_SIDE:
        yield from _search_views(context, [TENSOR])


def search_learnt(context: SearchContext) -> Iterator[Finding | None]:
    """On the learnt field, in each way round that the pair may be an optical and a SAR image."""
    if fields := context.pair.learnt_features:
        yield from _search_views(context, fields)


def _search_views(context: SearchContext, fields: Sequence[Features]) -> Iterator[Finding | None]:
    """Look at the whole of both views, ever more finely, for as long as that shows more of them."""
    scorers = [context.with_field(field).with_share(1 / len(fields)).scorer for field in fields]
    for look, least_side in ((COARSE, 0), (MEDIUM, _ONE_LOOK_SIDE), (FINE, 1.5 * MEDIUM.side)):
        if context.is_scorable and context.finest_side > least_side:
            yield _look(scorers, look, context.pair.reach)


def search_without_cloud(context: SearchContext) -> Iterator[Finding | None]:
    """Look again for each guess at cloud: finely, and in a large image with the larger turns too."""
    if not context.is_scorable:
        return
    looks = [FINE]
    if context.finest_side > FINE.side:
        looks.insert(0, replace(MEDIUM, keep=2))
    for clouds, scorer in cloudless_scorers(context.pair, context.views, context.scorer, afresh=True):
        for look in looks:
            found = _look([scorer], look, context.pair.reach)
            if found and _is_real_cloud(context.scorer, found.pose):
                yield replace(found, clouds=clouds)


def _is_real_cloud(with_cloud: PoseScorer, pose: Pose) -> bool:
    """Leaving out any ground that disagrees lifts a score a little, which must not be all that carries a pose."""
    return pose.score > pose.stopping_score or pose.score > _REAL_CLOUD_GAIN * with_cloud.peak_near(pose).score


def search_probes(context: SearchContext) -> Iterator[Finding | None]:
    """Where only fine detail matches, or only a small part: try the most textured places at finer resolutions."""
    pair, views = context.pair, context.views

    def part(sources: Sequence[Source], view: View, box: Box, step: float) -> View:
        return view_of(view.sample, box, step) if step >= view.step > 1 else read_view(sources, pair.grid, box, step)

    step = float(views.target.box.size.max()) / MEDIUM.side
    finest = max(np.ceil(pair.reach / _MOST_PROBE_REACH), 1)
    while step > max(_LEAST_PROBED_STEP, finest):
        step = max(np.floor(step / 3), finest)
        for box in _textured(views, step * _PROBE.side):
            fixed = part(pair.references, views.reference, box.grown(pair.reach) & pair.reference_box, step)
            moving = part([pair.target], views.target, box, step)
            if min(side_of(fixed), side_of(moving)) >= LEAST_SIDE * step:
                prior = replace(
                    near_prior(pair, views, context.field),
                    middle=box.centre,
                    side=side_of(moving),
                    share=context.prior.share,
                )
                found = _look([PoseScorer.of(fixed, moving, context.field, prior)], _PROBE, pair.reach)
                yield found and replace(found, is_local=True)


def clouds_at(context: SearchContext, found: Finding) -> Clouds:
    """The cloud to leave out of the matching. A pose may have been beyond doubt before any was looked for."""
    if any(found.clouds) or found.tilted or not context.is_scorable:
        return found.clouds
    pose = replace(found.pose, freedom=SHIFTED)

    def score(scorer: PoseScorer) -> float:
        return scorer.climb(pose, MEDIUM.side, rounds=0).score

    scorers = cloudless_scorers(context.pair, context.views, context.scorer, afresh=context.field == TENSOR)
    guesses = [(score(each), clouds) for clouds, each in scorers]
    best, clouds = max(guesses, key=lambda guess: guess[0], default=(0, NO_CLOUDS))
    return clouds if any(clouds) and best > _CLOUD_GAIN * score(context.scorer) else NO_CLOUDS


def _look(scorers: Sequence[PoseScorer], look: Look, reach: float) -> Finding | None:
    """Of several scorers, that which does best with no turn has the turns and scales tried too."""
    side = scorers[0].smaller_side() / scorers[0].step_for(look.side)
    unturned = [(scorer, scorer.scan_angles(side, 1.0, np.zeros(1), reach)) for scorer in scorers]
    scorer, poses = max(unturned, key=lambda each: max((pose.margin for pose in each[1]), default=-np.inf))
    angles, grain = _ladder(look.turn, side), scorer.correlated.grain
    for zoom in _ladder(look.zoom, side):
        poses += scorer.scan_angles(side, np.exp(zoom), angles if zoom else angles[angles != 0], reach)
    if grain > 1:  # a peak that falls between two blocks has scored too low
        best = scorer.distinct(poses, grain * look.keep)
        poses = [scorer.peak_near(pose) for pose in best if pose.margin > best[0].margin - _BETWEEN_BLOCKS * pose.score]
    poses = scorer.distinct(poses, look.keep)
    return follow(scorer, poses, side, "near") if poses else None


def _ladder(most: float, side: float) -> Array:
    """Evenly from ``-most`` to ``most``, as densely as an image of this side needs."""
    count = round(most * side / _POSE_SPACING)
    return np.arange(-count, count + 1) * most / max(count, 1)


def _textured(views: Views, side: float) -> list[Box]:
    def worth(view: View, box: Box) -> float:
        patch = view.sample(Linear.scaling(view.step, box.low), Box(np.zeros(2), box.size / view.step).shape)
        return float(np.isfinite(patch).mean()) * texture(patch)

    boxes = [box for row in views.target.box.split(side) for box in row]
    boxes = boxes[:: len(boxes) // 400 + 1]
    worths = [worth(views.target, box) * worth(views.reference, box) for box in boxes]
    order = np.argsort(worths, kind="stable")[::-1][:PROBES]
    return [boxes[index] for index in order if (boxes[index] & views.reference.box).area]
