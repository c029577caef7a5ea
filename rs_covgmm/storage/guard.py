"""What a write may replace, and who may read what it leaves."""

import os
import stat
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.underlying_files import local_files

_GROUP = stat.S_IRWXG
_OTHERS = stat.S_IRWXO


@dataclass(frozen=True)
class Guard:
    overwrite: bool
    inputs: Sequence[str] = ()
    """Never replaced, nor any file that belongs to one."""
    sources: Sequence[str] = ()
    """The inputs that the outputs copy from. No output is more readable than any of them."""

    @cached_property
    def _taken(self) -> set[Path]:
        files = {Path(file).resolve() for name in (*self.inputs, *self.sources) for file in local_files(name)}
        return files | {folder for file in files for folder in file.parents}

    def check(self, paths: Sequence[Path], stale: Iterable[Path] = ()) -> None:
        """Refuse outputs that collide with each other, with an input, or with what may not be replaced."""
        cleared = [*paths, *stale]
        for path in cleared:
            if path.resolve() in self._taken:
                raise CovgmmError(f"{path}: is an input, and inputs are never replaced; choose another --out")
        for path in (path for index, path in enumerate(paths) if path in paths[:index]):
            raise CovgmmError(f"{path}: two rasters would both be written here; apply them to different folders")
        if not self.overwrite:
            for path in filter(os.path.lexists, cleared):
                raise CovgmmError(f"{path}: already exists; pass --overwrite to replace it, or choose another folder")

    def admit(self, new: Mapping[Path, Path], stale: Iterable[Path]) -> list[Path]:
        """The last check, once the files are staged and their folder is locked. Returns what may be removed."""
        self.check(list(new))
        sources = [file for name in self.sources for file in local_files(name)]
        for staged in new.values():
            keep_private([staged, *staged.rglob("*")], sources)
        return [path for path in stale if path.resolve() not in self._taken]


def keep_private(copies: Iterable[Path], sources: Iterable[str]) -> None:
    """Shut out of the copies whoever cannot read all the sources."""
    groups: set[int | None] = set()  # one for each source that is not for everyone; None if it is its owner's alone
    for source in sources:
        with suppress(OSError):
            status = os.stat(source)
            if not status.st_mode & stat.S_IROTH:
                groups.add(status.st_gid if status.st_mode & stat.S_IRGRP else None)
    for copy in copies if groups else ():
        status = copy.stat()
        copy.chmod(stat.S_IMODE(status.st_mode) & ~(_OTHERS if groups == {status.st_gid} else _OTHERS | _GROUP))
