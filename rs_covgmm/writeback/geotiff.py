"""GeoTIFF and COG copies that keep every pixel value."""

import shutil
from pathlib import Path

import rasterio
import rasterio.shutil

from rs_covgmm.raster.files import GDAL_ERRORS, Dataset, explain, is_local
from rs_covgmm.raster.georef import Georef
from rs_covgmm.settings import Format
from rs_covgmm.writeback.vrt import CORRECTIONS_TAG, domains_sidecar

LOSSLESS = {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"}


def is_cog(dataset: Dataset) -> bool:
    return dataset.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG"


def can_copy_bytes(name: str, dataset: Dataset) -> bool:
    """Whether the file is a GeoTIFF that holds all there is to it. Copying bytes then keeps even its compression."""
    return is_local(name) and dataset.driver == "GTiff" and len(dataset.files) == 1 and not is_cog(dataset)


def copy_bytes(name: str, path: Path, georef: Georef, corrections: tuple[str, ...]) -> None:
    shutil.copyfile(name, path)
    edit_header(path, georef, corrections)


def edit_header(path: Path, georef: Georef, corrections: tuple[str, ...]) -> None:
    """Set a GeoTIFF's georeferencing, and read it back: GDAL only logs a write that fails as the file closes."""
    try:
        with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as dataset:
            georef.write_to(dataset)
            dataset.update_tags(**{CORRECTIONS_TAG: ",".join(corrections)})
        with rasterio.open(path) as dataset:
            dataset.read(window=((dataset.height - 1, dataset.height), (dataset.width - 1, dataset.width)))
            if not Georef.of(dataset).resembles(georef):
                raise OSError("the new georeferencing was not stored")
    except GDAL_ERRORS as error:
        raise OSError(str(error)) from None


def encode(source: str | Path, path: Path, form: Format) -> None:
    """Copy a raster, losslessly, into a tiled GeoTIFF or a COG."""
    layout = (
        {"driver": "COG", "OVERVIEW_RESAMPLING": "NEAREST"} if form == "cog" else {"driver": "GTiff", "TILED": "YES"}
    )
    try:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES"), rasterio.open(source) as dataset:
            # GDAL copies either the bands' plain tags or the named domains. Given both, the domains go beside it.
            tagged = any(dataset.tags(band) for band in dataset.indexes)
            rasterio.shutil.copy(dataset, path, COPY_SRC_MDD="AUTO" if tagged else "YES", **layout, **LOSSLESS)
            if tagged and (sidecar := domains_sidecar(dataset)):
                Path(f"{path}.aux.xml").write_text(sidecar, encoding="utf-8")
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None
    verify(path)


def verify(path: Path) -> None:
    """Decode every block: on a full disk, GDAL can close a file as if all were well."""
    try:
        with rasterio.open(path) as dataset:
            for _, window in dataset.block_windows(1):
                dataset.read(window=window)
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None
