"""How a new cube takes the place of the old, on a disk and in a bucket."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from zarr.storage import ObjectStore, StorePath

from rs_covgmm.storage.atomic import exchanging
from rs_covgmm.storage.buckets import bucket_of
from rs_covgmm.storage.lease import Lease

MANIFEST = ".rs-covgmm.json"
_OPENED_BY = (".zgroup", ".zmetadata")
_AT_ONCE = 16  # uploads

Kept = Mapping[str, set[int]]
"""For each variable, the chunks along time that stay as they are."""


def _is_kept(name: str, kept: Kept) -> bool:
    variable, _, chunk = name.partition("/")
    along_time = chunk.partition(".")[0]
    return along_time.isdecimal() and int(along_time) in kept.get(variable, ())


@dataclass(frozen=True)
class FolderHome:
    """The two are exchanged in one step. The chunks that stay are hard links."""

    path: Path

    def names(self) -> list[str] | None:
        """Those at the top of the store. None if there is no store."""
        return os.listdir(self.path) if self.path.is_dir() else [] if os.path.lexists(self.path) else None

    def array(self, name: str) -> Any:
        return self.path / name

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    @contextmanager
    def replacing(self, kept: Kept, meanwhile: bytes) -> Iterator[Path]:
        with exchanging(self.path) as stage:
            yield stage
            for variable in (variable for variable, runs in kept.items() if runs):
                for name in (f"{variable}/{chunk}" for chunk in os.listdir(self.path / variable)):
                    if _is_kept(name, kept):
                        _link(self.path / name, stage / name)


def _link(source: Path, copy: Path) -> None:
    try:
        os.link(source, copy)
    except OSError:  # not every disk has hard links
        shutil.copyfile(source, copy)


@dataclass(frozen=True)
class BucketHome:
    """A bucket cannot exchange many objects at once. While they are replaced, the store does not open at all."""

    path: Path
    lease: Lease

    @cached_property
    def _objects(self) -> list[str]:
        root = f"{self.path.as_posix()}/"
        return [each.name.removeprefix(root) for each in bucket_of(self.path).listing(root)]

    def names(self) -> list[str] | None:
        return list({name.partition("/")[0] for name in self._objects}) or None

    def array(self, name: str) -> Any:
        bucket = bucket_of(self.path)
        return StorePath(ObjectStore(bucket.store, read_only=True), bucket.key(self.path / name))

    def remove(self) -> None:
        self._delete([name for name in self._objects if name in _OPENED_BY])
        self._delete([name for name in self._objects if name != MANIFEST])
        self._delete([MANIFEST] if self._objects else [])

    @contextmanager
    def replacing(self, kept: Kept, meanwhile: bytes) -> Iterator[Path]:
        """The manifest is ``meanwhile`` until all is there, so that the run after a kill trusts only what was kept."""
        with tempfile.TemporaryDirectory(prefix="rs-covgmm-") as temporary:
            yield (stage := Path(temporary))
            new = {path.relative_to(stage).as_posix(): path for path in stage.rglob("*") if path.is_file()}
            self._put({MANIFEST: meanwhile})
            self._delete([name for name in self._objects if name in _OPENED_BY])
            stale = (name for name in self._objects if not (name in new or _is_kept(name, kept)))
            self._delete(list(stale))
            self._put({name: path for name, path in new.items() if name not in (*_OPENED_BY, MANIFEST)})
            for name in (".zmetadata", ".zgroup", MANIFEST):
                self._put({name: new[name]})

    def _put(self, contents: Mapping[str, bytes | Path]) -> None:
        bucket = bucket_of(self.path)

        def put(name: str) -> None:
            self.lease.check()
            bucket.put(self.path / name, contents[name])

        with ThreadPoolExecutor(_AT_ONCE) as threads:
            list(threads.map(put, contents))

    def _delete(self, names: list[str]) -> None:
        self.lease.check()
        bucket_of(self.path).delete(*(self.path / name for name in names))
