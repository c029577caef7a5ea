"""ledger.sqlite: what has become of each scene, and under which fingerprint. Only the client writes it."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock

from rs_covgmm.batch.ledger_schema import bring_up_to_date
from rs_covgmm.batch.pairing import Extent
from rs_covgmm.batch.task import Outcome
from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.atomic import cannot_write

LEDGER_NAME = "ledger.sqlite"


@dataclass(frozen=True)
class Entry:
    key: str
    in_job: bool
    """False once the job no longer names the scene. It is remembered in case it comes back."""
    fingerprint: str
    outcome: Outcome
    updated: str


def storable(text: str) -> str:
    """File names need not be UTF-8, but SQLite's text must be."""
    return text.encode(errors="backslashreplace").decode()


@dataclass(frozen=True)
class Ledger:
    """Each method that writes is one transaction."""

    _database: sqlite3.Connection

    def entries(self) -> dict[str, Entry]:
        query = "SELECT key, in_job, fingerprint, verdict, reason, message, outputs, facts, updated FROM scenes"
        entries = {}
        for key, in_job, fingerprint, verdict, reason, message, outputs, facts, updated in self._database.execute(
            query
        ):
            outcome = Outcome(verdict, reason, message, tuple(json.loads(outputs)), json.loads(facts))
            entries[key] = Entry(key, bool(in_job), fingerprint, outcome, updated)
        return dict(sorted(entries.items()))

    def has_scenes(self) -> bool:
        return bool(self._database.execute("SELECT 1 FROM scenes").fetchone())

    def current(self) -> list[Entry]:
        """The scenes that the job named when it last ran."""
        return [entry for entry in self.entries().values() if entry.in_job]

    def record(self, outcomes: list[tuple[str, str, Outcome]]) -> None:
        """Store outcomes, each with its scene's key and fingerprint."""
        now = datetime.now(UTC).isoformat(timespec="seconds")
        rows = (
            (
                key,
                fingerprint,
                done.verdict,
                done.reason,
                storable(done.message),
                json.dumps(done.outputs),
                json.dumps(done.facts),
                now,
            )
            for key, fingerprint, done in outcomes
        )
        with self._database:
            self._database.executemany("INSERT OR REPLACE INTO scenes VALUES (?, 1, ?, ?, ?, ?, ?, ?, ?)", rows)

    def set_in_job(self, changes: dict[str, bool]) -> None:
        with self._database:
            self._database.executemany(
                "UPDATE scenes SET in_job = ? WHERE key = ?", (row[::-1] for row in changes.items())
            )

    def extents(self) -> dict[tuple[str, str | None], Extent]:
        rows = self._database.execute("SELECT name, fingerprint, extent FROM extents")
        return {(name, fingerprint): Extent(**json.loads(extent)) for name, fingerprint, extent in rows}

    def store_extents(self, extents: dict[tuple[str, str | None], Extent]) -> None:
        rows = ((*key, json.dumps(asdict(extent))) for key, extent in extents.items())
        with self._database:
            self._database.executemany("INSERT OR REPLACE INTO extents VALUES (?, ?, ?)", rows)

    def versions(self, found: dict[str, str]) -> dict[str, str]:
        """Store which version of each address a server holds, and return all that are known."""
        known = dict(self._database.execute("SELECT name, version FROM versions"))
        with self._database:
            self._database.executemany("INSERT OR REPLACE INTO versions VALUES (?, ?)", found.items() - known.items())
        return known | found

    def members(self) -> dict[str, tuple[str, str, str]]:
        """For each scene of a series: the stamps of its files, of their content, and of its pairs."""
        return {
            key: (files, content, stamp)
            for key, files, content, stamp in self._database.execute("SELECT * FROM members")
        }

    def store_members(self, stamps: dict[str, tuple[str, str, str]]) -> None:
        with self._database:
            rows = ((key, *each) for key, each in stamps.items())
            self._database.executemany("INSERT OR REPLACE INTO members VALUES (?, ?, ?, ?)", rows)

    def pairs(self) -> Iterator[tuple[str, str, str, dict[str, Any], float | None, bool]]:
        """Each with its stamp, what was measured, its misclosure, and whether the last adjustment kept it."""
        query = "SELECT target, partner, stamp, link, misclosure, kept FROM pairs ORDER BY target, partner"
        for target, partner, stamp, link, misclosure, kept in self._database.execute(query):
            yield target, partner, stamp, json.loads(link), misclosure, bool(kept)

    def store_pair(self, target: str, partner: str, stamp: str, link: dict[str, Any]) -> None:
        with self._database:
            self._database.execute("DELETE FROM pairs WHERE target = ? AND partner = ?", (partner, target))
            self._database.execute(
                "INSERT OR REPLACE INTO pairs VALUES (?, ?, ?, ?, NULL, NULL)",
                (target, partner, stamp, json.dumps(link)),
            )

    def solved(self) -> list[tuple[str, str, dict[str, Any]]]:
        return [(key, stamp, json.loads(place)) for key, stamp, place in self._database.execute("SELECT * FROM solved")]

    def store_solution(
        self, solved: list[tuple[str, str, dict[str, Any]]], links: list[tuple[float, bool, str, str]]
    ) -> None:
        with self._database:
            self._database.executemany(
                "INSERT OR REPLACE INTO solved VALUES (?, ?, ?)",
                ((key, stamp, json.dumps(place)) for key, stamp, place in solved),
            )
            self._database.execute("UPDATE pairs SET misclosure = NULL, kept = NULL")
            self._database.executemany(
                "UPDATE pairs SET misclosure = ?, kept = ? WHERE target = ? AND partner = ?", links
            )

    def unsolve(self) -> None:
        """Forget where a series was solved to lie, and make its scenes due. Its pairs stay."""
        with self._database:
            self._database.execute("DELETE FROM solved")
            self._database.execute("UPDATE scenes SET verdict = 'pending', reason = NULL, message = ''")


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Have an out folder alone. The system releases this kind of lock when its holder dies, however that happens."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(out / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise CovgmmError(f"{out}: another run is using it; wait for that to end") from None
    except OSError as error:
        raise cannot_write(out, error) from None
    with held:
        yield


@contextmanager
def open_ledger(folder: Path, scratch: bool = False) -> Iterator[Ledger]:
    """A folder's ledger, made if need be. With ``scratch``, a copy in memory whose changes go nowhere."""
    path = folder / LEDGER_NAME
    try:
        with closing(sqlite3.connect(":memory:" if scratch else path, timeout=60)) as database:
            if scratch and path.exists():
                with closing(sqlite3.connect(path, timeout=60)) as stored:
                    stored.backup(database)
            bring_up_to_date(database, path, with_receipts=not scratch)
            yield Ledger(database)
    except sqlite3.OperationalError as error:
        raise CovgmmError(f"{path}: cannot be used ({error}); check that the folder is writable and has room") from None
    except sqlite3.DatabaseError as error:
        raise CovgmmError(f"{path}: is damaged ({error}); delete it, and the next run rebuilds it") from None


def read_ledger(folder: Path) -> AbstractContextManager[Ledger]:
    """That of a job which has run, to look at."""
    if not (folder / LEDGER_NAME).is_file():
        raise CovgmmError(f"{folder}: holds no {LEDGER_NAME}; give the out folder of a job that has run")
    return open_ledger(folder, scratch=True)
