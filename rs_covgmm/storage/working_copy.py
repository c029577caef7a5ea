"""Work on a folder that may be in a bucket.

Writers know only local folders. For a bucket, the objects in question are copied to a temporary one, and what has
changed there is then published. A local folder is its own working copy.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.buckets import bucket_of
from rs_covgmm.storage.names import address_of, in_bucket, place_of

_Snapshot = dict[str, tuple[int, int, int]]


class Permit(Protocol):
    def check(self) -> None:
        """Refuse, if this run may write no more."""


def starts_of(stems: Iterable[str]) -> list[str]:
    """How the names of the outputs of these images begin."""
    return [start for stem in stems for start in (f"{stem}.", f"{stem}_tiles/")]


def stand_in(folder: Path, stems: Iterable[str], inputs: Iterable[str] = ()) -> AbstractContextManager[Path]:
    """For new outputs of these images. An empty file stands for each that exists, since none is read."""
    return working_copy(folder, starts_of(stems), inputs, is_read=False)


@contextmanager
def working_copy(
    folder: Path,
    starts: Iterable[str],
    inputs: Iterable[str] = (),
    is_read: bool = True,
    receipt_of: Callable[[str], str] | None = None,
    permit: Permit | None = None,
) -> Iterator[Path]:
    """With the files whose paths below ``folder`` have these ``starts``. It is published if the block succeeds.

    The ``inputs`` are never replaced. Each file may bring its receipt along.
    """
    if not in_bucket(folder):
        yield folder
        return
    bucket, root = bucket_of(folder), f"{folder.as_posix()}/"
    names = {each.name.removeprefix(root) for start in set(starts) for each in bucket.listing(root + start)}
    with tempfile.TemporaryDirectory(prefix="rs-covgmm-") as temporary:
        local = Path(temporary)
        for name in (*names, *(map(receipt_of, names) if receipt_of else ())):
            (local / name).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):
                bucket.download(folder / name, local / name) if is_read else (local / name).touch()
        before = _snapshot(local)
        try:
            yield local
        except CovgmmError as error:
            raise type(error)(str(error).replace(temporary, address_of(folder))) from None
        _publish(local, folder, before, set(map(place_of, inputs)), permit)


def _snapshot(local: Path) -> _Snapshot:
    statuses = {path.relative_to(local).as_posix(): path.stat() for path in local.rglob("*") if path.is_file()}
    return {name: (status.st_ino, status.st_mtime_ns, status.st_size) for name, status in statuses.items()}


def _publish(local: Path, folder: Path, before: _Snapshot, inputs: set[Path], permit: Permit | None) -> None:
    """In an order that a kill may break off anywhere.

    Receipts, and files that were set aside, come before what they speak of. A result's JSON is the first to go and
    the last to come, so that where it is, the rest belongs to it.
    """
    bucket, after = bucket_of(folder), _snapshot(local)
    changed, gone = [name for name in after if after[name] != before.get(name)], sorted(before.keys() - after.keys())
    for name in (name for name in (*changed, *gone) if folder / name in inputs):
        raise CovgmmError(f"{address_of(folder / name)}: is an input, and is never replaced; choose another out")
    first = [name for name in changed if name.startswith(".") or after[name] in before.values()]
    results = [name for name in changed if name.endswith(".json") and name not in first]
    rest = [name for name in changed if name not in (*first, *results)]
    withdrawn = [name for name in results if name in before] + sorted(gone, key=lambda name: name.startswith("."))
    for names, is_put in ((first, True), (withdrawn, False), (rest, True), (results, True)):
        for name in names:
            if permit:
                permit.check()
            bucket.put(folder / name, local / name) if is_put else bucket.delete(folder / name)
