"""A result in plain words, for the terminal and the report alike."""

import shlex
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from rs_covgmm.formats.reasons import REMEDIES
from rs_covgmm.formats.record import Finished, InputRecord, Look, Offset, Record, Registered, Rejected

_BASES = {
    "given": "as specified",
    "data_type": "inferred from the data type",
    "tags": "from the metadata",
    "name": "inferred from the file name",
    "statistics": "inferred from the pixel statistics",
    "relief": "inferred from how it shows the relief",
    "match": "inferred from how it matches the other image",
    "look_angle": "inferred from the look angle of its RPCs",
}
_TO_SHRINK = {
    "fit": "more ground that matches, spread over the target",
    "model": "--model nonrigid if the image is distorted, --dem in hills, or --stable where the ground has moved",
    "ambiguity": "a larger image, or a reference that is more like the target",
    "sensors": "a reference from the same kind of sensor, and the same season",
    "resolution": "images with finer true pixels",
    "relief": "a --dem, with heights above the ellipsoid if the reference has RPCs",
    "reference": "a reference that the scene matches directly",
}


def figure(value: float) -> str:
    """About three significant digits, and never an exponent."""
    return f"{value:,.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}"


def distance(metres: float | None, pixels: float | None) -> str:
    if pixels is None:
        return "unknown"
    return f"{figure(pixels)} px" if metres is None else f"{figure(metres)} m ({figure(pixels)} px)"


def shift_text(east_m: float, north_m: float) -> str:
    east, north = "east" if east_m >= 0 else "west", "north" if north_m >= 0 else "south"
    return f"{figure(abs(east_m))} m {east}, {figure(abs(north_m))} m {north}"


def headline(record: Record) -> str:
    names = [PurePath(each.path).name for each in record.references]
    reference = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    if record.model:
        return f"Registered {PurePath(record.target.path).name} to {reference}"
    return f"Rejected {PurePath(record.target.path).name} against {reference}"


def offset_text(figures: Mapping[str, Any]) -> str:
    """A target's offset as delivered, from the summary's columns: its CE90, or else the shift of its middle."""
    if figures.get("offset_ce90_px") is None:
        return distance(figures.get("distance_m"), figures.get("distance_px"))
    return distance(figures["offset_ce90_m"], figures["offset_ce90_px"])


def left_empty(valid_share: float) -> str:
    """How much of the target is left empty, in words; nothing if all is valid."""
    return f"{max(1 - valid_share, 0.01):.0%} of the target is left empty" if valid_share < 1 else ""


def findings(record: Finished) -> list[tuple[str, str]]:
    """Labelled lines: how far off the target was and how well it is corrected, or why it is not."""
    if isinstance(record, Rejected):
        return [("Reason", f"{record.message} ({record.reason})"), ("Try", REMEDIES[record.reason])]
    review = [("Review", f"{record.message} Before that: {record.review.message}")] if record.review else []
    if record.review and record.review.as_delivered:
        return [*review, ("Uncertainty", "unknown: it lies where its own georeferencing puts it")]
    offset, accuracy, edits = record.offset, record.accuracy, edits_made(record)
    model: str = record.model.kind
    if model != "translation":
        model += f", rotated {offset.rotation_deg:+.3f}°, scaled by {offset.scale:.5f}"
    tiles = f"{sum(tile.status == 'ok' for tile in record.tiles)} of {len(record.tiles)} tiles ok"
    residual = f"RMSE {distance(accuracy.rmse_m, accuracy.rmse_px)}, CE90 {distance(accuracy.ce90_m, accuracy.ce90_px)}"
    return [
        *([("Placed", "by its content alone")] if record.assumed_transform and record.crs else _offset(offset)),
        ("Model", model),
        *([("Look", _look(record.model.look))] if record.model.look else []),
        *_bound(record),
        ("Residual", "too few matches to hold any out" if accuracy.rmse_px is None else f"{residual} after correction"),
        *_series(record),
        ("Matches", f"{accuracy.matches:,} over {accuracy.coverage:.0%} of the target; {tiles}"),
        *([("By hand", edits)] if edits else []),
        *review,
    ]


def _offset(offset: Offset) -> list[tuple[str, str]]:
    shift = f"x {offset.x_px:+.2f}, y {offset.y_px:+.2f} px"
    if offset.east_m is not None and offset.north_m is not None:
        shift = f"{shift_text(offset.east_m, offset.north_m)} ({shift})"
    whole = f"CE90 {distance(offset.ce90_m, offset.ce90_px)}, RMSE {distance(offset.rmse_m, offset.rmse_px)}"
    return [
        *([] if offset.ce90_px is None else [("Offset", f"{whole} as delivered")]),
        ("Shift", f"{shift} at the centre"),
    ]


