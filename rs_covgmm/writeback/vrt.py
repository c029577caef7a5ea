"""A VRT that shows a scene's pixels, untouched, with all that they mean."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from rs_covgmm._types import Array
from rs_covgmm.errors import redact
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.plain import layer_tags, scene_tags
from rs_covgmm.inputs.scene import Layer, Scene, Tags
from rs_covgmm.storage.names import is_local
from rs_covgmm.storage.signing import signed
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.gdal_xml import add, add_items, set_georef, to_text


def vrt_text(
    scene: Scene,
    folder: Path | None,
    part: Box | None = None,
    shifts: Mapping[int, Array | None] | None = None,
    band_format: BandFormat | None = None,
) -> str:
    """The VRT of a scene, for a file in ``folder``.

    With no folder it is for use in memory, and only then keeps the credentials of a URL. ``part`` is a box of the
    scene's pixels, which its georeferencing must already be that of. ``shifts`` gives the pixels from which each band
    is fetched; a band with None is left empty. ``band_format`` gives every band one type and nodata value.
    """
    part = part or Box(np.zeros(2), np.array([scene.width, scene.height]))
    root = xml.Element("VRTDataset", rasterXSize=str(part.shape[1]), rasterYSize=str(part.shape[0]))
    _add_tags(root, scene_tags(scene))
    set_georef(root, scene.georef)
    # Most programs read all bands at once, and cannot if their types differ.
    common = band_format.dtype if band_format else scene.common_type
    is_mixed = {layer.numpy_type for layer in scene.layers} != {common}
    for band, layer in enumerate(scene.layers, 1):
        kind = typename_fwd[dtype_rev[common.name if is_mixed else layer.dtype]]
        nodata = band_format.nodata if band_format else layer.nodata
        element = add(root, "VRTRasterBand", dataType=kind, band=str(band))
        _describe(element, layer, nodata)
        shift = (shifts or {}).get(band, np.zeros(2))
        if shift is not None:
            _add_layer(element, layer, folder, Box(part.low + shift, part.high + shift), nodata)
    if scene.has_mask:
        mask = add(add(root, "MaskBand"), "VRTRasterBand", dataType="Byte")
        _add_source(add(mask, "SimpleSource"), scene.layer(1).file, "mask,1", folder, part, part.size)
    return to_text(root)


def domains_sidecar(scene: Scene) -> str | None:
    """An .aux.xml document with the named domains that a GeoTIFF has no tag for; None if there are none."""
    root = xml.Element("PAMDataset")
    _add_tags(root, scene.tags | {"": {}})
    for band, layer in enumerate(scene.layers, 1):
        _add_tags(add(root, "PAMRasterBand", band=str(band)), layer.tags | {"": {}})
    return None if root.find(".//MDI") is None else to_text(root)


def _add_tags(parent: xml.Element, tags: Tags) -> None:
    for domain, items in tags.items():
        add_items(parent, domain, items)


def _describe(element: xml.Element, layer: Layer, nodata: float | None) -> None:
    properties = {
        "Description": layer.label,
        "NoDataValue": nodata,
        "UnitType": layer.unit,
        "Offset": layer.offset if layer.is_scaled else None,
        "Scale": layer.scale if layer.is_scaled else None,
        "ColorInterp": layer.colour.replace("grey", "gray").capitalize(),
    }
    for tag, value in properties.items():
        if value is not None and value != "":
            add(element, tag, str(value))
    _add_tags(element, layer_tags(layer))
    if layer.palette:
        table = add(element, "ColorTable")
        for entry in layer.palette:
            add(table, "Entry", None, **{f"c{k}": str(value) for k, value in enumerate(entry, 1)})


def _add_layer(element: xml.Element, layer: Layer, folder: Path | None, part: Box, nodata: float | None) -> None:
    """A box of the scene's pixels from a layer's file. Its fill becomes ``nodata``."""
    changes_fill = layer.nodata is not None and str(layer.nodata) != str(nodata)
    source = add(element, "ComplexSource" if changes_fill else "SimpleSource")
    # A shift of part of a pixel is interpolated, unless GDAL would blend codes, or fill that it does not know of.
    if (part.low % 1).any() and not layer.is_coded and layer.nodata_in_file:
        source.set("resampling", "bilinear")
    _add_source(
        source, layer.file, str(layer.band), folder, Box(*layer.from_scene(np.array([part.low, part.high]))), part.size
    )
    if changes_fill:
        add(source, "NODATA", repr(layer.nodata))


def _add_source(source: xml.Element, name: str, band: str, folder: Path | None, window: Box, size: Array) -> None:
    """A window of a file's own pixels, which fills the VRT's ``size``."""
    if folder and is_local(name) and Path(name).is_relative_to(folder.absolute()):
        add(source, "SourceFilename", Path(name).relative_to(folder.absolute()).as_posix(), relativeToVRT="1")
    else:
        add(source, "SourceFilename", _gdal_name(redact(name) if folder else signed(name)), relativeToVRT="0")
    add(source, "SourceBand", band)
    for tag, numbers in (("SrcRect", (*window.low, *window.size)), ("DstRect", (0, 0, *size))):
        sides = zip(("xOff", "yOff", "xSize", "ySize"), numbers, strict=True)
        add(source, tag, None, **{key: f"{value:.12g}" for key, value in sides})


def _gdal_name(name: str) -> str:
    """A URL as GDAL's own programs want it."""
    scheme, _, rest = name.partition("://")
    if scheme in ("http", "https", "ftp"):
        return f"/vsicurl/{name}"
    return f"/vsi{scheme}/{rest}" if scheme in ("s3", "gs", "az") else name
