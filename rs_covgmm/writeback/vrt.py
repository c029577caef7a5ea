"""A VRT that shows a scene's pixels, untouched, with all that they mean."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as xml

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from rs_covgmm._types import Array
from rs_covgmm.formats.validity import Area, pixels_in
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.plain import layer_tags, scene_tags
from rs_covgmm.inputs.scene import Layer, Scene, Tags
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.names import gdal_name, is_local
from rs_covgmm.storage.signing import signed
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.gdal_xml import add, add_items, set_georef, to_text

_CELLS = 64  # along a raster, in which its valid part is outlined: each run of them is a source of each band


def vrt_text(
    scene: Scene,
    folder: Path | None,
    part: Box | None = None,
    shifts: Mapping[int, Array | None] | None = None,
    band_format: BandFormat | None = None,
    withheld: Area | None = None,
) -> str:
    """The VRT of a scene, for a file in ``folder``.

    With no folder it is for use in memory, and only then keeps the credentials of a URL. ``part`` is a box of the
    scene's pixels, which its georeferencing must already be that of. ``shifts`` gives the pixels from which each band
    is fetched; a band with None is left empty, as the ``withheld`` area of all is. ``band_format`` gives every band
    one type and nodata value.
    """
    whole, shifts = Box(np.zeros(2), np.array([scene.width, scene.height])), shifts or {}
    part = part or whole
    boxes = [part] if withheld is None else _boxes_outside(withheld, part)
    root = xml.Element("VRTDataset", rasterXSize=str(part.shape[1]), rasterYSize=str(part.shape[0]))
    _add_tags(root, scene_tags(scene))
    set_georef(root, scene.georef)
    # Most programs read all bands at once, and cannot if their types differ.
    common = band_format.dtype if band_format else scene.common_type
    is_mixed = {layer.numpy_type for layer in scene.layers} != {common}
    has_gaps = sum(box.area for box in boxes) < part.area or any(s is not None and s.any() for s in shifts.values())
    needs_mask, shown = scene.has_mask, []
    for band, layer in enumerate(scene.layers, 1):
        kind = typename_fwd[dtype_rev[common.name if is_mixed else layer.dtype]]
        nodata, shift = band_format.nodata if band_format else layer.nodata, shifts.get(band, np.zeros(2))
        if nodata is None and (shift is None or (has_gaps and common.kind == "f")):
            nodata = np.nan if common.kind == "f" else 0
        needs_mask |= has_gaps and nodata is None and not scene.alpha_band
        element = add(root, "VRTRasterBand", dataType=kind, band=str(band))
        _describe(element, layer, nodata)
        if shift is None:
            continue
        shown.append(element)
        for box in boxes:
            _add_layer(element, layer, folder, box.moved(shift), box.moved(-part.low), nodata)
    if needs_mask:
        for shift in (shift for shift in shifts.values() if shift is not None):
            whole &= Box(np.round(-shift), np.round(np.array([scene.width, scene.height]) - shift))
        # One mask for all bands would overrule the nodata value of an empty one.
        for owner in [root] if len(shown) == len(scene.layers) else shown:
            _add_mask(owner, scene, folder, [box & whole for box in boxes if (box & whole).area], part)
    return to_text(root)


class MosaicPiece(NamedTuple):
    """One file of a mosaic."""

    name: str
    """From the VRT's folder."""
    whole: Box
    in_mosaic: Box

    def in_whole_pixels(self) -> tuple[Box, Box]:
        """The window of it that covers whole pixels of the mosaic, and those. GDAL stretches a source to whole ones."""
        covered = Box(np.ceil(self.in_mosaic.low), np.floor(self.in_mosaic.high))
        scale = self.whole.size / self.in_mosaic.size
        return Box(*(np.array([covered.low, covered.high]) - self.in_mosaic.low) * scale), covered


