"""How good a displacement field is, as its scatter on ground that has not moved shows."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Registered
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.motion.displacement_plan import DisplacementPlan
from rs_covgmm.raster.masks import unstable_ground
from rs_covgmm.settings import Settings
from rs_covgmm.transforms.linear import Linear

_NMAD = 1.4826  # times the median absolute deviation: a Gaussian's standard deviation (Höhle and Höhle 2009)


@dataclass(frozen=True, kw_only=True)
class Scatter:
    """The scatter of a displacement field on stable ground, in metres, over the cells that have a value."""

    ground: str
    """``stable`` for the result's stable ground; ``undisplaced`` for all but its displaced parts."""
    cells: int
    median_east_m: float
    median_north_m: float
    nmad_east_m: float
    nmad_north_m: float
    within_uncertainty: float
    """The share of them that lie within their own uncertainty of zero."""


def scatter_of(field: Array, plan: DisplacementPlan, record: Registered, settings: Settings) -> Scatter | None:
    """The scatter of a displacement field's three bands on stable ground. None if no cell there has a value."""
    still = _stable(plan, settings) if settings.stable else _undisplaced(plan, record)
    east, north, uncertainty = field[:, still & np.isfinite(field[0])].astype(float)
    if not len(east):
        return None
    return Scatter(
        ground="stable" if settings.stable else "undisplaced",
        cells=len(east),
        median_east_m=float(np.median(east)),
        median_north_m=float(np.median(north)),
        nmad_east_m=_nmad(east),
        nmad_north_m=_nmad(north),
        within_uncertainty=float(np.mean(np.hypot(east, north) <= uncertainty)),
    )


def _nmad(values: Array) -> float:
    return float(_NMAD * np.median(np.abs(values - np.median(values))))


def _stable(plan: DisplacementPlan, settings: Settings) -> Array:
    """The stable ground is laid on the reference, as it was for matching, since a raster of it may have no CRS."""
    reference, cells = plan.references[0].placement, plan.cells
    on_cells = Placement(Georef(cells.crs, matrix_of(cells.to_map)), *plan.shape[::-1])
    is_alone = len(plan.references) == 1 and reference.georef.transform
    image = reference if is_alone else on_cells
    to_image = Linear.from_matrix(image.georef.transform or np.eye(3)).inverse() @ cells.to_map
    (mask,) = unstable_ground(
        settings,
        image,
        Box(np.zeros(2), image.size) & Box.around(image.to_pixels(on_cells.outline(cells.crs), cells.crs)),
    )
    with ExitStack() as stack:
        return ~mask.open(stack)(to_image, plan.shape)


def _undisplaced(plan: DisplacementPlan, record: Registered) -> Array:
    still, correction = np.ones(plan.shape, bool), Correction.of(record)
    whole = Box(np.zeros(2), np.array(plan.shape[::-1]))
    for bounds in (bounds for part in record.displaced for bounds in part.boxes):
        box = Box.around(plan.cells.from_crs(correction.warp(np.reshape(bounds, (2, 2))), record.crs)) & whole
        if box.area:
            still[box.slices] = False
    return still
