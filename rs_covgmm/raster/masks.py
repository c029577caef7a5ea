"""Masks. A pixel is left out where a raster's values say so, or inside a vector file's polygons."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from rasterio.features import geometry_mask
from rasterio.transform import Affine

from rs_covgmm._types import Array, Dataset, Image
from rs_covgmm.errors import CovgmmError, DeniedError, PassingError
from rs_covgmm.features.filters import shrink
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.geometry.resample import read_in_strips, sample
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.inputs.files import open_raster, reading
from rs_covgmm.inputs.quality import NON_ZERO, Meaning, meaning_of
from rs_covgmm.raster.bands import Bands, as_window
from rs_covgmm.raster.vectors import cut_to_image
from rs_covgmm.storage.environment import NETWORK_DEFAULTS
from rs_covgmm.storage.names import is_local


class Mask(Protocol):
    @property
    def meaning(self) -> Meaning: ...

    @property
    def meets_image(self) -> bool: ...

    def excluded(self, to_image: Linear, shape: tuple[int, int]) -> Array:
        """Which pixels of a window to leave out, given the map from them to the masked image's pixels."""


def open_mask(name: str, image: Placement, stack: ExitStack, meaning: Meaning | None = None) -> Mask:
    """Open a raster or vector mask for an image. The stack closes it. A raster with no ``meaning`` is recognised."""
    try:
        dataset = stack.enter_context(open_raster(name))
    except CovgmmError as not_a_raster:
        if isinstance(not_a_raster, PassingError | DeniedError):
            raise
        return _vector_mask(name, image, not_a_raster)
    georef = Georef.of(dataset)
    with reading(name):
        meaning = meaning_of(name, dataset) if meaning is None else meaning
    if georef.kind == "none" or georef == image.georef:
        if georef.kind == "none" and dataset.shape != (image.height, image.width):
            raise CovgmmError(f"{name}: has neither georeferencing nor its image's size; give it one of the two")
        return _RasterMask(name, dataset, None, image, meaning)
    if bool(georef.crs) != bool(image.georef.crs):
        raise CovgmmError(f"{name}: only one of this mask and its image has a CRS; give a mask of the image's size")
    return _RasterMask(
        name, dataset, replace(image, georef=georef, width=dataset.width, height=dataset.height), image, meaning
    )


@dataclass(frozen=True)
class _RasterMask:
    name: str
    dataset: Dataset
    own: Placement | None
    """None if its pixels are the image's."""
    image: Placement
    meaning: Meaning

    @property
    def meets_image(self) -> bool:
        """Each is tried on the other, since either may be too small for the other's lattice to find."""
        if self.own is None:
            return True
        for one, other in ((self.own, self.image), (self.image, self.own)):
            middles = lattice((0.5, 0.5), one.size - 0.5, 33)
            pixels = other.to_pixels(one.to_map(middles, one.georef.crs), one.georef.crs)
            if Box(np.zeros(2), other.size).holds(pixels).any():
                return True
        return False

    def excluded(self, to_image: Linear, shape: tuple[int, int]) -> Array:
        def to_mask(window: Array) -> Array:
            pixels, crs = to_image(window), self.image.georef.crs
            return self.own.to_pixels(self.image.to_map(pixels, crs), crs) if self.own else pixels

        return sample(self._read, np.array(self.dataset.shape[::-1]), to_mask, shape) > 0.25

    def _read(self, window: Box, factors: tuple[int, int]) -> Image:
        def strip(box: Box) -> Image:
            return shrink(_excluded(self.meaning, self.dataset, box).astype(np.float32), *factors)

        with reading(self.name):
            return read_in_strips(strip, window, factors)


@dataclass(frozen=True)
class _VectorMask:
    polygons: Any
    """A tree of them, in the image's pixel coordinates."""
    meets_image: bool
    meaning: Meaning = NON_ZERO

    def excluded(self, to_image: Linear, shape: tuple[int, int]) -> Array:
        import shapely

        window = shapely.box(*to_image(np.array([(0, 0), shape[::-1]])).ravel())
        near = self.polygons.geometries[self.polygons.query(window)]
        if not len(near):
            return np.zeros(shape, bool)
        return geometry_mask(near, shape, Affine(*to_image.matrix.ravel()), all_touched=True, invert=True)


def _vector_mask(name: str, image: Placement, not_a_raster: CovgmmError) -> _VectorMask:
    import geopandas
    import pyogrio
    import shapely

    if not is_local(name):  # pyogrio has a GDAL of its own
        unset = {key: value for key, value in NETWORK_DEFAULTS.items() if pyogrio.get_gdal_config_option(key) is None}
        pyogrio.set_gdal_config_options(unset)
    try:
        layers = [
            geopandas.read_file(name, layer=layer, columns=[]) for layer, kind in pyogrio.list_layers(name) if kind
        ]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError):
        if is_local(name) and "cannot be opened" in str(not_a_raster):
            raise CovgmmError(f"{name}: is neither a raster nor a vector file; give a GeoTIFF or GeoPackage") from None
        raise not_a_raster from None
    found = []
    for layer in layers:
        crs = layer.crs.to_wkt() if layer.crs and image.georef.crs else None
        if image.georef.crs and not crs:
            raise CovgmmError(f"{name}: has no CRS; assign one")
        shapes = layer.geometry.dropna().make_valid().explode()
        if len(shapes) and not shapely.area(shapes.to_numpy()).any():
            raise CovgmmError(f"{name}: holds no polygons; buffer its points or lines")
        near = cut_to_image(shapes.to_numpy(), crs, bool(crs and layer.crs.is_geographic), image)
        found += [shape for shape in near if shape.area]
    tree = shapely.STRtree(found)
    return _VectorMask(tree, len(tree.query(shapely.box(0, 0, *image.size))) > 0)


def _excluded(meaning: Meaning, dataset: Dataset, box: Box) -> Array:
    if not meaning:
        nodata = () if dataset.nodata is None else (dataset.nodata,)
        return np.asarray((np.abs(Bands(meaning.bands, nodata).read(dataset, box)) > 0).any(axis=0))
    codes = np.nan_to_num(dataset.read(meaning.bands[0], window=as_window(box))).astype(np.int64)
    return np.isin(codes, meaning.classes) | (codes & sum(1 << bit for bit in meaning.bits) > 0)
