"""A job's summary: summary.gpkg, summary.csv, index.html and, for STAC targets, catalog.json."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from rs_covgmm.batch.alignment import alignment_of
from rs_covgmm.batch.rows import Row, storable
from rs_covgmm.formats.styles import summary_styles
from rs_covgmm.formats.tables import write_csv
from rs_covgmm.geometry.crs import LON_LAT
from rs_covgmm.report.index import index_html
from rs_covgmm.storage.names import address_of

FORMAT_VERSION = 4
SUMMARY_STEP = "summary"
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
    "source",
)
_FIGURES = (
    *("east_m", "north_m", "distance_m", "distance_px", "rotation_deg", "scale"),
    *("rmse_m", "ce90_m", "rmse_px", "ce90_px", "coverage", "matches", "uncertainty_m", "uncertainty_px"),
    *("pairs", "closure_px", "valid", "offset_ce90_m", "offset_rmse_m", "offset_ce90_px", "offset_rmse_px"),
)
_COLUMNS = (*_TEXTS[:3], *_FIGURES, *_TEXTS[3:])
_PAIR_COLUMNS = {
    "scene": "string",
    "partner": "string",
    "status": "string",
    "reason": "string",
    "misclosure_px": "Float64",
}


class Tally(NamedTuple):
    """The counts of the scenes whose files are at hand, which the exit status speaks for."""

    counts: dict[str, int]
    """By verdict."""
    warned: int
    gone: int
    """How many further ones have left the archive."""

    @classmethod
    def of(cls, rows: Collection[Row]) -> "Tally":
        present = [row for row in rows if not row.is_gone]
        return cls(
            dict(Counter(row.verdict for row in present)),
            sum(bool(row.warnings) for row in present),
            len(rows) - len(present),
        )

    @property
    def text(self) -> str:
        said = ", ".join(
            f"{self.counts[verdict]:,} {verdict}" for verdict in VERDICTS[::-1] if self.counts.get(verdict)
        )
        total = sum(self.counts.values())
        return (
            ("1 scene" if total == 1 else f"{total:,} scenes")
            + (said and f": {said}")
            + (f"; {self.warned:,} with a warning" if self.warned else "")
            + (f"; {self.gone:,} more whose files have gone" if self.gone else "")
        )


def summary_row(row: Row, tolerance: str) -> dict[str, Any]:
    """One scene's columns. What is unknown is None."""
    known = {
        **vars(row),
        **row.figures,
        "references": "; ".join(row.references),
        "source": "gone" if row.is_gone else None,
    }
    known["alignment"] = alignment_of(row.figures, tolerance) if row.verdict == "registered" else "unknown"
    values = {name: known.get(name) for name in _COLUMNS}
    return {name: storable(value) or None if isinstance(value, str) else value for name, value in values.items()}


def worst_first(rows: Iterable[Row]) -> list[Row]:
    """What a person has decided on comes last."""

    def rank(row: Row) -> tuple[object, ...]:
        is_plain = not (row.warnings or (row.reason and row.has_correction))
        return bool(row.review), VERDICTS.index(row.verdict), is_plain, -(row.figures.get("uncertainty_px") or math.inf)

    return sorted(rows, key=rank)


def write_summary(stage: Path, out: Path, scenes: list[Row], pairs: list[dict[str, Any]], tolerance: str) -> Tally:
    """Write a job's summary, review page and catalogue into a stage for the folder ``out``."""
    scenes, tally = worst_first(scenes), Tally.of(scenes)
    rows = [summary_row(scene, tolerance) for scene in scenes]
    footprints = [(scene.scene, _polygon(scene.footprint)) for scene in scenes]
    write_csv(stage / "summary.csv", _COLUMNS, rows)
    _write_layers(stage / "summary.gpkg", rows, footprints, pairs, footprint_crs(scenes))
    page = index_html(tally.text, address_of(out), rows, map(vars, scenes), pairs)
    (stage / "index.html").write_text(page, encoding="utf-8", errors="replace")
    if items := sorted(scene.item for scene in scenes if scene.item):
        from rs_covgmm.batch.stac.corrected_items import write_catalogue

        write_catalogue(stage / "catalog.json", items)
    return tally


def footprint_crs(scenes: Iterable[Row]) -> str:
    """The CRS of the scenes' longitudes and latitudes, which may be of Mars."""
    return next(filter(None, (scene.footprint_crs for scene in scenes)), LON_LAT)


def _polygon(points: list[list[float]] | None) -> Any:
    return shapely.polygons(points) if points and len(points) > 3 else None


def _write_layers(
    path: Path, rows: list[dict[str, Any]], footprints: list[tuple[str, Any]], pairs: list[dict[str, Any]], crs: str
) -> None:
    import pandas

    from rs_covgmm.formats.styled_layers import StyledLayer, write_layers

    kinds = (
        dict.fromkeys(_TEXTS, "string") | dict.fromkeys(_FIGURES, "Float64") | {"matches": "Int64", "pairs": "Int64"}
    )
    columns = {name: pandas.array([row[name] for row in rows], dtype=kinds[name]) for name in _COLUMNS}
    outlines = [outline for _, outline in footprints]
    layers = {
        "scenes": StyledLayer(columns, outlines, "Polygon"),
        "summary": StyledLayer({"format_version": [FORMAT_VERSION]}),
    }
    if pairs:
        middles = {key: outline.centroid for key, outline in footprints if outline}
        ends = [[middles.get(key or pair["scene"]) for key in (pair["scene"], pair["partner"])] for pair in pairs]
        columns = {
            name: pandas.array([pair[name] for pair in pairs], dtype=kind) for name, kind in _PAIR_COLUMNS.items()
        }
        layers["pairs"] = StyledLayer(
            columns, [shapely.LineString(both) if all(both) else None for both in ends], "LineString"
        )
    write_layers(path, crs, layers, {name: style for name, style in summary_styles().items() if name in layers})
