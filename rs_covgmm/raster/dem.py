"""Heights of the ground, from DEM tiles of any CRS and resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import product
from typing import Self

import numpy as np
from rasterio.fill import fillnodata

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.features.filters import shrink
from rs_covgmm.geometry.crs import LON_LAT, convert, has_ellipsoidal_heights, height_range, is_on_earth
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.geometry.resample import cut, empty, read_in_strips, sample
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.inputs.height_units import height_unit
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.bands import Bands
from rs_covgmm.raster.dem_catalogues import SEA, is_listed, sea_tile, tiles_under
from rs_covgmm.raster.dem_folders import dem_files
from rs_covgmm.settings import PathLike
from rs_covgmm.storage.rasters import check_pixel_count

_VOID_REACH = 24  # pixels: a void is filled this far in from its edge
_BLOCK = 512
_KEPT_BLOCKS = 48
_NEIGHBOURHOOD = 4 * _BLOCK  # with a rim of one block, this fits among those that are kept


@dataclass(frozen=True)
class _Tile:
    name: str
    version: str | None
    """Keeps cached blocks of a file that has changed from being used."""
    scene: Scene = field(compare=False)
    """With its first layer's scale and offset giving metres."""
    placement: Placement = field(compare=False)

    def padded(self, points: Points, crs: str | None) -> Points:
        """Pixel coordinates in the tile with its edge repeated once, so that neighbouring tiles leave no gap."""
        return self.placement.to_pixels(points, crs) + 1


