"""A basemap as a Scene: XYZ tiles on a server, or an MBTiles file, at one zoom.

Its name says all that is needed to open it again, as in
``https://host/{z}/{x}/{y}.png|zoom=14|tiles=8290,5630,8296,5636``. The tiles are given by the first column and row, and
by those after the last. Unless they are 256 px wide, ``|size=`` says so.
"""

import re
from dataclasses import replace

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.plain import describe_raster, read_raster
from rs_covgmm.inputs.scene import Layer, Scene
from rs_covgmm.inputs.tile_servers import TileServer, decoded, download
from rs_covgmm.storage.names import with_options
from rs_covgmm.storage.rasters import open_raster

WEB_MERCATOR = "EPSG:3857"
MOST_TILES = 5000
"""A Sentinel-2 tile at 10 m takes about 4,500 at the latitude of Europe."""

_HALF_WORLD = 20_037_508.342789244  # metres
_TILE = 256  # pixels
_DEEPEST = 22
_COARSER = 1.2  # times the target's pixel: tiles a little coarser lose nothing, and are a quarter as many
_SHALLOWER = 4  # zooms that are tried past the one that suits, where a server lacks that


def is_basemap(name: str) -> bool:
    source = with_options(name).source
    return source.lower().endswith(".mbtiles") or _is_template(source)


def _is_template(source: str) -> bool:
    return bool(re.match(r"https?://", source) and all(re.search(rf"\{{-?{axis}\}}", source) for axis in "xyz"))


def basemap_for(name: str, outline: Points, pixel: float) -> str:
    """The name of a basemap at the zoom that suits a pixel, and cut to an outline. Both are in Web Mercator."""
    source, options = with_options(name)
    if "tiles" in options:
        return name
    least, most = (_whole_number(name, key, default) for key, default in (("zmin", 0), ("zmax", _DEEPEST)))

    def suiting(side: int) -> int:
        suits = int(np.ceil(np.log2(2 * _HALF_WORLD / side / (_COARSER * pixel))))
        return _whole_number(name, "zoom", min(max(suits, least), most))

    if not _is_template(source):
        return _mbtiles_for(source, suiting(_TILE))
    zoom, found = suiting(_TILE), None
    for tried in range(zoom, zoom - 1 if "zoom" in options else max(zoom - _SHALLOWER, least) - 1, -1):
        tiles = _tiles_under(source, outline, tried)
        if side := _side_of_tiles(source, tried, tiles):
            edges = ",".join(f"{edge:.0f}" for edge in (*tiles.low, *tiles.high))
            found = f"{source}|zoom={tried}|tiles={edges}" + (f"|size={side}" if side != _TILE else "")
        if found and tried <= suiting(side or _TILE):  # larger tiles have as fine pixels at a shallower zoom
            return found
    if found:
        return found
    raise CovgmmError(
        f"{source}: has no tiles at the target, at zoom {zoom} or near it; check the address, or add |zoom=N"
    )


def open_basemap(name: str) -> Scene:
    """Open a basemap as a scene.

    ``name`` is one from ``basemap_for``; or that of an MBTiles file alone, which then has its deepest zoom.
    """
    source, options = with_options(name)
    if _is_template(source):
        if not re.fullmatch(r"\d+(,\d+){3}", options.get("tiles", "")):
            raise CovgmmError(f"{source}: is a basemap, which can serve only as the reference; give a raster")
        tiles = Box(*np.array(options["tiles"].split(","), float).reshape(2, 2))
        return _served(name, _whole_number(name, "zoom", 0), tiles)
    opened = _at_zoom(source, _whole_number(name, "zoom", 0)) if "zoom" in options else source
    with open_raster(opened) as dataset:
        scene = describe_raster(opened, dataset)
    return replace(scene, name=name, is_one_file=opened == name, files=(source,), prefers_overviews=False)


def _whole_number(name: str, key: str, default: int) -> int:
    source, options = with_options(name)
    if key in options and not (options[key].isdecimal() and int(options[key]) <= 30):
        raise CovgmmError(f"{source}: {key} is {options[key]!r}; give a zoom from 0 to 30")
    return int(options.get(key, default))


def _at_zoom(file: str, zoom: int) -> str:
    return f"vrt://{file}?oo=ZOOM_LEVEL={zoom}"


def _mbtiles_for(file: str, zoom: int) -> str:
    """At the nearest zoom that it holds."""
    tags = read_raster(file).tags[""]
    deepest = int(tags["ZOOM_LEVEL"])
    shallowest = int(tags["minzoom"]) if tags.get("minzoom", "").isdecimal() else deepest
    return file if max(zoom, shallowest) >= deepest else f"{file}|zoom={max(zoom, shallowest)}"


def _tiles_under(source: str, outline: Points, zoom: int) -> Box:
    in_world = (outline * (1, -1) + _HALF_WORLD) / (2 * _HALF_WORLD)
    tiles = Box.around(in_world * 2**zoom) & Box(np.zeros(2), np.full(2, 2.0**zoom))
    if not tiles.area:
        raise CovgmmError(f"{source}: is in Web Mercator, which does not reach the target; give another reference")
    if tiles.area > MOST_TILES:
        raise CovgmmError(
            f"{source}: the target needs {tiles.area:,.0f} tiles at zoom {zoom}, over the limit of {MOST_TILES:,}; "
            f"give --site, or add |zoom={zoom - 1} to the address"
        )
    return tiles


def _side_of_tiles(source: str, zoom: int, tiles: Box) -> int | None:
    """The side of a server's tiles, by a few tiles round the middle.

    None if the server has no pictures of the ground there.

    Past its deepest zoom, a server may send one placeholder for every tile.
    """
    spots = tiles.low + tiles.size * np.array([(0.5, 0.5), (0.3, 0.3), (0.7, 0.7), (0.3, 0.7), (0.7, 0.3)])
    places = [(int(column), int(row)) for column, row in spots]
    places = list(dict.fromkeys([*places, ((places[0][0] + 1) % 2**zoom, places[0][1])]))
    pictures = [(sent, decoded(sent)) for sent in download(source, zoom, places)]
    shown = [(sent, len(each)) for sent, each in pictures if each is not None and np.ptp(each, axis=(0, 1)).any()]
    return shown[0][1] if shown and len(set(shown)) == len(shown) else None


def _served(name: str, zoom: int, tiles: Box) -> Scene:
    source, options = with_options(name)
    side = int(options["size"]) if options.get("size", "").isdecimal() else _TILE
    span, (width, height) = 2 * _HALF_WORLD / 2**zoom, (tiles.size * side).astype(int).tolist()
    west, north = ((tiles.low * span - _HALF_WORLD) * (1, -1)).tolist()
    server = TileServer(source, zoom, (int(tiles.low[0]), int(tiles.low[1])), side)
    layers = tuple(
        Layer(file=source, band=band, shape=(height, width), dtype="uint8", colour=colour, opener=server.opened)
        for band, colour in enumerate(("red", "green", "blue"), 1)
    )
    georef = Georef(WEB_MERCATOR, (span / side, 0.0, west, 0.0, -span / side, north))
    return Scene(name=name, width=width, height=height, georef=georef, layers=layers, files=(source,))
