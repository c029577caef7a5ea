"""A batch at a glance: summary.gpkg, summary.csv, index.html and, for STAC targets, catalog.json."""

import csv
import math
from collections import Counter
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

import shapely

from rs_covgmm._version import __version__
from rs_covgmm.batch.alignment import alignment_of
from rs_covgmm.batch.job import TOLERANCE
from rs_covgmm.batch.keeping import Keeper, kept_copy
from rs_covgmm.batch.ledger import Entry, Ledger, storable
from rs_covgmm.batch.task import ITEM_NAME, digest_of_text
from rs_covgmm.formats.styles import summary_styles
from rs_covgmm.geometry.crs import LON_LAT
from rs_covgmm.report.index import index_html
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.buckets import exists
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.names import address_of

FORMAT_VERSION = 3
SUMMARY_NAMES = ("summary.csv", "summary.gpkg", "index.html")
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
    "date",
    "warning_codes",
    "alignment",
    "review",
)
_FIGURES = (
    *("east_m", "north_m", "distance_m", "distance_px", "rotation_deg", "scale"),
    *("rmse_m", "ce90_m", "rmse_px", "ce90_px", "coverage", "matches", "uncertainty_m", "uncertainty_px"),
    *("pairs", "closure_px", "valid"),
)
_COLUMNS = (*_TEXTS[:3], *_FIGURES, *_TEXTS[3:])
_PAIR_COLUMNS = {
    "scene": "string",
    "partner": "string",
    "status": "string",
    "reason": "string",
    "misclosure_px": "Float64",
}


def summary_row(entry: Entry, tolerance: str) -> dict[str, Any]:
    """One scene's columns. What is unknown is None."""
    outcome = entry.outcome
    said = {"scene": entry.key, "verdict": outcome.verdict, "reason": outcome.reason, "message": outcome.message}
    row = outcome.facts | said | {"updated": entry.updated, "references": "; ".join(outcome.facts["references"])}
    row["alignment"] = alignment_of(outcome.facts, tolerance) if outcome.verdict == "registered" else "unknown"
    values = {name: row.get(name) for name in _COLUMNS}
    return {name: storable(value) if isinstance(value, str) else value for name, value in values.items()}


def tolerance_in(ledger: Ledger) -> str:
    return ledger.note("tolerance") or TOLERANCE


def worst_first(entries: list[Entry]) -> list[Entry]:
    """What a person has decided on comes last."""

    def rank(entry: Entry) -> tuple[object, ...]:
        facts, verdict = entry.outcome.facts, VERDICTS.index(entry.outcome.verdict)
        is_plain = not (facts.get("warnings") or (entry.outcome.reason and facts.get("has_correction")))
        return bool(facts.get("review")), verdict, is_plain, -(facts.get("uncertainty_px") or math.inf)

    return sorted(entries, key=rank)


def tally(counts: Mapping[Any, int], warned: int = 0) -> str:
    said = ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in VERDICTS[::-1] if counts.get(verdict))
    total = sum(counts.values())
    return (
        ("1 scene" if total == 1 else f"{total:,} scenes")
        + (said and f": {said}")
        + (f"; {warned:,} with a warning" if warned else "")
    )


def check_summary_names(out: Path) -> None:
    """Before a job's first run: none of them may be another's file."""
    with kept_copy(out, SUMMARY_NAMES, None) as folder:
        Keeper(folder).check(folder / name for name in SUMMARY_NAMES)


def write_summary(out: Path, ledger: Ledger, current: list[Entry] | None = None) -> None:
    """Unless it is there, and nothing has changed. ``current`` spares reading the ledger's entries again."""
    tolerance = tolerance_in(ledger)
    stamp = digest_of_text(repr((ledger.stamp(), tolerance, __version__, str(out))))
    last_stamp, *last_names = (ledger.note("summarised") or "none").split()
    if stamp == last_stamp and all(exists(out / name) for name in last_names):
        return
    entries = worst_first(ledger.current() if current is None else current)
    done = (entry.outcome.outputs for entry in entries if entry.outcome.verdict == "registered")
    items = sorted(name for outputs in done for name in outputs if name.endswith(ITEM_NAME))
    rows = [summary_row(entry, tolerance) for entry in entries]
    footprints = {entry.key: _polygon(entry.outcome.facts.get("footprint")) for entry in entries}
    crs = next(filter(None, (entry.outcome.facts.get("footprint_crs") for entry in entries)), LON_LAT)  # of Mars, say
    pairs = list(_pairs(ledger, footprints))
    title = tally(Counter(row["verdict"] for row in rows), sum(bool(row["warnings"]) for row in rows))
    with kept_copy(out, [*SUMMARY_NAMES, "catalog.json"], ledger.lease) as folder:
        with staging(folder, Guard(Keeper(folder, adopts=bool(entries)))) as stage:
            _write_csv(stage / "summary.csv", rows)
            _write_layers(stage / "summary.gpkg", rows, footprints, pairs, crs)
            page = index_html(title, address_of(out), rows, (entry.outcome.facts for entry in entries), pairs)
            (stage / "index.html").write_text(page, encoding="utf-8", errors="replace")
        if items or (folder / "catalog.json").exists():
            from rs_covgmm.batch.stac.corrected_items import write_catalogue

            write_catalogue(folder, items, Keeper(folder))
    ledger.set_note("summarised", " ".join([stamp, *SUMMARY_NAMES, *["catalog.json"] * bool(items)]))


def _polygon(points: list[list[float]] | None) -> Any:
    return shapely.polygons(points) if points and len(points) > 3 else None


def _pairs(ledger: Ledger, keys: Container[str]) -> Iterator[dict[str, Any]]:
    """Among these scenes. A pair with the references has no partner."""
    for target, partner, _, link, misclosure, kept in ledger.pairs():
        if target in keys and (not partner or partner in keys) and ("reason" in link or misclosure is not None):
            status = "unmatched" if "reason" in link else "kept" if kept else "dropped"
            yield dict(
                zip(_PAIR_COLUMNS, (target, partner or None, status, link.get("reason"), misclosure), strict=True)
            )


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


def _write_layers(
    path: Path, rows: list[dict[str, Any]], footprints: dict[str, Any], pairs: list[dict[str, Any]], crs: str
) -> None:
    import pandas

    from rs_covgmm.formats.styled_layers import Layer, write_layers

    kinds = (
        dict.fromkeys(_TEXTS, "string") | dict.fromkeys(_FIGURES, "Float64") | {"matches": "Int64", "pairs": "Int64"}
    )
    columns = {name: pandas.array([row[name] for row in rows], dtype=kinds[name]) for name in _COLUMNS}
    outlines = list(footprints.values())
    layers = {"scenes": Layer(columns, outlines, "Polygon"), "summary": Layer({"format_version": [FORMAT_VERSION]})}
    if pairs:
        middles = {key: outline.centroid for key, outline in zip(footprints, outlines, strict=True) if outline}
        ends = [[middles.get(key or pair["scene"]) for key in (pair["scene"], pair["partner"])] for pair in pairs]
        columns = {
            name: pandas.array([pair[name] for pair in pairs], dtype=kind) for name, kind in _PAIR_COLUMNS.items()
        }
        layers["pairs"] = Layer(
            columns, [shapely.LineString(both) if all(both) else None for both in ends], "LineString"
        )
    write_layers(path, crs, layers, {name: style for name, style in summary_styles().items() if name in layers})
