"""Checksums of outputs that a GIS leaves unchanged by merely opening them, though it rewrites their bytes."""

import hashlib
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree as xml

from rasterio.crs import CRS
from rasterio.errors import CRSError

DAMAGED = "damaged"

# What GDAL adds to a VRT or a sidecar by itself, or leaves out because it is the default.
_DERIVED_ELEMENTS = ("Histograms", "SourceProperties", "OverviewList")
_DERIVED_ATTRIBUTES = ("blockXSize", "blockYSize", "dataAxisToSRSAxisMapping", "relativeToVRT", "Info", "Z")
_DEFAULTS = {("ColorInterp", "undefined"), ("Offset", "0"), ("Scale", "1"), ("ScaleOffset", "0")}
_NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*([eE][+-]?\d+)?(?![\w.])")
_AS_GDAL_WRITES = {"Pixel": ".4f", "Line": ".4f", "X": ".12e", "Y": ".12e"}
_DERIVED_TABLES = ("gpkg_", "rtree_", "sqlite_")


def checksum_of(path: Path) -> str:
    """A VRT's is of what it says, without statistics; a GeoPackage's of its rows; any other file's of its bytes."""
    digest = hashlib.sha256()
    try:
        if path.suffix == ".vrt":
            digest.update(repr(_statements(xml.parse(path).getroot())).encode())
        elif path.suffix == ".gpkg":
            for row in _rows(path):
                digest.update(repr(row).encode())
        else:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
    except (OSError, xml.ParseError, sqlite3.Error):
        return DAMAGED
    return digest.hexdigest()[:20]


def holds_only_statistics(sidecar: bytes) -> bool:
    """Whether an .aux.xml says nothing that GDAL could not work out again."""
    with suppress(xml.ParseError):
        return not _statements(xml.fromstring(sidecar))
    return False


def _statements(element: xml.Element, within: str = "") -> list[str]:
    """One line for each value in a document of GDAL's, in an order and a spelling that GDAL does not change."""
    text = _plain(element.tag, element.text or "")
    if element.tag in _DERIVED_ELEMENTS or (element.tag, text.lower()) in _DEFAULTS:
        return []
    if element.get("key", "").startswith("STATISTICS_") or element.get("domain") == "IMAGE_STRUCTURE":
        return []
    stated = {name: _plain(name, value) for name, value in element.items() if name not in _DERIVED_ATTRIBUTES}
    place = f"{within}/{element.tag}{sorted(stated.items())}"
    lines = [f"{place}={text}"] if text or (stated and element.tag.endswith(("Rect", "GCP", "Entry"))) else []
    sources = [child for child in element if child.tag.endswith("Source") or child.tag == "Entry"]
    for child in element:
        lines += _statements(child, place + (f"#{sources.index(child)}" if child in sources else ""))
    return sorted(lines)


def _plain(name: str, text: str) -> str:
    if name in ("SRS", "Projection"):
        return _one_spelling(text)
    form = _AS_GDAL_WRITES.get(name, ".11g")
    return _NUMBER.sub(lambda number: format(float(number[0]) + 0.0, form), "".join(text.split()))


@lru_cache(maxsize=16)
def _one_spelling(crs: str) -> str:
    with suppress(CRSError):
        return str(CRS.from_user_input(crs).to_proj4())
    return crs


def _rows(path: Path) -> Iterator[object]:
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
        database.text_factory = bytes
        database.execute("SELECT 1 FROM gpkg_contents")  # an empty file is a valid database, and no GeoPackage
        for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY 1").fetchall():
            if not (table := name.decode()).startswith(_DERIVED_TABLES):
                yield table
                yield from database.execute(f"""SELECT * FROM "{table.replace('"', '""')}" """)
