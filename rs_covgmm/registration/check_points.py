"""``assess``: a result's accuracy at the user's own check points."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction, ground_scale
from rs_covgmm.formats.points import read_points
from rs_covgmm.formats.record import require_registered
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.storage.environment import gdal_environment


@dataclass(frozen=True)
class Errors:
    """Of the target's positions minus the true ones."""

    rmse: float
    bias_east: float
    bias_north: float
    ce90: float

    @classmethod
    def of(cls, errors: Points) -> "Errors":
        """From (N, 2) errors east and north."""
        lengths = np.hypot(*errors.T)
        east, north = errors.mean(axis=0).tolist()
        return cls(float(np.sqrt(np.mean(lengths**2))), east, north, float(np.quantile(lengths, 0.9)))


@dataclass(frozen=True)
class Assessment:
    points: int
    unit: Literal["m", "px"]
    """Pixels only for plain images."""
    before: Errors
    after: Errors


def assess(stored: Reopened, check_points: Path, crs: str | None) -> Assessment:
    """The errors before and after, in metres. ``crs`` is that of the points, if their file does not state one."""
    record = require_registered(stored.record, stored.path)
    with gdal_environment():
        table = read_points(check_points, record, lambda: stored.placement, crs)
    if not table.use.any():
        raise CovgmmError(f"{check_points}: all its points are disabled; enable at least one")
    uncorrected, true, scale = table.target[table.use], table.reference[table.use], ground_scale(record)
    before, after = (
        Errors.of((placed - true) * scale) for placed in (uncorrected, Correction.of(record).place(uncorrected))
    )
    return Assessment(len(true), "m" if record.crs else "px", before, after)
