"""Landsat Collection 2, levels 1 and 2: a GeoTIFF for each band."""

import math
import re
from dataclasses import replace
from pathlib import Path

from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Product, ProductFile
from rs_covgmm.inputs.sensors import common_name_of
from rs_covgmm.storage.names import is_local, parts_of

IDENTIFIER = r"L([COTEM])(\d\d)_L[12]\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w"
_OTHER_FLAGS = ("QA_RADSAT", "SR_QA_AEROSOL", "SR_CLOUD_QA")
_MATCHED = ("blue", "green", "red", "nir08", "nir09")
_QA_PIXEL_FILL = 1  # bit 0
_VALUE = r"""[\s=:">]+(-?\d[\d.]*(?:[Ee][+-]?\d+)?)"""  # after its key, in an MTL of text, XML or JSON
_RADIANCE = "W m-2 sr-1 um-1"


def read(container: Container) -> Product | None:
    bands = container.find(rf"({IDENTIFIER})_((?:S[RT]_)?B(\d+)(?:_VCID_\d)?)\.TIF")
    if len({each[1] for each in bands}) != 1 or not container.find(r"_MTL\.(txt|xml|json)|_QA_PIXEL\.TIF"):
        return None
    identifier, satellite = bands[0][1], int(bands[0][3])
    metadata, entries, pan = _metadata(container), [], None
    for each in sorted(bands, key=lambda each: int(each[5])):
        named = common_name_of(each[4], identifier)
        entry = ProductFile(each[4].upper(), container.path(each), named in _MATCHED, common_name=named, nodata=0)
        entry = _calibrated(entry, metadata)
        if entry.name == "B8":
            pan = entry
        else:
            entries.append(entry)
    if not entries:
        return None
    for each in container.find(rf"{identifier}_QA_PIXEL\.TIF"):
        entries.append(
            ProductFile("QA_PIXEL", container.path(each), role="flags", is_quality=True, nodata=_QA_PIXEL_FILL)
        )
    for name in _OTHER_FLAGS:
        entries += [
            ProductFile(name, container.path(each), role="flags")
            for each in container.find(rf"{identifier}_{name}\.TIF")
        ]
    return Product(tuple(entries), pan=pan, tags={"SENSOR": f"Landsat {satellite}"})


def describe_band(name: str) -> ProductFile | None:
    """Describe a band of Collection 2 that is given by itself. Level 1 needs its MTL beside it."""
    band = re.fullmatch(rf"({IDENTIFIER})_((?:S[RT]_)?B\d+(?:_VCID_\d)?)\.TIF", parts_of(name)[-1], re.IGNORECASE)
    if not band or "_02_" not in band[1]:
        return None
    metadata = _metadata(Container.of_folder(name, Path(name).parent, f"{band[1]}_MTL.*")) if is_local(name) else ""
    return _calibrated(
        ProductFile(band[4].upper(), name, common_name=common_name_of(band[4], band[1]), nodata=0), metadata
    )


def _metadata(container: Container) -> str:
    return "".join(
        container.read(each).decode(errors="replace") for each in container.find(r"_MTL\.(txt|xml|json)")[-1:]
    )


def _calibrated(entry: ProductFile, metadata: str) -> ProductFile:
    """Level 2 has one scale and offset throughout the collection, which its GeoTIFFs do not state.

    Level 1 gets those for reflectance at the top of the atmosphere, under the sun's elevation at the scene's centre.
    A thermal band gets those for radiance. Each keeps the MTL's own coefficients as tags.
    """
    if entry.name.startswith("SR_"):
        return replace(entry, quantity="reflectance", measure="surface_reflectance", scale=2.75e-5, offset=-0.2)
    if entry.name.startswith("ST_"):
        return replace(entry, measure="surface_temperature", scale=0.00341802, offset=149.0, unit="K")
    coefficient = rf"((?:RADIANCE|REFLECTANCE)_(?:MULT|ADD)|K[12]_CONSTANT)_BAND_{entry.name[1:]}{_VALUE}"
    entry = replace(entry, tags=(stated := dict(re.findall(coefficient, metadata))))
    elevation = re.search(f"SUN_ELEVATION{_VALUE}", metadata)
    if {"REFLECTANCE_MULT", "REFLECTANCE_ADD"} <= stated.keys() and elevation and float(elevation[1]) > 0:
        sine = math.sin(math.radians(float(elevation[1])))
        scale, offset = (float(stated[f"REFLECTANCE_{term}"]) / sine for term in ("MULT", "ADD"))
        return replace(entry, quantity="reflectance", measure="toa_reflectance", scale=scale, offset=offset)
    if {"RADIANCE_MULT", "RADIANCE_ADD"} <= stated.keys():
        return replace(
            entry, scale=float(stated["RADIANCE_MULT"]), offset=float(stated["RADIANCE_ADD"]), unit=_RADIANCE
        )
    return entry
