"""A view's field at any resolution."""

from dataclasses import replace

import cv2
import numpy as np

from rs_covgmm.features.fields import MakeField
from rs_covgmm.geometry.resample import View, view_of

LEAST_SIDE = 24
"""Pixels: a smaller image cannot be scored."""


def trimmed(view: View) -> View:
    """A view without its empty rim."""
    x, y, width, height = cv2.boundingRect(np.isfinite(view.image).view(np.uint8))
    return View(view.image[y : y + height, x : x + width], view.low + view.step * np.array([x, y]), view.step)


def side_of(view: View) -> float:
    """The side, in grid pixels, of the square with the view's valid area."""
    return float(np.sqrt(np.isfinite(view.image).sum()) * view.step)


def in_blocks(field: View, side: int) -> View:
    """A field averaged over square blocks of its pixels. Blocks that its edge cuts are left out."""
    if side == 1:
        return field
    rows, columns = (length // side for length in field.image.shape[:2])
    blocks = cv2.resize(field.image[: rows * side, : columns * side], (columns, rows), interpolation=cv2.INTER_AREA)
    return View(blocks, field.low, field.step * side)


class Pyramid:
    """A view, with its field cached at each pixel size that has been asked for."""

    def __init__(self, view: View, make_field: MakeField, side: float | None = None) -> None:
        self.view, self.side, self._make_field = trimmed(view), side or side_of(view), make_field
        self._levels: dict[int, View] = {}  # a cached method would make a cycle, which keeps them past their use

    def of_view(self, changed: View) -> "Pyramid":
        """That of the same image with holes in it or its relief changed, which is sampled as this one is."""
        return Pyramid(changed, self._make_field, self.side)

    def field(self, step: float) -> View:
        """The field with pixels about ``step`` grid pixels wide, and no finer than the view's own."""
        level = max(round(4 * np.log2(step / self.view.step)), 0)
        if level not in self._levels:
            self._levels[level] = self._make_level(level)
        return self._levels[level]

    def _make_level(self, quarter_octaves: int) -> View:
        view = self.view
        reduced = view_of(view.sample, view.box, view.step * 2 ** (quarter_octaves / 4)) if quarter_octaves else view
        return replace(reduced, image=self._make_field(reduced.image))
