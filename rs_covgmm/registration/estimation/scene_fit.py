"""The final model of a scene, from a record and its table of matches."""

from dataclasses import dataclass

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.formats.correction import model_record
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import ModelRecord, Record
from rs_covgmm.geometry.grid import Box
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.model_choice import Fit, fit_scene
from rs_covgmm.registration.plan import may_tilt
from rs_covgmm.settings import Model
from rs_covgmm.transforms.linear import Linear

_USUAL_WINDOW = 64  # pixels, for a user's own points where no tile was matched


@dataclass(frozen=True)
class SceneFit:
    """The final model, in grid pixels."""

    fit: Fit
    apparent: Points
    """For every row of the table of matches, where the model should take it: where its ground appears."""

    @property
    def finds_relief(self) -> bool:
        """Whether it corrects relief that the target's georeferencing knew nothing of."""
        return False

    def as_model(self, to_map: Linear, pixel_metres: float) -> ModelRecord:
        """In map coordinates, as STEM.json holds it."""
        return model_record(self.fit.kind, self.fit.warp, to_map)


def fit_on_level_ground(record: Record, table: MatchTable, matches: Matches, model: Model) -> SceneFit:
    """``matches`` are those of the table that are in use, in grid pixels."""
    to_grid = Linear.from_matrix(record.grid.transform).inverse()
    box = Box.around(to_grid(np.array(record.matched_outline)))
    return SceneFit(
        fit_scene(matches, model, box, window_of(record), may_tilt(model, record.target.crs)), to_grid(table.reference)
    )


def window_of(record: Record) -> int:
    """The side, in grid pixels, of what each match has correlated."""
    return record.grid.window_px or _USUAL_WINDOW
