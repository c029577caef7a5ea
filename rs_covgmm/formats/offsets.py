"""How far off a target was as delivered, over all its ground. A rotation leaves its middle in place."""

from dataclasses import replace

import numpy as np
import shapely

from rs_covgmm._types import Array, Points
from rs_covgmm.formats.correction import Correction, grid_pixel, ground_scale
from rs_covgmm.formats.record import Registered
from rs_covgmm.formats.validity import Area, area_of
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.transforms.linear import Linear

_POINTS_A_SIDE = 24  # with which the CE90 of a rotation is right to a percent or two


def ground_points(record: Registered, area: Area) -> Points:
    """Points spread evenly over an area of the uncorrected map, but for the target's tiles that hold no data."""
    low, high = np.reshape(area.bounds, (2, 2))
    margin = (high - low) / (2 * _POINTS_A_SIDE)
    points = lattice(low + margin, high - margin, _POINTS_A_SIDE)
    points = points[shapely.intersects_xy(area, *points.T)]
    empty = np.reshape([tile.bounds for tile in record.tiles if tile.status == "empty"], (-1, 2, 2))
    has_data = ~((points[:, None] > empty[:, 0]) & (points[:, None] < empty[:, 1])).all(axis=2).any(axis=1)
    return points[has_data] if has_data.any() else shapely.get_coordinates(area.representative_point())


def had_a_place(record: Registered) -> bool:
    """Whether the target said where it lay. An image with no georeferencing does so on another of its own size."""
    target, reference = record.target, record.references[0]
    is_same_size = (target.width, target.height) == (reference.width, reference.height)
    return record.assumed_transform is None or (record.is_ungeoreferenced and is_same_size)


def shifts_at(record: Registered, points: Points) -> Points:
    """(N, 2): the shifts, in map units, that correct these points of the uncorrected map.

    Relief counts as an error only if the target's own sensor model did not account for it.
    """
    correction, start = Correction.of(record), record.terrain.start if record.terrain else None
    corrected = correction.warp(points) if start and np.any([start.dx, start.dy]) else correction.place(points)
    stated = Linear.from_matrix(record.assumed_transform).inverse()(points) if record.assumed_transform else points
    return corrected - stated


def rmse_and_ce90(vectors: Array) -> tuple[float, float]:
    """The RMS length of (N, 2) vectors, and the length that 90% of them stay within."""
    lengths = np.hypot(*vectors.T)
    return float(np.sqrt(np.nanmean(lengths**2))), float(np.nanquantile(lengths, 0.9))


def with_offset_statistics(record: Registered) -> Registered:
    """The record with the RMSE and CE90 of its offset over its valid ground, unless the target had no place."""
    if not (had_a_place(record) and record.valid.outline):
        return record
    shifts = shifts_at(record, ground_points(record, area_of(record.valid)))
    rmse_px, ce90_px = rmse_and_ce90(shifts / grid_pixel(record))
    has_metres = record.offset.distance_m is not None
    rmse_m, ce90_m = rmse_and_ce90(shifts * ground_scale(record)) if has_metres else (None, None)
    return replace(
        record, offset=replace(record.offset, rmse_m=rmse_m, ce90_m=ce90_m, rmse_px=rmse_px, ce90_px=ce90_px)
    )
