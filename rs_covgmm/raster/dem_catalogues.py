"""The tiles that lie under an image, of a DEM that is a STAC catalogue or the Copernicus GLO-30."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from urllib.parse import urlsplit

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.stac_pages import Document, is_catalogue, items_below
from rs_covgmm.settings import COPERNICUS
from rs_covgmm.storage.names import full_name
from rs_covgmm.storage.web import NotThereError, fetch

SEA = f"{COPERNICUS}sea:"
"""With the longitude and latitude of its south-west corner, the name of a tile that is all at height 0."""
_GLO_30 = "https://copernicus-dem-30m.s3.amazonaws.com"
_UNRELEASED = range(43, 51), range(38, 42)  # longitudes and latitudes round Armenia and Azerbaijan: land with no tiles
_MARGIN = 0.03  # degrees, and as great a share of the image's side: for its error, and for the lean of hills
_MOST_TILES = 400
_HEIGHTS = re.compile(r"data|d[est]m|elevation|heights?", re.IGNORECASE)

_Bounds = tuple[float, float, float, float]


def is_listed(name: str) -> bool:
    """Whether it stands for tiles that are chosen by place."""
    return (name.startswith(COPERNICUS) and not name.startswith(SEA)) or is_catalogue(name)


def tiles_under(name: str, outline: Points) -> tuple[str, ...]:
    """The addresses of a catalogue's tiles under an outline.

    ``outline`` is in degrees, with longitudes that may pass 180.
    """
    low, high = np.nanmin(outline, axis=0), np.nanmax(outline, axis=0)
    margin = _MARGIN * (1 + (high - low).max())
    west, south, east, north = np.r_[low - margin, high + margin].round(3).tolist()
    bounds = west, max(south, -90), east, min(north, 90)
    if name.startswith(COPERNICUS):
        tiles = tuple(_copernicus_tiles(name.removeprefix(COPERNICUS).rstrip("/") or _GLO_30, bounds))
    else:
        tiles = _stac_tiles(name, bounds, fingerprint(name))
    if len(tiles) > _MOST_TILES:
        raise CovgmmError(
            f"{name}: has {len(tiles):,} tiles under the image, over the limit of {_MOST_TILES}; give --site"
        )
    return tiles


def _copernicus_tiles(home: str, bounds: _Bounds) -> Iterator[str]:
    """Land first, since the first tile that has a height gives it."""
    west, south, east, north = bounds
    cells = product(range(math.floor(west), math.ceil(east)), range(math.floor(south), math.ceil(north)))
    published, seas = _published(home), []
    for longitude, latitude in (((x + 180) % 360 - 180, y) for x, y in cells):
        place = f"{'NS'[latitude < 0]}{abs(latitude):02}_00_{'EW'[longitude < 0]}{abs(longitude):03}_00"
        tile = f"Copernicus_DSM_COG_10_{place}_DEM"
        if tile in published:
            yield f"{home}/{tile}/{tile}.tif"
        elif not (longitude in _UNRELEASED[0] and latitude in _UNRELEASED[1]):
            seas.append(f"{SEA}{longitude},{latitude}")
    yield from seas


@lru_cache(maxsize=4)
def _published(home: str) -> frozenset[str]:
    """The names of the tiles that a mirror lists. Only the list tells the open sea from a tile that a mirror lacks."""
    try:
        listed = fetch(f"{home}/tileList.txt", partial(re.findall, rb"Copernicus_DSM_COG_10_\w+?_DEM"))
    except NotThereError:
        listed = []
    if not listed:
        raise CovgmmError(f"{home}: has no tileList.txt, which tells land from sea; copy GLO-30's own to the mirror")
    return frozenset(name.decode() for name in listed)


def sea_tile(name: str) -> Scene:
    longitude, latitude = map(int, name.removeprefix(SEA).split(","))
    place = f"<SRS>EPSG:4326</SRS><GeoTransform>{longitude},{1 / 3600},0,{latitude + 1},0,{-1 / 3600}</GeoTransform>"
    band = '<VRTRasterBand dataType="Float32"/>'  # with no source, it reads as zeros
    return replace(
        read_raster(f'<VRTDataset rasterXSize="3600" rasterYSize="3600">{place}{band}</VRTDataset>'), name=name
    )


@lru_cache(maxsize=32)
def _stac_tiles(name: str, bounds: _Bounds, version: str | None) -> tuple[str, ...]:
    tiles = []
    for item, address in items_below(name, lambda *_: None, partial(_within, bounds)):
        if isinstance(item, CovgmmError):
            raise item
        if _meets(item.get("bbox"), bounds):
            tiles.append(_heights_of(item, address))
    return tuple(dict.fromkeys(tiles))


def _within(bounds: _Bounds, address: str) -> str:
    """A search, for these bounds alone."""
    parts = urlsplit(address)
    if not (parts.netloc and parts.path.rstrip("/").endswith(("/search", "/items"))) or "bbox=" in parts.query:
        return address
    west, east = ((each + 180) % 360 - 180 for each in bounds[::2])
    return f"{address}{'&' if parts.query else '?'}bbox={west:.3f},{bounds[1]},{east:.3f},{bounds[3]}"


def _meets(box: list[float] | None, bounds: _Bounds) -> bool:
    if not box:
        return True
    (west, south), (east, north) = box[:2], box[len(box) // 2 :][:2]
    east += 360 if east < west else 0
    is_beside = any(west + turn < bounds[2] and east + turn > bounds[0] for turn in (-360, 0, 360))
    return is_beside and south < bounds[3] and north > bounds[1]


def _heights_of(item: Document, address: str) -> str:
    """Beside its heights, an item may have their errors, a count, a mask and a hillshade."""
    from pystac.utils import make_absolute_href

    from rs_covgmm.inputs.stac_assets import is_raster

    assets = (item.get("assets") or {}).items()
    rasters = {
        key: each["href"] for key, each in assets if is_raster(each["href"], each.get("type"), each.get("roles"))
    }
    named = [key for key in rasters if _HEIGHTS.fullmatch(key)] or list(rasters)
    if len(named) != 1:
        raise CovgmmError(f"{address}: has no one asset that is plainly heights; give that asset's own address")
    return full_name(make_absolute_href(rasters[named[0]], address))
