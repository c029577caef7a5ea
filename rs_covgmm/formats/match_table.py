"""The matches of a result, as columns."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rs_covgmm._types import Array, Points

ORIGINS = ("measured", "added", "moved")
MEASURED, ADDED, MOVED = range(3)


@dataclass(frozen=True, kw_only=True)
class MatchTable:
    """Positions are in the result's CRS. NaN marks what is unknown, as for a match that a user added."""

    target: Points
    """Where the target's file puts the feature."""
    reference: Points
    """Where it belongs."""
    shape: Array
    """(N, 2, 2): the reference frame's columns."""
    covariance: Array
    """(N, 2, 2): of the position, in pixels of the matching grid."""
    jacobian: Array
    """(N, 2, 2): the linear map from the target to the reference that the window's shape shows, on that grid."""
    origin: Array
    """``MEASURED``, ``ADDED`` or ``MOVED``."""
    residual: Points
    score: Array
    posterior: Array
    weight: Array
    tile: Array
    use: Array

    @classmethod
    def of_points(cls, target: Points, reference: Points, use: Array | None = None) -> Self:
        """Matches of which nothing is known but their two ends."""
        count = len(target)
        unknown = np.full(count, np.nan)
        return cls(
            target=target,
            reference=reference,
            shape=np.full((count, 2, 2), np.nan),
            covariance=np.full((count, 2, 2), np.nan),
            jacobian=np.full((count, 2, 2), np.nan),
            origin=np.full(count, ADDED),
            residual=np.full((count, 2), np.nan),
            score=unknown,
            posterior=unknown,
            weight=unknown,
            tile=unknown,
            use=np.ones(count, bool) if use is None else use,
        )

    @classmethod
    def empty(cls) -> Self:
        return cls.of_points(np.zeros((0, 2)), np.zeros((0, 2)))

    def __add__(self, other: "MatchTable") -> "MatchTable":
        return MatchTable(**{name: np.concatenate([mine, getattr(other, name)]) for name, mine in vars(self).items()})
