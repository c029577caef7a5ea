"""ledger.sqlite: what has become of each scene, and under which fingerprint. Only the client writes it."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import filelock
from pydantic import TypeAdapter

from rs_covgmm.batch.decision import Decision
from rs_covgmm.batch.ledger_copy import BucketCopy, fetched
from rs_covgmm.batch.ledger_schema import LEDGER_NAME, Journalled, bring_up_to_date, put_rows
from rs_covgmm.batch.pairing import Extent
from rs_covgmm.batch.task import Outcome, Verdict
from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.atomic import cannot_write
from rs_covgmm.storage.buckets import exists
from rs_covgmm.storage.lease import Lease, in_use, leased
from rs_covgmm.storage.names import address_of, in_bucket

_DECISION = TypeAdapter(Decision)


@dataclass(frozen=True, slots=True)
class Entry:
    key: str
    in_job: bool
    """False once the job no longer names the scene. It is remembered in case it comes back."""
    fingerprint: str
    updated: str
    _stored: tuple[Any, ...]

    @property
    def outcome(self) -> Outcome:
        """Decoded when it is asked for, since as text it takes a quarter of the memory."""
        return _decoded(*self._stored)


@lru_cache(maxsize=16)
def _decoded(verdict: Verdict, reason: str | None, message: str, outputs: str, facts: str) -> Outcome:
    return Outcome(verdict, reason, message, tuple(json.loads(outputs)), json.loads(facts))


def storable(text: str) -> str:
    """File names need not be UTF-8, but SQLite's text must be."""
    return text.encode(errors="backslashreplace").decode()


@dataclass(frozen=True)
class Ledger:
    """Each method that writes is one transaction."""

    _database: sqlite3.Connection
    _copy: BucketCopy | None = None

    @property
    def lease(self) -> Lease | None:
        return self._copy.lease if self._copy else None

    def save(self) -> None:
        """In a bucket, only outcomes and pairs last from the moment that they are stored. The rest lasts from now."""
        if self._copy:
            self._copy.save(self._database)

    def note(self, name: str) -> str | None:
        """Of the job as a whole."""
        row = self._database.execute("SELECT note FROM notes WHERE name = ?", (name,)).fetchone()
        return row and row[0]

    def set_note(self, name: str, note: str) -> None:
        if self.note(name) != storable(note):
            with self._database:
                self._database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, storable(note)))

    def decisions(self) -> dict[str, Decision]:
        return {key: _DECISION.validate_json(text) for key, text in self._database.execute("SELECT * FROM decisions")}

    def decide(self, decisions: Mapping[str, Decision | None]) -> None:
        """None takes a scene's decision back."""
        rows = ((key, json.dumps(asdict(decision))) for key, decision in decisions.items() if decision)
        with self._database:
            self._database.executemany("DELETE FROM decisions WHERE key = ?", zip(decisions, strict=True))
            self._database.executemany("INSERT INTO decisions VALUES (?, ?)", rows)

    def _put(self, table: Journalled, rows: list[Any]) -> None:
        if rows:
            put_rows(self._database, table, rows)
            if self._copy:
                self._copy.add(table, rows)

    def entries(self) -> dict[str, Entry]:
        query = "SELECT key, in_job, fingerprint, updated, verdict, reason, message, outputs, facts FROM scenes"
        rows = self._database.execute(f"{query} ORDER BY key")
        return {row[0]: Entry(row[0], bool(row[1]), row[2], row[3], row[4:]) for row in rows}

    def stamp(self) -> str:
        """Changes with all that a summary shows."""
        digest = hashlib.sha256()
        for query in ("SELECT * FROM scenes ORDER BY key", "SELECT * FROM pairs ORDER BY target, partner"):
            for row in self._database.execute(query):
                digest.update(repr(row).encode())
        return digest.hexdigest()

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
                True,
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
        self._put("scenes", list(rows))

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
        self._put("pairs", [(target, partner, stamp, json.dumps(link), None, None)])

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
        self.save()

    def unsolve(self) -> None:
        """Forget where a series was solved to lie, and make its scenes due. Its pairs stay."""
        with self._database:
            self._database.execute("DELETE FROM solved")
            self._database.execute("UPDATE scenes SET verdict = 'pending', reason = NULL, message = ''")
        self.save()


@contextmanager
def locked(out: Path) -> Iterator[Lease | None]:
    """Have ``out`` alone. The system releases a folder's lock when its holder dies, however that happens."""
    if in_bucket(out):
        with leased(out) as lease:
            yield lease
        return
    try:
        out.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(out / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise in_use(out) from None
    except OSError as error:
        raise cannot_write(out, error) from None
    with held:
        yield None


@contextmanager
def open_ledger(out: Path, scratch: bool = False) -> Iterator[Ledger]:
    """Made if need be, and had alone. With ``scratch``, it is a copy whose changes go nowhere, and takes no lock."""
    name = address_of(out / LEDGER_NAME)
    with ExitStack() as stack:
        lease = None if scratch else stack.enter_context(locked(out))
        copy = stack.enter_context(fetched(out, lease)) if in_bucket(out) else None
        path, in_memory = copy.file if copy else out / LEDGER_NAME, scratch and not copy
        try:
            database = stack.enter_context(closing(sqlite3.connect(":memory:" if in_memory else path, timeout=60)))
            if in_memory and path.exists():
                with closing(sqlite3.connect(path, timeout=60)) as stored:
                    stored.backup(database)
            bring_up_to_date(database, out / LEDGER_NAME, with_receipts=not (scratch or copy))
            if copy:
                copy.catch_up(database)
            ledger = Ledger(database, None if scratch else copy)
            yield ledger
            ledger.save()
        except sqlite3.OperationalError as error:
            raise CovgmmError(f"{name}: cannot be used ({error}); check that it is writable and has room") from None
        except sqlite3.DatabaseError as error:
            raise CovgmmError(f"{name}: is damaged ({error}); delete it, and the next run rebuilds it") from None


def require_ledger(out: Path) -> Path:
    if not exists(out / LEDGER_NAME):
        raise CovgmmError(f"{address_of(out)}: holds no {LEDGER_NAME}; give the out folder of a job that has run")
    return out


def read_ledger(out: Path) -> AbstractContextManager[Ledger]:
    """That of a job which has run, to look at."""
    return open_ledger(require_ledger(out), scratch=True)
