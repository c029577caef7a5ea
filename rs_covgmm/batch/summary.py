"""A batch at a glance: summary.gpkg, summary.csv, index.html and, for STAC targets, catalog.json."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from rs_covgmm.atomic import staging
from rs_covgmm.batch.ledger import Entry, storable
from rs_covgmm.raster.crs import LON_LAT
from rs_covgmm.report import wording
from rs_covgmm.report.page import render
from rs_covgmm.results.styles import summary_styles

FORMAT_VERSION = 2
VERDICTS = ("failed", "rejected", "pending", "registered")
"""Worst first."""

_TEXTS = (
    "scene",
    "verdict",
    "reason",
    "message",
    "warnings",
    "model",
    "target",
    "references",
    "report",
    "updated",
    "edits",
)
_FIGURES = (
    *("east_m", "north_m", "distance_m", "distance_px", "rotation_deg", "scale"),
    *("rmse_m", "ce90_m", "rmse_px", "ce90_px", "coverage", "matches", "uncertainty_m", "uncertainty_px"),
)
_COLUMNS = (*_TEXTS[:3], *_FIGURES, *_TEXTS[3:])
_MOST_LISTED = 5000


def summary_row(entry: Entry) -> dict[str, Any]:
    """One scene's columns. What is unknown is None."""
    outcome = entry.outcome
    said = {"scene": entry.key, "verdict": outcome.verdict, "reason": outcome.reason, "message": outcome.message}
    row = outcome.facts | said | {"updated": entry.updated, "references": "; ".join(outcome.facts["references"])}
    return {name: storable(value) if isinstance(value := row.get(name), str) else value for name in _COLUMNS}


def worst_first(entries: list[Entry]) -> list[Entry]:
    def rank(entry: Entry) -> tuple[int, float]:
        return VERDICTS.index(entry.outcome.verdict), -(entry.outcome.facts.get("ce90_px") or math.inf)

    return sorted(entries, key=rank)


def tally(counts: Mapping[Any, int], warned: int = 0) -> str:
    said = ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in VERDICTS[::-1] if counts.get(verdict))
    total = sum(counts.values())
    return (
        f"{total:,} scene{'s' * (total != 1)}"
        + (said and f": {said}")
        + (f"; {warned:,} with a warning" if warned else "")
    )


def write_summary(out: Path, entries: list[Entry]) -> None:
    entries = worst_first(entries)
    rows = [summary_row(entry) for entry in entries]
    with staging(out) as stage:
        _write_csv(stage / "summary.csv", rows)
        _write_layer(stage / "summary.gpkg", rows, [entry.outcome.facts.get("footprint") for entry in entries])
        (stage / "index.html").write_text(_index(rows), encoding="utf-8")
    done = (entry.outcome.outputs for entry in entries if entry.outcome.verdict == "registered")
    items = sorted(name for outputs in done for name in outputs if name.endswith(".stac.json"))
    if items or (out / "catalog.json").exists():
        from rs_covgmm.batch.stac_items import write_catalogue

        write_catalogue(out, items)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r") else value
    return round(value, 6) if isinstance(value, float) else value


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    # The byte-order mark tells Excel that this is UTF-8. Quoting all text keeps a semicolon from starting a cell.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(_COLUMNS)
        writer.writerows([_cell(value) for value in row.values()] for row in rows)


def _write_layer(path: Path, rows: list[dict[str, Any]], footprints: list[Any]) -> None:
    import pandas
    import shapely

    from rs_covgmm.results.layers import Layer, write_layers

    kinds = dict.fromkeys(_TEXTS, "string") | dict.fromkeys(_FIGURES, "Float64") | {"matches": "Int64"}
    columns = {name: pandas.array([row[name] for row in rows], dtype=kinds[name]) for name in _COLUMNS}
    outlines = [shapely.Polygon(points) if points and len(points) > 3 else None for points in footprints]
    layers = {"scenes": Layer(columns, outlines, "Polygon"), "summary": Layer({"format_version": [FORMAT_VERSION]})}
    write_layers(path, LON_LAT, layers, summary_styles())


def _index(rows: list[dict[str, Any]]) -> str:
    scenes = [
        {
            "name": row["scene"],
            "link": row["report"] and f"./{quote(row['report'])}",
            "verdict": row["verdict"],
            "offset": wording.distance(row["distance_m"], row["distance_px"]) if row["model"] else "",
            "ce90": wording.distance(row["ce90_m"], row["ce90_px"]) if row["model"] else "",
            "notes": " ".join(filter(None, [row["warnings"], row["edits"]])) if row["model"] else row["message"][:400],
        }
        for row in rows[:_MOST_LISTED]
    ]
    title = tally(
        {verdict: sum(row["verdict"] == verdict for row in rows) for verdict in VERDICTS},
        sum(bool(row["warnings"]) for row in rows),
    )
    return render("index.html", title=title, scenes=scenes, more=len(rows) - len(scenes))
