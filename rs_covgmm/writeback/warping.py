"""A raster's way through a correction onto a new grid, piece by piece.

GDAL's warper is not used, since rasterio 1.4 lets it stray an eighth of a pixel from a non-rigid field.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.features.filters import remap_image
from rs_covgmm.features.interpolation import area_means, interpolate
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.validity import pixels_in
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.resample import NODE_SPACING_ON_A_DEM, Mapping, to_window
from rs_covgmm.inputs.pixels import Pixels, is_data, open_pixels
from rs_covgmm.inputs.scene import Layer, Scene
from rs_covgmm.inputs.swaths import read_places
from rs_covgmm.settings import Resampling
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.blending import blended, holds_codes
from rs_covgmm.writeback.corrected_raster import CorrectedRaster
from rs_covgmm.writeback.geolocation import corrected_places
from rs_covgmm.writeback.swath_lookup import look_up

BLOCK = 512
_MARGIN = 10  # source pixels: where a cubic spline's ripple from a window's edge has died down
_MOST_WINDOW = 16 * BLOCK**2
_NOWHERE = -2  # a place outside every window
_WORST_MISFIT = 6  # times the RMS by which a swath's control points miss: the overlap of scans is all at its edges


Read = Callable[[int, Box], tuple[Array, Array]]
"""Gives a window of a band: its stored values, and which of them are data."""


class BandBlock(NamedTuple):
    """A box of one band of the output."""

    band: int
    box: Box
    pixels: Array
    has_data: Array


@dataclass(frozen=True)
class Piece:
    """A box of the output, and the window of the raster that it is made from."""

    box: Box
    window: Box
    places: Array
    steps: Array
    is_inside: bool
    """Whether every place is known to lie in the window."""
    withheld: Array | None = None
    """The window's pixels for which the result is not valid."""
    has_steps: bool = False
    """Whether neighbouring rows of the window may show ground that lies apart, so that a wide kernel would mix it."""
    is_copy: bool = False
    """Whether its pixels are the window's own, and so need no interpolation."""

    def resampled(
        self, layer: Layer, values: Array, valid: Array, method: Resampling, nodata: float | None
    ) -> tuple[Array, Array]:
        """The box's pixels, and which of them hold data."""
        valid = valid if self.withheld is None else valid & ~self.withheld
        kept = self._kept(valid)

        def nearest(where: Array | slice = slice(None)) -> Array:
            columns, rows = np.moveaxis(np.floor(self.places[where]).astype(np.int16), -1, 0)
            return values[rows.clip(0, len(values) - 1), columns.clip(0, values.shape[1] - 1)]

        if method == "nearest" or self.is_copy or not kept.any() or holds_codes(layer, values, valid):
            return nearest(), kept
        method = "bilinear" if self.has_steps else method
        out = blended(layer, _without_gaps(values, valid), method, partial(self._interpolated, valid))
        if values.dtype.kind in "iu":
            out = np.clip(np.rint(out, out=out), np.iinfo(values.dtype).min, np.iinfo(values.dtype).max, out=out)
        out = out.astype(values.dtype, copy=False)
        if nodata is not None:  # rounding must not make data into nodata
            spoilt = kept & (out == nodata)
            if spoilt.any():
                out[spoilt] = nearest(spoilt)
        return out, kept

    def _kept(self, valid: Array) -> Array:
        """Which of the box's pixels fall on a valid one of the window's."""
        if self.is_inside and valid.all():
            return np.ones(self.box.shape, bool)
        whole = np.floor(self.places).astype(np.int16)
        return cv2.remap(valid.view(np.uint8), whole, None, cv2.INTER_NEAREST).view(bool)

    def _interpolated(self, valid: Array, values: Array, method: Resampling) -> Array:
        if method == "average":
            return area_means(values, valid, self.places, self.steps)
        if self.steps.max() > 1.2:  # going coarser: average over what one output pixel covers
            across, down = (
                np.clip(step / 2 + 0.5 - np.abs(np.arange(-int(step), int(step) + 1)), 0, 1) for step in self.steps
            )
            values = cv2.sepFilter2D(
                values, -1, across / across.sum(), down / down.sum(), borderType=cv2.BORDER_REPLICATE
            )
        if method == "lanczos":
            return remap_image(values, self.places, cv2.INTER_LANCZOS4)
        return interpolate(values, self.places, cubic=method == "cubic")


def _without_gaps(values: Array, valid: Array) -> Array:
    """Gaps take their nearest value, so that no fill value leaks into the data."""
    if valid.all():
        return values
    gaps = (~valid).view(np.uint8)
    labels = cv2.distanceTransformWithLabels(gaps, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)[1]
    return values[valid][labels.astype(int) - 1]


