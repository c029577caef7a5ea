"""What a search has found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.features.feature_maps import Features
from rs_covgmm.features.volume import Volume
from rs_covgmm.formats.record import FoundBy
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.registration.search.cloud import NO_CLOUDS, Clouds
from rs_covgmm.registration.search.coarse_transform import PEAK_RADIUS, CoarseTransform, SecondPeak, doubled, shifts_of
from rs_covgmm.registration.search.odds import BEYOND_DOUBT


@dataclass(frozen=True)
class SearchResult:
    """A coarse transform, and how it was found."""

    coarse: CoarseTransform
    decimation: float
    """The side, in grid pixels, of the pixels that were matched."""
    features: Features
    volume: Volume
    """The one that it is the best of."""
    found_by: FoundBy = "near"
    clouds: Clouds = NO_CLOUDS
    maps: tuple[Overview, Overview] | None = None
    """The reference's and the target's feature maps, for a level of the same step to use again."""
    kinds: tuple[str, str] | None = None
    """The kinds of the reference and the target, where they were guesses and the way that they match tells better."""
    is_local: bool = False
    """Whether only small parts of the target were scored."""

    @property
    def is_match(self) -> bool:
        return self.coarse.log_odds >= 0

    @property
    def is_beyond_doubt(self) -> bool:
        return self.coarse.log_odds > BEYOND_DOUBT

    @property
    def far_peaks(self) -> list[SecondPeak]:
        """The second peaks that are not on the flanks of its own peak."""
        return [each for each in self.coarse.second_peaks if each.distance > PEAK_RADIUS * self.decimation]

    def support_and_second_peak(self) -> tuple[float, float]:
        """Its score without the best window of two cells each way; and the best score of any other place."""
        volume = self.volume.along(self.coarse.warp)
        scores = doubled(volume.total()) / self.coarse.spread
        elsewhere = scores[np.linalg.norm(shifts_of(volume), axis=2) > PEAK_RADIUS * self.decimation]
        own, windows = volume.within(0), volume.windows(volume.cells, 2)
        rest = 1 - windows[[int((windows @ own.value[:, 0, 0]).argmax())]].toarray()
        support = float(own.scores(rest)[0, 0, 0]) / self.coarse.spread
        return support, max([float(elsewhere.max()), *(each.score for each in self.far_peaks)])

    def distance_to(self, other: "SearchResult") -> float:
        """How far apart the two put the target's cells, in the mean and in the target's grid pixels."""
        middle, spread = self.volume.centres.mean(axis=0), self.volume.centres.std(axis=0)
        marks = lattice(middle - spread, middle + spread, 2)
        apart = np.linalg.norm(self.coarse.warp(marks) - other.coarse.warp(marks), axis=1)
        return float(apart.mean()) / self.coarse.linear.scale


def best_of(search_results: Sequence[SearchResult | None]) -> SearchResult | None:
    """The one with the highest odds, with those that match elsewhere on the same feature maps as its second peaks."""
    known = [each for each in search_results if each]
    if not known:
        return None
    best = max(known, key=lambda each: each.coarse.log_odds)
    alike = (each for each in known if each.is_match and each.features == best.features and each is not best)
    others = (SecondPeak(each.coarse.score, best.distance_to(each)) for each in alike if each.clouds is best.clouds)
    second_peaks = tuple(each for each in others if each.distance > 2 * PEAK_RADIUS * best.decimation)
    return (
        replace(best, coarse=replace(best.coarse, second_peaks=best.coarse.second_peaks + second_peaks))
        if second_peaks
        else best
    )
