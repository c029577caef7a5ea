"""SNAP's BEAM-DIMAP: NAME.dim lists an ENVI file for each band in NAME.data."""

import re
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
import rasterio

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products.container import leads_outside
from rs_covgmm.inputs.products.product import Layer, Product

_BACKSCATTER = re.compile(r"(sigma0|gamma0|beta0|amplitude|intensity)_", re.IGNORECASE)


def read(name: str) -> Product | None:
    """None for the DIMAP of SPOT and Pléiades, which GDAL reads itself."""
    try:
        root = xml.parse(name).getroot()
    except xml.ParseError as error:
        raise CovgmmError(f"{name}: is not valid XML ({error}); write the product again from SNAP") from None
    if "BEAM" not in root.findtext(".//METADATA_PROFILE", ""):
        return None
    files = [_image(name, each) for each in root.iter("DATA_FILE_PATH")]
    layers = tuple(Layer(file.stem, str(file), matched=bool(_BACKSCATTER.match(file.stem))) for file in files)
    return Product(layers, control_points=_tie_points(name, root)) if layers else None


def _image(name: str, link: xml.Element) -> Path:
    if leads_outside(href := link.get("href", "")):
        raise CovgmmError(f"{name}: names {href!r}, which lies outside it; write the product again from SNAP")
    return (Path(name).parent / href.replace("\\", "/")).with_suffix(".img")


def _tie_points(name: str, root: xml.Element) -> tuple[tuple[float, float, float, float], ...]:
    """Before terrain correction, grids of latitude and longitude place the image."""
    grids = {file.stem: file for file in (_image(name, each) for each in root.iter("TIE_POINT_GRID_FILE_PATH"))}
    layout = root.find(".//Tie_Point_Grid_Info[TIE_POINT_GRID_NAME='latitude']")
    if layout is None or not {"longitude", "latitude"} <= grids.keys():
        return ()
    with rasterio.open(grids["longitude"]) as longitudes, rasterio.open(grids["latitude"]) as latitudes:
        lon, lat = longitudes.read(1), latitudes.read(1)
    x, y = (
        float(layout.findtext(f"OFFSET_{axis}", "0")) + index * float(layout.findtext(f"STEP_{axis}", "1"))
        for axis, index in zip("XY", np.indices(lon.shape)[::-1], strict=True)
    )
    stride = max(lon.shape) // 24 + 1  # GDAL's spline is slow past some hundred points
    return tuple(map(tuple, np.dstack([x, y, lon, lat])[::stride, ::stride].reshape(-1, 4).tolist()))
