"""``Result.displacement``: the same tiles as the command's, as the chunks of an xarray Dataset."""

from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray
from dask.delayed import delayed

from rs_covgmm._types import Array
from rs_covgmm.formats.record import require_registered
from rs_covgmm.geometry.grid import Box
from rs_covgmm.motion.displacement_map import whole_pair
from rs_covgmm.motion.survey import Survey, plan_survey
from rs_covgmm.motion.tile_flow import BANDS, measure_tile
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.settings import DisplacementSettings
from rs_covgmm.storage.environment import gdal_environment, gdal_options
from rs_covgmm.writeback.labelled import grid_coordinates


def lazy_displacement(stored: Reopened, settings: DisplacementSettings, spool: object) -> Any:
    """``spool`` keeps the images that were in memory, for as long as the graph lives."""
    survey = plan_survey(require_registered(stored.record, stored.path), whole_pair(stored), settings)
    measure = partial(_chunk, survey, gdal_options(secrets=False), spool)

    def chunk(box: Box) -> Any:
        task = delayed(partial(measure, box), pure=False)()
        return dask.array.from_delayed(task, (len(BANDS), *box.shape), np.float32)

    field = dask.array.block([[chunk(box) for box in row] for row in survey.tiles])
    variables = {
        name: xarray.Variable(("y", "x"), band, {"units": "m"}, {"grid_mapping": "spatial_ref"})
        for name, band in zip(BANDS, field, strict=True)
    }
    return xarray.Dataset(variables, grid_coordinates(survey.cells, *survey.shape), {"reach_px": survey.reach})


def _chunk(survey: Survey, options: dict[str, Any], spool: object, box: Box) -> Array:
    with gdal_environment(options):
        return measure_tile(survey, box)
