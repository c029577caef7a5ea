"""A ``Store`` on a disk."""

import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.atomic import JOURNALS, cannot_write, exchange_folders, flush, hidden_stage
from rs_covgmm.storage.guard import keep_private
from rs_covgmm.storage.lease import in_use


@dataclass(frozen=True)
class FolderStore:
    out: Path

    @property
    def shared_folder(self) -> Path | None:
        return self.out

    @contextmanager
    def alone(self) -> Iterator[Self]:
        """The system releases the lock when its holder dies, however that happens."""
        import filelock

        try:
            self.out.mkdir(parents=True, exist_ok=True)
            held = filelock.FileLock(self.out / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise in_use(self.out) from None
        except OSError as error:
            raise cannot_write(self.out, error) from None
        with held:
            yield self

    def check(self) -> None:
        """A lock cannot be lost."""

    def stamps(self, names: Iterable[str]) -> dict[str, str]:
        return {name: stamp for name in names if (stamp := self._stamp(name))}

    def below(self, folder: str) -> dict[str, str]:
        start = len(str(self.out / "x")) - 1
        walked = os.walk(self.out / folder)
        paths = (os.path.join(at, name) for at, _, names in walked for name in names)
        return self.stamps(path[start:].replace(os.sep, "/") for path in paths)

    def survey(self, without: str) -> Callable[[str], str | None]:
        return self._stamp

    def read(self, name: str) -> bytes | None:
        try:
            return (self.out / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise CovgmmError(f"{self.out / name}: cannot be read ({error.strerror}); check who may read it") from None

    def fetched(self, name: str) -> AbstractContextManager[Path]:
        return nullcontext(self.out / name)

    def array(self, name: str) -> Any:
        return self.out / name

    def staging(self) -> AbstractContextManager[Path]:
        return hidden_stage(self.out)

    def put(self, name: str, content: bytes | Path) -> str:
        if isinstance(content, bytes):
            with self.staging() as stage:
                (stage / "new").write_bytes(content)
                return self.put(name, stage / "new")
        with self._changing(name) as path:
            path.parent.mkdir(parents=True, exist_ok=True)
            flush(content)
            for journal in _journals(path):  # an old GeoPackage's would be replayed over the new one
                journal.unlink()
            content.replace(path)
            flush(path.parent)
        return self._stamp(name) or ""

    def remove(self, names: Iterable[str]) -> None:
        """The folders that this empties go too, except for hidden ones, in which others may be about to write."""
        for name in names:
            with self._changing(name) as path:
                for each in (*_journals(path), path):
                    each.unlink(missing_ok=True)
            with suppress(OSError):
                for folder in () if name.startswith(".") else Path(name).parents[:-1]:
                    (self.out / folder).rmdir()

    def rename(self, name: str, new_name: str) -> None:
        with self._changing(name) as path:
            for each in (*_journals(path), path):
                each.rename(f"{self.out / new_name}{each.name.removeprefix(path.name)}")

    def copy(self, name: str, new_name: str) -> None:
        with self._changing(new_name) as path:
            _link(self.out / name, path)

    def exchange(self, folder: str, staged: Mapping[str, Path], kept: Collection[str]) -> dict[str, str]:
        """The files that stay are hard links."""
        with self.staging() as stage, self._changing(folder) as path:
            for name, file in staged.items():
                flush(file)
                (stage / name).parent.mkdir(parents=True, exist_ok=True)
                file.replace(stage / name)
            for name in kept:
                _link(self.out / name, stage / name)
            if staged or kept:
                keep_private([stage / folder], [str(file) for file in [stage / name for name in staged][:1]])
                exchange_folders(stage / folder, path)
            elif path.exists():
                path.rename(stage / folder)
        return self.stamps(staged)

    def resume(self) -> None:
        """An exchange is one step."""

    def restrict(self, names: Iterable[str], sources: Iterable[str]) -> None:
        with suppress(PermissionError):  # only its owner may change a file's mode
            keep_private(filter(Path.exists, (self.out / name for name in names)), sources)

    def standing_in(self, stems: Iterable[str], inputs: Iterable[str] = ()) -> AbstractContextManager[Path]:
        return nullcontext(self.out)

    def _stamp(self, name: str) -> str | None:
        """A GIS keeps a GeoPackage's edits in its journal at first."""
        try:
            status = os.lstat(path := f"{self.out}/{name}")
        except OSError:
            return None
        edits = os.path.getsize(f"{path}-wal") if name.endswith(".gpkg") and os.path.exists(f"{path}-wal") else 0
        return f"{status.st_size + edits} {status.st_mtime_ns}"

    @contextmanager
    def _changing(self, name: str) -> Iterator[Path]:
        try:
            yield self.out / name
        except OSError as error:
            raise cannot_write(self.out / name, error) from None


def _journals(path: Path) -> list[Path]:
    return [journal for end in JOURNALS if path.suffix == ".gpkg" and (journal := Path(f"{path}{end}")).exists()]


def _link(source: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, copy)
    except OSError:  # not every disk has hard links
        shutil.copy2(source, copy)
