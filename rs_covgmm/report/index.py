"""index.html: where a job is reviewed. The page holds every scene as data, and draws only some rows at a time."""

from collections import Counter
from collections.abc import Iterable
from typing import Any
from urllib.parse import quote
from zlib import crc32

from rs_covgmm.report import wording
from rs_covgmm.report.page import render
from rs_covgmm.report.thumbnail import PANEL

_ROWS = 100
_LONGEST_NOTE = 400
_CORNERS = 4
_ALIGNMENTS = {"aligned": "was aligned", "misaligned": "was misaligned", "unknown": "alignment unknown"}

Row = dict[str, Any]


def index_html(title: str, out: str, rows: list[Row], facts: Iterable[Row], pairs: list[Row]) -> str:
    """The text of a job's review page.

    ``rows`` are the summary's, worst first, and ``facts`` what else the ledger has of each.
    """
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
    counts = {
        key: Counter(filter(None, (scene[key] for scene in scenes))) for key in ("verdict", "alignment", "reason")
    }
    return render(
        "index.html",
        title=title,
        first=scenes[:_ROWS],
        page=_ROWS,
        data=data,
        is_placed=is_placed,
        counts=counts,
        panel=PANEL,
    )


def _scene(row: Row, facts: Row) -> Row:
    """A scene that is not delivered shows the figures of the correction that could be accepted."""
    is_registered, outline, proposed = row["verdict"] == "registered", facts.get("footprint"), facts.get("proposed")
    is_measured = is_registered and row["uncertainty_px"] is not None
    shown = proposed or (row if is_measured else {})
    notes = [row["warnings"], row["edits"], row["review"]] if is_registered else [row["message"]]
    plotted = {name: row[name] if is_measured else None for name in ("east_m", "north_m")}
    ranked = {"offset_px": shown.get("offset_ce90_px"), "uncertainty_px": shown.get("uncertainty_px")}
    return {
        "name": row["scene"],
        "link": _link(facts.get("report")),
        "picture": _link(facts.get("picture")),
        "verdict": row["verdict"],
        "alignment": row["alignment"] if is_registered else "",
        "reason": row["reason"] or "",
        "status": ("corrected" if is_measured else "as delivered") if is_registered else row["verdict"],
        "remark": _ALIGNMENTS[row["alignment"]] if is_registered else row["reason"] or "",
        "date": row["date"],
        "offset": wording.offset_text(shown) if shown else "",
        "uncertainty": wording.distance(shown["uncertainty_m"], shown["uncertainty_px"]) if shown else "",
        "withheld": wording.left_empty(shown.get("valid") or 1),
        "proposal": "Figures of the correction that could be accepted." if proposed else "",
        "notes": " ".join(filter(None, notes))[:_LONGEST_NOTE],
        "warned": int(bool(row["warnings"])),
        "acceptable": int(facts.get("has_correction", is_registered)),
        "has_place": int(facts.get("has_place", False)),
        "stamp": crc32(f"{row['verdict']} {row['review']} {row['updated']}".encode()),
        "outline": outline
        and [round(value, 5) for point in outline[:: max(len(outline) // _CORNERS, 1)] for value in point],
        **{name: None if value is None else round(value, 2) for name, value in (plotted | ranked).items()},
    }


def _link(name: str | None) -> str | None:
    return name and f"./{quote(name, errors='surrogateescape')}"
