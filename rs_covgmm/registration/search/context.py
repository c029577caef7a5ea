"""All that a search is given."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rs_covgmm.features.feature_maps import TENSOR, Features
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.poses import PoseScorer
from rs_covgmm.registration.search.prior import LEARNT, LIKE_SENSORS, UNLIKE_SENSORS, NearPrior, Prior, Tail, WidePrior
from rs_covgmm.registration.search.pyramid import LEAST_SIDE, side_of


@dataclass(frozen=True)
class SearchContext:
    pair: Pair
    views: Views
    runner: Runner
    scorer: PoseScorer
    """Of the views. It keeps each resolution that one search has computed for the next."""
    scorers: dict[Features, PoseScorer]
    """Likewise for each field of these views that a search has asked for."""

    @classmethod
    def of(cls, pair: Pair, views: Views, runner: Runner, field: Features = TENSOR) -> Self:
        """With the prior of the pair's search mode, and all of the false alarms."""
        scorer = _scorer(pair, views, field)
        return cls(pair, views, runner, scorer, {field: scorer})

    def with_field(self, field: Features) -> Self:
        """With another field, and the same share of the false alarms."""
        if field == self.field:
            return self
        if field not in self.scorers:
            self.scorers[field] = _scorer(self.pair, self.views, field)
        return replace(self, scorer=self.scorers[field]).with_share(self.prior.share)

    def with_share(self, share: float) -> Self:
        """With this share of its false alarms."""
        return replace(self, scorer=replace(self.scorer, prior=replace(self.prior, share=share * self.prior.share)))

    def on_views(self, views: Views) -> Self:
        """For other views of the same ground, under the same prior."""
        scorer = PoseScorer.of(views.reference, views.target, self.field, self.prior)
        return replace(self, views=views, scorer=scorer, scorers={})

    @property
    def field(self) -> Features:
        return self.scorer.correlated

    @property
    def prior(self) -> Prior:
        return self.scorer.prior

    @property
    def is_scorable(self) -> bool:
        """Whether both views are large enough for a score to mean something."""
        return min(side_of(view) / view.step for view in (self.views.reference, self.views.target)) >= LEAST_SIDE

    @property
    def finest_side(self) -> float:
        """The smaller image's side in pixels, at the finest resolution that both views have."""
        return self.scorer.smaller_side() / self.scorer.step_for(np.inf)


def _scorer(pair: Pair, views: Views, field: Features) -> PoseScorer:
    prior = near_prior(pair, views, field) if pair.mode == "near" else _wide_prior(pair, views, field)
    return PoseScorer.of(views.reference, views.target, field, prior)


def near_prior(pair: Pair, views: Views, field: Features) -> NearPrior:
    """For poses of the whole target round its initial place."""
    return NearPrior(
        side=_smaller_side(views), tail=_tail(pair, field), middle=views.target.box.centre, reach=pair.reach
    )


def _wide_prior(pair: Pair, views: Views, field: Features) -> WidePrior:
    return WidePrior(
        side=_smaller_side(views),
        tail=_tail(pair, field),
        area=pair.reference_box.area,
        is_global=pair.mode == "global",
        may_bend=pair.settings.model == "nonrigid",
    )


def _smaller_side(views: Views) -> float:
    return min(side_of(views.reference), side_of(views.target))


def _tail(pair: Pair, field: Features) -> Tail:
    if field.name == "learnt":
        return LEARNT
    return LIKE_SENSORS if pair.like_sensors else UNLIKE_SENSORS
