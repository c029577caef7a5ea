"""In a vast scene, each tile is matched in one small part: where the views promise most."""

import cv2
import numpy as np

from rs_covgmm.features.structure import structure
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import view_of
from rs_covgmm.gmm.warp import Warp
from rs_covgmm.registration.search.overview import Views

_TRIES = 2  # parts, before the whole tile is matched


class Cores:
    """How well the two views agree, under a guide, in every square of one size."""

    def __init__(self, views: Views, guide: Warp, side: float) -> None:
        target = views.target
        under = view_of(
            lambda to_grid, shape: views.reference.sample(lambda patch: guide(to_grid(patch)), shape),
            target.box,
            target.step,
        )
        products = (structure(under.image) * structure(target.image)).sum(axis=0)
        self._side, self._width, self._to_grid = side, max(round(side / target.step), 1), target.to_grid
        # Each square's sum stands at its top-left corner.
        self._agreement = cv2.blur(products, (self._width,) * 2, anchor=(0, 0), borderType=cv2.BORDER_CONSTANT)

    def of(self, tile: Box) -> tuple[Box, ...]:
        """The best squares of a tile, which hardly overlap. Empty if it is no larger than one."""
        corners = Box.around(self._to_grid.inverse()(np.array([tile.low, tile.high - self._side])))
        corners &= Box(np.zeros(2), np.array(self._agreement.shape[::-1]))
        if (tile.size <= self._side).any() or not corners.area:
            return ()
        agreement, cores = self._agreement[corners.slices].copy(), list[Box]()
        while len(cores) < _TRIES and np.isfinite(agreement).any():
            y, x = np.unravel_index(agreement.argmax(), agreement.shape)
            low = np.clip(self._to_grid(corners.low + np.array([x, y])), tile.low, tile.high - self._side)
            cores.append(Box(low, low + self._side))
            agreement[max(y - self._width, 0) : y + self._width, max(x - self._width, 0) : x + self._width] = -np.inf
        return tuple(cores)
