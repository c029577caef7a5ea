"""Tell a vector file from a raster."""

import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import rasterio

from rs_covgmm.errors import redact
from rs_covgmm.storage.names import is_local, with_options

_SUFFIXES = (".gpkg", ".shp", ".geojson", ".fgb", ".kml", ".gml", ".sqlite", ".tab")


@dataclass(frozen=True)
class VectorFile:
    """A vector file, which may serve as a reference, and may receive a result."""

    name: str


def is_vector(name: str) -> bool:
    """A GeoPackage that holds a raster is that raster."""
    if with_options(name).options.keys() & {"layername", "layerid", "subset"}:
        return True
    if not redact(name).lower().endswith(_SUFFIXES):
        return False
    if not redact(name).lower().endswith((".gpkg", ".sqlite")):
        return True
    return is_local(name) and os.path.exists(name) and not _holds_raster(name, os.stat(name).st_mtime_ns)


@lru_cache(maxsize=16)
def _holds_raster(name: str, version: int) -> bool:
    try:
        with rasterio.open(Path(name)):
            return True
    except rasterio.RasterioIOError:
        return False
