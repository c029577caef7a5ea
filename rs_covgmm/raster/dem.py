"""Heights of the ground, from DEM tiles of any CRS and resolution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Self

import numpy as np
from rasterio.fill import fillnodata

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.features.filters import shrink
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import HEIGHTS_ON_EARTH, Placement
from rs_covgmm.geometry.resample import cut, empty, read_in_strips, sample
from rs_covgmm.inputs.files import fingerprint, open_raster, reading
from rs_covgmm.raster.bands import Bands, is_encoded
from rs_covgmm.settings import PathLike
from rs_covgmm.storage.names import full_name, is_local

_SUFFIXES = (".tif", ".tiff", ".hgt", ".dt1", ".dt2", ".img", ".bil", ".asc", ".vrt")
_NOT_HEIGHTS = (
    "_edm",
    "_flm",
    "_hem",
    "_wbm",
    "_ql",
    "_msk",
    "_stk",
    "_num",
)  # beside Copernicus, ALOS and ASTER tiles
_VOID_REACH = 24  # pixels: a void is filled this far in from its edge
_BLOCK = 512
_KEPT_BLOCKS = 48
_NEIGHBOURHOOD = 4 * _BLOCK  # with a rim of one block, this fits among those that are kept


def dem_files(names: Sequence[PathLike]) -> list[str]:
    """A folder stands for the rasters below it."""
    files = []
    for name in map(full_name, names):
        if not (is_local(name) and Path(name).is_dir()):
            files.append(name)
            continue
        found = [path for path in sorted(Path(name).rglob("*")) if path.suffix.lower() in _SUFFIXES]
        found = [path for path in found if not path.stem.lower().removesuffix("_abs").endswith(_NOT_HEIGHTS)]
        if not found:
            raise CovgmmError(f"{name}: holds no rasters; give a DEM, or a folder of its tiles")
        files += map(str, found)
    return files


@dataclass(frozen=True)
class _Tile:
    name: str
    placement: Placement
    version: str | None
    """Keeps cached blocks of a file that has changed from being used."""

    def padded(self, points: Points, crs: str | None) -> Points:
        """Pixel coordinates in the tile with its edge repeated once, so that neighbouring tiles leave no gap."""
        return self.placement.to_pixels(points, crs) + 1


@dataclass(frozen=True)
class Dem:
    """Metres, as the files hold them. NaN where there is no tile, and deep inside a void."""

    tiles: tuple[_Tile, ...]

    @classmethod
    def open(cls, names: Sequence[PathLike]) -> Self:
        tiles = []
        for name in dem_files(names):
            with open_raster(name) as dataset:
                georef, (height, width) = Georef.of(dataset), dataset.shape
            if not (georef.transform and georef.crs):
                raise CovgmmError(f"{name}: has no geotransform or no CRS, which a DEM needs; assign them")
            tiles.append(_Tile(name, Placement(georef, width, height), fingerprint(name)))
        return cls(tuple(tiles))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(tile.name for tile in self.tiles)

    @property
    def pixel_metres(self) -> float:
        return min(tile.placement.pixel_metres for tile in self.tiles)

    def near(self, outline: Points, crs: str | None) -> "Dem":
        """Without the tiles that lie well off an outline."""

        def meets(tile: _Tile) -> bool:
            box = Box.around(tile.placement.to_pixels(outline, crs))
            return bool((box.grown(box.size.max() / 2) & Box(np.zeros(2), tile.placement.size)).area)

        return Dem(tuple(filter(meets, self.tiles)))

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
                image = _block(tile.name, tile.version, corner)
                heights[rows] = map_coordinates(image, (pixels[rows] - corner).T[::-1], order=1, mode="nearest")
        return heights

    def sample(self, to_map: PointMap, shape: tuple[int, int], crs: str | None) -> Image:
        """The patch whose pixels ``to_map`` sends to the map. Finer heights are averaged."""
        patch = empty(shape)
        for tile in self.tiles:

            def to_tile(pixels: Points, tile: _Tile = tile) -> Points:
                return tile.padded(to_map(pixels), crs)

            if (gaps := np.isnan(patch)).any():
                np.copyto(patch, sample(partial(_reduced, tile), tile.placement.size + 2, to_tile, shape), where=gaps)
        return patch


@lru_cache(maxsize=_KEPT_BLOCKS)
def _block(name: str, version: str | None, corner: tuple[int, int]) -> Image:
    return _read(name, Box(np.array(corner), np.array(corner) + _BLOCK + 1))


def _reduced(tile: _Tile, window: Box, factors: tuple[int, int]) -> Image:
    if window.size.max() <= _BLOCK:  # opening the file again would cost more than matching the patch
        return shrink(_from_blocks(tile, window), *factors)
    return read_in_strips(lambda box: shrink(_read(tile.name, box), *factors), window, factors)


def _from_blocks(tile: _Tile, window: Box) -> Image:
    heights = empty(window.shape)
    lefts, tops = (
        range(int(low // _BLOCK * _BLOCK), int(high), _BLOCK) for low, high in zip(window.low, window.high, strict=True)
    )
    for corner in product(lefts, tops):
        block = _block(tile.name, tile.version, corner)[:_BLOCK, :_BLOCK]
        heights = np.fmax(heights, cut(block, Box(window.low - corner, window.high - corner)))
    return heights


def _read(name: str, padded: Box) -> Image:
    """A box of a padded tile, with its voids filled."""
    box = Box(padded.low - 1, padded.high - 1)
    with open_raster(name) as dataset, reading(name):
        window = box.grown(_VOID_REACH) & Box(np.zeros(2), np.array(dataset.shape[::-1]))
        nodata = () if dataset.nodata is None else (dataset.nodata,)
        (heights,) = Bands((1,), nodata, decoded=is_encoded(dataset, 1)).read(dataset, window)
    known = (heights > HEIGHTS_ON_EARTH[0]) & (heights < HEIGHTS_ON_EARTH[1])  # any other value is a void
    if not known.all():
        heights[~known] = np.nan
        heights = fillnodata(heights, known.view(np.uint8), _VOID_REACH) if known.any() else heights
    x, y = (np.arange(box.low[axis], box.high[axis], dtype=int) - int(window.low[axis]) for axis in range(2))
    return np.asarray(heights.take(y, axis=0, mode="clip").take(x, axis=1, mode="clip"))
