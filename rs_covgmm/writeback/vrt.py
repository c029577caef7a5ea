"""A VRT that shows a raster's pixels, untouched, under other georeferencing."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree as xml

from rasterio.crs import CRS
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from rs_covgmm._types import Array, Dataset
from rs_covgmm.errors import redact
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.files import open_raster
from rs_covgmm.inputs.products.product import Layer
from rs_covgmm.inputs.products.recognise import product_at
from rs_covgmm.inputs.products.stack import PRODUCT_TAG
from rs_covgmm.storage.names import is_local

CORRECTIONS_TAG = "RS_COVGMM_CORRECTIONS"
"""Lists the results that a written raster already carries, so that none is applied twice."""

_NOT_CONTENT = re.compile(r"IMAGE_STRUCTURE|(DERIVED_)?SUBDATASETS|RPC|GEOLOCATION|xml:.*|json:.*")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def vrt_text(
    dataset: Dataset,
    name: str,
    georef: Georef,
    corrections: tuple[str, ...],
    folder: Path | None,
    window: Window | None = None,
    shifts: Mapping[int, Array | None] | None = None,
) -> str:
    """The VRT of a raster or of a window of it, for a file in ``folder``.

    With no folder it is for use in memory, and only then keeps the credentials of a URL. ``shifts`` gives the
    pixels from which each band is fetched; a band with None is left empty.
    """
    part = window or Window(0, 0, dataset.width, dataset.height)
    root = xml.Element("VRTDataset", rasterXSize=str(part.width), rasterYSize=str(part.height))
    _add_metadata(root, dataset, 0, {CORRECTIONS_TAG: ",".join(corrections)})
    set_georef(root, georef)
    product = product_at(name) if PRODUCT_TAG in dataset.tags() else None
    for band in dataset.indexes:
        element = _add(
            root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dataset.dtypes[band - 1]]], band=str(band)
        )
        _describe_band(element, dataset, band)
        if (shift := (shifts or {}).get(band, (0, 0))) is None:
            continue
        moved = Window(part.col_off + shift[0], part.row_off + shift[1], part.width, part.height)
        if product:
            _add_layer(element, product.layers[band - 1], folder, moved, dataset.shape)
        else:
            _add_source(element, name, folder, str(band), moved)
    if dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]:
        _add_source(_add(_add(root, "MaskBand"), "VRTRasterBand", dataType="Byte"), name, folder, "mask,1", part)
    return to_text(root)


def to_text(root: xml.Element) -> str:
    xml.indent(root)
    return _NOT_XML.sub("?", xml.tostring(root, encoding="unicode")) + "\n"


def corrections_of(dataset: Dataset) -> tuple[str, ...]:
    return tuple(filter(None, dataset.tags().get(CORRECTIONS_TAG, "").split(",")))


def remove_georef(root: xml.Element) -> list[xml.Element]:
    """Take every form of georeferencing out of a document, and return it."""
    found = [old for old in root if old.tag in ("SRS", "GeoTransform", "GCPList") or old.get("domain") == "RPC"]
    for old in found:
        root.remove(old)
    return found


def set_corrections(root: xml.Element, corrections: tuple[str, ...]) -> None:
    """Replace a document's list of the results that its raster carries."""
    for group in root.findall("Metadata"):
        for item in group.findall(f"MDI[@key='{CORRECTIONS_TAG}']"):
            group.remove(item)
        if not len(group):
            root.remove(group)
    if corrections:
        plain = [group for group in root.findall("Metadata") if not group.get("domain")]
        _add(plain[0] if plain else _add(root, "Metadata"), "MDI", ",".join(corrections), key=CORRECTIONS_TAG)


def set_georef(root: xml.Element, georef: Georef) -> None:
    """Replace the georeferencing of a VRT or an .aux.xml document, which spell it alike."""
    remove_georef(root)
    for form in georef.forms:
        _add_form(root, form)


def _add_form(root: xml.Element, georef: Georef) -> None:
    wkt = CRS.from_user_input(georef.crs).to_wkt() if georef.crs else ""
    if georef.rpcs:
        _add_items(root, "RPC", georef.rpcs)
    elif georef.gcps:
        points = _add(root, "GCPList", Projection=wkt)
        for number, values in enumerate(georef.gcps, 1):
            _add(points, "GCP", Id=str(number), **dict(zip(("Pixel", "Line", *"XYZ"), map(repr, values), strict=True)))
    elif georef.transform:
        a, b, c, d, e, f = georef.transform
        if wkt:
            _add(root, "SRS", wkt)
        _add(root, "GeoTransform", ", ".join(map(repr, (c, a, b, f, d, e))))


