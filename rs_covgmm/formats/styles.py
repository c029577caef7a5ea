"""QGIS styles, in a GeoPackage's ``layer_styles`` table or beside a raster, so that layers open ready to read."""

from collections.abc import Sequence
from xml.etree import ElementTree as xml

GOOD = "#1a9850"
FAIR = "#f5a800"
BAD = "#d73027"
IDLE = "#9e9e9e"
PLAIN = "#22d3ff"
VIRIDIS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_DIVERGING = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
_HALO = "#111111"
GAINS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
"""By which short arrows may be exaggerated."""
TILE_COLOURS = {"ok": GOOD, "unmatched": FAIR, "disagrees": BAD, "empty": IDLE}
OUTCOME_COLOURS = {"pass": GOOD, "fail": BAD, "undecided": FAIR}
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


def _dot(colour: str) -> xml.Element:
    return _symbol(
        "marker",
        _layer(
            "SimpleMarker",
            name="circle",
            color=_rgba(colour),
            outline_color=_rgba(_HALO),
            outline_width="0.3",
            size="2.2",
        ),
    )


def _strokes(colour: str, width: float) -> list[tuple[str, str]]:
    """A dark halo and then the line itself, which shows on snow and on water alike."""
    return [(_rgba(_HALO), str(width + 0.5)), (_rgba(colour), str(width))]


def _outlined(shape: str, colour: str) -> xml.Element:
    marks = (
        _layer("SimpleMarker", name=shape, outline_color=ink, outline_width=width, size="2.4")
        for ink, width in _strokes(colour, 0.35)
    )
    return _symbol("marker", *marks)


def _area(colour: str, opacity: int = 0, line: str = "solid", inset: float = 0) -> xml.Element:
    """A symbol for polygons. ``inset``, in millimetres, keeps neighbouring tiles' outlines apart."""
    edges = (
        _layer("SimpleLine", line_color=ink, line_width=width, line_style=line, offset=str(inset))
        for ink, width in _strokes(colour, 0.45)
    )
    return _symbol("fill", _layer("SimpleFill", color=_rgba(colour, opacity), outline_style="no"), *edges)


def _line(colour: str, *more: xml.Element) -> xml.Element:
    return _symbol(
        "line", *(_layer("SimpleLine", line_color=ink, line_width=width) for ink, width in _strokes(colour, 0.4)), *more
    )


def _arrow(colour: str, drawn: str) -> xml.Element:
    """A symbol for arrows. ``drawn`` is an expression for the line to show."""
    arrow = _line(colour, _layer("MarkerLine", _outlined("arrowhead", colour), placement="lastvertex", rotate="1"))
    return _symbol("line", _layer("GeometryGenerator", arrow, SymbolType="Line", geometryModifier=drawn))


def _style(rules: Sequence[tuple[str, str, xml.Element]]) -> str:
    """A rule-based renderer, from each rule's label, filter and symbol."""
    root = xml.Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = xml.SubElement(root, "renderer-v2", type="RuleRenderer")
    listed, symbols = xml.SubElement(renderer, "rules", key="rules"), xml.SubElement(renderer, "symbols")
    for number, (label, condition, symbol) in enumerate(rules):
        xml.SubElement(listed, "rule", key=f"rule{number}", label=label, filter=condition, symbol=str(number))
        _name(symbol, str(number))
        symbols.append(symbol)
    return xml.tostring(root, encoding="unicode")


def _name(symbol: xml.Element, name: str) -> None:
    symbol.set("name", name)
    for number, layer in enumerate(symbol):
        for inner in layer.findall("symbol"):
            _name(inner, f"@{name}@{number}")


def _by_value(field: str, colours: dict[str, str]) -> str:
    return _style([(value, f"\"{field}\" = '{value}'", _area(colour, inset=0.5)) for value, colour in colours.items()])


def result_styles(gain: int) -> dict[str, str]:
    """Arrows are drawn ``gain`` times their length, from their true start."""
    used, residual = 'coalesce("use", true)', 'coalesce("residual_px", 0)'
    matches = [
        ("under 1 px", f"{used} AND {residual} < 1", _dot(GOOD)),
        ("1 to 3 px", f"{used} AND {residual} >= 1 AND {residual} < 3", _dot(FAIR)),
        ("over 3 px", f"{used} AND {residual} >= 3", _dot(BAD)),
        ("not used", f"NOT {used}", _outlined("cross2", "#ffffff")),
    ]
    footprint = [("before", "\"state\" = 'before'", _area(BAD, 0, "dash")), ("after", "ELSE", _area(GOOD, 0))]
    return {
        "matches": _style(matches),
        "vectors": _shifts(gain, used),
        "frames": _style([("frame", "", _area(PLAIN, 0))]),
        "tiles": _by_value("status", TILE_COLOURS),
        "displaced": _style([("lies elsewhere", "", _area(BAD, 70))]),
        "footprint": _style(footprint),
    }


def _shifts(gain: int, condition: str = "") -> str:
    drawn = f"extend($geometry, 0, {gain - 1} * length($geometry))"
    return _style([(f"shift, drawn {gain} times as long" if gain > 1 else "shift", condition, _arrow(PLAIN, drawn))])


def audit_styles(gain: int) -> dict[str, str]:
    """Arrows are drawn ``gain`` times their length. With no limit, a measured scene has no outcome."""
    scenes = [(outcome, f"\"outcome\" = '{outcome}'", _area(colour, 50)) for outcome, colour in OUTCOME_COLOURS.items()]
    return {"scenes": _style([*scenes, ("measured", "ELSE", _area(IDLE, 50))]), "vectors": _shifts(gain)}


def summary_styles() -> dict[str, str]:
    pairs = [
        (status, f"\"status\" = '{status}'", _line(colour)) for status, colour in (("kept", PLAIN), ("dropped", BAD))
    ]
    return {"scenes": _by_value("verdict", VERDICT_COLOURS), "pairs": _style(pairs)}


def displacement_style(top: float) -> str:
    """The first band in blue and red, to ``top`` metres each way. QGIS cannot colour by a length of two bands."""
    root = xml.Element("qgis", version="3.22.0", styleCategories="Symbology")
    span = {"classificationMin": str(-top), "classificationMax": str(top)}
    renderer = xml.SubElement(
        xml.SubElement(root, "pipe"), "rasterrenderer", span, type="singlebandpseudocolor", band="1", opacity="1"
    )
    ends = {"minimumValue": str(-top), "maximumValue": str(top)}
    ramp = xml.SubElement(
        xml.SubElement(renderer, "rastershader"), "colorrampshader", ends, colorRampType="INTERPOLATED"
    )
    for index, colour in enumerate(_DIVERGING):
        metres = top * (2 * index / (len(_DIVERGING) - 1) - 1)
        xml.SubElement(ramp, "item", value=str(metres), color=colour, alpha="255", label=f"{metres:g} m")
    return xml.tostring(root, encoding="unicode")
