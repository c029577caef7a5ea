"""What estimating and judging a pair has to know of its images, whether they are at hand or only in a stored result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.formats.correction import relief_of, stored_dem
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import DisplacedPart, InputRecord, Record, TerrainRecord
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.estimation.least_squares import Matches
from rs_covgmm.registration.estimation.model_choice import Models, estimate
from rs_covgmm.registration.estimation.relief_terms import MatchHeights
from rs_covgmm.transforms.linear import Linear

USUAL_WINDOW = 64
"""Grid pixels. It stands for a user's own points, where no tile was matched."""


@dataclass(frozen=True, kw_only=True)
class Scope:
    """The ground that a model has to hold for, and the two images that show it."""

    grid: Grid
    outline: Points
    """The outline of the target or its site, on the map."""
    reference: InputRecord
    target: InputRecord
    terrain: TerrainRecord | None
    has_dem: bool
    is_assumed: bool
    """Whether the target's place was assumed, its own being of no use."""
    window: float = USUAL_WINDOW
    """The side, in grid pixels, of what each match has correlated."""

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls(
            grid=Grid(record.crs, Linear.from_matrix(record.grid.transform)),
            outline=np.array(record.matched_outline),
            reference=record.references[0],
            target=record.target,
            terrain=record.terrain,
            has_dem=bool(record.settings.get("dem")),
            is_assumed=record.assumed_transform is not None,
            window=record.grid.window_px or USUAL_WINDOW,
        )

    @cached_property
    def to_grid(self) -> Linear:
        return self.grid.to_map.inverse()

    @cached_property
    def box(self) -> Box:
        """Round the outline, in grid pixels."""
        return Box.around(self.to_grid(self.outline))

    def is_uncorrected(self, image: InputRecord) -> bool:
        """Whether a sensor model places one of the two images, and no DEM has been applied to it."""
        follows_dem = (image.georeferencing == "rpcs" and self.has_dem) or (image is self.target and self.terrain)
        return image.georeferencing in ("gcps", "rpcs") and not follows_dem

    def ground_under(self, table: MatchTable, models: Models) -> MatchHeights | None:
        """Under every row of a table, if relief is among the models."""
        if not (self.terrain and "relief" in models.kinds):
            return None
        start, crs = relief_of(self.terrain.start).through(self.to_grid), self.grid.crs
        return MatchHeights(
            np.nan_to_num(stored_dem(self.terrain, crs).at(table.reference, crs), nan=start.level), start
        )

    def matches_in_use(self, table: MatchTable) -> Matches:
        use, weight = table.use, table.weight[table.use]
        known = weight > 0  # a match that the user added or switched on weighs as much as a usual one
        weight = np.where(known, weight, np.median(weight[known]) if known.any() else 1.0)
        ends = self.to_grid(table.target[use]), self.to_grid(table.reference[use])
        return Matches(*ends, weight, table.covariance[use], table.jacobian[use])


@dataclass(frozen=True)
class Doubts:
    """What the correlation volumes have shown that the matches' scatter does not. Lengths are in grid pixels."""

    ambiguity: float = 0.0
    """The radius that holds nine tenths of the score surface's posterior, beyond what the fit's own error covers."""
    distortion: float = 0.0
    """The RMS of what the residual field shows that the model leaves."""
    displaced: tuple[DisplacedPart, ...] = ()

    @classmethod
    def of(cls, record: Record) -> Self:
        """A person who has edited the matches has judged what the evidence left in doubt."""
        if record.edits or not record.evidence:
            return cls(displaced=record.displaced)
        return cls(record.evidence.ambiguity_px or 0.0, record.evidence.jitter_px or 0.0, record.displaced)


@dataclass(frozen=True)
class Estimate:
    """A model with the matches that it was fitted to, in grid pixels."""

    fit: Fit
    matches: Matches
    """The matches in use. Over relief, their reference ends are where the ground appears."""
    apparent: Points
    """The reference end of every row of the table, where that ground appears."""

    @classmethod
    def of(cls, table: MatchTable, scope: Scope, models: Models) -> Self:
        """The estimate from the table's matches that are in use.

        This is the one estimator of ``register``, ``refit`` and jobs.
        """
        matches, ground = scope.matches_in_use(table), scope.ground_under(table, models)
        under_used = ground and replace(ground, heights=ground.heights[table.use])
        fit, apparent = estimate(matches, models, scope.box, scope.window, under_used), scope.to_grid(table.reference)
        if ground and fit.relief:
            apparent = fit.relief(apparent, ground.heights)
        return cls(fit, replace(matches, reference=apparent[table.use]), apparent)
