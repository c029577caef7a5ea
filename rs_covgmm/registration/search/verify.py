"""Score the transforms that a wide search proposes, as any other is scored: by a correlation volume under each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Image, PointMap
from rs_covgmm.features.feature_maps import TENSOR, Features
from rs_covgmm.features.volume import search_volume
from rs_covgmm.formats.record import FoundBy
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.raster.source import Reader
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.coarse_transform import likeliest
from rs_covgmm.registration.search.odds import WidePrior
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.registration.search.pyramid import LEAST_SIDE, in_blocks, side_of
from rs_covgmm.registration.search.search_result import SearchResult, best_of
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective

_LAST_SIDES = 192, 320  # pixels, at which the finalists are scored
_FINALISTS = 3
_WORTH_CORRELATING = -16.0  # log odds at the weeding's last resolution: what a finer one and learnt features can add
_SAME_PLACE = 0.06  # of the side
_CELL = 16  # pixels
_RADII = 10, 14  # steps: room for a proposal to be off; and for the finalists, to show the spread of chance too


@dataclass(frozen=True)
class Hypothesis:
    """A transform that has not been scored yet."""

    warp: Linear | Projective
    """From the target to the reference, in grid pixels."""
    further_terms: int = 0
    """As a ``WidePrior`` counts them."""

    @property
    def linear(self) -> Linear:
        return self.warp.linear if isinstance(self.warp, Projective) else self.warp


@dataclass(frozen=True)
class Verifier:
    """Samples from the overviews where those are fine enough, and otherwise from the files."""

    pair: Pair
    overviews: Overviews
    reference: Reader
    target: Reader

    @property
    def finest(self) -> tuple[float, float]:
        """The reference's and the target's own pixels, in the grid's."""
        pair = self.pair
        return pair.reference_metres / pair.pixel_metres, pair.target.placement.pixel_metres / pair.pixel_metres

    def best_of(self, proposals: Sequence[Hypothesis], sides: Sequence[int], found_by: FoundBy) -> SearchResult | None:
        """At each of the ``sides``, in pixels, keep the best sixth; then look closely at the few that are left."""
        for side in sides:
            pyramids = ((each, self._look(each, side, TENSOR, is_last=False)) for each in self.distinct(proposals))
            scored = sorted(
                ((each, found) for each, found in pyramids if found), key=lambda both: -both[1].coarse.log_odds
            )
            least = _WORTH_CORRELATING if side == sides[-1] else -np.inf
            kept = scored[: max(len(scored) // 6, _FINALISTS)]
            proposals = [replace(each, warp=found.coarse.warp) for each, found in kept if found.coarse.log_odds > least]
        best = best_of([self._closely(each) for each in self.distinct(proposals)[:_FINALISTS]])
        return best and replace(best, found_by=found_by)

    def distinct(self, proposals: Sequence[Hypothesis]) -> list[Hypothesis]:
        """Less any that an earlier one stands for."""
        kept: list[Hypothesis] = []
        for proposal in proposals:
            if not any(self._same(proposal.warp, each.warp) for each in kept):
                kept.append(proposal)
        return kept

    def _same(self, one: PointMap, other: PointMap) -> bool:
        box = self.overviews.target.box
        marks = box.centre + box.size / 4 * np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)])
        mine, theirs = one(marks), other(marks)
        return bool(
            np.abs(mine - theirs).mean() < _SAME_PLACE * min(np.ptp(mine), self.overviews.reference.box.size.max()) / 2
        )

    def _closely(self, proposal: Hypothesis) -> SearchResult | None:
        """The learnt features have had no part in proposing it, so what they add to its score is new evidence."""
        first = self._look(proposal, _LAST_SIDES[0], TENSOR, is_last=True)
        if not first:
            return None
        closer = replace(proposal, warp=first.coarse.warp)
        found = best_of([first, self._look(closer, _LAST_SIDES[1], TENSOR, is_last=True)])
        if not found or found.is_beyond_doubt or self.pair.like_sensors or not self.pair.learnt_features:
            return found
        closer = replace(proposal, warp=found.coarse.warp)
        return self._look(closer, _LAST_SIDES[1], self.pair.learnt_features[0], is_last=True)

    def _look(self, proposal: Hypothesis, side: int, features: Features, is_last: bool) -> SearchResult | None:
        """At the target against the reference as the proposal lays it under the target."""
        reference, scale, box = self.overviews.reference, proposal.linear.scale, self.overviews.target.box
        if isinstance(proposal.warp, Linear):
            box &= Box.around(proposal.warp.inverse()(ring(reference.box.low, reference.box.high, 1)))
        decimation = max(np.sqrt(box.area) / side, self.finest[0] / scale, self.finest[1])
        if box.size.min() < LEAST_SIDE * decimation:
            return None
        under = reference.sample if decimation * scale >= reference.decimation * 0.99 else self.reference.sample
        over = (
            self.overviews.target.sample
            if decimation >= self.overviews.target.decimation * 0.99
            else self.target.sample
        )

        def laid_under(to_grid: PointMap, shape: tuple[int, int]) -> Image:
            return under(lambda patch: proposal.warp(to_grid(patch)), shape)

        to_grid, radius = Linear.scaling(decimation, box.low), _RADII[is_last] * features.grain
        rows, columns = (-(-length // _CELL) * _CELL for length in Box(np.zeros(2), box.size / decimation).shape)
        moving = Overview(over(to_grid, (rows, columns)), box.low, decimation)
        around = to_grid @ Linear.scaling(1, (-radius, -radius))
        fixed = Overview(laid_under(around, (rows + 2 * radius, columns + 2 * radius)), around.shift, decimation)
        if min(side_of(fixed), side_of(moving)) < LEAST_SIDE * decimation:
            return None
        fixed = replace(fixed, image=features.of_reference(fixed.image))
        moving = replace(moving, image=features.of_target(moving.image))
        fixed, moving = in_blocks(fixed, features.grain), in_blocks(moving, features.grain)
        volume = search_volume(
            moving.image, fixed.image, round(_CELL * decimation / moving.decimation), moving.to_grid, proposal.warp
        )
        if not len(volume.cells):
            return None
        prior = WidePrior(self.pair.reference_box.area / scale**2, self.pair.mode == "global", proposal.further_terms)
        return SearchResult(likeliest(volume, prior, decimation), decimation, features, volume)
