"""A lease keeps two runs out of one place in a bucket, and lapses if its holder is killed.

It is an object that its holder rewrites every few seconds, by conditional writes. Only the store's clock is read.
"""

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from rs_covgmm.errors import CovgmmError, TransientError
from rs_covgmm.storage.buckets import Bucket, ConditionFailed, Listed, NoConditionsError, bucket_of
from rs_covgmm.storage.names import address_of

LEASE_NAME = ".lease"
_RENEWED_EVERY = 3.0  # seconds
_LAPSES_AFTER = 30.0  # seconds: ten renewals may fail, or a process stall, before another run takes over
_TRUSTED_FOR = 1.0  # seconds, after which a writer looks at the lease again


def in_use(folder: Path) -> CovgmmError:
    return CovgmmError(f"{address_of(folder)}: another run is using it; wait for that to end")


@dataclass
class Lease:
    """A run's hold on an ``out`` in a bucket. A worker that is sent it writes only while this run holds it."""

    folder: Path
    holder: str = field(default_factory=lambda: uuid.uuid4().hex)
    _seen: float = field(default=0.0, compare=False)

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return Lease, (self.folder, self.holder)  # another machine's clock is another

    def check(self) -> None:
        if 0 <= time.time() - self._seen < _TRUSTED_FOR:
            return
        asked = time.time()
        with suppress(FileNotFoundError):
            if bucket_of(self.folder).read(self.folder / LEASE_NAME).startswith(self.holder.encode()):
                self._seen = asked
                return
        raise self.lost()

    def lost(self) -> CovgmmError:
        return TransientError(f"{address_of(self.folder)}: another run has taken it over; that one does the rest")

    def text(self) -> bytes:
        """Never twice the same, since a tag may be a digest of the content."""
        return f"{self.holder} {uuid.uuid4().hex}".encode()


@contextmanager
def leased(folder: Path) -> Iterator[Lease]:
    bucket, place, lease = bucket_of(folder), folder / LEASE_NAME, Lease(folder)
    now = _probe(
        bucket,
        folder / f"{LEASE_NAME}-{lease.holder}",
        is_first=not next(bucket.listing(f"{folder.as_posix()}/ledger"), None),
    )
    if earlier := bucket.head(place):
        _wait_for_lapse(bucket, place, earlier, _LAPSES_AFTER - (now.time - earlier.time).total_seconds())
    try:
        held = bucket.replace(place, lease.text(), earlier)
    except ConditionFailed:
        raise in_use(folder) from None
    ended = threading.Event()
    renewing = threading.Thread(target=_renew, args=(bucket, lease, held, ended), daemon=True)
    renewing.start()
    try:
        yield lease
    finally:
        ended.set()
        renewing.join(_LAPSES_AFTER)
        with suppress(CovgmmError):
            lease.check()
            bucket.delete(place)


def _probe(bucket: Bucket, place: Path, is_first: bool) -> Listed:
    """Write an object, to learn the store's time and that it keeps to conditions. Some ignore them.

    To see that it keeps an object that exists takes a second write of one name, and so is left to the first run.
    """
    listed, absent = None, place.with_name(f"{place.name}-absent")
    with suppress(NoConditionsError):
        written = bucket.replace(place, b"first", None)
        wrong = [(absent, written._replace(tag='"another"', generation=written.generation and "1"))]
        ignored = [name for name, known in (*wrong, *[(place, None)] * is_first) if _is_written(bucket, name, known)]
        listed = None if ignored else bucket.head(place)
        bucket.delete(place, *ignored)
    if listed is None:
        raise CovgmmError(
            f"{address_of(place.parent)}: its store lacks conditional writes, which keep two runs apart; "
            "use a store that has them, or a local out"
        )
    return listed


def _is_written(bucket: Bucket, place: Path, known: Listed | None) -> bool:
    with suppress(ConditionFailed):
        return bool(bucket.replace(place, b"second", known))
    return False


def _wait_for_lapse(bucket: Bucket, place: Path, earlier: Listed, seconds: float) -> None:
    """A living holder shows itself within one renewal."""
    end = time.monotonic() + min(seconds, _LAPSES_AFTER)
    while time.monotonic() < end:
        time.sleep(_RENEWED_EVERY / 6)
        if (present := bucket.head(place)) is None or present.tag != earlier.tag:
            raise in_use(place.parent)


def _renew(bucket: Bucket, lease: Lease, held: Listed, ended: threading.Event) -> None:
    place = lease.folder / LEASE_NAME
    while not ended.wait(_RENEWED_EVERY):
        with suppress(CovgmmError, FileNotFoundError):  # the next try may reach the store
            try:
                held = bucket.replace(place, lease.text(), held)
            except ConditionFailed:  # unless it is our own write, whose answer was lost
                present = bucket.head(place)
                if not (present and bucket.read(place).startswith(lease.holder.encode())):
                    return
                held = present
