"""A ledger in a bucket: it is fetched, changed and put back.

Putting it back after each scene would cost the square of their number. So each outcome is also put as a small numbered
object, in a journal that the next reader lays over the ledger. Every write is conditional.
"""

import json
import sqlite3
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from rs_covgmm.batch.ledger_schema import LEDGER_NAME, Journalled, put_rows
from rs_covgmm.storage.buckets import ConditionFailed, Listed, bucket_of
from rs_covgmm.storage.lease import Lease

JOURNAL = ".journal"
_LAST_ENTRY = "SELECT MAX(note) FROM notes WHERE name = 'journal'"
_AT_ONCE = 16  # requests


@dataclass
class BucketCopy:
    out: Path
    file: Path
    lease: Lease | None
    """None for a reader."""
    _stored: Listed | None = None
    _first: int = 0
    _last: int = 0
    """The numbers of the journal's last entries: that which the bucket's ledger holds, and that which this one does."""
    _saved_changes: int = 0

    def catch_up(self, database: sqlite3.Connection) -> None:
        """Take in what a run that was killed, or is still going, has done."""
        bucket, (noted,) = bucket_of(self.out), database.execute(_LAST_ENTRY).fetchone()
        self._first = self._last = int(noted or 0)
        listed = {Path(each.name) for each in bucket.listing(f"{(self.out / JOURNAL).as_posix()}/")}
        following = list(takewhile(listed.__contains__, map(self._entry, count(self._last + 1))))
        with ThreadPoolExecutor(_AT_ONCE) as threads, suppress(FileNotFoundError):  # its writer has just saved
            for text in threads.map(bucket.read, following):
                put_rows(database, *json.loads(text))
                self._last += 1
        if self.lease:
            bucket.delete(*listed.difference(following))
            self.save(database)

    def add(self, table: Journalled, rows: list[Any]) -> None:
        self._write(self._entry(self._last + 1), json.dumps([table, rows]).encode(), None)
        self._last += 1

    def save(self, database: sqlite3.Connection) -> None:
        if self._stored and database.total_changes == self._saved_changes:
            return
        with database:
            database.execute("INSERT OR REPLACE INTO notes VALUES ('journal', ?)", (self._last,))
        self._stored = self._write(self.out / LEDGER_NAME, self.file, self._stored)
        bucket_of(self.out).delete(*map(self._entry, range(self._first + 1, self._last + 1)))
        self._first, self._saved_changes = self._last, database.total_changes

    def _entry(self, number: int) -> Path:
        return self.out / JOURNAL / f"{number:012}"

    def _write(self, place: Path, content: bytes | Path, known: Listed | None) -> Listed:
        lease, bucket = self.lease or Lease(self.out), bucket_of(self.out)
        lease.check()
        try:
            return bucket.replace(place, content, known)
        except ConditionFailed:  # a request that is repeated, since its answer was lost, meets its own write
            written = content if isinstance(content, bytes) else content.read_bytes()
            if (present := bucket.head(place)) and bucket.read(place) == written:
                return present
            raise lease.lost() from None


@contextmanager
def fetched(out: Path, lease: Lease | None) -> Iterator[BucketCopy]:
    with tempfile.TemporaryDirectory(prefix="rs-covgmm-") as folder:
        file, stored = Path(folder, LEDGER_NAME), None
        with suppress(FileNotFoundError):
            stored = bucket_of(out).download(out / LEDGER_NAME, file)
        yield BucketCopy(out, file, lease, stored)
