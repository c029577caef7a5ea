"""Neighbours among points."""

import numpy as np

from rs_covgmm._types import Array, Points

# Up to so many distances are simply all computed. Importing SciPy's tree takes as long as matching a chip.
_FEW_DISTANCES = 400**2


def nearest_to(places: Points, among: Points, count: int = 1) -> tuple[Array, Array]:
    """For N places: the distance to the nearest point, and its row. Both are (N,), or (N, count) for more than one."""
    if len(places) * len(among) > _FEW_DISTANCES:
        from scipy.spatial import KDTree

        return KDTree(among).query(places, count)
    distances = np.hypot(*_offsets(places, among))
    rows = distances.argmin(axis=1) if count == 1 else np.argsort(distances, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(distances, rows.reshape(len(places), -1), axis=1).reshape(rows.shape), rows


def pairs_within(points: Points, reach: float) -> Array:
    """(K, 2): the rows, lower first, of every two points that are at most ``reach`` apart along both axes."""
    if len(points) ** 2 > _FEW_DISTANCES:
        from scipy.spatial import KDTree

        return KDTree(points).query_pairs(reach, p=np.inf, output_type="ndarray")
    return np.argwhere(np.triu(np.abs(_offsets(points, points)).max(axis=0) <= reach, 1))


def _offsets(places: Points, among: Points) -> Array:
    """(2, places, among)."""
    return places.T[:, :, None] - among.T[:, None]
