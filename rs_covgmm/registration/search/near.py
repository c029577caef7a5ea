"""Search near the target's initial place: every shift within reach, and small turns and scales."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.structure import texture
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import View, view_of
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.source import Source
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.cloud import Clouds, cloud_hypotheses
from rs_covgmm.registration.search.finding import Finding, follow
from rs_covgmm.registration.search.overview import Views, read_view
from rs_covgmm.registration.search.poses import PoseScorer, Pyramid, side_of
from rs_covgmm.registration.search.prior import Prior

LEAST_SIDE = 24
"""Pixels: a smaller image cannot be scored."""
POSE_SPACING = 5.4
"""Over the image's side: turns or scales this far apart move a typical point by about two pixels."""

_TURN, _ZOOM = np.radians(6), 0.04
_SMALL_TURN = np.radians(1)  # what the finest and the cloudy looks cover, since each pose costs most there
_CLOUDY_SHARE = 0.1  # of the false alarms, for each guess at cloud
_PROBE_SIDE = 320
_PROBES = 6
_MOST_PROBE_REACH = 1024  # pixels of a probe


def search_near(pair: Pair, views: Views, prior: Prior) -> Iterator[Finding | None]:
    """Ever costlier looks: coarse, then fine, then without cloud, then at small parts in full detail."""
    yield from search_views(pair, views, prior)
    yield from _probes(pair, views, prior)


def search_views(pair: Pair, views: Views, prior: Prior) -> Iterator[Finding | None]:
    assert prior.reach is not None
    if min(side_of(view) / view.step for view in (views.reference, views.target)) >= LEAST_SIDE:
        scorer = PoseScorer(Pyramid(views.reference), Pyramid(views.target), prior)
        finest = scorer.smaller_side() / scorer.step_for(np.inf)
        yield _look(scorer, 128, _TURN, _ZOOM, keep=4)
        if finest > 1.1 * 128:
            yield _look(scorer, 256, _TURN, _ZOOM, keep=4)
        if finest > 1.5 * 256:
            yield _look(scorer, 512, _SMALL_TURN, 0, keep=2)
        yield from _without_cloud(pair, views, scorer, finest)


def _ladder(reach: float, side: float) -> Array:
    count = round(reach * side / POSE_SPACING)
    return np.arange(-count, count + 1) * reach / max(count, 1)


def _look(scorer: PoseScorer, side: float, turn: float, zoom: float, keep: int) -> Finding | None:
    side, reach = scorer.smaller_side() / scorer.step_for(side), scorer.prior.reach or 0
    sweeps = (scorer.sweep(side, np.exp(each), _ladder(turn, side), reach) for each in _ladder(zoom, side))
    return follow(scorer, [pose for poses in sweeps for pose in poses], side, keep, "near")


def _without_cloud(pair: Pair, views: Views, plain: PoseScorer, finest: float) -> Iterator[Finding | None]:
    prior = replace(plain.prior, share=_CLOUDY_SHARE * plain.prior.share)
    for clouds, scorer in cloudless_scorers(pair, views, replace(plain, prior=prior)):
        looks = [(256, _TURN, _ZOOM)] * (finest > 512) + [(512, _SMALL_TURN, 0.0)]
        for found in (_look(scorer, *look, keep=2) for look in looks):
            yield found and replace(found, clouds=clouds)


def cloudless_scorers(pair: Pair, views: Views, plain: PoseScorer) -> Iterator[tuple[Clouds, PoseScorer]]:
    """For each guess at cloud, a scorer of the ground that is left."""

    @cache
    def pyramid(role: str, cloud: View | None) -> Pyramid:
        whole = plain.fixed if role == "reference" else plain.moving
        return Pyramid(getattr(Clouds(**{role: cloud}).hide_in_views(views), role), whole.side) if cloud else whole

    for clouds in cloud_hypotheses(pair, views):
        fixed, moving = pyramid("reference", clouds.reference), pyramid("target", clouds.target)
        yield clouds, replace(plain, fixed=fixed, moving=moving)


def _probes(pair: Pair, views: Views, prior: Prior) -> Iterator[Finding | None]:
    """Where only fine detail matches, or only a small part: try the most textured places at finer resolutions."""

    def look(sources: Sequence[Source], view: View, box: Box, step: float) -> View:
        return view_of(view.sample, box, step) if step >= view.step > 1 else read_view(sources, pair.grid, box, step)

    reach = prior.reach or 0
    step, finest = float(views.target.box.size.max()) / 256, max(np.ceil(reach / _MOST_PROBE_REACH), 1)
    while step > max(1.8, finest):
        step = max(np.floor(step / 3), finest)
        for box in _textured(views, step * _PROBE_SIDE):
            fixed = look(pair.references, views.reference, box.grown(reach) & pair.reference_box, step)
            moving = look([pair.target], views.target, box, step)
            if min(side_of(fixed), side_of(moving)) >= LEAST_SIDE * step:
                own = replace(prior, middle=box.centre, side=side_of(moving), share=1 / (2 * _PROBES))
                yield _look(PoseScorer(Pyramid(fixed), Pyramid(moving), own), _PROBE_SIDE, _SMALL_TURN, 0, keep=2)


def _textured(views: Views, side: float) -> list[Box]:
    def worth(view: View, box: Box) -> float:
        patch = view.sample(Linear.scaling(view.step, box.low), Box(np.zeros(2), box.size / view.step).shape)
        return float(np.isfinite(patch).mean()) * texture(patch)

    boxes = [box for row in views.target.box.split(side) for box in row]
    boxes = boxes[:: len(boxes) // 400 + 1]
    worths = [worth(views.target, box) * worth(views.reference, box) for box in boxes]
    order = np.argsort(worths, kind="stable")[::-1][:_PROBES]
    return [boxes[index] for index in order if (boxes[index] & views.reference.box).area]
