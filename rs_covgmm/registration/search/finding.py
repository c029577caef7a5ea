"""What a search has found, and how to follow rough poses to that."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.features.feature_maps import Features
from rs_covgmm.formats.record import FoundBy
from rs_covgmm.registration.search.cloud import NO_CLOUDS, Clouds
from rs_covgmm.registration.search.poses import Pose, PoseScorer
from rs_covgmm.registration.search.prior import SHEARED
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective

_FAILED = -0.5  # standard deviations under the threshold, which a closer look can only raise
_NO_RIVAL = -1.5  # likewise: such a pose needs no second look, unless it is the best
_HOPELESS = -3.0  # likewise: more than turning and shearing can make up
_OUT_OF_REACH = -2.2  # likewise under that of a freer pose: more than one further freedom can make up
FINEST_SIDE = 512
"""Pixels: a finer look costs more than the tiles' matching does."""


@dataclass(frozen=True)
class Finding:
    """The best pose, from target to reference, and what it has to beat."""

    pose: Pose
    support: float
    """Its score without its best spot."""
    rival: float | None
    """The score of the best other answer: the peak's own shoulder, or a clearly different pose.

    That pose has a threshold of its own, so it counts as its margin added to this pose's threshold. None is looked
    for where the pose has plainly failed.
    """
    found_by: FoundBy
    field: Features
    """The one that these scores are of."""
    clouds: Clouds = NO_CLOUDS
    refined_on: Features | None = None
    """The field that has proved the more exact at full resolution, if they were compared."""
    to_tensor_peak: tuple[float, float] = (0.0, 0.0)
    """For a pose on the learnt field: the shift, in grid pixels, to the tensor field's own peak nearby."""
    kinds: tuple[str, str] | None = None
    """Those of the reference and the target, where they were guesses and the way that they match tells better."""
    is_local: bool = False
    """Whether only a small part of the target was scored."""
    tilted: Projective | None = None
    """For a tilted view, of which the pose holds only the linear part."""

    @property
    def warp(self) -> Linear | Projective:
        """From the target to the reference, in grid pixels."""
        return self.tilted or self.pose.transform

    @property
    def fine_field(self) -> Features:
        """The one to match tiles on at full resolution."""
        return self.refined_on or self.field

    @property
    def beyond_doubt(self) -> bool:
        """Whether the search may stop here."""
        return min(self.pose.score, self.support) > self.pose.stopping_score


def follow(scorer: PoseScorer, poses: list[Pose], side: float, found_by: FoundBy) -> Finding:
    """Climb to ever finer resolutions from distinct poses, best first, that were found at ``side`` pixels."""
    finest = scorer.smaller_side(poses[0].transform.scale) / scorer.step_for(FINEST_SIDE, poses[0].transform.scale)
    levels = [(side, poses)]
    while side < 0.9 * finest and poses[0].score < poses[0].stopping_score:
        side = min(2 * side, finest)
        poses = scorer.distinct([scorer.climb(pose, side, rounds=1) for pose in poses], max(len(poses) // 4, 2))
        levels.append((side, poses))
    side, poses = max(levels, key=lambda level: level[1][0].margin)  # a blurred image matches best when reduced
    if poses[0].margin > _HOPELESS:
        near = [pose for pose in poses[:3] if pose is poses[0] or pose.margin > _NO_RIVAL]
        poses = scorer.distinct([_freed(scorer, pose, side) for pose in near], 2)
    best = poses[0]
    if best.margin < _FAILED:
        return Finding(best, scorer.support(best), None, found_by, scorer.correlated)
    shoulder, tail = scorer.surroundings(best)
    rivals = [shoulder]
    if len(poses) > 1 and scorer.prior.allows(poses[1].transform, np.zeros(2)) and scorer.differ(best, poses[1]):
        rivals.append(best.threshold + poses[1].margin)
    best = replace(best, threshold=best.threshold * scorer.prior.widening(tail))
    return Finding(best, scorer.support(best), max(rivals), found_by, scorer.correlated)


def _freed(scorer: PoseScorer, pose: Pose, side: float) -> Pose:
    """Let a pose turn, and then shear, for as long as that gains more than it costs."""
    best = scorer.climb(pose, side, rounds=4)
    for freedom in range(pose.freedom + 1, SHEARED + 1):
        if scorer.pose(best.transform, best.score, best.step, freedom).margin < _OUT_OF_REACH:
            break
        freer = scorer.climb(best, side, rounds=2 * freedom, freedom=freedom)
        best = freer if freer.margin > best.margin else best
    return best