@dataclass(frozen=True)
class Warping:
    """The way of those layers of a scene that share a correction and have pixels of one size."""

    bands: tuple[int, ...]
    layer: Layer
    """The first of them."""
    raster: CorrectedRaster
    correction: Correction
    grid: Grid
    shape: tuple[int, int]
    """The output's rows and columns."""

    def covered(self) -> Box:
        """The output pixels that the raster may reach."""
        crs = self.correction.crs
        outline = self.correction.place(self.raster.placement.outline(crs, self.correction.near))
        corrected = Box.around(self.grid.from_crs(outline, crs))
        slack = (0.2 if self.correction.topography else 0.02) * corrected.size.max() + 32
        return corrected.grown(slack) & Box(np.zeros(2), np.array(self.shape[::-1]))

    def window(self, box: Box) -> Box | None:
        """The part of the raster that a box of the output needs."""
        mapping = self._mapping(box, self._heights(box))
        return self._window(mapping) if mapping else None

    def resampled(
        self, box: Box, layers: dict[int, Layer], read: Read, method: Resampling, storage: BandFormat
    ) -> Iterator[BandBlock]:
        """A box of those of the ``layers``, by their bands, that go this way, in the parts that the raster reaches."""
        bands = [band for band in layers if band in self.bands]
        for piece in self._pieces(box):
            for band in bands:
                values, valid = read(band, piece.window)
                values, layer = values.astype(storage.dtype, copy=False), layers[band]
                pixels, kept = piece.resampled(layer, values, valid, method, storage.nodata)
                if not kept.all():
                    np.copyto(pixels, storage.fill, casting="unsafe", where=~kept)
                yield BandBlock(band, piece.box, pixels, kept)

    def _pieces(self, box: Box) -> Iterator[Piece]:
        """A box in as many pieces as keeps their windows small, where the raster is much the finer."""
        heights = self._heights(box)
        mapping = self._mapping(box, heights)
        if mapping is None or (window := self._window(mapping)) is None:
            return
        if window.area > _MOST_WINDOW and box.size.max() > 8:
            yield from (piece for row in box.split(box.size.max() / 2) for part in row for piece in self._pieces(part))
            return
        is_smooth, has_steps = bool(np.isfinite(mapping.misfit)), False
        if geolocation := self.raster.scene.geolocation:
            (places, has_steps), is_smooth = self._seen_at(geolocation, box, window), False
        else:
            places = mapping.places(to_window(window, np.ones(2)))
        if heights is not None and not self.raster.is_forced:
            places[np.isnan(heights)] = _NOWHERE
        places = places if is_smooth else places.clip(_NOWHERE, 2**15 - 1)
        is_inside = is_smooth and bool((window.low > 0).all() and (window.high < self.layer.size).all())
        yield Piece(
            box,
            window,
            places,
            mapping.steps,
            is_inside,
            self._withheld(window),
            has_steps,
            is_smooth and mapping.is_whole_shift,
        )

    def _window(self, mapping: Mapping) -> Box | None:
        margin = _MARGIN + mapping.steps.max() + _WORST_MISFIT * self.raster.scene.misfit_px
        window = mapping.window(self.layer.size, np.ones(2), int(margin))
        return window if window.area else None

    def _heights(self, box: Box) -> Array | None:
        topography, to_map = self.correction.topography, self.grid.to_map @ Linear.scaling(1, box.low)
        return topography.dem.sample(to_map, box.shape, self.grid.crs) if topography else None

    def _mapping(self, box: Box, heights: Array | None) -> Mapping | None:
        correction, placement = self.correction, self.raster.placement
        to_map = self.grid.to_map @ Linear.scaling(1, box.low)

        def to_source(pixels: Points, height: float | None = None) -> Points:
            uncorrected = correction.backward(to_map(pixels), self.grid.crs, height)
            return self.layer.from_scene(placement.to_pixels(uncorrected, correction.crs))

        if correction.topography and heights is not None:
            return Mapping.over_relief(to_source, np.nan_to_num(heights, nan=correction.topography.relief.level))
        smooth = isinstance(correction.warp, Linear) and placement.georef.transform
        return Mapping.trace(to_source, box.shape, NODE_SPACING_ON_A_DEM if placement.dem else 32 if smooth else 8)

    def _seen_at(self, geolocation: Scene, box: Box, window: Box) -> tuple[Array, bool]:
        """A box's places in a window of a swath, and whether that has steps."""
        to_layer = self.layer.from_scene @ Linear.from_matrix(geolocation.georef.transform or np.eye(3))
        whole = Box(np.zeros(2), np.array([geolocation.width, geolocation.height]))
        part = Box.around(to_layer.inverse()(np.array([window.low, window.high]))).grown(3) & whole
        with open_pixels(geolocation) as pixels:
            seen = corrected_places(read_places(pixels, part), self.correction)
        known = np.isfinite(seen).all(axis=2)
        seen[known] = self.grid.from_crs(seen[known], self.correction.crs) - box.low
        places, has_steps = look_up(seen, box.shape)
        return np.nan_to_num(to_layer(places + part.low) - window.low, nan=_NOWHERE).astype(np.float32), has_steps

    def _withheld(self, window: Box) -> Array | None:
        if self.raster.withheld is None:
            return None
        to_scene = self.layer.from_scene.inverse() @ Linear.scaling(1, window.low)
        return pixels_in(self.raster.withheld, window.shape, to_scene)


def read_band(pixels: Pixels, band: int, window: Box) -> tuple[Array, Array]:
    """A window of a layer's own pixels: its stored values, and which of them are data."""
    layer, values = pixels.scene.layer(band), pixels.read_own(band, window)
    valid, hidden = is_data(values, layer.nodata), pixels.hidden(window) if layer.role != "alpha" else None
    return values, valid if hidden is None else valid & ~hidden
