"""A view's feature maps at any level, each made once."""

from dataclasses import replace

import cv2
import numpy as np

from rs_covgmm.features.feature_maps import MakeMap
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import View, view_of

LEAST_SIDE = 24
"""Pixels: a smaller image cannot be scored."""


def trimmed(view: View) -> View:
    """A view without its empty rim."""
    x, y, width, height = cv2.boundingRect(np.isfinite(view.image).view(np.uint8))
    return View(view.image[y : y + height, x : x + width], view.low + view.step * np.array([x, y]), view.step)


def side_of(view: View) -> float:
    """The side, in grid pixels, of the square with the view's valid area."""
    return float(np.sqrt(np.count_nonzero(np.isfinite(view.image))) * view.step)


def reduced(view: View, step: float, box: Box | None = None) -> View:
    """A view, or its part round a box, with pixels ``step`` grid pixels wide that are whole blocks of its own."""
    part = box & view.box if box else view.box
    part = Box(view.low + np.floor((part.low - view.low) / step) * step, part.high)
    return view.within(part) if step == view.step and part.area else view_of(view.sample, part, step)


def in_blocks(features: View, side: int) -> View:
    """A feature map averaged over square blocks of its pixels."""
    if side == 1:
        return features
    whole = padded_to(features.image, side)
    blocks = cv2.resize(whole, (whole.shape[1] // side, whole.shape[0] // side), interpolation=cv2.INTER_AREA)
    return View(blocks, features.low, side * features.step)


def padded_to(features: np.ndarray, multiple: int) -> np.ndarray:
    """A feature map with zeros below and to its right, up to a whole number of blocks."""
    rows, columns = (-side % multiple for side in features.shape[:2])
    return np.pad(features, ((0, rows), (0, columns), (0, 0))) if rows or columns else features


class Pyramid:
    """A view, with the feature maps that have been asked of it."""

    def __init__(self, view: View) -> None:
        self.view, self.side = view, side_of(view)
        self._made: dict[tuple[MakeMap, float], tuple[Box, View]] = {}

    def features(self, make: MakeMap, step: float, box: Box | None = None) -> View:
        """A feature map with pixels ``step`` grid pixels wide, that covers the view or at least a box of it."""
        wanted = box & self.view.box if box else self.view.box
        covered, made = self._made.get((make, step), (None, None))
        if made is None or covered is None or (covered & wanted).area < wanted.area:
            image = reduced(self.view, step, wanted)
            self._made[make, step] = wanted, (made := replace(image, image=make(image.image)))
        return made
