"""A view's field at any resolution."""

from dataclasses import replace

import cv2
import numpy as np

from rs_covgmm.features.correlation import NearbyShifts, Spectrum
from rs_covgmm.features.feature_maps import MakeMap
from rs_covgmm.geometry.resample import View, view_of

LEAST_SIDE = 24
"""Pixels: a smaller image cannot be scored."""
_KEPT_SPECTRA = 3


def trimmed(view: View) -> View:
    """A view without its empty rim."""
    x, y, width, height = cv2.boundingRect(np.isfinite(view.image).view(np.uint8))
    return View(view.image[y : y + height, x : x + width], view.low + view.step * np.array([x, y]), view.step)


def side_of(view: View) -> float:
    """The side, in grid pixels, of the square with the view's valid area."""
    return float(np.sqrt(np.isfinite(view.image).sum()) * view.step)


class Pyramid:
    """A view, with its field cached at each pixel size that has been asked for."""

    def __init__(self, view: View, make_field: MakeMap, side: float | None = None) -> None:
        self.view, self.side, self._make_field = trimmed(view), side or side_of(view), make_field
        self._levels: dict[int, View] = {}  # a cached method would make a cycle, which keeps them past their use
        self._blocks: dict[tuple[int, int], View] = {}
        self._scanned: dict[tuple[float, tuple[int, int]], Spectrum] = {}
        self._spectra: dict[int, NearbyShifts] = {}

    def of_view(self, changed: View) -> "Pyramid":
        """That of the same image with holes in it or its relief changed, which is sampled as this one is."""
        return Pyramid(changed, self._make_field, self.side)

    def field(self, step: float) -> View:
        """The field with pixels about ``step`` grid pixels wide, and no finer than the view's own."""
        if (level := self._level(step)) not in self._levels:
            self._levels[level] = self._make_level(level)
        return self._levels[level]

    def with_spectra(self, step: float) -> tuple[View, NearbyShifts]:
        """That field, ready to be correlated."""
        if (level := self._level(step)) not in self._spectra:
            self._spectra[level] = NearbyShifts(self.field(step).image)
        return self.field(step), self._spectra[level]

    def in_blocks(self, step: float, side: int) -> View:
        """That field averaged over square blocks of its pixels. Blocks that its edge cuts are left out."""
        field, key = self.field(step), (self._level(step), side)
        if side > 1 and key not in self._blocks:
            rows, columns = (length // side for length in field.image.shape[:2])
            whole = field.image[: rows * side, : columns * side]
            blocks = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
            self._blocks[key] = View(blocks, field.low, field.step * side)
        return self._blocks.get(key, field)

    def spectrum(self, field: View, size: tuple[int, int]) -> Spectrum:
        """Of one of its own fields. The last few are kept, since neighbouring turns and scales share them."""
        if (key := (field.step, size)) not in self._scanned:
            self._scanned = dict([*self._scanned.items()][-_KEPT_SPECTRA:]) | {key: Spectrum.of(field.image, size)}
        return self._scanned[key]

    def _level(self, step: float) -> int:
        return max(round(4 * np.log2(step / self.view.step)), 0)

    def _make_level(self, quarter_octaves: int) -> View:
        view = self.view
        reduced = view_of(view.sample, view.box, view.step * 2 ** (quarter_octaves / 4)) if quarter_octaves else view
        return replace(reduced, image=self._make_field(reduced.image))


class Holed(Pyramid):
    """Another pyramid's fields, set to zero wherever a view of ``holes`` is not."""

    def __init__(self, whole: Pyramid, holes: View) -> None:
        super().__init__(whole.view, whole._make_field, whole.side)
        self._whole, self._holes = whole, holes

    def _make_level(self, quarter_octaves: int) -> View:
        field = self._whole.field(self.view.step * 2 ** (quarter_octaves / 4))
        is_kept = ~(self._holes.sample(field.to_grid, field.image.shape[:2]) > 0)
        return replace(field, image=field.image * is_kept[..., None])
