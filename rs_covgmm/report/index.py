"""index.html: where a job is reviewed. The page holds every scene as data, and draws only some rows at a time."""

from collections.abc import Iterable
from typing import Any
from urllib.parse import quote

from rs_covgmm.report import wording
from rs_covgmm.report.page import render

_ROWS = 100
_LONGEST_NOTE = 400
_CORNERS = 4

Row = dict[str, Any]


def index_html(title: str, out: str, rows: list[Row], facts: Iterable[Row], pairs: list[Row]) -> str:
    """``rows`` are the summary's, worst first, and ``facts`` what else the ledger has of each."""
    scenes = [_scene(row, known) for row, known in zip(rows, facts, strict=True)]
    number = {row["scene"]: index for index, row in enumerate(rows)}
    links = [
        (number[pair["scene"]], number.get(pair["partner"], -1), int(pair["status"] == "kept"))
        for pair in pairs
        if pair["status"] != "unmatched"
    ]
    data = {
        "out": out,
        "columns": list(scenes[0]) if scenes else [],
        "rows": [[*scene.values()] for scene in scenes],
        "links": links,
    }
    is_placed = any(scene["outline"] for scene in scenes)
    return render("index.html", title=title, first=scenes[:_ROWS], page=_ROWS, data=data, is_placed=is_placed)


def _scene(row: Row, facts: Row) -> Row:
    is_registered, outline = row["verdict"] == "registered", facts.get("footprint")
    notes = [row["warnings"], row["edits"], row["review"]] if is_registered else [row["message"]]
    figures = {
        name: None if row[name] is None else round(row[name], 2)
        for name in ("east_m", "north_m", "distance_px", "uncertainty_px")
    }
    return {
        "name": row["scene"],
        "link": _link(facts.get("report")),
        "picture": _link(facts.get("picture")),
        "verdict": row["verdict"],
        "alignment": "" if row["alignment"] == "unknown" else row["alignment"],
        "date": row["date"],
        "offset": wording.distance(row["distance_m"], row["distance_px"]) if is_registered else "",
        "bound": wording.distance(row["uncertainty_m"], row["uncertainty_px"]) if is_registered else "",
        "notes": " ".join(filter(None, notes))[:_LONGEST_NOTE],
        "warned": int(bool(row["warnings"])),
        "acceptable": int(facts.get("has_correction", is_registered)),
        "outline": outline
        and [round(value, 5) for point in outline[:: max(len(outline) // _CORNERS, 1)] for value in point],
        **figures,
    }


def _link(name: str | None) -> str | None:
    return name and f"./{quote(name, errors='surrogateescape')}"
