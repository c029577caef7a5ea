"""A manifest is the only record of what one step has written, and of what it was made from."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from rs_covgmm.formats.stored import check_version
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.storage.names import in_bucket, is_local

HIDDEN = ".job"
"""The folder in ``out`` that holds all a job's records."""
MANIFESTS = f"{HIDDEN}/manifests"
FORMAT_VERSION = 4


def key_of(*parts: object) -> str:
    """A digest of canonical JSON. A dataclass counts as its fields."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_plain).encode()).hexdigest()[:24]


def _plain(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else vars(value)


class File(NamedTuple):
    """One file as a step wrote it."""

    checksum: str
    stamp: str
    """While the store gives this one, the file need not be read."""
    part: str = ""
    """The key of the part of the step that made it, if that can be kept when the rest is built again."""
    is_edited: bool = False
    """Whether a person has changed it as they are meant to. It is current, but never ours to replace."""


@dataclass(frozen=True, kw_only=True)
class Manifest:
    name: str
    key: str
    """Empty if the step has to be built again whatever its key is."""
    out: str
    """Where the job's folder lay then, by which its other paths are found again after a move."""
    files: Mapping[str, File] = field(default_factory=dict)
    row: Mapping[str, Any] = field(default_factory=dict)
    """What later steps and the summary need to know of it."""
    changed: tuple[str, ...] = ()
    """The user's own rasters that it has ever corrected in place."""
    failure: Failure | None = None
    is_whole: bool = True
    """False if its writer was killed between two files."""
    updated: str = ""
    stamp: str = field(default="", compare=False)
    """The stamp of the manifest's own file, which does not hold it."""

    def encoded(self) -> bytes:
        stored = {name: value for name, value in vars(self).items() if name != "stamp"}
        return json.dumps({"format_version": FORMAT_VERSION, **stored}, default=vars, separators=(",", ":")).encode()

    @classmethod
    def decoded(cls, text: bytes | None, name: object) -> Self | None:
        """The manifest in a stored file. None if it is absent or damaged, which leaves its files nobody's."""
        try:
            stored = json.loads(text or b"")
            check_version(name, stored.pop("format_version"), FORMAT_VERSION)
            stored["files"] = {path: File(*each) for path, each in stored["files"].items()}
            stored["failure"] = stored["failure"] and Failure(**stored["failure"])
            return cls(**stored | {"changed": tuple(stored["changed"])})
        except (ValueError, KeyError, TypeError, AttributeError):
            return None


def where_now(name: str, written_in: str, out: Path) -> str:
    """A path that was recorded while ``out`` lay elsewhere. It has moved along, if its folder is found to have."""
    if written_in == str(out) or not name or not is_local(name) or in_bucket(out) or in_bucket(written_in):
        return name
    if os.path.splitdrive(name)[0] != os.path.splitdrive(written_in)[0]:
        return name
    relative = Path(os.path.relpath(name, written_in))
    top = next((out / part for part in (*relative.parents[::-1], relative) if part.name not in ("", "..")), out)
    return os.path.normpath(out / relative) if os.path.lexists(os.path.normpath(top)) else name