@dataclass(frozen=True)
class Dem:
    """Heights in metres. NaN where there is no tile, and deep inside a void."""

    tiles: tuple[_Tile, ...]

    @classmethod
    def open(cls, names: Sequence[PathLike], outline: Points | None = None, crs: str | None = None) -> Self:
        """Open a DEM's files. Of a catalogue, only the tiles under an ``outline`` are taken."""
        files, tiles = list[str](), []
        for name in dem_files(names):
            if not is_listed(name):
                files.append(name)
            elif outline is None or not (crs and is_on_earth(crs)):
                raise CovgmmError(
                    f"{name}: can give heights only to an image that is placed on Earth; give a DEM's file"
                )
            else:
                middle = convert(outline[:1], crs, LON_LAT, near=0)[0, 0]
                files += tiles_under(name, convert(outline, crs, LON_LAT, near=middle))
        for scene in (sea_tile(name) if name.startswith(SEA) else open_scene(name) for name in files):
            if not (scene.georef.transform and scene.georef.crs):
                raise CovgmmError(f"{scene.name}: has no geotransform or no CRS, which a DEM needs; assign them")
            layer, metres = scene.layer(1), height_unit(scene)
            layer = replace(layer, scale=(layer.scale or 1) * metres, offset=layer.offset * metres, palette=())
            scene = replace(scene, layers=(layer, *scene.layers[1:]))
            tiles.append(
                _Tile(scene.name, fingerprint(scene.name), scene, Placement(scene.georef, scene.width, scene.height))
            )
        return cls(tuple(tiles))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(tile.name for tile in self.tiles)

    @property
    def pixel_metres(self) -> float:
        return min(tile.placement.pixel_metres for tile in self.tiles)

    @property
    def is_ellipsoidal(self) -> bool:
        """Whether its CRS says so. Nearly every DEM that does not counts from the geoid."""
        return all(has_ellipsoidal_heights(tile.scene.georef.crs) for tile in self.tiles)

    def near(self, outline: Points, crs: str | None) -> "Dem":
        """The DEM without the tiles that lie well off an outline. Refuses a DEM with too many heights inside that."""

        def meets(tile: _Tile) -> bool:
            box = Box.around(tile.placement.to_pixels(outline, crs))
            return bool((box.grown(box.size.max() / 2) & Box(np.zeros(2), tile.placement.size)).area)

        near = tuple(filter(meets, self.tiles))
        under = (
            Box.around(tile.placement.to_pixels(outline, crs)) & Box(np.zeros(2), tile.placement.size) for tile in near
        )
        if near:
            check_pixel_count(near[0].name, sum(box.area for box in under), "following the ground")
        return replace(self, tiles=near)

    def neighbourhoods(self, points: Points, crs: str | None) -> list[Array]:
        """The points' indexes, in groups whose heights can be asked for again and again with no more reading."""
        if not len(points):
            return []
        if not self.tiles:
            return [np.arange(len(points))]
        cells = np.nan_to_num(self.tiles[0].padded(points, crs), posinf=0, neginf=0) // _NEIGHBOURHOOD
        groups = np.unique(cells @ (1, 1j), return_inverse=True)[1]
        return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])

    def at(self, points: Points, crs: str | None) -> Array:
        """Bilinear, as GDAL's warper takes them."""
        from scipy.ndimage import map_coordinates

        heights = np.full(len(points), np.nan)
        for tile in self.tiles:
            pixels = tile.padded(points, crs) - 0.5
            wanted = np.flatnonzero(Box(np.zeros(2), tile.placement.size + 1).holds(pixels) & np.isnan(heights))
            blocks = (pixels[wanted] // _BLOCK).astype(int) @ (1, 2**20)
            for block in np.unique(blocks).tolist():
                rows, corner = wanted[blocks == block], (block % 2**20 * _BLOCK, block // 2**20 * _BLOCK)
                image = _block(tile, corner)
                heights[rows] = map_coordinates(image, (pixels[rows] - corner).T[::-1], order=1, mode="nearest")
        return heights

    def sample(self, to_map: PointMap, shape: tuple[int, int], crs: str | None) -> Image:
        """The patch whose pixels ``to_map`` sends to the map. Finer heights are averaged."""
        patch = empty(shape)
        for tile in self.tiles:

            def to_tile(pixels: Points, tile: _Tile = tile) -> Points:
                return tile.padded(to_map(pixels), crs)

            gaps = np.isnan(patch)
            if gaps.any():
                np.copyto(patch, sample(partial(_reduced, tile), tile.placement.size + 2, to_tile, shape), where=gaps)
        return patch


@lru_cache(maxsize=_KEPT_BLOCKS)
def _block(tile: _Tile, corner: tuple[int, int]) -> Image:
    return _read(tile, Box(np.array(corner), np.array(corner) + _BLOCK + 1))


def _reduced(tile: _Tile, window: Box, factors: tuple[int, int]) -> Image:
    if window.size.max() <= _BLOCK:  # opening the file again would cost more than matching the patch
        return shrink(_from_blocks(tile, window), *factors)
    return read_in_strips(lambda box: shrink(_read(tile, box), *factors), window, factors)


def _from_blocks(tile: _Tile, window: Box) -> Image:
    heights = empty(window.shape)
    lefts, tops = (
        range(int(low // _BLOCK * _BLOCK), int(high), _BLOCK) for low, high in zip(window.low, window.high, strict=True)
    )
    for corner in product(lefts, tops):
        block = _block(tile, corner)[:_BLOCK, :_BLOCK]
        heights = np.fmax(heights, cut(block, Box(window.low - corner, window.high - corner)))
    return heights


def _read(tile: _Tile, padded: Box) -> Image:
    """A box of a padded tile, with its voids filled."""
    box = Box(padded.low - 1, padded.high - 1)
    window = box.grown(_VOID_REACH) & Box(np.zeros(2), tile.placement.size)
    with open_pixels(tile.scene) as pixels:
        (heights,) = Bands((1,), decoded=True).read(pixels, window)
    lowest, highest = height_range(tile.scene.georef.crs)
    known = (heights > lowest) & (heights < highest)  # any other value is a void
    if not known.all():
        heights[~known] = np.nan
        heights = fillnodata(heights, known.view(np.uint8), _VOID_REACH) if known.any() else heights
    x, y = (np.arange(box.low[axis], box.high[axis], dtype=int) - int(window.low[axis]) for axis in range(2))
    return np.asarray(heights.take(y, axis=0, mode="clip").take(x, axis=1, mode="clip"))
