"""Sentinel-2 L1C and L2A: a JPEG 2000 file for each band, and in L2A for each resolution."""

import os
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree as xml

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Entry, Product
from rs_covgmm.inputs.sensors import common_name_of

# In the order of the metadata's band_id.
_BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12")
_TEN_METRES = ("B02", "B03", "B04", "B08")
_METADATA = r"MTD_MSIL(1C|2A)\.xml"
_BAND_IN_SAFE = re.compile(rf"(.+)/GRANULE/[^/]+/IMG_DATA/(?:R\d\dm/)?[^/]*_({'|'.join(_BANDS)})(?:_\d\dm)?\.jp2")
_KEPT_TAGS = ("PRODUCT_START_TIME", "SPACECRAFT_NAME", "PROCESSING_LEVEL", "PROCESSING_BASELINE")


def read(container: Container) -> Product | None:
    found = container.find(
        rf"GRANULE/([^/]+)/IMG_DATA/(?:R\d\dm/)?[^/]*_({'|'.join(_BANDS)}|SCL)(?:_(\d\d)m)?\.(?:jp2|tif)"
    )
    if not found:
        return None
    if len({each[1] for each in found}) > 1:
        raise CovgmmError(f"{container.name}: holds several tiles; give one tile's band, or download a single tile")
    finest = {each[2].upper(): container.path(each) for each in sorted(found, key=lambda each: -int(each[3] or 0))}
    entries = [_entry(band, finest[band]) for band in _BANDS if band in finest]
    tags = {"SENSOR": "Sentinel-2 MSI"}
    for metadata in map(container.read_xml, container.find(_METADATA)[:1]):
        entries = [_as_reflectance(entry, metadata) for entry in entries]
        tags |= {key: text for key in _KEPT_TAGS if (text := metadata.findtext(f".//{key}"))}
    if "SCL" in finest:
        entries.append(Entry("SCL", finest["SCL"], role="classes", is_quality=True, nodata=0))
    return Product(tuple(entries), tags=tags)


def band_in_safe(name: str) -> Entry | None:
    """What a product says of one of its bands that is given by itself. The file does not state its own offset."""
    if not (found := _BAND_IN_SAFE.fullmatch(name.replace(os.sep, "/"))):
        return None
    container = Container.of_folder(name, Path(found[1]), "MTD_*.xml")
    metadata = map(container.read_xml, container.find(_METADATA))
    return next((_as_reflectance(_entry(found[2], name), each) for each in metadata), None)


def _entry(band: str, file: str) -> Entry:
    return Entry(band, file, band in _TEN_METRES, common_name=common_name_of(band, "Sentinel-2"), nodata=0)


def _as_reflectance(entry: Entry, metadata: xml.Element) -> Entry:
    """Reflectance is (DN + offset) / quantification. Baselines before 04.00 have no offset."""
    paths = (".//BOA_QUANTIFICATION_VALUE", ".//L2A_BOA_QUANTIFICATION_VALUE", ".//QUANTIFICATION_VALUE")
    quantification = float(next(filter(None, map(metadata.findtext, paths)), 0))
    if not quantification:
        return entry
    own = f"[@band_id='{_BANDS.index(entry.name)}']"
    offset = float(metadata.findtext(f".//BOA_ADD_OFFSET{own}") or metadata.findtext(f".//RADIO_ADD_OFFSET{own}") or 0)
    return replace(entry, quantity="reflectance", scale=1 / quantification, offset=offset / quantification)
