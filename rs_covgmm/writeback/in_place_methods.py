"""How a raster can take a correction where it lies, so that every program sees it; and when it cannot."""

import os
import stat
from contextlib import suppress
from pathlib import Path

import rasterio

from rs_covgmm._types import Dataset
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.undo_record import Method
from rs_covgmm.geometry.georef import Georef, Matrix
from rs_covgmm.storage.rasters import open_raster
from rs_covgmm.writeback.geotiff import cog_options, is_cog

_PLACING_XML = (b"<GeoTransform", b"<GCPList", b"<SRS", b'domain="RPC"')
_PLACING_FILES = (".rpb", "_rpc.txt", ".rpc", ".tab")


def method_for(name: str) -> Method:
    """A GeoTIFF takes the correction itself, unless that would cut a link or a sidecar would overrule it."""
    with open_raster(name) as dataset:
        if dataset.driver == "VRT":
            return "vrt"
        if dataset.driver != "GTiff" or _obstacle(name, dataset):
            return "sidecar"
        if world_files(name) and _without_sidecars(name).kind == "none":
            return "sidecar"
        return "cog" if is_cog(dataset) else "header"


def hidden_by_sidecar(name: str) -> str | None:
    """Why a program that ignores GDAL's sidecar would go on showing the old place. None if it would show none."""
    with open_raster(name) as dataset:
        obstacle, has_own_files = _obstacle(name, dataset), _has_placing_files(dataset)
    with suppress(CovgmmError):  # a format such as ENVI does not open without the files beside it
        if _without_sidecars(name).kind == "none" and not has_own_files:
            return None
    return obstacle or "it was corrected in a sidecar before, which `rs-covgmm undo` takes back"


def _obstacle(name: str, dataset: Dataset) -> str | None:
    """Why its own header cannot be changed."""
    path, sidecar = Path(name), Path(f"{name}.aux.xml")
    if dataset.driver != "GTiff":
        return f"the format {dataset.driver} cannot be changed safely"
    if path.is_symlink() or path.stat().st_nlink > 1:
        return "it is a link"
    if not path.stat().st_mode & stat.S_IWUSR:
        return "it is read-only"
    if is_cog(dataset) and cog_options(dataset) is None:
        return "it is a COG whose lossy compression would alter its pixels"
    has_placing_xml = os.path.exists(sidecar) and any(mark in sidecar.read_bytes() for mark in _PLACING_XML)
    return "a file beside it places it" if has_placing_xml or _has_placing_files(dataset) else None


def _has_placing_files(dataset: Dataset) -> bool:
    return any(file.lower().endswith(_PLACING_FILES) for file in dataset.files[1:])


def _without_sidecars(name: str) -> Georef:
    """A raster's georeferencing, as stackstac and most readers of cloud storage open it."""
    with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), open_raster(name) as dataset:
        return Georef.of(dataset)


def world_files(name: str) -> list[Path]:
    """The world files that lie beside a raster. Some programs take one before the raster's own header."""
    own = Path(name).suffix.lower()
    suffixes = [f".{own[1]}{own[-1]}w", f"{own}w", ".wld"] if len(own) > 2 else [".wld"]
    spelt = dict.fromkeys(spelling for suffix in suffixes for spelling in (suffix, suffix.upper()))
    return [path for path in map(Path(name).with_suffix, spelt) if os.path.isfile(path)]


def world_file_text(transform: Matrix) -> str:
    """The text of a world file, which places the first pixel's centre and not its corner."""
    a, b, c, d, e, f = transform
    return "".join(f"{term!r}\n" for term in (a, d, b, e, c + (a + b) / 2, f + (d + e) / 2))
