"""The ledger's tables, and the steps that lead to them from each released version."""

import json
import sqlite3
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree as xml

from rs_covgmm.batch.keeping import Keeper, content_of
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.stored import check_version
from rs_covgmm.storage.atomic import cannot_write

LEDGER_NAME = "ledger.sqlite"
Journalled = Literal["scenes", "pairs"]
"""The tables that gain a row for each piece of work."""

_STEPS = (
    """
    CREATE TABLE scenes (
        key TEXT PRIMARY KEY, in_job INTEGER NOT NULL, fingerprint TEXT NOT NULL, verdict TEXT NOT NULL, reason TEXT,
        message TEXT NOT NULL, outputs TEXT NOT NULL, facts TEXT NOT NULL, updated TEXT NOT NULL
    );
    CREATE TABLE extents (name TEXT PRIMARY KEY, fingerprint TEXT, extent TEXT NOT NULL);
    """,
    """
    DELETE FROM extents;  -- a cache, which lacked the pixel size
    CREATE TABLE pairs (
        target TEXT, partner TEXT, stamp TEXT NOT NULL, link TEXT NOT NULL, misclosure REAL, kept INTEGER,
        PRIMARY KEY (target, partner)
    );
    CREATE TABLE solved (key TEXT PRIMARY KEY, stamp TEXT NOT NULL, place TEXT NOT NULL);
    """,
    """
    -- These are due again: their faults may have passed, and what was only warned of is now mended or left empty.
    UPDATE scenes SET fingerprint = '' WHERE verdict = 'failed' OR json_extract(facts, '$.warnings') IS NOT NULL;
    -- So are Sentinel-2's STAC items, whose baseline and true offset were not kept.
    UPDATE scenes SET fingerprint = '' WHERE json_extract(facts, '$.rasters[0].properties.platform') LIKE 'sentinel-2%';
    CREATE TABLE versions (name TEXT PRIMARY KEY, version TEXT NOT NULL);
    CREATE TABLE members (key TEXT PRIMARY KEY, files TEXT NOT NULL, content TEXT NOT NULL, stamp TEXT NOT NULL);
    CREATE TABLE decisions (key TEXT PRIMARY KEY, decision TEXT NOT NULL);
    CREATE TABLE notes (name TEXT PRIMARY KEY, note TEXT NOT NULL);
    """,
)
FORMAT_VERSION = len(_STEPS)
_SUMMARY = ("summary.csv", "summary.gpkg", "index.html", "catalog.json")
_WRITING_TAKES = 60  # seconds, at most, between the first and the last file of a summary


def bring_up_to_date(database: sqlite3.Connection, path: Path, with_receipts: bool) -> None:
    """``path`` is the ledger's file, in the out folder. An empty database is at version 0."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    check_version(path, version, FORMAT_VERSION)
    if not version and database.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise CovgmmError(f"{path}: is a database that no job wrote; move it, or choose another out")
    if version in (1, 2):
        _list_rasters(database, path.parent)
        if with_receipts:
            _write_receipts(database, path.parent)
    if steps := _STEPS[version:]:
        database.executescript(f"BEGIN; {''.join(steps)} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")


def put_rows(database: sqlite3.Connection, table: Journalled, rows: list[Any]) -> None:
    with database:
        if table == "pairs":  # one that was measured the other way round gives way
            database.executemany("DELETE FROM pairs WHERE partner = ? AND target = ?", (row[:2] for row in rows))
            database.executemany("INSERT OR REPLACE INTO pairs VALUES (?, ?, ?, ?, ?, ?)", rows)
        else:
            database.executemany("INSERT OR REPLACE INTO scenes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)


def _list_rasters(database: sqlite3.Connection, out: Path) -> None:
    """An entry may name its companions only through their VRTs."""
    with database:
        for key, outputs, stored in database.execute("SELECT key, outputs, facts FROM scenes").fetchall():
            facts, names = json.loads(stored), json.loads(outputs)
            vrts = [out.absolute() / name for name in names if name.endswith(".vrt") and not name.endswith(".pan.vrt")]
            for vrt in vrts:
                with suppress(OSError, xml.ParseError):
                    sources = [str(vrt.parent / (each.text or "")) for each in xml.parse(vrt).iter("SourceFilename")]
                    facts["companions"] = sorted({*facts.get("companions", ()), *sources})
            facts.setdefault("rasters", [{"name": str(name)} for name in (facts["target"], *vrts[1:])])
            database.execute("UPDATE scenes SET facts = ? WHERE key = ?", (json.dumps(facts), key))


def _write_receipts(database: sqlite3.Connection, out: Path) -> None:
    """For outputs from before there were receipts. One that is newer than its entry has been changed since."""
    written = {
        out / name: datetime.fromisoformat(updated).timestamp() + 1  # it is stored in whole seconds
        for outputs, updated in database.execute("SELECT outputs, updated FROM scenes")
        for name in json.loads(outputs)
    }
    has_items = any(path.name.endswith(".stac.json") for path in written)
    summary = [out / name for name in _SUMMARY if (out / name).is_file() and (has_items or name != "catalog.json")]
    written |= dict.fromkeys(summary, min((path.stat().st_mtime for path in summary), default=0) + _WRITING_TAKES)
    try:
        for path in filter(Path.exists, written):
            content = content_of(path, checksum=False)
            is_unchanged = content.time / 1e9 <= written[path]
            Keeper(out).acknowledge(path, [content if is_unchanged else content._replace(size=-1)])
    except OSError as error:
        raise cannot_write(out, error) from None
