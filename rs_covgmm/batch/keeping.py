"""A job replaces only files that it wrote, and that nobody has changed since.

Each output has a receipt in ``out/.receipts``. That is written before the file is renamed into place, so it holds after
a kill too, and needs no ledger. An output that someone has changed is set aside, and any other file is left alone.
"""

import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Literal, NamedTuple

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.atomic import JOURNALS, SIDECARS, cannot_write
from rs_covgmm.storage.lease import Lease
from rs_covgmm.storage.working_copy import working_copy

RECEIPTS = ".receipts"
_CHUNK = 2**22  # bytes

Standing = Literal["absent", "ours", "changed", "foreign"]


class Content(NamedTuple):
    """What a file held, or all the files of a folder."""

    size: int
    time: int
    checksum: int | None
    """None if it is known by its size and time alone."""


class _Receipt(NamedTuple):
    owners: list[str]
    contents: list[Content]
    """The last that was written; and before it, the one that a kill may have left in its place."""


@dataclass(frozen=True)
class Keeper:
    out: Path
    owners: Sequence[str] = ()
    """What the scene and its files are called. Two scenes may want one name, as `a` and `a.pan` do."""
    adopts: bool = False
    """Whether files with no receipt are taken for outputs that may have been changed."""

    def check(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if os.path.lexists(path) and not self._knows(path):
                raise CovgmmError(f"{path}: exists, and this job did not write it; move it, or choose another out")

    def make_way(self, new: Mapping[Path, Path], stale: Iterable[Path]) -> list[Path]:
        """A file that would be written just as it was last time stays as it is, edited or not."""
        for path, staged in new.items():
            content, receipt, standing = content_of(staged), self._receipt(path), self._standing(path)
            last = receipt.contents[-1] if receipt else None
            if last and _is_same(last, content) and standing != "absent" and self._has_arrived(path, receipt):
                _remove(staged)
                continue
            if standing == "changed" and not _is_same(content_of(path), content):
                _set_aside(path)
            self.acknowledge(path, [*(receipt.contents[-2:] if receipt and standing == "ours" else []), content])
        kept = {path for path, staged in new.items() if not os.path.lexists(staged)}
        return self._given_up(path for path in stale if _raster_of(path) not in kept)

    def remove(self, paths: Iterable[Path]) -> None:
        for path in paths:
            try:
                for each in self._given_up([path]):
                    _remove(each)
                if not os.path.lexists(path):
                    self._receipt_path(path).unlink(missing_ok=True)
            except OSError as error:
                raise cannot_write(path, error) from None

    def acknowledge(self, path: Path, contents: list[Content]) -> None:
        """Write a path's receipt."""
        receipt = self._receipt_path(path)
        receipt.parent.mkdir(exist_ok=True)
        draft = receipt.with_suffix(".new")
        draft.write_text(json.dumps([list(self.owners), contents]), encoding="ascii")
        draft.replace(receipt)

    def has_receipt(self, path: Path) -> bool:
        return self._receipt(path) is not None

    def _given_up(self, paths: Iterable[Path]) -> list[Path]:
        """Those that are ours to remove. The changed ones are set aside instead."""
        standings = {path: self._standing(path) for path in paths}
        for path in (path for path, standing in standings.items() if standing == "changed"):
            _set_aside(path)
        return [path for path, standing in standings.items() if standing == "ours"]

    def _standing(self, path: Path) -> Standing:
        if not os.path.lexists(path):
            return "absent"
        if not self._knows(path):
            return "foreign"
        receipt = self._receipt(path)
        has_unmerged_edits = os.path.isfile(journal := f"{path}-wal") and os.path.getsize(journal)
        return "ours" if receipt and _holds(path, receipt.contents) and not has_unmerged_edits else "changed"

    def _knows(self, path: Path) -> bool:
        """A sidecar that a GIS has added to an output counts as a change to that."""
        if receipt := self._receipt(path) or self._receipt(_raster_of(path)):
            return not receipt.owners or bool(set(receipt.owners) & set(self.owners))
        return self.adopts and not path.is_dir()

    def _has_arrived(self, path: Path, receipt: _Receipt | None) -> bool:
        """False if a kill came between the last receipt and its file."""
        return receipt is not None and (_holds(path, receipt.contents[-1:]) or not _holds(path, receipt.contents[:-1]))

    def _receipt(self, path: Path) -> _Receipt | None:
        with suppress(OSError, ValueError, TypeError):
            owners, contents = json.loads(self._receipt_path(path).read_bytes())
            return _Receipt(owners, [Content(*each) for each in contents])
        return None

    def _receipt_path(self, path: Path) -> Path:
        return self.out / _receipt_of(path.relative_to(self.out).as_posix())


def _receipt_of(below_out: str) -> str:
    return f"{RECEIPTS}/{hashlib.sha256(os.fsencode(below_out)).hexdigest()[:32]}"


def kept_copy(
    out: Path, starts: Iterable[str], lease: Lease | None, inputs: Iterable[str] = ()
) -> AbstractContextManager[Path]:
    """A working copy of some outputs, with their receipts."""
    return working_copy(out, starts, inputs, receipt_of=_receipt_of, permit=lease)


def content_of(path: Path, checksum: bool = True) -> Content:
    files = sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]
    statuses, digest = [file.lstat() for file in files], 0
    for name in files if checksum else ():
        with name.open("rb") as file:
            while chunk := file.read(_CHUNK):
                digest = zlib.crc32(chunk, digest)
    time = max((status.st_mtime_ns for status in statuses), default=0)
    return Content(sum(status.st_size for status in statuses), time, digest if checksum else None)


def _is_same(one: Content, other: Content) -> bool:
    return (one.size, one.checksum) == (other.size, other.checksum)


def _holds(path: Path, contents: list[Content]) -> bool:
    """The file is read only if its time has changed, as it does when a folder is copied."""
    with suppress(OSError):
        size, time, _ = content_of(path, checksum=False)
        alike = [each for each in contents if each.size == size]
        if alike:
            return any(each.time == time for each in alike) or content_of(path).checksum in {e.checksum for e in alike}
    return False


def _raster_of(path: Path) -> Path:
    """The file that a sidecar belongs to; any other as it is."""
    return next((path.with_name(path.name.removesuffix(end)) for end in SIDECARS if path.name.endswith(end)), path)


def _set_aside(path: Path) -> None:
    """site.gpkg becomes site.edited.gpkg, or site.edited-2.gpkg if there is one already."""
    raster = _raster_of(path)
    marks = (".edited" if number == 1 else f".edited-{number}" for number in count(1))
    choices = (path.with_name(raster.stem + mark + path.name.removeprefix(raster.stem)) for mark in marks)
    aside = next(choice for choice in choices if not os.path.lexists(choice))
    for end in (end for end in JOURNALS if os.path.exists(f"{path}{end}")):
        os.rename(f"{path}{end}", f"{aside}{end}")
    path.rename(aside)


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
