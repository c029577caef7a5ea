"""QGIS styles, stored in a GeoPackage's ``layer_styles`` table so that its layers open ready to read."""

from collections.abc import Sequence
from xml.etree import ElementTree as xml

GOOD, FAIR, BAD, IDLE, PLAIN = "#1a9850", "#f5a800", "#d73027", "#9e9e9e", "#2166ac"
TILE_COLOURS = {"ok": GOOD, "unmatched": FAIR, "disagrees": BAD, "empty": IDLE}
VERDICT_COLOURS = {"registered": GOOD, "rejected": FAIR, "failed": BAD, "pending": IDLE}


def _rgba(colour: str, opacity: int = 255) -> str:
    return ",".join(str(value) for value in (*bytes.fromhex(colour[1:]), opacity))


def _symbol(kind: str, *layers: xml.Element) -> xml.Element:
    symbol = xml.Element("symbol", type=kind, name="0", alpha="1")
    symbol.extend(layers)
    return symbol


def _layer(kind: str, inner: xml.Element | None = None, **properties: str) -> xml.Element:
    layer = xml.Element("layer", {"class": kind, "enabled": "1"})
    options = xml.SubElement(layer, "Option", type="Map")
    for name, value in properties.items():
        xml.SubElement(options, "Option", type="QString", name=name, value=value)
    if inner is not None:
        layer.append(inner)
    return layer


def _dot(colour: str, shape: str = "circle") -> xml.Element:
    outline = _rgba("#222222" if shape == "circle" else colour)
    return _symbol("marker", _layer("SimpleMarker", name=shape, color=_rgba(colour), outline_color=outline, size="2"))


def _area(colour: str, opacity: int, line: str = "solid") -> xml.Element:
    outline = {"outline_color": _rgba(colour), "outline_width": "0.4", "outline_style": line}
    return _symbol("fill", _layer("SimpleFill", None, color=_rgba(colour, opacity), **outline))


def _arrow(colour: str) -> xml.Element:
    head = _symbol("marker", _layer("SimpleMarker", name="arrowhead", outline_color=_rgba(colour), size="2"))
    shaft = _layer("SimpleLine", line_color=_rgba(colour), line_width="0.3")
    return _symbol("line", shaft, _layer("MarkerLine", head, placement="lastvertex", rotate="1"))


def _style(rules: Sequence[tuple[str, str, xml.Element]]) -> str:
    """A rule-based renderer, from each rule's label, filter and symbol."""
    root = xml.Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = xml.SubElement(root, "renderer-v2", type="RuleRenderer")
    listed, symbols = xml.SubElement(renderer, "rules", key="rules"), xml.SubElement(renderer, "symbols")
    for number, (label, condition, symbol) in enumerate(rules):
        xml.SubElement(listed, "rule", key=f"rule{number}", label=label, filter=condition, symbol=str(number))
        for inner in symbol.iter("symbol"):
            inner.set("name", str(number) if inner is symbol else f"@{number}@1")
        symbols.append(symbol)
    return xml.tostring(root, encoding="unicode")


def _by_value(field: str, colours: dict[str, str]) -> str:
    return _style([(value, f"\"{field}\" = '{value}'", _area(colour, 60)) for value, colour in colours.items()])


def result_styles() -> dict[str, str]:
    used, residual = 'coalesce("use", true)', 'coalesce("residual_px", 0)'
    matches = [
        ("under 1 px", f"{used} AND {residual} < 1", _dot(GOOD)),
        ("1 to 3 px", f"{used} AND {residual} >= 1 AND {residual} < 3", _dot(FAIR)),
        ("over 3 px", f"{used} AND {residual} >= 3", _dot(BAD)),
        ("not used", f"NOT {used}", _dot(IDLE, "cross2")),
    ]
    footprint = [("before", "\"state\" = 'before'", _area(BAD, 0, "dash")), ("after", "ELSE", _area(GOOD, 0))]
    return {
        "matches": _style(matches),
        "vectors": _style([("shift", used, _arrow(PLAIN))]),
        "frames": _style([("frame", "", _area(PLAIN, 0))]),
        "tiles": _by_value("status", TILE_COLOURS),
        "displaced": _style([("lies elsewhere", "", _area(BAD, 70))]),
        "footprint": _style(footprint),
    }


def summary_styles() -> dict[str, str]:
    return {"scenes": _by_value("verdict", VERDICT_COLOURS)}
