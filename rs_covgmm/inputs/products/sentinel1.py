"""Sentinel-1 GRD: a GeoTIFF for each polarisation, placed by the geolocation grid in its annotation.

ESA names a file s1a-iw-grd-vv-….tiff, and ends that in -cog in the COG form. AWS and the Planetary Computer shorten it
to iw-vv.tiff. GDAL's own driver is not used, since it needs the calibration files, which placing does not.
"""

import re
from functools import partial
from pathlib import PurePosixPath
from xml.etree import ElementTree as xml

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import LON_LAT
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Product, ProductFile
from rs_covgmm.inputs.scene import CalibrationTable, Quantity

IDENTIFIER = r"S1[A-D]_\w\w_(GRD\w|SLC_)_1\w{3}_\d{8}T\d{6}_\w+"
_ORDER = ("VV", "HH", "VH", "HV")  # the like polarisation is the product's image 001
# Under the names that GDAL gives them.
_KEPT_TAGS = {
    "MISSION_ID": "missionId",
    "PRODUCT_TYPE": "productType",
    "MODE": "mode",
    "SWATH": "swath",
    "ACQUISITION_START_TIME": "startTime",
    "ACQUISITION_STOP_TIME": "stopTime",
    "ORBIT_NUMBER": "absoluteOrbitNumber",
    "ORBIT_DIRECTION": "pass",
    "PIXEL_SPACING": "rangePixelSpacing",
    "LINE_SPACING": "azimuthPixelSpacing",
}


def read(container: Container) -> Product | None:
    found = container.find(r"measurement/(?:s1\w-\w+-(?:grd|slc)|[a-z]\w{1,2})-(vv|vh|hh|hv)(?:-[^/]*)?\.tiff?")
    if not found:
        return None
    if len({each[1] for each in found}) < len(found):
        raise CovgmmError(f"{container.name}: is an SLC of several swaths; give the GRD, or one measurement file")
    found.sort(key=lambda each: _ORDER.index(each[1].upper()))
    quantity: Quantity | None = None if "-slc-" in found[0].string.lower() else "amplitude"  # and uncalibrated
    entries = tuple(
        ProductFile(
            each[1].upper(),
            container.path(each),
            True,
            quantity=quantity,
            calibration=partial(_table, container, each[1]) if quantity else None,
            common_name=each[1].lower(),
            nodata=0,
        )
        for each in found
    )
    tags = {"SENSOR": "Sentinel-1 SAR", "PRODUCT_TYPE": "GRD" if quantity else "SLC"}
    # The polarisations share one grid, so any one's annotation serves.
    stems = "|".join(re.escape(PurePosixPath(each.string).stem.removesuffix("-cog")) for each in found)
    annotations = container.find(rf"annotation/({stems})(-cog)?\.xml")
    if not annotations:
        return Product(entries, tags=tags)
    annotation = container.read_xml(annotations[0])
    tags |= {key: text.upper() for key, tag in _KEPT_TAGS.items() if (text := annotation.findtext(f".//{tag}"))}
    return Product(entries, _geolocation_grid(container.name, annotation), tags=tags)


def _table(container: Container, polarisation: str) -> CalibrationTable | None:
    """A measurement's calibration table; None if the product has come without it."""
    found = container.find(rf"annotation/calibration/calibration-(?:[^/]*-)?{polarisation}(?:-[^/]*)?\.xml")
    vectors = list(container.read_xml(found[0]).iter("calibrationVector")) if found else []
    try:
        lines, pixels, divisors = (
            [np.array(vector.findtext(tag, "").split(), float) for vector in vectors]
            for tag in ("line", "pixel", "sigmaNought")
        )
        rows = [np.interp(pixels[0], *each) for each in zip(pixels, divisors, strict=True)]
    except ValueError:
        raise CovgmmError(
            f"{container.name}: its calibration table is incomplete; download the product again"
        ) from None
    return CalibrationTable(np.concatenate(lines), pixels[0], np.array(rows)) if vectors else None


def _geolocation_grid(name: str, annotation: xml.Element) -> Georef | None:
    fields = ("pixel", "line", "longitude", "latitude", "height")
    try:
        table = [
            [float(point.findtext(tag, "")) for tag in fields] for point in annotation.iter("geolocationGridPoint")
        ]
    except ValueError:
        raise CovgmmError(f"{name}: its geolocation grid is incomplete; download the product again") from None
    return Georef.from_table(LON_LAT, np.array(table)) if table else None