def mosaic_text(like: Scene, pieces: Sequence[MosaicPiece], is_spiky: bool) -> str:
    """A VRT with a scene's size, place and kinds of bands. Each piece covers those before it, except in its gaps.

    Values that are spiky, as backscatter is, would ring under a cubic kernel.
    """
    root = xml.Element("VRTDataset", rasterXSize=str(like.width), rasterYSize=str(like.height))
    set_georef(root, like.georef)

    def add_pieces(element: xml.Element, band: str, gaps: tuple[str, str], is_coded: bool) -> None:
        for piece in pieces:
            source = add(element, "ComplexSource")
            is_off_grid = (piece.in_mosaic.low % 1).any() or (piece.in_mosaic.size != piece.whole.size).any()
            if is_off_grid and not is_coded:  # the nearest pixel may lie half of one off
                source.set("resampling", "bilinear" if is_spiky else "cubic")
            add(source, "SourceFilename", piece.name, relativeToVRT="1")
            _add_window(source, band, *piece.in_whole_pixels())
            add(source, *gaps)

    for band, layer in enumerate(like.layers, 1):
        element = add(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[layer.dtype]], band=str(band))
        _describe(element, replace(layer, date=None), layer.nodata)
        add_pieces(
            element, str(band), ("NODATA", "0") if layer.role == "alpha" else ("UseMaskBand", "true"), layer.is_coded
        )
    if like.has_mask:
        add_pieces(add(add(root, "MaskBand"), "VRTRasterBand", dataType="Byte"), "mask,1", ("NODATA", "0"), True)
    return to_text(root)


def _boxes_outside(withheld: Area, part: Box) -> list[Box]:
    """Few boxes that fill a part, but for an area and the rest of the cells that it touches."""
    side = float(np.ceil(part.size.max() / _CELLS))
    to_pixels, shape = Linear.scaling(side, part.low), Box(np.zeros(2), part.size / side).shape
    kept = ~pixels_in(withheld.buffer(-0.25), shape, to_pixels, touched=True)
    boxes, top = [], 0
    for _, rows in groupby(kept.tolist()):
        bottom = top + len(list(rows))
        for left, right in np.flatnonzero(np.diff(kept[top], prepend=False, append=False)).reshape(-1, 2):
            boxes.append(Box(*to_pixels(np.array([(left, top), (right, bottom)]))) & part)
        top = bottom
    return boxes


def _add_mask(owner: xml.Element, scene: Scene, folder: Path | None, boxes: list[Box], part: Box) -> None:
    """The scene's own mask within these boxes; or if it has none, the boxes themselves."""
    mask, first = add(add(owner, "MaskBand"), "VRTRasterBand", dataType="Byte"), scene.layer(1)
    for box in boxes:
        source = add(mask, "SimpleSource" if scene.has_mask else "ComplexSource")
        band, window = "mask,1" if scene.has_mask else str(first.band), _own_box(first, box)
        _add_source(source, first.file, band, folder, window, box.moved(-part.low))
        if not scene.has_mask:
            add(source, "ScaleOffset", "255")
            add(source, "ScaleRatio", "0")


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


def _add_layer(
    element: xml.Element, layer: Layer, folder: Path | None, box: Box, in_vrt: Box, nodata: float | None
) -> None:
    """A box of the scene's pixels from a layer's file. Its fill becomes ``nodata``."""
    changes_fill = layer.nodata is not None and str(layer.nodata) != str(nodata)
    source = add(element, "ComplexSource" if changes_fill else "SimpleSource")
    # A shift of part of a pixel is interpolated, unless GDAL would blend codes, or fill that it does not know of.
    if (box.low % 1).any() and not layer.is_coded and layer.nodata_in_file:
        source.set("resampling", "bilinear")
    _add_source(source, layer.file, str(layer.band), folder, _own_box(layer, box), in_vrt)
    if changes_fill:
        add(source, "NODATA", repr(layer.nodata))


def _own_box(layer: Layer, box: Box) -> Box:
    return Box(*layer.from_scene(np.array([box.low, box.high])))


def _add_source(source: xml.Element, name: str, band: str, folder: Path | None, window: Box, in_vrt: Box) -> None:
    """A window of a file's own pixels, which fills a box of the VRT."""
    home = folder and (folder.absolute().parent if folder.name.endswith("_tiles") else folder.absolute())
    if folder and home and is_local(name) and Path(name).is_relative_to(home):
        add(source, "SourceFilename", Path(os.path.relpath(name, folder)).as_posix(), relativeToVRT="1")
    else:
        add(source, "SourceFilename", gdal_name(public(name) if folder else signed(name)), relativeToVRT="0")
    _add_window(source, band, window, in_vrt)


def _add_window(source: xml.Element, band: str, window: Box, in_vrt: Box) -> None:
    add(source, "SourceBand", band)
    for tag, box in (("SrcRect", window), ("DstRect", in_vrt)):
        sides = zip(("xOff", "yOff", "xSize", "ySize"), (*box.low, *box.size), strict=True)
        add(source, tag, None, **{key: f"{value:.12g}" for key, value in sides})
