"""Find where in a swath each place of a map was seen, by the swath's own longitudes and latitudes.

A scanner's sweeps overlap towards its edges, so the way from the map to its rows has steps, and no spline follows it.
"""

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array

_STEP = 0.3  # of the usual way to the next pixel: one that differs by more leads into another scan
_REACH = 1.0  # pixels, each way: so far from the nearest one is a gap between scans still filled


def look_up(seen: Array, shape: tuple[int, int]) -> tuple[Array, bool]:
    """For each output pixel, its place in a swath.

    ``seen`` is (rows, columns, 2): where each pixel of the swath falls on an output of this shape, or NaN.

    Returns the swath's (x, y) for each pixel of the output, NaN where it saw nothing; and whether it has steps.
    """
    (across, breaks_across), (down, breaks_down) = (_ways(seen, axis) for axis in (1, 0))
    jacobians = np.stack([across, down], axis=-1)
    known = np.isfinite(seen).all(axis=2) & (np.abs(np.linalg.det(np.nan_to_num(jacobians))) > 0)
    if not known.any():
        return np.full((*shape, 2), np.nan), False
    wanted = np.indices(shape)[::-1].reshape(2, -1).T + 0.5
    rows, columns = np.argwhere(known)[KDTree(seen[known]).query(wanted)[1]].T
    offsets = np.linalg.solve(jacobians[rows, columns], (wanted - seen[rows, columns])[:, :, None])[:, :, 0]
    unseen = (np.abs(offsets) > _REACH).any(axis=1)
    # A place is never blended with the next scan, which shows other ground.
    for axis, breaks in enumerate((breaks_across, breaks_down)):
        towards = (offsets[:, axis] > 0).astype(int)
        at = (rows, columns + towards) if axis == 0 else (rows + towards, columns)
        offsets[breaks[at], axis] = 0
    places = np.column_stack([columns, rows]) + 0.5 + offsets
    places[unseen] = np.nan
    return places.reshape(*shape, 2), bool(breaks_across.any() or breaks_down.any())


def _ways(seen: Array, axis: int) -> tuple[Array, Array]:
    """The usual way from each pixel to the next along an axis; and for each edge between two, whether it is a step."""
    gaps = np.moveaxis(np.diff(seen, axis=axis), axis, 0)
    padded = np.pad(gaps, ((2, 2), (0, 0), (0, 0)), mode="reflect")
    # The median of three passes over a step, and sorting puts NaN last, so that one gap in the data does no harm.
    usual = np.sort([padded[1:-2], padded[2:-1], padded[3:]], axis=0)[1]
    is_step = np.linalg.norm(gaps - usual[:-1], axis=2) > _STEP * np.linalg.norm(usual[:-1], axis=2)
    return np.moveaxis(usual, 0, axis), np.moveaxis(np.pad(is_step, ((1, 1), (0, 0))), 0, axis)
