"""A step, and the bench on which it is built."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from rs_covgmm.batch.build.checksums import DAMAGED, checksum_of
from rs_covgmm.batch.build.manifests import HIDDEN, File, Manifest, where_now
from rs_covgmm.batch.build.publishing import (
    announce,
    present_checksum,
    publish,
    publish_folder,
    refuse_foreign,
    stored_manifest,
)
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.storage.guard import keep_private
from rs_covgmm.storage.stores import Store


class Built(NamedTuple):
    """What a step says, once it has written its files."""

    row: Mapping[str, Any] = {}
    failure: Failure | None = None
    """Why it could do only a part of its work."""


@dataclass(frozen=True, slots=True)
class Step:
    name: str
    key: str
    """A digest of all that it depends on."""
    build: Callable[["Bench"], Built]
    folder: str | None = None
    """The one that all its files make up, if they are of no use apart."""


def as_current(store: Store, name: str, written: File, stamp: str | None) -> File | None:
    """A step's file with its present stamp, if it still serves; None if it is missing or has been changed.

    A scene's GeoPackage is there to be edited, and serves for as long as it can be read.
    """
    if stamp is None or (checksum := present_checksum(store, name, stamp, written)) == DAMAGED:
        return None
    if checksum == written.checksum:
        return written._replace(stamp=stamp)
    return File(checksum, stamp, written.part, is_edited=True) if written.part and name.endswith(".gpkg") else None


@dataclass
class Bench:
    """An empty local folder that stands for ``out``, and what the step's last build has left there."""

    store: Store
    step: Step
    stage: Path
    earlier: Manifest | None
    workers: int
    adopts: bool = False
    """Whether files that it did not write, and that are in its way, are set aside and not refused."""
    sources: Sequence[str] | None = None
    """The files that its own show, and are no more readable than. By default, all that the job reads."""
    _kept: dict[str, File] = field(default_factory=dict)
    _parts: dict[Path, str] = field(default_factory=dict)
    _changing: set[str] = field(default_factory=set)

    @property
    def changed(self) -> list[str]:
        """The user's rasters that the step has ever corrected in place."""
        old, out = self.earlier, self.store.out
        return sorted(
            {*(where_now(name, old.out, out) for name in old.changed), *self._changing} if old else self._changing
        )

    def make(self, part: str, write: Callable[[], Iterable[Path]]) -> list[str]:
        """The files of a part of the step, given by its key: the last build's if they serve, or else those written."""
        if part and (kept := self.serving(part)):
            self._kept |= kept
            return list(kept)
        written = list(write())
        self._parts |= dict.fromkeys(written, part)
        return list(map(self.name_of, written))

    def serving(self, part: str) -> dict[str, File] | None:
        """The files that the last build made for a part, if they all still serve."""
        listed = self._by_part.get(part, {})
        files = {name: as_current(self.store, name, file, self._stamps.get(name)) for name, file in listed.items()}
        return None if None in files.values() else {name: file for name, file in files.items() if file}

    def is_unchanged(self, name: str) -> bool:
        """Whether one of the last build's files still serves."""
        written = self.earlier.files.get(name) if self.earlier else None
        return bool(written and as_current(self.store, name, written, self._stamps.get(name)))

    def keep_all(self) -> None:
        """Leave the last build's files as they are."""
        self._kept |= self.earlier.files if self.earlier else {}

    def was_deleted(self, name: str) -> bool:
        """Whether a person has removed one of the last build's files."""
        return bool(self.earlier and self.earlier.is_whole and name in self.earlier.files and name not in self._stamps)

    def will_change(self, rasters: Iterable[str], row: Mapping[str, Any]) -> None:
        """Record which of the user's rasters will be corrected in place, and refuse now what would be refused later."""
        self._changing.update(rasters)
        if not self.adopts:
            refuse_foreign(self.store, self._staged(), self.earlier.files if self.earlier else ())
        announce(self.store, replace(self._manifest(Built(row)), files=self.earlier.files if self.earlier else {}))

    def name_of(self, staged: Path) -> str:
        return staged.relative_to(self.stage).as_posix()

    def publish(self, built: Built) -> Manifest:
        staged, step = self._staged(), self.step
        keep_private([*self.stage.rglob("*")], self.sources or [str(self.store.out / HIDDEN)])
        new = {name: File(checksum_of(path), "", self._parts.get(path, "")) for name, path in staged.items()}
        manifest = replace(self._manifest(built), files=self._kept | new)
        if step.folder:
            return publish_folder(self.store, staged, manifest, self.earlier, step.folder)
        return publish(self.store, staged, manifest, self.earlier, self.adopts)

    def _manifest(self, built: Built) -> Manifest:
        return Manifest(
            name=self.step.name,
            key=self.step.key,
            out=str(self.store.out),
            row=built.row,
            changed=tuple(self.changed),
            failure=built.failure,
            updated=datetime.now(UTC).isoformat(timespec="seconds"),
        )

    def _staged(self) -> dict[str, Path]:
        return {self.name_of(path): path for path in sorted(self.stage.rglob("*")) if path.is_file()}

    @cached_property
    def _by_part(self) -> dict[str, dict[str, File]]:
        parts = defaultdict[str, dict[str, File]](dict)
        for name, file in self.earlier.files.items() if self.earlier else ():
            parts[file.part][name] = file
        return parts

    @cached_property
    def _stamps(self) -> dict[str, str]:
        if self.step.folder:
            return self.store.below(self.step.folder)
        return self.store.stamps(self.earlier.files if self.earlier else ())


def build_step(store: Store, step: Step, workers: int = 1) -> Manifest:
    """Build a step and publish its files, in whichever process this is."""
    earlier = stored_manifest(store, step.name)
    with store.staging() as stage:
        bench = Bench(store, step, stage, earlier, workers)
        return bench.publish(step.build(bench))
