"""``Result.displacement``: the same tiles as the command's, as the chunks of an xarray Dataset."""

from functools import partial
from typing import Any

import numpy as np
import xarray

from rs_covgmm._types import Array
from rs_covgmm.formats.record import require_registered
from rs_covgmm.geometry.grid import Box
from rs_covgmm.motion.displacement_map import whole_pair
from rs_covgmm.motion.displacement_plan import DisplacementPlan, plan_displacement
from rs_covgmm.motion.tile_flow import BANDS, measure_tile
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.settings import DisplacementSettings
from rs_covgmm.storage.environment import gdal_environment, gdal_options
from rs_covgmm.writeback.labelled import grid_coordinates
from rs_covgmm.writeback.lazy_blocks import lazy_blocks


def lazy_displacement(stored: Reopened, settings: DisplacementSettings, spool: object) -> Any:
    """A result's displacement field as a lazy Dataset.

    ``spool`` keeps the images that were in memory, for as long as the graph lives.
    """
    plan = plan_displacement(require_registered(stored.record, stored.path), whole_pair(stored), settings)
    measure = partial(_chunk, plan, gdal_options(secrets=False), spool)
    field = lazy_blocks(measure, plan.tiles, np.float32, len(BANDS))
    variables = {
        name: xarray.Variable(("y", "x"), band, {"units": "m"}, {"grid_mapping": "spatial_ref"})
        for name, band in zip(BANDS, field, strict=True)
    }
    return xarray.Dataset(variables, grid_coordinates(plan.cells, *plan.shape), {"reach_px": plan.reach})


def _chunk(plan: DisplacementPlan, options: dict[str, Any], spool: object, box: Box) -> Array:
    with gdal_environment(options):
        return measure_tile(plan, box)
