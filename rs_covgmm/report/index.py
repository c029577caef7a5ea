"""index.html: a batch at a glance. The page holds every scene as data, and draws only a hundred rows at a time."""

from typing import Any
from urllib.parse import quote

from rs_covgmm.report import wording
from rs_covgmm.report.page import render

_ROWS = 100
_LONGEST_NOTE = 400
_CORNERS = 4


def index_html(title: str, rows: list[dict[str, Any]], footprints: dict[str, Any], pairs: list[dict[str, Any]]) -> str:
    """``rows`` come worst first, in the order of ``footprints``."""
    scenes = [_scene(row, outline) for row, outline in zip(rows, footprints.values(), strict=True)]
    number = {key: index for index, key in enumerate(footprints)}
    links = [
        (number[pair["scene"]], number.get(pair["partner"], -1), int(pair["status"] == "kept"))
        for pair in pairs
        if pair["status"] != "unmatched"
    ]
    data = {
        "columns": list(scenes[0]) if scenes else [],
        "rows": [[*scene.values()] for scene in scenes],
        "links": links,
    }
    return render("index.html", title=title, first=scenes[:_ROWS], page=_ROWS, data=data)


def _scene(row: dict[str, Any], outline: list[list[float]] | None) -> dict[str, Any]:
    notes = " ".join(filter(None, [row["warnings"], row["edits"]])) if row["model"] else row["message"]
    figures = {
        name: None if row[name] is None else round(row[name], 2)
        for name in ("east_m", "north_m", "distance_m", "uncertainty_px")
    }
    return {
        "name": row["scene"],
        "link": row["report"] and f"./{quote(row['report'])}",
        "verdict": row["verdict"],
        "date": row["date"],
        "offset": wording.distance(row["distance_m"], row["distance_px"]) if row["model"] else "",
        "bound": wording.distance(row["uncertainty_m"], row["uncertainty_px"]) if row["model"] else "",
        "notes": notes[:_LONGEST_NOTE],
        "outline": outline
        and [round(value, 5) for point in outline[:: max(len(outline) // _CORNERS, 1)] for value in point],
        **figures,
    }
