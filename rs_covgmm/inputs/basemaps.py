"""A basemap as a Scene: XYZ tiles on a server, or an MBTiles file, at one zoom.

Its name says all that is needed to open it again, as in ``https://host/{z}/{x}/{y}.png|zoom=14|tiles=8290,5630,8296,5636``.
The tiles are given by the first column and row, and by those after the last.
"""

import re
import tempfile
from dataclasses import replace
from functools import cache
from xml.etree import ElementTree as xml

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm._version import __version__
from rs_covgmm.errors import CovgmmError, DeniedError, PassingError, redact
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.plain import describe_raster, read_raster
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.storage.names import with_options
from rs_covgmm.storage.rasters import open_raster, reading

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
    suits = int(np.ceil(np.log2(2 * _HALF_WORLD / _TILE / (_COARSER * pixel))))
    least, most = (_whole_number(name, key, default) for key, default in (("zmin", 0), ("zmax", _DEEPEST)))
    zoom = _whole_number(name, "zoom", min(max(suits, least), most))
    if not _is_template(source):
        return _mbtiles_for(source, zoom)
    shallowest = zoom if "zoom" in options else max(zoom - _SHALLOWER, least)
    for tried in range(zoom, shallowest - 1, -1):
        tiles = _tiles_under(source, outline, tried)
        if _has_data(source, tried, tiles):
            return f"{source}|zoom={tried}|tiles={','.join(f'{edge:.0f}' for edge in (*tiles.low, *tiles.high))}"
    raise CovgmmError(
        f"{source}: has no tiles at the target, at zoom {zoom} or near it; check the address, or add |zoom=N"
    )


def open_basemap(name: str) -> Scene:
    """``name`` is one from ``basemap_for``; or that of an MBTiles file alone, which then has its deepest zoom."""
    source, options = with_options(name)
    if _is_template(source):
        if not re.fullmatch(r"\d+(,\d+){3}", options.get("tiles", "")):
            raise CovgmmError(f"{source}: is a basemap, which can serve only as the reference; give a raster")
        tiles = Box(*np.array(options["tiles"].split(","), float).reshape(2, 2))
        opened = _service(source, _whole_number(name, "zoom", 0), tiles)
    else:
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


def _has_data(source: str, zoom: int, tiles: Box) -> bool:
    """Whether the server has the middle tile, or one of four round it."""
    places = tiles.low + tiles.size * np.array([(0.5, 0.5), (0.3, 0.3), (0.7, 0.7), (0.3, 0.7), (0.7, 0.3)])
    for column, row in dict.fromkeys(map(tuple, np.floor(places).tolist())):
        tile = Box(np.array([column, row]), np.array([column + 1, row + 1]))
        service = _service(source, zoom, tile, cached=False)  # a miss in the cache would hide the server's answer
        try:
            with open_raster(service) as dataset, reading(service):
                if dataset.read().any():
                    return True
        except CovgmmError as error:
            kind = type(error) if isinstance(error, DeniedError | PassingError) else CovgmmError
            raise kind(f"{source}: gives no tiles ({redact(str(error)).rpartition('>: ')[2]})") from None
    return False


@cache
def _tile_cache() -> tempfile.TemporaryDirectory[str]:
    """Each tile is downloaded once, and goes when the program ends."""
    return tempfile.TemporaryDirectory(prefix="rs-covgmm-tiles-")


def _service(template: str, zoom: int, tiles: Box, cached: bool = True) -> str:
    """The description by which GDAL's WMS driver reads these tiles."""
    side, from_south = 2 * _HALF_WORLD / 2**zoom, "{-y}" in template
    (west, north), (east, south) = ((corner * side - _HALF_WORLD) * (1, -1) for corner in (tiles.low, tiles.high))
    width, height = (tiles.size * _TILE).astype(int).tolist()
    window = {"UpperLeftX": west, "UpperLeftY": north, "LowerRightX": east, "LowerRightY": south}
    window |= {"SizeX": width, "SizeY": height, "TileLevel": zoom, "TileX": int(tiles.low[0])}
    # Counting from the south, GDAL takes a row's number from the window's own height.
    first_row = tiles.high[1] - 2**zoom if from_south else tiles.low[1]
    window |= {"TileY": int(first_row), "YOrigin": "bottom" if from_south else "top"}
    root = xml.Element("GDAL_WMS")
    address = re.sub(r"\{-?([xyz])\}", r"${\1}", template)
    _fill(xml.SubElement(root, "Service", name="TMS"), {"ServerUrl": address})
    _fill(xml.SubElement(root, "DataWindow"), window)
    if cached:
        _fill(xml.SubElement(root, "Cache"), {"Path": _tile_cache().name})
    layout = {"Projection": WEB_MERCATOR, "BlockSizeX": _TILE, "BlockSizeY": _TILE, "BandsCount": 3, "OverviewCount": 0}
    asking = {"UserAgent": f"rs-covgmm/{__version__}", "Timeout": 60, "ZeroBlockHttpCodes": "204,404"}
    _fill(root, layout | asking)
    return xml.tostring(root, encoding="unicode")


def _fill(parent: xml.Element, values: dict[str, object]) -> None:
    for tag, value in values.items():
        xml.SubElement(parent, tag).text = str(value)
