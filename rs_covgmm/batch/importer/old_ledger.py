"""Read a ledger of format 1 to 3, with its journal and its receipts."""

import hashlib
import json
import os
import re
import shutil
import sqlite3
import tempfile
import zlib
from collections import defaultdict
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from rs_covgmm.batch.build.ledger import LEDGER_NAME
from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.names import address_of, place_of
from rs_covgmm.storage.stores import Store

RECEIPTS, JOURNAL = ".receipts", ".journal"
_TABLES = ("scenes", "pairs", "solved", "members", "decisions", "notes")
_WRITING_TAKES = 60  # seconds, at most, from a ledger's last entry to the files that were written with it


@dataclass(frozen=True)
class LedgerEntry:
    key: str
    in_job: bool
    verdict: Any
    reason: str | None
    message: str
    outputs: list[str]
    facts: dict[str, Any]
    updated: str


@dataclass(frozen=True)
class OldLedger:
    store: Store
    version: int
    tables: dict[str, list[Any]]
    out: str
    """Where the folder lay at its last run, as far as its review page says."""

    @property
    def entries(self) -> list[LedgerEntry]:
        """The ledger's scenes, with those that the job still named first."""
        latest = {row[0]: row for row in self.tables["scenes"]}.values()
        entries = (
            LedgerEntry(r[0], bool(r[1]), r[3], r[4], r[5], json.loads(r[6]), json.loads(r[7]), r[8]) for r in latest
        )
        return sorted(entries, key=lambda each: not each.in_job)

    def note(self, name: str) -> str | None:
        return dict(self.tables["notes"]).get(name)

    def is_edited(self, name: str, path: Path, updated: str | None = None, result: str | None = None) -> bool:
        """Whether a person has changed an output: by its receipt, or else by whether it is newer than its entry."""
        receipt = self.store.read(receipt_of(name))
        with suppress(ValueError, TypeError):
            contents, status = json.loads(receipt or b"")[1], path.stat()
            alike = [(time, crc) for size, time, crc in contents if size == status.st_size]
            return not any(time == status.st_mtime_ns or crc == _crc(path) for time, crc in alike)
        witness = self.store.out / (result or LEDGER_NAME)
        if not witness.exists():  # a bucket has always had receipts
            return False
        written = datetime.fromisoformat(updated).timestamp() + 1 if updated else 0  # it is stored in whole seconds
        if witness.stat().st_mtime > written:  # as after a copy of the folder, which has made them all newer
            written = witness.stat().st_mtime + _WRITING_TAKES
        return path.stat().st_mtime > written


def receipt_of(name: str) -> str:
    return f"{RECEIPTS}/{hashlib.sha256(os.fsencode(name)).hexdigest()[:32]}"


def read_old_ledger(store: Store) -> OldLedger | None:
    """Read the ledger of an earlier release.

    None if no earlier release has run there. If its ledger was deleted, the results are found by their receipts.
    """
    tables, version, name = defaultdict[str, list[Any]](list), 3, address_of(store.out / LEDGER_NAME)
    if store.stamps([LEDGER_NAME]):
        try:
            version = _read_tables(store, tables)
        except sqlite3.DatabaseError as error:
            raise CovgmmError(f"{name}: is damaged ({error}); delete it, and the next run rebuilds it") from None
        if not version:
            raise CovgmmError(f"{name}: is a database that no job wrote; move it, or choose another out")
    elif store.below(RECEIPTS):
        tables["scenes"] = _from_results(store)
    else:
        return None
    noted = int(dict(tables["notes"]).get("journal", 0))
    for entry in sorted(each for each in store.below(JOURNAL) if int(each.rpartition("/")[2]) > noted):
        table, rows = json.loads(store.read(entry) or b"")
        tables[table] += rows
    said = re.search(rb'"out": ("(?:[^"\\]|\\.)*")', store.read("index.html") or b"")
    return OldLedger(store, version, tables, str(place_of(json.loads(said[1])) if said else store.out))


def _read_tables(store: Store, tables: dict[str, list[Any]]) -> int:
    """Read the ledger's tables, and return the ledger's format.

    A copy is opened, so that a reader leaves nothing beside it.
    """
    with store.fetched(LEDGER_NAME) as stored, tempfile.TemporaryDirectory() as folder:
        for path in stored.parent.glob(f"{LEDGER_NAME}*"):
            shutil.copyfile(path, Path(folder, path.name))
        with closing(sqlite3.connect(Path(folder, LEDGER_NAME))) as database:
            present = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            tables |= {name: database.execute(f"SELECT * FROM {name}").fetchall() for name in present & set(_TABLES)}
            return int(database.execute("PRAGMA user_version").fetchone()[0]) if present else 3


def _from_results(store: Store) -> list[Any]:
    """Rows as a ledger had them."""
    names, rows = sorted(name for name in store.below("") if not name.startswith(".")), []
    receipts = store.below(RECEIPTS)
    ours = [name for name in names if receipt_of(name) in receipts]
    for result in (name for name in ours if name.endswith(".json")):
        with suppress(ValueError, KeyError, TypeError):
            record = json.loads(store.read(result) or b"")
            folder, target = result[: result.rfind("/") + 1], record["target"]["path"]
            own = [name for name in ours if name.startswith(result.removesuffix("json"))]
            facts = {"target": target, "references": [each["path"] for each in record["references"]]}
            said = record["verdict"], record["reason"], record["message"]
            rows.append((folder + Path(target).name, True, "", *said, json.dumps(own), json.dumps(facts), ""))
    return rows


def _crc(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while chunk := file.read(2**22):
            crc = zlib.crc32(chunk, crc)
    return crc
