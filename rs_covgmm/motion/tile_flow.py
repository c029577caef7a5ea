"""Measure the displacement in one tile of a survey: one Dask task."""

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.fixed_pattern import patterned_ground
from rs_covgmm.features.flow.measure import BLOCK, MARGIN, measure_flow
from rs_covgmm.geometry.crs import metres_per_unit
from rs_covgmm.geometry.grid import Box
from rs_covgmm.motion.displacement_plan import DisplacementPlan
from rs_covgmm.raster.source import open_reader
from rs_covgmm.transforms.linear import Linear

BANDS = ("east_m", "north_m", "uncertainty_m")


def measure_tile(plan: DisplacementPlan, cells: Box) -> Array:
    """(3, rows, columns) float32: the ``BANDS`` in a box of the survey's cells."""
    wanted = Box(cells.low * plan.step, cells.high * plan.step).grown(MARGIN + plan.reach)
    box = Box(np.floor(wanted.low / BLOCK) * BLOCK, np.ceil(wanted.high / BLOCK) * BLOCK)
    with open_reader(plan.references, plan.grid) as fixed, open_reader([plan.target], plan.grid) as moving:
        reference, target = (reader.sample(Linear.scaling(1, box.low), box.shape) for reader in (fixed, moving))
    if not (np.isfinite(reference) & np.isfinite(target)).any():
        return np.full((len(BANDS), *cells.shape), np.nan, np.float32)
    cell = BLOCK if plan.step >= BLOCK else BLOCK // 2
    flow = measure_flow(reference, target, plan.field, plan.like_sensors, plan.reach, cell)
    if plan.pixel_on_pixel:
        with open_reader([plan.pixel_on_pixel], plan.grid) as stored:
            misled = patterned_ground(reference, stored.sample(Linear.scaling(1, box.low), box.shape), cell)
        flow.shift[misled] = flow.uncertainty[misled] = np.nan

    x, y = (np.arange(cells.low[axis], cells.high[axis]) + 0.5 for axis in range(2))
    places = (np.dstack(np.meshgrid(x, y)) * plan.step - box.low) / cell
    east, north, uncertainty = (_at(plane, places) for plane in (*cv2.split(flow.shift), flow.uncertainty))
    middle = plan.grid.to_map(box.centre[None])[0]
    across, down = np.diag(plan.grid.to_map.linear_part) * metres_per_unit(plan.grid.crs, middle)
    uncertainty = np.hypot(uncertainty * np.sqrt(abs(across * down)), plan.uncertainty_m)
    return np.array([east * across, north * down, uncertainty], np.float32)


def _at(plane: Array, places: Array) -> Array:
    """Bilinearly, from the cells that are known; NaN where most of those round a place are not."""
    centred, known = (places - 0.5).astype(np.float32), np.isfinite(plane)
    total, share = (
        cv2.remap(each.astype(np.float32), centred, None, cv2.INTER_LINEAR) for each in (np.nan_to_num(plane), known)
    )
    return np.where(share >= 0.5, total / np.maximum(share, 0.5), np.nan)
