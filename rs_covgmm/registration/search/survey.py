"""Find the gross offset once, on decimated views, and weigh the evidence that it is no accident."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.structure import texture
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.grid import Box
from rs_covgmm.raster.placement import lattice
from rs_covgmm.raster.resample import View, view_of
from rs_covgmm.raster.source import Source
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views, read_view
from rs_covgmm.registration.search.poses import Pose, PoseScorer, side_of

_LOCAL_TURN = np.radians(6)
_LOCAL_ZOOM = 0.04
_GLOBAL_ZOOM = np.log(2)
_POSE_SPACING = 5.4  # over the image's side: turns or zooms this far apart differ by about two pixels
_FINEST_SIDE = 400
_PROBE_SIDE = 320
_PROBES = 6
_LEAST_SIDE = 24
_MOST_SWEEP = 4e9  # poses times pixels
_DECISIVE = 11.0
_FALSE_ALARMS = 1e-3
_TAIL = 1.15  # real scores spread this much wider than a normal's, as measured on unrelated pairs


@dataclass(frozen=True)
class Survey:
    """The best pose, from target to reference, and what it has to beat."""

    pose: Pose
    support: float
    """Its score without its best spot."""
    rival: float
    """The best score of any clearly different pose."""
    hypotheses: float

    @property
    def threshold(self) -> float:
        """The score that chance alone reaches, somewhere among the hypotheses, in one pair in a thousand."""
        return -_TAIL * NormalDist().inv_cdf(_FALSE_ALARMS / max(self.hypotheses, 1000))

    @property
    def decisive(self) -> bool:
        return min(self.pose.score, self.support) > _DECISIVE


def survey(pair: Pair, views: Views) -> Survey | None:
    """Search ever harder, until a pose is beyond doubt. None if the images are too small to try."""
    if min(side_of(view) / view.step for view in (views.reference, views.target)) < _LEAST_SIDE:
        attempts = _probes(pair, views) if pair.max_shift is not None else iter(())
    else:
        attempts = _anywhere(views) if pair.max_shift is None else _nearby(pair, views, pair.max_shift)
    best, hypotheses = None, 0.0
    for found in filter(None, attempts):
        hypotheses += found.hypotheses
        best = found if best is None or found.pose.score > best.pose.score else best
        if best.decisive:
            break
    return best and replace(best, hypotheses=hypotheses)


def _ladder(reach: float, side: float) -> Array:
    count = round(reach * side / _POSE_SPACING)
    return np.linspace(-reach, reach, 2 * count + 1) if count else np.zeros(1)


def _nearby(pair: Pair, views: Views, max_shift: float) -> Iterator[Survey | None]:
    scorer = PoseScorer(views.reference, views.target)
    for side in (128, 256):
        held = min(scorer.sides) / scorer.step_for(side, 1.0)
        zooms, angles = _ladder(_LOCAL_ZOOM, held), _ladder(_LOCAL_TURN, held)
        yield _attempt(scorer, side, zooms, angles, max_shift, keep=4 if side == 128 else 10)
        if held < side - 1:
            break
    yield from _probes(pair, views)


def _anywhere(views: Views) -> Iterator[Survey | None]:
    swapped = side_of(views.target) > 2 * side_of(views.reference)  # turning the smaller image is cheaper
    scorer = PoseScorer(*((views.target, views.reference) if swapped else (views.reference, views.target)))
    for side, keep in ((64, 16), (128, 60), (192, 60)):
        zooms = _ladder(_GLOBAL_ZOOM, side)
        angles = np.linspace(0, np.pi, round(np.pi * side / _POSE_SPACING), endpoint=False)
        work = 2 * len(zooms) * len(angles) * (scorer.fixed.box.area / scorer.step_for(side, 1.0) ** 2)
        if side > 64 and (work > _MOST_SWEEP or min(scorer.sides) < (1.6 if side > 128 else 0.7) * side):
            break
        found = _attempt(scorer, side, zooms, angles, None, keep)
        if found and swapped:
            back = found.pose.transform
            found = replace(found, pose=Pose(back.inverse(), found.pose.score, found.pose.step * back.scale))
        yield found


def _probes(pair: Pair, views: Views) -> Iterator[Survey | None]:
    """Where only fine detail matches, or only a small part: try the most textured places at finer resolutions."""
    assert pair.max_shift is not None

    def look(sources: Sequence[Source], view: View, box: Box, step: float) -> View:
        return view_of(view.sample, box, step) if step >= view.step > 1 else read_view(sources, pair.grid, box, step)

    step = float(views.target.box.size.max()) / 256
    while step > 1.8:
        step = max(np.floor(step / 3), np.ceil(pair.max_shift / 1024), 1)
        for box in _textured(views, step * _PROBE_SIDE):
            fixed = look(pair.references, views.reference, box.grown(pair.max_shift) & pair.reference_box, step)
            moving = look([pair.target], views.target, box, step)
            if min(side_of(fixed), side_of(moving)) >= _LEAST_SIDE * step:
                angles = _ladder(_LOCAL_TURN / 3, _PROBE_SIDE / 2)
                yield _attempt(PoseScorer(fixed, moving), _PROBE_SIDE, np.zeros(1), angles, pair.max_shift, keep=2)
        if step <= np.ceil(pair.max_shift / 1024):
            break


def _textured(views: Views, side: float) -> list[Box]:
    def worth(view: View, box: Box) -> float:
        patch = view.sample(Linear.scaling(view.step, box.low), Box(np.zeros(2), box.size / view.step).shape)
        return float(np.isfinite(patch).mean()) * texture(patch)

    boxes = [box for row in views.target.box.split(side) for box in row]
    boxes = boxes[:: len(boxes) // 400 + 1]
    worths = [worth(views.target, box) * worth(views.reference, box) for box in boxes]
    order = np.argsort(worths, kind="stable")[::-1][:_PROBES]
    return [boxes[index] for index in order if (boxes[index] & views.reference.box).area]


def _attempt(
    scorer: PoseScorer, side: float, zooms: Array, angles: Array, max_shift: float | None, keep: int
) -> Survey | None:
    """Sweep at one resolution, and follow the best poses to ever finer ones."""
    sweeps = [scorer.sweep(side, np.exp(zoom), angles, max_shift) for zoom in zooms]
    poses = _distinct(scorer, [pose for found, _ in sweeps for pose in found], keep)
    if not poses:
        return None
    hypotheses = sum(count for _, count in sweeps)
    if poses[0].score > _DECISIVE:  # what is far behind a clear winner needs no second look
        poses = [pose for pose in poses if pose.score > 0.6 * poses[0].score]
    else:
        finest = min(_FINEST_SIDE, min(scorer.sides) / scorer.step_for(_FINEST_SIDE, 1.0))
        while side < 0.9 * finest and poses[0].score < _DECISIVE:
            finer = min(2 * side, finest)
            hypotheses *= (finer / side) ** 2  # each finer pixel offers chance more shifts to choose from
            side, poses = finer, [scorer.climb(pose, finer, rounds=2) for pose in poses]
            poses = _distinct(scorer, poses, max(len(poses) // 4, 3))
    poses = _distinct(scorer, [scorer.climb(pose, side, rounds=4) for pose in poses], 2)
    rival = poses[1].score if len(poses) > 1 else 0.0
    sheared = scorer.climb(poses[0], side, rounds=8, shear=True)
    best = sheared if sheared.score > max(poses[0].score + 1.5, 8.0) else poses[0]
    return Survey(best, scorer.support(best), rival, hypotheses)


def _distinct(scorer: PoseScorer, poses: list[Pose], count: int) -> list[Pose]:
    """The best poses, less any that is within a few pixels of a better one."""
    box = scorer.moving.box
    marks = lattice(box.centre - box.size / 4, box.centre + box.size / 4, 2)
    kept: list[Pose] = []
    places = np.zeros((0, 4, 2))
    for pose in sorted(poses, key=lambda pose: -pose.score):
        place = pose.transform(marks)
        apart = np.linalg.norm(places - place, axis=2).mean(axis=1) / (pose.step * pose.transform.scale)
        if (apart > 6).all():
            kept.append(pose)
            places = np.concatenate([places, place[None]])
            if len(kept) == count:
                break
    return kept
