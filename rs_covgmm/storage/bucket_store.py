"""A ``Store`` in a bucket. Every write follows a look at the lease, so a run that has lost it writes no more."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.atomic import cannot_write
from rs_covgmm.storage.buckets import Bucket, bucket_of
from rs_covgmm.storage.lease import Lease, leased
from rs_covgmm.storage.names import address_of, place_of

_AT_ONCE = 16  # requests, which are all waiting
_INCOMING = ".incoming"
_EXCHANGE = f"{_INCOMING}/plan"
_OPENED_BY = (".zgroup", ".zmetadata")  # without these, a folder does not open as a Zarr store


@dataclass(frozen=True)
class BucketStore:
    out: Path
    lease: Lease | None = None

    @property
    def shared_folder(self) -> Path | None:
        return None

    @contextmanager
    def alone(self) -> Iterator[Self]:
        with leased(self.out) as lease:
            yield replace(self, lease=lease)

    def check(self) -> None:
        if self.lease:
            self.lease.check()

    def stamps(self, names: Iterable[str]) -> dict[str, str]:
        """The files of one image start alike, and are listed together."""
        alike = defaultdict[str, list[str]](list)
        for name in (wanted := set(names)):
            folder, _, file = name.rpartition("/")
            alike[folder if ".zarr/" in name or "_tiles/" in name else f"{folder}/{file.partition('.')[0]}"] += [name]
        listed = (each for group in alike.values() for each in self._listing(_shared_start(group)))
        return {name: stamp for name, stamp in listed if name in wanted}

    def below(self, folder: str) -> dict[str, str]:
        return dict(self._listing(f"{folder}/" if folder else ""))

    def survey(self, without: str) -> Callable[[str], str | None]:
        return dict(self._listing("", f"{self.out.as_posix()}/{without}/")).get

    def read(self, name: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return self._bucket.read(self.out / name)
        return None

    @contextmanager
    def fetched(self, name: str) -> Iterator[Path]:
        with self.staging() as folder:
            self._bucket.download(self.out / name, file := folder / Path(name).name)
            yield file

    def array(self, name: str) -> Any:
        from zarr.storage import ObjectStore, StorePath

        return StorePath(ObjectStore(self._bucket.store, read_only=True), self._bucket.key(self.out / name))

    @contextmanager
    def staging(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="rs-covgmm-") as folder:
            try:
                yield Path(folder)
            except CovgmmError as error:
                raise type(error)(str(error).replace(folder, address_of(self.out))) from None
            except FileNotFoundError:
                raise
            except OSError as error:
                raise cannot_write(Path(folder).parent, error) from None

    def put(self, name: str, content: bytes | Path) -> str:
        self.check()
        return self._bucket.put(self.out / name, content)

    def remove(self, names: Iterable[str]) -> None:
        if places := [self.out / name for name in names]:
            self.check()
            self._bucket.delete(*places)

    def rename(self, name: str, new_name: str) -> None:
        self.copy(name, new_name)
        self.remove([name])

    def copy(self, name: str, new_name: str) -> None:
        self.check()
        self._bucket.copy(self.out / name, self.out / new_name)

    def exchange(self, folder: str, staged: Mapping[str, Path], kept: Collection[str]) -> dict[str, str]:
        """A bucket cannot replace many objects at once. They are uploaded beside the folder, with a plan to move them.

        The folder does not open while that is carried out.
        """
        _at_once(lambda name: self.put(f"{_INCOMING}/{name}", staged[name]), staged)
        openers = [name for name in kept if name.endswith(_OPENED_BY)]
        _at_once(lambda name: self.copy(name, f"{_INCOMING}/{name}"), openers)
        stale = [name for name in self.below(folder) if name not in staged and name not in kept]
        self.put(_EXCHANGE, json.dumps([[*staged, *openers], stale]).encode())
        self.resume()
        return {name: stamp for name, stamp in self.below(folder).items() if name in staged or name in openers}

    def resume(self) -> None:
        if plan := self.read(_EXCHANGE):
            coming, stale = json.loads(plan)
            openers = [name for name in (*coming, *stale) if name.endswith(_OPENED_BY)]
            self.remove(openers)
            self.remove(stale)
            for is_opener in (False, True):
                names = (name for name in coming if name.endswith(_OPENED_BY) == is_opener)
                _at_once(lambda name: self.copy(f"{_INCOMING}/{name}", name), names)
            self.remove([_EXCHANGE])
        self.remove(self.below(_INCOMING))

    def restrict(self, names: Iterable[str], sources: Iterable[str]) -> None:
        """Who may read an object is its bucket's policy."""

    @contextmanager
    def standing_in(self, stems: Iterable[str], inputs: Iterable[str] = ()) -> Iterator[Path]:
        """An empty file stands for each that exists. A result's JSON is the first to go and the last to come."""
        present = [name for stem in set(stems) for end in (".", "_tiles/") for name, _ in self._listing(stem + end)]
        with self.staging() as folder:
            for name in present:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).touch()
            yield folder
            files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
            new = sorted((name for name, path in files.items() if path.stat().st_size), key=_is_result)
            gone = [name for name in present if name not in files or (name in new and _is_result(name))]
            for place in {self.out / name for name in (*new, *gone)} & set(map(place_of, inputs)):
                raise CovgmmError(f"{address_of(place)}: is an input, and is never replaced; choose another out")
            self.remove(gone)
            for name in new:
                self.put(name, files[name])

    @property
    def _bucket(self) -> Bucket:
        return bucket_of(self.out)

    def _listing(self, start: str, without: str | None = None) -> Iterator[tuple[str, str]]:
        root = f"{self.out.as_posix()}/"
        return ((each.name[len(root) :], each.tag) for each in self._bucket.listing(root + start, without))


def _shared_start(names: list[str]) -> str:
    first, last = min(names), max(names)
    return first[
        : next((at for at, pair in enumerate(zip(first, last, strict=False)) if pair[0] != pair[1]), len(first))
    ]


def _is_result(name: str) -> bool:
    return name.endswith(".json")


def _at_once(request: Callable[[str], object], names: Iterable[str]) -> None:
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        list(threads.map(request, names))
