"""Nearest neighbours among points."""

from rs_covgmm._types import Array, Points


def nearest_to(places: Points, among: Points, count: int = 1) -> tuple[Array, Array]:
    """For N places: the distance to the nearest point, and its row. Both are (N,), or (N, count) for more than one."""
    from scipy.spatial import KDTree  # importing it takes as long as matching a chip, which seldom needs it

    return KDTree(among).query(places, count)
