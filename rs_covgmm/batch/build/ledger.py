"""ledger.sqlite: an index of the manifests, and of what is known of the inputs. Deleting it costs only time.

It is worked on as a copy, and put back whole. A token beside the manifests says that the stored one still lists them
all: that is removed before any manifest changes, so after a kill they are listed again.
"""

import hashlib
import json
import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rs_covgmm.batch.build.manifests import FORMAT_VERSION, HIDDEN, MANIFESTS, Manifest
from rs_covgmm.batch.build.publishing import NEXT, stored_manifest
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.stored import check_version
from rs_covgmm.storage.guard import keep_private
from rs_covgmm.storage.names import address_of
from rs_covgmm.storage.stores import Store

LEDGER_NAME = "ledger.sqlite"
_TOKEN = f"{HIDDEN}/indexed"
_AT_ONCE = 16  # requests
_STARTING = "SELECT name, manifest FROM manifests WHERE name >= ? AND name < ? ORDER BY name"
_SCHEMA = f"""
    CREATE TABLE manifests (name TEXT PRIMARY KEY, stamp TEXT NOT NULL, manifest BLOB NOT NULL);
    CREATE TABLE inputs (kind TEXT, name BLOB, known TEXT NOT NULL, PRIMARY KEY (kind, name));
    CREATE TABLE token (token TEXT NOT NULL);
    PRAGMA user_version = {FORMAT_VERSION};
"""


class Ledger:
    def __init__(self, store: Store, database: sqlite3.Connection, file: Path, may_write: bool) -> None:
        self._store, self._database, self._file, self._may_write = store, database, file, may_write
        self._saved_changes, self._is_vouched_for = database.total_changes, True
        self.has_changed = False
        """Whether any manifest has, since it was opened."""

    def manifest(self, name: str) -> Manifest | None:
        found = self._database.execute("SELECT manifest FROM manifests WHERE name = ?", (name,)).fetchone()
        return found and Manifest.decoded(found[0], name)

    def manifests(self, start: str = "") -> Iterator[Manifest]:
        """The manifests whose names have a given start, in the order of their names."""
        rows = self._database.execute(_STARTING, (start, f"{start}~"))
        return filter(None, (Manifest.decoded(text, name) for name, text in rows))

    def will_change(self) -> None:
        """Call this before any manifest is written, here or by a worker."""
        if self._may_write and self._is_vouched_for:
            self._store.remove([_TOKEN])
        self._is_vouched_for = False

    def index(self, manifest: Manifest) -> None:
        row = manifest.name, manifest.stamp, manifest.encoded()
        self._database.execute("INSERT OR REPLACE INTO manifests VALUES (?, ?, ?)", row)
        self.has_changed = True

    def digest(self, start: str) -> str:
        """A digest of all the manifests whose names start so."""
        digest = hashlib.sha256()
        for _, text in self._database.execute(_STARTING, (start, f"{start}~")):
            digest.update(text)
        return digest.hexdigest()

    def known(self, kind: str) -> dict[str, Any]:
        """What has been remembered of inputs, by their names."""
        rows = self._database.execute("SELECT name, known FROM inputs WHERE kind = ?", (kind,))
        return {name.decode(errors="surrogateescape"): json.loads(known) for name, known in rows}

    def remember(self, kind: str, known: Mapping[str, Any]) -> None:
        rows = ((kind, name.encode(errors="surrogateescape"), json.dumps(each)) for name, each in known.items())
        self._database.executemany("INSERT OR REPLACE INTO inputs VALUES (?, ?, ?)", rows)

    def save(self, is_complete: bool = True) -> None:
        """Put it back, if it has changed. It ``is_complete`` unless a worker may have written what it does not list."""
        if not self._may_write or (self._is_vouched_for and self._database.total_changes == self._saved_changes):
            return
        token = uuid.uuid4().hex
        self._database.execute("DELETE FROM token")
        self._database.execute("INSERT INTO token VALUES (?)", (token,))
        self._database.commit()
        with self._store.staging() as stage:
            keep_private(
                [copy := Path(shutil.copyfile(self._file, stage / LEDGER_NAME))], [str(self._store.out / HIDDEN)]
            )
            self._store.put(LEDGER_NAME, copy)
        if is_complete:
            self._store.put(_TOKEN, token.encode())
        self._saved_changes, self._is_vouched_for = self._database.total_changes, is_complete

    def catch_up(self) -> None:
        """Read the manifests again, unless the token vouches for this index."""
        token, store = self._database.execute("SELECT token FROM token").fetchone(), self._store
        if token and token[0].encode() == store.read(_TOKEN):
            return
        self.will_change()
        if self._may_write:
            store.resume()
        listed = {name.removeprefix(f"{MANIFESTS}/"): stamp for name, stamp in store.below(MANIFESTS).items()}
        unfinished = {name.removesuffix(NEXT) for name in listed if name.endswith(NEXT) and self._may_write}
        indexed = dict(self._database.execute("SELECT name, stamp FROM manifests"))
        stale = [name for name, stamp in indexed.items() if listed.get(name) != stamp]
        unread = {name for name, stamp in listed.items() if indexed.get(name) != stamp and not name.endswith(NEXT)}

        def read(name: str) -> Manifest | None:
            if name in unfinished:
                return stored_manifest(store, name)
            manifest = Manifest.decoded(store.read(f"{MANIFESTS}/{name}"), store.out / MANIFESTS / name)
            return manifest and replace(manifest, stamp=listed[name])

        self._database.executemany("DELETE FROM manifests WHERE name = ?", zip(stale))
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            for manifest in filter(None, threads.map(read, unread | unfinished)):
                self.index(manifest)


@contextmanager
def open_ledger(store: Store, may_write: bool) -> Iterator[Ledger]:
    """The stored index, or an empty one if that is missing, damaged or of an earlier format."""
    with tempfile.TemporaryDirectory(prefix="rs-covgmm-") as folder:
        file = Path(folder, LEDGER_NAME)
        with suppress(FileNotFoundError), store.fetched(LEDGER_NAME) as stored:
            shutil.copyfile(stored, file)
        if not _is_usable(file, address_of(store.out / LEDGER_NAME)):
            file.unlink(missing_ok=True)
        is_new = not file.exists()
        try:
            with closing(sqlite3.connect(file)) as database:
                database.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF;" + _SCHEMA * is_new)
                yield Ledger(store, database, file, may_write)
        except sqlite3.OperationalError as error:
            raise CovgmmError(f"{folder}: cannot hold the job's index ({error}); free some space there") from None


def _is_usable(file: Path, name: str) -> bool:
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(file)) as database:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        check_version(name, version, FORMAT_VERSION)
        return bool(version == FORMAT_VERSION and database.execute("PRAGMA quick_check").fetchone() == ("ok",))
    return False
