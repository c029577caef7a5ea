"""``assess``: a result's accuracy at the user's own check points."""

from pathlib import Path
from typing import Literal, TypedDict

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction, ground_scale
from rs_covgmm.formats.points import read_points
from rs_covgmm.formats.record import require_registered
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.storage.environment import gdal_environment


class Errors(TypedDict):
    """Statistics of the target's positions minus the true ones."""

    rmse: float
    bias_east: float
    bias_north: float
    ce90: float


class Assessment(TypedDict):
    """What ``assess`` returns."""

    points: int
    unit: Literal["m", "px"]
    """Pixels only for images with no georeferencing."""
    before: Errors
    after: Errors


def assess_result(stored: Reopened, check_points: Path, crs: str | None) -> Assessment:
    """The errors before and after, in metres. ``crs`` is that of the points, if their file does not state one."""
    record = require_registered(stored.record, stored.path)
    with gdal_environment():
        table = read_points(check_points, record, lambda: stored.placement, crs)
    if not table.use.any():
        raise CovgmmError(f"{check_points}: all its points are disabled; enable at least one")
    uncorrected, true, scale = table.target[table.use], table.reference[table.use], ground_scale(record)
    before, after = (
        _errors((placed - true) * scale) for placed in (uncorrected, Correction.of(record).place(uncorrected))
    )
    return Assessment(points=len(true), unit="m" if record.crs else "px", before=before, after=after)


def _errors(east_and_north: Points) -> Errors:
    lengths, (east, north) = np.hypot(*east_and_north.T), east_and_north.mean(axis=0).tolist()
    rmse, ce90 = float(np.sqrt(np.mean(lengths**2))), float(np.quantile(lengths, 0.9))
    return Errors(rmse=rmse, bias_east=east, bias_north=north, ce90=ce90)
