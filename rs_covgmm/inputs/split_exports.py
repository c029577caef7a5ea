"""An export that Earth Engine has split into several files, as one Scene."""

from dataclasses import replace
from xml.etree import ElementTree as xml

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.storage.names import export_parts, gdal_name
from rs_covgmm.storage.truncation import check_whole

_Place = tuple[int, int]


def open_export(name: str) -> Scene:
    """Open the files of a split export as one scene.

    Its layers are the bands of a VRT that is text alone, so nothing has to be written to read it.
    """
    for file in export_parts(name):
        check_whole(file)
    parts = {place: read_raster(file) for file, place in export_parts(name).items()}
    (corner, first), *others = parts.items()
    georef = first.georef.cropped(-np.array(corner))
    for place, part in others:
        # A run that was stopped may have corrected only some in place.
        is_beside = part.corrections != first.corrections or georef.cropped(np.array(place)).resembles(part.georef)
        if not (is_beside and part.georef.crs == georef.crs and _form(part) == _form(first)):
            raise CovgmmError(
                f"{part.name}: is named as a part of one export with {first.name}, but has other bands or does not lie "
                "beside it; export them again, or rename it"
            )
    width, height = np.max([np.add(place, (part.width, part.height)) for place, part in parts.items()], axis=0).tolist()
    has_gaps = sum(part.width * part.height for part in parts.values()) < width * height
    has_mask = first.has_mask or (has_gaps and first.layer(1).nodata is None and not first.alpha_band)
    text = _vrt(parts, width, height, has_mask)
    return replace(
        first,
        name=name,
        width=width,
        height=height,
        georef=georef,
        layers=tuple(replace(layer, file=text, shape=(height, width)) for layer in first.layers),
        has_mask=has_mask,
        is_one_file=False,
        files=tuple(file for part in parts.values() for file in part.files),
    )


def _form(part: Scene) -> str:
    return repr([(layer.name, layer.dtype, layer.nodata, layer.scale, layer.offset) for layer in part.layers])


def _vrt(parts: dict[_Place, Scene], width: int, height: int, has_mask: bool) -> str:
    root = xml.Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    for layer in next(iter(parts.values())).layers:
        band = xml.SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[layer.dtype]])
        if layer.nodata is not None:
            xml.SubElement(band, "NoDataValue").text = repr(layer.nodata)
        _add_sources(band, parts, str(layer.band))
    if has_mask:
        _add_sources(
            xml.SubElement(xml.SubElement(root, "MaskBand"), "VRTRasterBand", dataType="Byte"), parts, "mask,1"
        )
    return xml.tostring(root, encoding="unicode")


def _add_sources(band: xml.Element, parts: dict[_Place, Scene], number: str) -> None:
    for (column, row), part in parts.items():
        source, size = xml.SubElement(band, "SimpleSource"), {"xSize": str(part.width), "ySize": str(part.height)}
        xml.SubElement(source, "SourceFilename").text = gdal_name(part.name)
        xml.SubElement(source, "SourceBand").text = number
        xml.SubElement(source, "SrcRect", size, xOff="0", yOff="0")
        xml.SubElement(source, "DstRect", size, xOff=str(column), yOff=str(row))
