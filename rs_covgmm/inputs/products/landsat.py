"""Landsat Collection 2, levels 1 and 2: a GeoTIFF for each band."""

import re
from dataclasses import replace

from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Entry, Product
from rs_covgmm.inputs.sensors import common_name_of

IDENTIFIER = r"L([COTEM])(\d\d)_L[12]\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w"
_OTHER_FLAGS = ("QA_RADSAT", "SR_QA_AEROSOL", "SR_CLOUD_QA")
_MATCHED = ("blue", "green", "red", "nir08", "nir09")
_QA_PIXEL_FILL = 1  # bit 0


def read(container: Container) -> Product | None:
    bands = container.find(rf"({IDENTIFIER})_((?:S[RT]_)?B(\d+)(?:_VCID_\d)?)\.TIF")
    if len({each[1] for each in bands}) != 1 or not container.find(r"_MTL\.(txt|xml|json)|_QA_PIXEL\.TIF"):
        return None
    identifier, satellite = bands[0][1], int(bands[0][3])
    metadata = "".join(container.read(each).decode(errors="replace") for each in container.find(r"_MTL\.txt")[:1])
    entries, pan = [], None
    for each in sorted(bands, key=lambda each: int(each[5])):
        named = common_name_of(each[4], identifier)
        entry = Entry(each[4].upper(), container.path(each), named in _MATCHED, common_name=named, nodata=0)
        entry = _calibrated(entry, metadata)
        if entry.name == "B8":
            pan = entry
        else:
            entries.append(entry)
    if not entries:
        return None
    for each in container.find(rf"{identifier}_QA_PIXEL\.TIF"):
        entries.append(Entry("QA_PIXEL", container.path(each), role="flags", is_quality=True, nodata=_QA_PIXEL_FILL))
    for name in _OTHER_FLAGS:
        entries += [
            Entry(name, container.path(each), role="flags") for each in container.find(rf"{identifier}_{name}\.TIF")
        ]
    return Product(tuple(entries), pan=pan, tags={"SENSOR": f"Landsat {satellite}"})


def _calibrated(entry: Entry, metadata: str) -> Entry:
    """Level 2 has one scale and offset throughout the collection, which its GeoTIFFs do not state.

    Level 1 can become radiance or reflectance, so its band keeps the MTL's coefficients for both, as tags.
    """
    if entry.name.startswith("SR_"):
        return replace(entry, quantity="reflectance", scale=2.75e-5, offset=-0.2)
    if entry.name.startswith("ST_"):
        return replace(entry, scale=0.00341802, offset=149.0, unit="K")
    coefficient = rf"((?:RADIANCE|REFLECTANCE)_(?:MULT|ADD)|K[12]_CONSTANT)_BAND_{entry.name[1:]} = (\S+)"
    return replace(entry, tags=dict(re.findall(coefficient, metadata)))
