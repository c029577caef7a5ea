"""Masks. A pixel is left out where a raster's values say so, or inside a vector file's polygons."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import shapely
from rasterio.features import geometry_mask
from rasterio.transform import Affine

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.errors import CovgmmError, DeniedError, TransientError
from rs_covgmm.features.filters import shrink
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.geometry.resample import read_in_strips, sample
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.pixels import Pixels, is_data, open_pixels
from rs_covgmm.inputs.quality import EXCLUSIONS, NON_ZERO, quality_kind
from rs_covgmm.inputs.scene import Exclusion, Scene
from rs_covgmm.inputs.vectors.vector_layers import NotVectorsError, layers_with_shapes
from rs_covgmm.raster.bands import Bands
from rs_covgmm.raster.drawing import cut_to_image
from rs_covgmm.settings import Role, Settings, masks_of, parse_codes
from rs_covgmm.storage.names import full_name, is_local
from rs_covgmm.storage.rasters import NotARasterError, check_pixel_count
from rs_covgmm.transforms.linear import Linear

Excluded = Callable[[Linear, tuple[int, int]], Array]
"""Which pixels of a window to leave out, given the map from them to the masked image's pixels, and its shape."""

_THUMBNAIL = 256  # pixels
_LAST_SCL_CLASS = 11


class Mask(Protocol):
    """Ground that is to be left out. It holds no open file, so it can be sent to a worker."""

    @property
    def name(self) -> str: ...

    @property
    def meets_image(self) -> bool: ...

    def open(self, stack: ExitStack) -> Excluded:
        """Open the mask for one task. The stack closes it."""


def masks_for(scene: Scene, band: int, image: Placement, part: Box, role: Role, settings: Settings) -> tuple[Mask, ...]:
    """All that mask one band of a scene: its own quality layers of that band's date, and the user's files.

    ``part`` is what will be read of the image, in its pixels.
    """
    own = [
        _own_mask(scene, number)
        for number, layer in enumerate(scene.layers, 1)
        if layer.exclusion and number != band and layer.date in (None, scene.layer(band).date)
    ]
    given = Exclusion(*(parse_codes(getattr(settings, f"{role}_mask_{kind}")) for kind in ("classes", "bits")))
    names = [full_name(name) for name in masks_of(settings, role)]
    files = dict.fromkeys(scene.side_masks, NON_ZERO) | dict.fromkeys(names, given)
    # The user's own classes for a product's quality layer replace ours.
    masks = [mask for mask in own if mask.name not in names]
    masks_given = [_open_mask(name, image, part, exclusion) for name, exclusion in files.items()]
    return (*masks, *masks_given, *(unstable_ground(settings, image, part) if role == "reference" else ()))


def unstable_ground(settings: Settings, reference: Placement, part: Box) -> tuple[Mask, ...]:
    """The mask that leaves only the ``stable`` ground of a reference, if the settings name any."""
    if settings.stable is None:
        return ()
    return (_AllBut(_open_mask(full_name(settings.stable), reference, part, NON_ZERO, recognise=False)),)


def mask_at(mask: Mask, pixels: Points) -> Array:
    """(N,): whether a mask leaves out each of these points of its image."""
    with ExitStack() as stack:
        excluded = mask.open(stack)
        return np.array([excluded(Linear.scaling(1, pixel - 0.5), (1, 1))[0, 0] for pixel in pixels], bool)


def _own_mask(scene: Scene, band: int) -> "_RasterMask":
    layer = scene.layer(band)
    height, width = layer.shape
    alone = replace(scene, name=layer.file, width=width, height=height, layers=(replace(layer, extent=None),))
    return _RasterMask(alone, layer.from_scene, layer.exclusion or NON_ZERO, meets_image=True)


def _open_mask(name: str, image: Placement, part: Box, exclusion: Exclusion, recognise: bool = True) -> Mask:
    """Open a raster or a vector file as a mask.

    With ``recognise``, a raster whose classes or bits are not given may be taken for a quality layer.
    """
    try:
        scene = open_scene(name)
    except (TransientError, DeniedError):
        raise
    except CovgmmError as not_a_raster:
        return _vector_mask(name, image, not_a_raster)
    georef, exclusion = scene.georef, _recognised(scene) if recognise and not exclusion.is_coded else exclusion
    if georef.kind == "none" or georef == image.georef:
        if georef.kind == "none" and (scene.height, scene.width) != (image.height, image.width):
            raise CovgmmError(f"{name}: has neither georeferencing nor its image's size; give it one of the two")
        return _RasterMask(scene, Linear.identity(), exclusion, meets_image=True)
    if bool(georef.crs) != bool(image.georef.crs):
        raise CovgmmError(f"{name}: only one of this mask and its image has a CRS; give a mask of the image's size")
    own = replace(image, georef=georef, width=scene.width, height=scene.height)
    to_mask = partial(_between, image, own)
    needed = Box.around(to_mask(lattice(part.low, part.high, 9))) & Box(np.zeros(2), own.size)
    check_pixel_count(name, needed.area, "masking")
    return _RasterMask(scene, to_mask, exclusion, _meet(own, image))