def _series(record: Record) -> list[tuple[str, str]]:
    lines, series = [], record.series
    if series:
        closing = f", which close to {figure(series.closure_px)} px" if series.closure_px is not None else ""
        pairs = "1 pair" if series.pairs == 1 else f"{series.pairs} pairs"
        lines.append(("Series", f"tied by {pairs}{closing}; {series.dropped} dropped"))
    if record.accuracy and record.accuracy.relative_m is not None:
        lines.append(("Relative", f"uncertainty of {figure(record.accuracy.relative_m)} m against the other dates"))
    for index, layer in enumerate(record.layers):
        moved = (
            f"rejected ({layer.reason})"
            if layer.reason
            else f"{layer.east_m:+.2f} m east, {layer.north_m:+.2f} m north"
        )
        lines.append(("" if index else "Layers", f"{layer.name}: {moved}"))
    return lines


def _look(look: Look) -> str:
    return f"towards {look.azimuth_deg:.1f}° from north, at an incidence of {look.incidence_deg:.1f}°"


def map_command(record: Record, result: PurePath) -> str | None:
    """What makes a map of a target that is placed by a sensor model, which a GIS follows only roughly."""
    if not record.model or record.assumed_transform or record.target.georeferencing not in ("gcps", "rpcs"):
        return None
    words = ["--resample", "cubic", "--grid", "own", "--out", str(result.parent / "map")]
    return shlex.join(["rs-covgmm", "apply", *words, "--", str(result), record.target.path])


def _bound(record: Registered) -> list[tuple[str, str]]:
    if record.accuracy.uncertainty_px is None:
        return []
    uncertainty = f"{distance(record.accuracy.uncertainty_m, record.accuracy.uncertainty_px)} over the target, at 90%"
    lines = [("Uncertainty", uncertainty + ("" if record.offset.significant else "; the offset is not significant"))]
    if record.valid.share < 1:
        lines.append(("Withheld", left_empty(record.valid.share)))
    return lines


def budget(record: Record) -> list[tuple[str, str]]:
    """The uncertainty's terms, largest first, and what would shrink the largest. Nothing if they are not known."""
    if not (record.accuracy and record.accuracy.budget):
        return []
    metres, pixels = vars(record.accuracy.budget), vars(record.accuracy.budget_px)
    names = sorted(filter(metres.get, metres), key=lambda name: -metres[name])
    terms = [(name.capitalize(), distance(metres[name] if record.crs else None, pixels[name])) for name in names]
    return [*terms, ("To shrink it", _TO_SHRINK[names[0]])]


def edits_made(record: Record) -> str | None:
    edits = record.edits
    return f"{edits.added:,} matches added, {edits.moved:,} moved, {edits.dropped:,} dropped" if edits else None


def assumptions(image: InputRecord) -> list[tuple[str, str]]:
    """Labelled lines on what was assumed about one input."""
    nodata = [f"{value:g} (assumed)" if value in image.assumed_nodata else f"{value:g}" for value in image.nodata]
    lines = [
        ("File", image.path),
        ("Size", f"{image.width:,} × {image.height:,} px"),
        ("Georeferencing", image.georeferencing + (f", {image.crs[:60]}" if image.crs else "")),
        ("Bands", ", ".join(map(str, image.bands))),
        ("Kind", f"{'SAR' if image.kind == 'sar' else 'optical'} ({_BASES.get(image.kind_from, image.kind_from)})"),
        ("Radiometry", f"{image.radiometry} ({_BASES.get(image.radiometry_from or '')})" if image.radiometry else ""),
        ("PyramidPair", f"{image.looks:.1f}" if image.looks else ""),
        ("Nodata", ", ".join(nodata)),
        ("Cloud", f"{image.cloud:.0%} left out, with its shadow" if image.cloud else ""),
        ("Masks", ", ".join(image.masks)),
    ]
    return [(label, text) for label, text in lines if text]


def settings(record: Record) -> list[tuple[str, str]]:
    """Labelled lines for the settings that have a value."""
    given = {
        name: value for name, value in record.settings.items() if value is not False and value not in (None, [], ())
    }
    return [
        (name, ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value))
        for name, value in given.items()
    ]
