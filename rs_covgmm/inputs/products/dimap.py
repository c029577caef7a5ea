"""SNAP's BEAM-DIMAP: NAME.dim lists an ENVI file for each band in NAME.data."""

import re
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import LON_LAT
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.products.container import leads_outside
from rs_covgmm.inputs.products.product import Product, ProductFile
from rs_covgmm.inputs.scene import LayerRole
from rs_covgmm.storage.rasters import open_raster

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_BACKSCATTER = re.compile(r"(sigma0|gamma0|beta0|amplitude|intensity)_", re.IGNORECASE)


def read(name: str) -> Product | None:
    """Read a BEAM-DIMAP product. None for the DIMAP of SPOT and Pléiades, which GDAL reads itself."""
    try:
        root = xml.parse(name).getroot()
    except xml.ParseError as error:
        raise CovgmmError(f"{name}: is not valid XML ({error}); write the product again from SNAP") from None
    if "BEAM" not in root.findtext(".//METADATA_PROFILE", ""):
        return None
    described = {info.findtext("BAND_NAME"): info for info in root.iter("Spectral_Band_Info")}
    files = [_image(name, each) for each in root.iter("DATA_FILE_PATH")]
    try:
        entries = tuple(_entry(file, described.get(file.stem, xml.Element("none"))) for file in files)
    except ValueError as error:
        raise CovgmmError(f"{name}: describes a band wrongly ({error}); write the product again from SNAP") from None
    return Product(entries, _tie_points(name, root), tags=_tags(root)) if entries else None


def _entry(file: Path, info: xml.Element) -> ProductFile:
    """A band's nodata value, unit and coding are in the .dim alone."""

    def number(tag: str) -> float | None:
        text = info.findtext(tag)
        return float(text) if text else None

    role: LayerRole = "measurement"
    if info.findtext("FLAG_CODING_NAME"):
        role = "flags"
    elif info.findtext("INDEX_CODING_NAME"):
        role = "classes"
    return ProductFile(
        file.stem,
        str(file),
        best=bool(_BACKSCATTER.match(file.stem)),
        role=role,
        nodata=number("NO_DATA_VALUE") if info.findtext("NO_DATA_VALUE_USED") == "true" else None,
        scale=number("SCALING_FACTOR"),
        offset=number("SCALING_OFFSET"),
        unit=info.findtext("PHYSICAL_UNIT"),
        nanometres=number("BAND_WAVELEN") or None,
        tags={"LOG10_SCALED": "true"} if info.findtext("LOG10_SCALED") == "true" else {},
    )


def _tags(root: xml.Element) -> dict[str, str]:
    """SNAP writes times as 15-JUN-2024 05:11:22.594441, in English whatever the locale."""
    tags = {
        "ORBIT_DIRECTION": root.findtext(".//MDATTR[@name='PASS']", ""),
        "MISSION": root.findtext(".//MDATTR[@name='MISSION']", ""),
    }
    start = re.match(
        rf"(\d\d)-({'|'.join(_MONTHS)})-(\d{{4}}) (\S+)", root.findtext(".//PRODUCT_SCENE_RASTER_START_TIME", "")
    )
    if start:
        tags["ACQUISITION_START_TIME"] = f"{start[3]}-{_MONTHS.index(start[2]) + 1:02}-{start[1]}T{start[4]}"
    return {key: value for key, value in tags.items() if value.strip("- ")}


def _image(name: str, link: xml.Element) -> Path:
    href = link.get("href", "")
    if leads_outside(href):
        raise CovgmmError(f"{name}: names {href!r}, which lies outside it; write the product again from SNAP")
    return (Path(name).parent / href.replace("\\", "/")).with_suffix(".img")


def _tie_points(name: str, root: xml.Element) -> Georef | None:
    """Control points from the grids of latitude and longitude that place an image before terrain correction."""
    grids = {file.stem: file for file in (_image(name, each) for each in root.iter("TIE_POINT_GRID_FILE_PATH"))}
    layout = root.find(".//Tie_Point_Grid_Info[TIE_POINT_GRID_NAME='latitude']")
    if layout is None or not {"longitude", "latitude"} <= grids.keys():
        return None
    with open_raster(str(grids["longitude"])) as longitudes, open_raster(str(grids["latitude"])) as latitudes:
        lon, lat = longitudes.read(1), latitudes.read(1)
    x, y = (
        float(layout.findtext(f"OFFSET_{axis}", "0")) + index * float(layout.findtext(f"STEP_{axis}", "1"))
        for axis, index in zip("XY", np.indices(lon.shape)[::-1], strict=True)
    )
    stride = max(lon.shape) // 24 + 1  # GDAL's spline is slow past some hundred points
    return Georef.from_table(LON_LAT, np.dstack([x, y, lon, lat, np.zeros_like(x)])[::stride, ::stride].reshape(-1, 5))
