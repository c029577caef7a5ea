"""What the pipeline asks of the ground. ``relief/`` has the two answers: level ground, and terrain from a DEM."""

from collections.abc import Iterator
from typing import Protocol

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.record import Finished, TerrainRecord
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.pyramid_pair import PyramidPair
from rs_covgmm.registration.search.search_result import SearchResult


class TerrainModel(Protocol):
    """How the pipeline treats the terrain: as level, or by a DEM.

    Its methods are in the order in which the pipeline calls them. Points are in grid pixels.
    """

    @property
    def has_relief(self) -> bool:
        """Whether relief displacement is modelled."""

    def after_near_search(
        self, pair: Pair, pyramids: PyramidPair, found: SearchResult | None
    ) -> tuple[Pair, SearchResult | None]:
        """The best search result once relief is allowed for, and the pair with that relief taken out of its target."""

    def after_wide_search(self, pair: Pair, found: SearchResult) -> Pair:
        """The pair with any relief that is known beforehand taken out of its target."""

    def describe(self, pair: Pair) -> TerrainRecord | None:
        """What an estimate, a later refit or a resampling has to know of the ground."""

    def uncorrected(self, pair: Pair, target: Points, reference: Points) -> Points:
        """Where the target's file puts these places of the matched target, which show that reference ground."""

    def orthorectified(self, pair: Pair, fit: Fit) -> Pair:
        """The pair with a fit's relief taken out of its target."""

    def warnings(self, pair: Pair, record: Finished) -> Iterator[CovgmmWarning]:
        """What the user should know of the DEM."""
