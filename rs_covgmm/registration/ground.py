"""What the pipeline asks of the ground. ``relief/`` has the two answers: level ground, and terrain from a DEM."""

from collections.abc import Iterator
from typing import Protocol

from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Record
from rs_covgmm.registration.estimation.scene_fit import SceneFit
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.matched import Guiding, Matching
from rs_covgmm.registration.matching.pooling import Correspondences
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.settings import Model


class Ground(Guiding, Protocol):
    """Its methods are in the order in which the pipeline calls them. Points are in grid pixels."""

    def after_near_search(self, context: SearchContext, found: Finding | None) -> tuple[Pair, Finding | None]:
        """The best finding once relief is allowed for, and the pair with that relief taken out of its target."""

    def after_wide_search(self, pair: Pair, found: Finding) -> Pair:
        """The pair with any relief that is known beforehand taken out of its target."""

    def describe(self, record: Record, pair: Pair) -> Record:
        """The record with what a later refit or resampling has to know of the ground."""

    def uncorrected(self, matching: Matching) -> Correspondences:
        """The matches, with their target ends where the target's file puts them."""

    def fit(self, record: Record, table: MatchTable, matches: Matches, model: Model) -> SceneFit:
        """The final model, from the ``matches`` that are in use in the table."""

    def warnings(self, pair: Pair, record: Finished) -> Iterator[CovgmmWarning]:
        """What the user should know of the DEM."""
