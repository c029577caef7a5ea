"""Level ground: the ``Ground`` that models no relief displacement."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Record, Rejected
from rs_covgmm.geometry.grid import Grid
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.geometry.sensor import RpcSensor
from rs_covgmm.registration.estimation.scene_fit import SceneFit, fit_on_level_ground
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.matched import FittedMatching, Matching
from rs_covgmm.registration.matching.pooling import Correspondences
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.settings import Model
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import Warp

_HARMLESS_GUESS = 0.5  # pixels, by which a guessed height may move the image


class LevelGround:
    has_relief = False

    def after_near_search(self, context: SearchContext, found: Finding | None) -> tuple[Pair, Finding | None]:
        return context.pair, found

    def after_wide_search(self, pair: Pair, found: Finding) -> Pair:
        return pair

    def describe(self, record: Record, pair: Pair) -> Record:
        return record

    def next_guide(self, matching: FittedMatching) -> tuple[Pair, Warp, Points]:
        matches, guide = matching.found.used(), matching.fit.warp
        return matching.pair, guide, matches.reference - guide(matches.target)

    def uncorrected(self, matching: Matching) -> Correspondences:
        return matching.found

    def fit(self, record: Record, table: MatchTable, matches: Matches, model: Model) -> SceneFit:
        return fit_on_level_ground(record, table, matches, model)

    def warnings(self, pair: Pair, record: Finished) -> Iterator[CovgmmWarning]:
        return iter(())


def height_that_fits(record: Finished, placement: Placement) -> float | None:
    """For RPCs that were followed to a guessed height: the one, in metres, at which they need the least correction.

    None if the guess is as good, or if no height that the RPCs provide for would do.
    """
    if isinstance(record, Rejected) or record.assumed_transform or not record.grid.pixel_m:
        return None
    sensor = placement.sensor
    if not isinstance(sensor, RpcSensor) or placement.ground_height is not None:
        return None
    grid, middle = Grid(record.crs, Linear.from_matrix(record.grid.transform)), placement.size[None] / 2
    higher = replace(placement, ground_height=placement.level + 1)
    (parallax,) = grid.locate(higher, middle) - grid.locate(placement, middle)
    along = float(parallax @ (record.offset.x_px, record.offset.y_px))
    if not _HARMLESS_GUESS * np.hypot(*parallax) < abs(along) <= sensor.model.height_scale * parallax @ parallax:
        return None
    return round(placement.level + along / float(parallax @ parallax), 1)
