"""audit.json, audit.csv, audit.gpkg and audit.html. They are to be handed on, so none shows a path."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from rs_covgmm._types import Array
from rs_covgmm._version import __version__
from rs_covgmm.auditing.delivery import Dated, by_band, by_year, drift, pooled
from rs_covgmm.auditing.scene import Outcome, SceneAudit
from rs_covgmm.auditing.wording import delivery_lines
from rs_covgmm.formats.styles import GAINS, OUTCOME_COLOURS, audit_styles
from rs_covgmm.formats.tables import write_csv
from rs_covgmm.report.page import render
from rs_covgmm.report.wording import figure
from rs_covgmm.settings import parse_distance

AUDIT_NAMES = ("audit.csv", "audit.json", "audit.gpkg", "audit.html")
FORMAT_VERSION = 1

_FIGURES = ("ce90_m", "rmse_m", "east_m", "north_m", "uncertainty_m")
_FURTHER = ("distortion_m", "band_offset_m", "band_uncertainty_m", "measured_share", "matched_share")
COLUMNS = ("scene", "date", *_FIGURES, "outcome", *_FURTHER, "note")
_MOST_DRAWN = 2500  # vectors and outlines: more hide each other
_USUAL_ARROW = 1 / 12  # of the map's side


class Audited(NamedTuple):
    """One scene of a delivery."""

    name: str
    date: str | None
    footprint: list[list[float]] | None
    """Longitudes and latitudes."""
    audit: SceneAudit

    def outcome(self, limit: str | None) -> Outcome | None:
        """Whether the scene passes the limit. None for a measured scene if there is no limit to hold it against."""
        if not self.audit.measured:
            return "undecided"
        return self.audit.measured.outcome(limit) if limit else None


def write_audit(folder: Path, scenes: Sequence[Audited], limit: str | None, crs: str) -> None:
    """Write an audit's four files into a folder. ``crs`` is that of the longitudes and latitudes."""
    rows = [_row(each, limit) for each in scenes]
    whole = _delivery(scenes, rows, limit)
    write_csv(folder / "audit.csv", COLUMNS, rows)
    bands = ([asdict(band) for band in each.audit.measured.bands] if each.audit.measured else [] for each in scenes)
    listed = [row | {"bands": own} for row, own in zip(rows, bands, strict=True)]
    (folder / "audit.json").write_text(json.dumps(whole | {"scenes": listed}, indent=1), encoding="utf-8")
    owners = [(number, each) for number, scene in enumerate(scenes) for each in _vectors_of(scene)]
    numbers, vectors = [number for number, _ in owners], np.reshape([each for _, each in owners], (-1, 6))
    gain = _gain(vectors)
    _write_layers(folder / "audit.gpkg", scenes, rows, [rows[number] for number in numbers], vectors, gain, crs)
    every = max(len(vectors) // _MOST_DRAWN, 1) | 1  # odd, so that no place in the scenes is preferred
    most, unit = parse_distance(limit, "limit") if limit else (None, None)
    data = {
        "vectors": [[*each, rows[number]["outcome"]] for number, each in owners[::every]],
        "outlines": [each.footprint for each in scenes[:: len(scenes) // _MOST_DRAWN + 1] if each.footprint],
        "means": [
            [row[key] for key in ("date", "east_m", "north_m", "uncertainty_m")]
            for row in rows
            if row["rmse_m"] is not None
        ],
        "limit": most if unit == "m" else None,
        "gain": gain,
        "ce90": whole["ce90_m"],
        "drift": whole["drift"],
    }
    page = render(
        "audit.html",
        whole=whole,
        lines=delivery_lines(whole),
        rows=rows,
        data=data,
        outcomes=OUTCOME_COLOURS,
        figure=figure,
    )
    (folder / "audit.html").write_text(page, encoding="utf-8", errors="replace")


def _row(scene: Audited, limit: str | None) -> dict[str, Any]:
    measured = scene.audit.measured
    known = {"scene": scene.name, "date": scene.date, "outcome": scene.outcome(limit), "note": scene.audit.note or None}
    if measured and measured.bands:
        worst = max(measured.bands, key=lambda band: band.distance_m)
        known |= {"band_offset_m": worst.distance_m, "band_uncertainty_m": worst.uncertainty_m}  # type: ignore[dict-item]
    return {name: known.get(name, getattr(measured, name, None)) for name in COLUMNS}


def _delivery(scenes: Sequence[Audited], rows: list[dict[str, Any]], limit: str | None) -> dict[str, Any]:
    measured = [each.audit.measured for each in scenes if each.audit.measured]
    dated = [
        Dated(date.fromisoformat(each.date), each.audit.measured)
        for each in scenes
        if each.date and each.audit.measured
    ]
    counts = Counter(row["outcome"] or "measured" for row in rows)
    return {
        "format_version": FORMAT_VERSION,
        "made": f"{datetime.now(UTC):%Y-%m-%d}",
        "version": __version__,
        "references": list(dict.fromkeys(each for scene in scenes for each in scene.audit.references)),
        "limit": limit,
        "outcome": next(
            (each for each in ("fail", "undecided", "pass") if counts[each]), None if rows else "undecided"
        ),
        "counts": {name: counts[name] for name in ("pass", "measured", "fail", "undecided") if counts[name]},
        **pooled(measured),
        "drift": drift(dated),
        "years": by_year(dated),
        "bands": by_band(measured),
    }


def _vectors_of(scene: Audited) -> Sequence[Sequence[float]]:
    return scene.audit.measured.vectors if scene.audit.measured else ()


def _gain(vectors: Array) -> int:
    """The factor by how much the arrows are drawn too long, so that they can be seen."""
    if not len(vectors):
        return 1
    usual, side = (
        np.quantile(np.hypot(*(vectors[:, 2:4] - vectors[:, :2]).T), 0.9),
        np.ptp(vectors[:, :2], axis=0).max(),
    )
    return max(gain for gain in GAINS if gain == 1 or gain * usual <= _USUAL_ARROW * side)


def _write_layers(
    path: Path,
    scenes: Sequence[Audited],
    rows: list[dict[str, Any]],
    owners: list[dict[str, Any]],
    vectors: Array,
    gain: int,
    crs: str,
) -> None:
    import pandas

    from rs_covgmm.formats.styled_layers import StyledLayer, write_layers

    def columns(names: Sequence[str], source: list[dict[str, Any]]) -> dict[str, Any]:
        kinds = {name: "Float64" if name in (*_FIGURES, *_FURTHER) else "string" for name in names}
        return {name: pandas.array([row[name] for row in source], dtype=kind) for name, kind in kinds.items()}

    outlines = [shapely.Polygon(each.footprint) if len(each.footprint or ()) > 3 else None for each in scenes]
    shifts = {"east_m": vectors[:, 4], "north_m": vectors[:, 5], "distance_m": np.hypot(*vectors[:, 4:].T)}
    lines = shapely.linestrings(vectors[:, :4].reshape(-1, 2, 2))
    layers = {
        "scenes": StyledLayer(columns(COLUMNS, rows), outlines, "Polygon"),
        "vectors": StyledLayer(columns(("scene", "date", "uncertainty_m"), owners) | shifts, lines, "LineString"),
    }
    write_layers(path, crs, layers, audit_styles(gain))
