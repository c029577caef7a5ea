"""In a vast scene, each tile is matched in one small part: where the views promise most."""

from functools import partial

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.structure import structure
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import view_of
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.transforms.warp import Warp

# Of a core's side. Where the best small part fails, most others would too, but a wider one seldom does.
_GROWTH = (1.0, 5 / 3)


class Cores:
    """How well the two views agree, under a guide, in every square of a few sizes."""

    def __init__(self, views: Views, guide: Warp, side: float, runner: Runner) -> None:
        target = views.target
        under = view_of(
            lambda to_grid, shape: views.reference.sample(lambda patch: guide(to_grid(patch)), shape),
            target.box,
            target.step,
        )
        fields = runner.on_threads.run("Aligning", [partial(structure, view.image) for view in (under, target)])
        products = np.einsum("cij,cij->ij", *fields)
        self._to_grid = target.to_grid
        self._agreement = {side * growth: _in_squares(products, side * growth / target.step) for growth in _GROWTH}

    def of(self, tile: Box) -> tuple[Box, ...]:
        """A tile's best square of each size that is smaller than the tile, smallest first."""
        return tuple(filter(None, (self._best(tile, side) for side in self._agreement)))

    def _best(self, tile: Box, side: float) -> Box | None:
        corners = Box.around(self._to_grid.inverse()(np.array([tile.low, tile.high - side])))
        corners &= Box(np.zeros(2), np.array(self._agreement[side].shape[::-1]))
        if (tile.size <= side).any() or not corners.area:
            return None
        agreement = self._agreement[side][corners.slices]
        y, x = np.unravel_index(agreement.argmax(), agreement.shape)
        low = np.clip(self._to_grid(corners.low + np.array([x, y])), tile.low, tile.high - side)
        return Box(low, low + side)


def _in_squares(values: Array, side: float) -> Array:
    """Each square's mean, at its top-left corner."""
    return cv2.blur(values, (max(round(side), 1),) * 2, anchor=(0, 0), borderType=cv2.BORDER_CONSTANT)
