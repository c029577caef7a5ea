"""The XML that a VRT and an .aux.xml sidecar share: georeferencing and metadata."""

import re
from xml.etree import ElementTree as xml

from rasterio.crs import CRS

from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.plain import CORRECTIONS_TAG

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def to_text(root: xml.Element) -> str:
    xml.indent(root)
    return _NOT_XML.sub("?", xml.tostring(root, encoding="unicode")) + "\n"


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
        add(plain[0] if plain else add(root, "Metadata"), "MDI", ",".join(corrections), key=CORRECTIONS_TAG)


def set_georef(root: xml.Element, georef: Georef) -> None:
    """Replace the georeferencing of a VRT or an .aux.xml document, which spell it alike."""
    remove_georef(root)
    for form in georef.forms:
        _add_form(root, form)


def _add_form(root: xml.Element, georef: Georef) -> None:
    wkt = CRS.from_user_input(georef.crs).to_wkt() if georef.crs else ""
    if georef.rpcs:
        add_items(root, "RPC", georef.rpcs)
    elif georef.gcps:
        points = add(root, "GCPList", Projection=wkt)
        for number, values in enumerate(georef.gcps, 1):
            add(points, "GCP", Id=str(number), **dict(zip(("Pixel", "Line", *"XYZ"), map(repr, values), strict=True)))
    elif georef.transform:
        a, b, c, d, e, f = georef.transform
        if wkt:
            add(root, "SRS", wkt)
        add(root, "GeoTransform", ", ".join(map(repr, (c, a, b, f, d, e))))


def add(parent: xml.Element, tag: str, text: str | None = None, **attributes: str) -> xml.Element:
    element = xml.SubElement(parent, tag, attributes)
    element.text = text
    return element


def add_items(parent: xml.Element, domain: str | None, items: dict[str, str]) -> None:
    if items:
        group = add(parent, "Metadata", None, **{"domain": domain} if domain else {})
        for key, value in items.items():
            add(group, "MDI", value, key=key)
