"""Sentinel-2 L1C and L2A: a JPEG 2000 file for each band, and in L2A for each resolution."""

import os
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree as xml

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Product, ProductFile
from rs_covgmm.inputs.scene import Measure
from rs_covgmm.inputs.sensors import common_name_of

# In the order of the metadata's band_id.
_BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12")
_TEN_METRES = ("B02", "B03", "B04", "B08")
_METADATA = r"MTD_MSIL(1C|2A)\.xml"
_BAND_FILE = re.compile(rf"(?:^|/)(?:T\w{{5}}_\d{{8}}T\d{{6}}_)?({'|'.join(_BANDS)})(?:_\d\dm)?\.(?:jp2|tiff?)$")
_PRODUCT = re.compile(r"S2[A-D]_MSIL(1C|2A)_\d{8}T\d{6}_N(0\d{3})_")
_MEASURES: dict[str, Measure] = {"1C": "toa_reflectance", "2A": "surface_reflectance"}
SCALE, OFFSET = 1e-4, -0.1
FIRST_WITH_OFFSET = 4.0
"""The processing baseline from which on the offset applies."""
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
    entries = [_by_name(entry, entry.file) for entry in entries]
    for file in container.find(_METADATA)[:1]:
        metadata = container.read_xml(file)
        entries = [_as_reflectance(entry, metadata, file[1]) for entry in entries]
        tags |= {key: text for key in _KEPT_TAGS if (text := metadata.findtext(f".//{key}"))}
    if "SCL" in finest:
        entries.append(ProductFile("SCL", finest["SCL"], role="classes", is_quality=True, nodata=0))
    return Product(tuple(entries), tags=tags)


def describe_band(name: str) -> ProductFile | None:
    """Describe a band that is given by itself, by the metadata of its SAFE or the name of its product."""
    path = redact(name).replace(os.sep, "/")
    if not (band := _BAND_FILE.search(path)):
        return None
    if safe := re.fullmatch(r"(.+)/GRANULE/[^/]+/IMG_DATA/.*", path):
        container = Container.of_folder(name, Path(safe[1]), "MTD_*.xml")
        for metadata in container.find(_METADATA):
            return _as_reflectance(_entry(band[1], name), container.read_xml(metadata), metadata[1])
    return _by_name(_entry(band[1], name), path) if _PRODUCT.search(path) else None


def _by_name(entry: ProductFile, path: str) -> ProductFile:
    """A product's name gives its level and its baseline."""
    if not (found := _PRODUCT.findall(path)):
        return entry
    level, baseline = found[-1]
    offset = OFFSET * (int(baseline) / 100 >= FIRST_WITH_OFFSET) + 0.0
    return replace(entry, quantity="reflectance", measure=_MEASURES[level], scale=SCALE, offset=offset)


def _entry(band: str, file: str) -> ProductFile:
    return ProductFile(band, file, band in _TEN_METRES, common_name=common_name_of(band, "Sentinel-2"), nodata=0)


def _as_reflectance(entry: ProductFile, metadata: xml.Element, level: str) -> ProductFile:
    """Reflectance is (DN + offset) / quantification. Baselines before 04.00 have no offset."""
    paths = (".//BOA_QUANTIFICATION_VALUE", ".//L2A_BOA_QUANTIFICATION_VALUE", ".//QUANTIFICATION_VALUE")
    quantification = float(next(filter(None, map(metadata.findtext, paths)), 0))
    if not quantification:
        return entry
    own = f"[@band_id='{_BANDS.index(entry.name)}']"
    offset = float(metadata.findtext(f".//BOA_ADD_OFFSET{own}") or metadata.findtext(f".//RADIO_ADD_OFFSET{own}") or 0)
    measure = _MEASURES[level.upper()]
    return replace(
        entry, quantity="reflectance", measure=measure, scale=1 / quantification, offset=offset / quantification
    )
