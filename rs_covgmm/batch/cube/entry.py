"""How a date enters a cube. Resampling blurs, so one that needs no correction keeps its own pixels."""

from dataclasses import replace
from typing import Literal, NamedTuple

from rs_covgmm.formats.correction import ground_scale
from rs_covgmm.formats.offsets import ground_points, rmse_and_ce90, shifts_at
from rs_covgmm.formats.record import ModelRecord, Registered
from rs_covgmm.formats.validity import area_of
from rs_covgmm.geometry.georef import Matrix, matrix_of
from rs_covgmm.settings import ApplySettings
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.corrected_raster import CorrectedRaster, as_measured, corrected_at
from rs_covgmm.writeback.resampling_plan import output_grid

Placed = Literal["corrected", "already aligned", "accepted as delivered"]


class CubeEntry(NamedTuple):
    """A date's correction in a cube, in metres."""

    placed: Placed
    record: Registered
    """With the model that the cube uses."""
    east_m: float | None
    north_m: float | None
    uncertainty_m: float | None
    relative_m: float | None


def entry_of(record: Registered, target: CorrectedRaster) -> CubeEntry:
    """Whatever the cube leaves out of a result's correction is added to its uncertainties."""
    offset, accuracy = record.offset, record.accuracy
    whole = CubeEntry("corrected", record, offset.east_m, offset.north_m, accuracy.uncertainty_m, accuracy.relative_m)
    if record.review and record.review.as_delivered:
        return whole._replace(placed="accepted as delivered")
    if record.layers or record.model.relief or offset.ce90_m is None or accuracy.uncertainty_m is None:
        return whole
    in_series = _with_matrix(record, record.series.in_cube) if record.series and record.series.in_cube else record
    grid, placement = (
        output_grid(record, target, ApplySettings(resample="nearest", extent="target"))[0],
        as_measured(record, target.scene),
    )
    stays = offset.significant is False and placement is not None and grid.has_pixels_of(placement)
    used = _with_matrix(record, matrix_of(Linear.identity())) if stays else in_series
    if used is record:
        return whole
    points = ground_points(record, area_of(record.valid))
    found, serial, applied = (shifts_at(each, points) * ground_scale(record) for each in (record, in_series, used))
    east, north = applied.mean(axis=0).tolist()
    uncertainty = accuracy.uncertainty_m + rmse_and_ce90(found - applied)[1]
    relative = accuracy.relative_m and accuracy.relative_m + rmse_and_ce90(serial - applied)[1]
    return CubeEntry("already aligned" if stays else "corrected", used, east, north, uncertainty, relative)


def as_entered(raster: CorrectedRaster, found: Registered, entry: CubeEntry) -> CorrectedRaster:
    """One of the scene's rasters under the cube's correction, from where it lay before any in place."""
    placement = None if entry.record is found else as_measured(found, raster.scene)
    return corrected_at(entry.record, raster.scene, placement, raster.is_forced) if placement else raster


def _with_matrix(record: Registered, matrix: Matrix) -> Registered:
    return replace(record, model=ModelRecord(kind="affine", matrix=matrix, field=None))
