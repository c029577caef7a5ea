"""Score the poses that a wide search proposes, as any other is scored: by correlating the two images under them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Image, PointMap
from rs_covgmm.features.feature_maps import Features
from rs_covgmm.formats.record import FoundBy
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.geometry.resample import view_of
from rs_covgmm.raster.source import Reader, open_reader
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import Finding, follow
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.poses import Pose, PoseScorer
from rs_covgmm.registration.search.prior import Prior
from rs_covgmm.registration.search.pyramid import LEAST_SIDE, side_of
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective

_MARGIN = 0.08  # of the side: room for a proposal to be off
_LAST_SIDE = 384
_FINALISTS = 3
_WORTH_A_LOOK = -2.5  # standard deviations from the threshold, at the last resolution but one
_SAME_PLACE = 0.06  # of the side


@dataclass(frozen=True)
class Proposal:
    """A pose that has not been scored yet."""

    warp: Linear | Projective
    """From the target to the reference, in grid pixels."""
    freedom: int
    """As a pose's."""

    @property
    def linear(self) -> Linear:
        return self.warp.linear if isinstance(self.warp, Projective) else self.warp

    def after(self, first: Linear) -> "Proposal":
        """With a map of the target applied before its own."""
        if isinstance(self.warp, Projective):
            return replace(self, warp=self.warp.between(first, Linear.identity()))
        return replace(self, warp=self.warp @ first)


@dataclass(frozen=True)
class Verifier:
    """Samples from the views where those are fine enough, and otherwise from the files."""

    views: Views
    reference: Reader
    target: Reader
    field: Features
    prior: Prior
    finest: tuple[float, float]
    """The reference's and the target's own pixels, in the grid's."""

    def best_of(self, proposals: Sequence[Proposal], sides: Sequence[int], found_by: FoundBy) -> Finding | None:
        """At each of the ``sides``, in pixels, keep the best sixth; then look closely at the few that are left."""
        for side in sides:
            climbed = list(filter(None, (self._climbed(each, side) for each in self.distinct(proposals))))
            climbed.sort(key=lambda found: -found[1].margin)
            climbed = climbed[: max(len(climbed) // 6, _FINALISTS)]
            proposals = [each for each, _ in climbed]
        if sides:
            proposals = [each for each, pose in climbed if pose.margin > _WORTH_A_LOOK]
        findings = list(filter(None, (self._close(each, found_by) for each in self.distinct(proposals)[:_FINALISTS])))
        if not findings:
            return None
        best = max(findings, key=lambda found: found.pose.margin)
        others = [each for each in findings if not self._same(each.warp, best.warp)]
        return replace(best, rival=max([best.rival or 0, *(best.pose.threshold + each.pose.margin for each in others)]))

    def distinct(self, proposals: Sequence[Proposal]) -> list[Proposal]:
        """Less any that an earlier one stands for."""
        kept: list[Proposal] = []
        for proposal in proposals:
            if not any(self._same(proposal.warp, each.warp) for each in kept):
                kept.append(proposal)
        return kept

    def _same(self, one: PointMap, other: PointMap) -> bool:
        box = self.views.target.box
        marks = box.centre + box.size / 4 * np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)])
        mine, theirs = one(marks), other(marks)
        return bool(
            np.abs(mine - theirs).mean() < _SAME_PLACE * min(np.ptp(mine), self.views.reference.box.size.max()) / 2
        )

    def _climbed(self, proposal: Proposal, side: int) -> tuple[Proposal, Pose] | None:
        if not (scorer := self._scorer(proposal, side)):
            return None
        pose = scorer.climb(scorer.pose(Linear.identity(), 0, 1, proposal.freedom), np.inf, rounds=1)
        return proposal.after(pose.transform), pose

    def _close(self, proposal: Proposal, found_by: FoundBy) -> Finding | None:
        if not (scorer := self._scorer(proposal, _LAST_SIDE)):
            return None
        start, side = scorer.pose(Linear.identity(), 0, 1, proposal.freedom), _LAST_SIDE / 2
        side = min(side, scorer.smaller_side() / scorer.step_for(np.inf))
        found = follow(scorer, [scorer.climb(start, side, rounds=2)], side, found_by)
        moved = proposal.after(found.pose.transform)
        tilted = moved.warp if isinstance(moved.warp, Projective) else None
        return replace(found, pose=replace(found.pose, transform=moved.linear), tilted=tilted)

    def _scorer(self, proposal: Proposal, side: int) -> PoseScorer | None:
        """Of the target against the reference as the proposal lays it under the target."""
        reference, scale = self.views.reference, proposal.linear.scale
        box = self.views.target.box
        if isinstance(proposal.warp, Linear):
            box &= Box.around(proposal.warp.inverse()(ring(reference.box.low, reference.box.high, 1)))
        step = max(np.sqrt(box.area) / side, self.finest[0] / scale, self.finest[1])
        if box.size.min() < LEAST_SIDE * step:
            return None
        under = reference.sample if step * scale >= reference.step * 0.99 else self.reference.sample
        over = self.views.target.sample if step >= self.views.target.step * 0.99 else self.target.sample

        def laid_under(to_grid: PointMap, shape: tuple[int, int]) -> Image:
            return under(lambda patch: proposal.warp(to_grid(patch)), shape)

        margin = np.ceil(_MARGIN * np.sqrt(box.area) / step) * step
        fixed, moving = view_of(laid_under, box.grown(margin), step), view_of(over, box, step)
        if min(side_of(fixed), side_of(moving)) < LEAST_SIDE * step:
            return None
        prior = replace(self.prior, side=min(side_of(fixed), side_of(moving)))
        return replace(PoseScorer.of(fixed, moving, self.field, prior), base=proposal.linear)


@contextmanager
def open_verifier(context: SearchContext) -> Iterator[Verifier]:
    """It keeps both images open for as long as the block lasts."""
    pair = context.pair
    finest = pair.reference_metres / pair.pixel_metres, pair.target.placement.pixel_metres / pair.pixel_metres
    with open_reader(pair.references, pair.grid) as reference, open_reader([pair.target], pair.grid) as target:
        yield Verifier(context.views, reference, target, context.field, context.prior, finest)
