"""Level ground: the ``TerrainModel`` that models no relief displacement."""

from collections.abc import Iterator

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.record import Finished
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.pyramid_pair import PyramidPair
from rs_covgmm.registration.search.search_result import SearchResult


class LevelTerrain:
    has_relief = False

    def after_near_search(
        self, pair: Pair, pyramids: PyramidPair, found: SearchResult | None
    ) -> tuple[Pair, SearchResult | None]:
        return pair, found

    def after_wide_search(self, pair: Pair, found: SearchResult) -> Pair:
        return pair

    def describe(self, pair: Pair) -> None:
        return None

    def uncorrected(self, pair: Pair, target: Points, reference: Points) -> Points:
        return target

    def orthorectified(self, pair: Pair, fit: Fit) -> Pair:
        return pair

    def warnings(self, pair: Pair, record: Finished) -> Iterator[CovgmmWarning]:
        return iter(())
