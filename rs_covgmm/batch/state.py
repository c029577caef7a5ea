"""All that a job keeps in ``out``: its manifests with their index, its decisions, and a note of its last run."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from rs_covgmm.batch.build.ledger import LEDGER_NAME, Ledger, open_ledger
from rs_covgmm.batch.build.manifests import FORMAT_VERSION, HIDDEN, Manifest, where_now
from rs_covgmm.batch.build.reconciler import Reconciler
from rs_covgmm.batch.decisions import Decision
from rs_covgmm.batch.job_file import TOLERANCE
from rs_covgmm.batch.rows import Row
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.stored import check_version
from rs_covgmm.storage.names import address_of
from rs_covgmm.storage.stores import Store, store_at

T = TypeVar("T")

SCENE = "scene-"
"""Starts the name of a scene's step. The rest is an id, which stays the same when the scene is moved."""
_NOTE, _DECISIONS = f"{HIDDEN}/note", f"{HIDDEN}/decisions"


@dataclass(frozen=True, kw_only=True)
class Note:
    """What the last run noted of the job as a whole, for the commands that are not given its file."""

    job: str = ""
    out: str = ""
    tolerance: str = TOLERANCE
    mosaic: bool = False
    joint: bool = False
    is_audit: bool = False
    limit: str | None = None
    pending: dict[str, tuple[str, dict[str, Any]]] = field(default_factory=dict)
    """The key and the row of each step that a run has set out to build."""
    gone: tuple[str, ...] = ()
    """The steps of the scenes whose files have left the archive."""
    on_earlier_references: tuple[str, ...] = ()
    """The steps among those that were registered to a reference which the job no longer has."""


@dataclass
class JobState:
    store: Store
    ledger: Ledger
    reconciler: Reconciler
    note: Note | None
    """None if no run of this format has been made here."""
    decisions: dict[str, Decision]
    """By their scenes' steps."""

    @property
    def out(self) -> Path:
        return self.store.out

    @property
    def last_run(self) -> Note:
        return self.note or Note()

    @property
    def has_run(self) -> bool:
        """Under any release."""
        return bool(self.note or self.store.stamps([LEDGER_NAME]))

    @property
    def job_file(self) -> Path:
        return Path(where_now(self.last_run.job, self.last_run.out, self.out))

    def set_note(self, note: Note) -> None:
        if note != self.note:
            self.write(_NOTE, note)
        self.note = note

    def decide(self, changes: dict[str, Decision]) -> None:
        if any(self.decisions.get(name) != each for name, each in changes.items()):
            self.decisions |= changes
            self.write(_DECISIONS, self.decisions)

    def write(self, name: str, value: object) -> None:
        """One of the job's own records. A reader keeps it to itself."""
        if self.reconciler.may_write:
            self.store.put(name, json.dumps({"format_version": FORMAT_VERSION, "is": value}, default=vars).encode())

    def misses_changed_rasters(self, name: str) -> bool:
        """Whether any raster that a step has corrected in place cannot be reached now."""
        manifest = self.ledger.manifest(name)
        return bool(
            manifest and not all(os.path.exists(where_now(each, manifest.out, self.out)) for each in manifest.changed)
        )

    def built(self) -> Iterator[tuple[Manifest, Row]]:
        """Every scene that has a manifest, with its row as it was built."""
        return ((manifest, Row.of(manifest, self.out)) for manifest in self.ledger.manifests(SCENE))

    def rows(self) -> dict[str, Row]:
        """How the job's scenes stand, by their steps and in the order of their names."""
        gone, pending, rows = set(self.last_run.gone), dict(self.last_run.pending), {}
        behind = set(self.last_run.on_earlier_references)
        for manifest, row in self.built():
            key, planned = pending.pop(manifest.name, (None, {}))
            if key and not self.reconciler.has_tried(manifest.name, key):
                waiting = replace(row, scene=planned["scene"], is_dropped=False)
                rows[manifest.name] = waiting.without_verdict("pending")
            elif not row.is_dropped:
                rows[manifest.name] = replace(
                    shown(manifest, row), is_gone=manifest.name in gone, has_lost_reference=manifest.name in behind
                )
        rows |= {name: Row(**planned) for name, (_, planned) in pending.items()}
        return dict(sorted(rows.items(), key=lambda each: each[1].scene))


def shown(manifest: Manifest, row: Row) -> Row:
    """A scene's row, unless its last build has failed or was broken off."""
    if manifest.failure:
        return row.without_verdict("failed", manifest.failure.reason, manifest.failure.message)
    return row if manifest.is_whole else row.without_verdict("pending")


def read_record_of_job(store: Store, name: str, kind: type[T]) -> T | None:
    """One that ``JobState.write`` has stored. None if there is none."""
    if (text := store.read(name)) is None:
        return None
    place = address_of(store.out / name)
    with suppress(ValueError, KeyError, TypeError, ValidationError):
        stored = json.loads(text)
        check_version(place, stored["format_version"], FORMAT_VERSION)
        return TypeAdapter(kind).validate_python(stored["is"])
    raise CovgmmError(f"{place}: is damaged; restore it from a backup, or delete it and lose what it records")


def is_out(out: Path) -> bool:
    """Whether a job has run there."""
    return bool(store_at(out).stamps([LEDGER_NAME]) or store_at(out).stamps([_NOTE]))


def require_out(out: Path) -> Path:
    if not is_out(out):
        raise CovgmmError(f"{address_of(out)}: holds no {LEDGER_NAME}; give the out folder of a job that has run")
    return out


@contextmanager
def open_state(out: Path, may_write: bool) -> Iterator[JobState]:
    """A writer has ``out`` alone. A reader takes no lock, and whatever it changes goes nowhere."""
    with ExitStack() as stack:
        store = stack.enter_context(store_at(out).alone()) if may_write else store_at(out)
        ledger = stack.enter_context(open_ledger(store, may_write))
        note = read_record_of_job(store, _NOTE, Note)
        decisions = read_record_of_job(store, _DECISIONS, dict[str, Decision]) or {}
        if note is None and any(ledger.manifests()) and not store.below(HIDDEN):
            raise CovgmmError(f"{address_of(out)}: has lost its folder {HIDDEN}; copy that too, or choose another out")
        ledger.catch_up()
        state = JobState(store, ledger, Reconciler(store, ledger, may_write), note, decisions)
        try:
            yield state
        except BaseException:
            with suppress(CovgmmError):
                if state.note:
                    ledger.save(is_complete=False)
            raise
        if state.note:
            ledger.save()