def _add(parent: xml.Element, tag: str, text: str | None = None, **attributes: str) -> xml.Element:
    element = xml.SubElement(parent, tag, attributes)
    element.text = text
    return element


def _add_items(parent: xml.Element, domain: str | None, items: dict[str, str]) -> None:
    if items:
        group = _add(parent, "Metadata", None, **{"domain": domain} if domain else {})
        for key, value in items.items():
            _add(group, "MDI", value, key=key)


def content_domains(dataset: Dataset, band: int) -> list[str]:
    """The named metadata domains that describe the content, not the file or where it lies."""
    return [domain for domain in dataset.tag_namespaces(band) if domain and not _NOT_CONTENT.fullmatch(domain)]


def domains_sidecar(dataset: Dataset) -> str | None:
    """An .aux.xml document with the named domains that a GeoTIFF has no tag for; None if there are none."""
    root = xml.Element("PAMDataset")
    for band in (0, *dataset.indexes):
        parent = _add(root, "PAMRasterBand", band=str(band)) if band else root
        for domain in sorted(content_domains(dataset, band)):
            _add_items(parent, domain, dataset.tags(band, ns=domain))
    return None if root.find(".//MDI") is None else to_text(root)


def _add_metadata(parent: xml.Element, dataset: Dataset, band: int, extra: dict[str, str]) -> None:
    _add_items(parent, None, {key: value for key, value in (dataset.tags(band) | extra).items() if key != PRODUCT_TAG})
    for domain in content_domains(dataset, band):
        _add_items(parent, domain, dataset.tags(band, ns=domain))


def _describe_band(element: xml.Element, dataset: Dataset, band: int) -> None:
    index, colour = band - 1, dataset.colorinterp[band - 1]
    scaled = (dataset.scales[index], dataset.offsets[index]) != (1, 0)
    properties = {
        "Description": dataset.descriptions[index],
        "NoDataValue": dataset.nodatavals[index],
        "UnitType": dataset.units[index],
        "Offset": dataset.offsets[index] if scaled else None,
        "Scale": dataset.scales[index] if scaled else None,
        "ColorInterp": colour.name.replace("grey", "gray").capitalize(),
    }
    for tag, value in properties.items():
        if value is not None and value != "":
            _add(element, tag, str(value))
    _add_metadata(element, dataset, band, {})
    if colour == ColorInterp.palette:
        table = _add(element, "ColorTable")
        for entry in dataset.colormap(band).values():
            _add(table, "Entry", None, **{f"c{k}": str(value) for k, value in enumerate(entry, 1)})


def _gdal_name(name: str) -> str:
    """A URL as GDAL's own programs want it."""
    scheme, _, rest = name.partition("://")
    if scheme in ("http", "https", "ftp"):
        return f"/vsicurl/{name}"
    return f"/vsi{scheme}/{rest}" if scheme in ("s3", "gs", "az") else name


def _add_source(
    element: xml.Element, name: str, folder: Path | None, band: str, window: Window, scale: tuple[float, float] = (1, 1)
) -> None:
    between = window.col_off % 1 or window.row_off % 1
    source = _add(element, "SimpleSource", None, **{"resampling": "bilinear"} if between else {})
    if folder and is_local(name) and Path(name).is_relative_to(folder.absolute()):
        _add(source, "SourceFilename", Path(name).relative_to(folder.absolute()).as_posix(), relativeToVRT="1")
    else:
        _add(source, "SourceFilename", _gdal_name(redact(name) if folder else name), relativeToVRT="0")
    _add(source, "SourceBand", band)
    sides = zip(("xOff", "yOff", "xSize", "ySize"), window.flatten(), scale * 2, strict=True)
    _add(source, "SrcRect", None, **{key: f"{value * factor:.12g}" for key, value, factor in sides})
    _add(source, "DstRect", xOff="0", yOff="0", xSize=str(window.width), ySize=str(window.height))


def _add_layer(element: xml.Element, layer: Layer, folder: Path | None, window: Window, shape: tuple[int, int]) -> None:
    """GDAL does not know a product by its name, so the VRT names its files. Some have coarser pixels."""
    with open_raster(layer.file) as own:
        _add_source(element, layer.file, folder, str(layer.band), window, (own.width / shape[1], own.height / shape[0]))