def _recognised(scene: Scene) -> Exclusion:
    """What a quality layer marks, by the file's name or its band's.

    A mask of 0 and one other value is plain, whatever it came from.
    """
    first = scene.layer(1)
    kind = quality_kind(f"{stem(scene.name)} {first.name}")
    if kind is None or len(scene.layers) < max(EXCLUSIONS[kind].bands):
        return NON_ZERO
    if kind in ("udm2", "ls_map"):
        return EXCLUSIONS[kind]
    with open_pixels(scene) as pixels:
        values = pixels.glance(1, _THUMBNAIL)
    values = values[is_data(values, first.nodata)]
    plain = len(values) and (np.isin(values, (0, 1, 255)).all() or (kind == "scl" and values.max() > _LAST_SCL_CLASS))
    return NON_ZERO if plain else EXCLUSIONS[kind]


def _between(one: Placement, other: Placement, pixels: Points) -> Points:
    return other.to_pixels(one.to_map(pixels, one.georef.crs), one.georef.crs)


def _meet(mask: Placement, image: Placement) -> bool:
    """Each is tried on the other, since either may be too small for the other's lattice to find."""
    for one, other in ((mask, image), (image, mask)):
        if Box(np.zeros(2), other.size).holds(_between(one, other, lattice((0.5, 0.5), one.size - 0.5, 33))).any():
            return True
    return False


@dataclass(frozen=True)
class _RasterMask:
    scene: Scene
    from_image: PointMap
    """From the masked image's pixels to its own."""
    exclusion: Exclusion
    meets_image: bool

    @property
    def name(self) -> str:
        return self.scene.name

    def open(self, stack: ExitStack) -> Excluded:
        return partial(self._excluded, stack.enter_context(open_pixels(self.scene)))

    def _excluded(self, pixels: Pixels, to_image: Linear, shape: tuple[int, int]) -> Array:
        def read(window: Box, factors: tuple[int, int]) -> Image:
            return read_in_strips(lambda box: shrink(self._marked(pixels, box), *factors), window, factors)

        size = np.array([self.scene.width, self.scene.height])
        return sample(read, size, lambda window: self.from_image(to_image(window)), shape) > 0.25

    def _marked(self, pixels: Pixels, box: Box) -> Image:
        """1 where its values say to leave out."""
        exclusion = self.exclusion
        if not exclusion.is_coded:
            values = Bands.of(self.scene, exclusion.bands).read(pixels, box)
            return np.asarray((np.abs(values) > 0).any(axis=0), np.float32)
        codes = np.nan_to_num(pixels.read(exclusion.bands[0], box)).astype(np.int64)
        bits = sum(1 << bit for bit in exclusion.bits)
        return (np.isin(codes, exclusion.classes) | (codes & bits > 0)).astype(np.float32)


@dataclass(frozen=True)
class _AllBut:
    """Leaves out what another mask does not mark."""

    kept: Mask

    @property
    def name(self) -> str:
        return self.kept.name

    @property
    def meets_image(self) -> bool:
        return self.kept.meets_image

    def open(self, stack: ExitStack) -> Excluded:
        marked = self.kept.open(stack)
        return lambda to_image, shape: ~marked(to_image, shape)


@dataclass(frozen=True)
class _VectorMask:
    name: str
    polygons: Any
    """A tree of them, in the image's pixel coordinates."""
    meets_image: bool

    def open(self, stack: ExitStack) -> Excluded:
        return self._excluded

    def _excluded(self, to_image: Linear, shape: tuple[int, int]) -> Array:
        window = shapely.box(*to_image(np.array([(0, 0), shape[::-1]])).ravel())
        near = self.polygons.geometries[self.polygons.query(window)]
        if not len(near):
            return np.zeros(shape, bool)
        if shape == (1, 1):  # burning a detailed outline for each of many points would take minutes
            shapely.prepare(near)
            return np.array([[shapely.intersects(near, window).any()]])
        return geometry_mask(near, shape, Affine(*to_image.matrix.ravel()), all_touched=True, invert=True)


def _vector_mask(name: str, image: Placement, not_a_raster: CovgmmError) -> _VectorMask:
    try:
        layers = [layer.read(columns=[]) for layer in layers_with_shapes(name)]
    except NotVectorsError:
        if is_local(name) and isinstance(not_a_raster, NotARasterError):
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
    return _VectorMask(name, tree, len(tree.query(shapely.box(0, 0, *image.size))) > 0)
