"""A job's patterns, and the files that they stand for. Patterns are in ``glob``'s syntax."""

import glob
import os
import re
from pathlib import Path

from rs_covgmm.raster.files import PLACING_SIDECARS
from rs_covgmm.raster.names import full_name, is_local, subdataset
from rs_covgmm.writeback.history import UNDO_SUFFIX

_RASTERS = (".tif", ".tiff", ".jp2", ".vrt", ".img", ".ntf")
_SIDECARS = (".aux.xml", ".tif.xml", ".tiff.xml", ".ovr", ".msk", UNDO_SUFFIX, *PLACING_SIDECARS)
_WILDCARD = re.compile(r"[*?[]")
_ESCAPED = re.compile(r"\[([*?[])\]")


def absolute_pattern(home: Path, given: str) -> str:
    """What the user wrote, from ``home``. Brackets in the name of a file or folder that exists are no wildcard."""
    if inner := subdataset(name := full_name(given, home)):
        return inner.driver + absolute_pattern(home, inner.file) + inner.part
    if not is_local(name):
        return name
    path = Path(name if given.startswith("file:") else given).expanduser()
    if os.path.lexists(home / path):
        return glob.escape(full_name(home / path))
    pattern = Path(glob.escape(str(home)))
    for part in path.parts:
        named = "[" in part and next(glob.iglob(str(pattern / glob.escape(part)), recursive=True), None)
        pattern /= glob.escape(part) if named else part
    return os.path.normpath(pattern)


def matches(pattern: str, out: Path) -> list[str]:
    """The files that a pattern or a folder stands for, apart from sidecars and the job's own outputs."""
    if (inner := subdataset(pattern)) and is_local(inner.file):
        return [inner.driver + file + inner.part for file in matches(inner.file, out)]
    if not is_local(pattern):
        return [pattern]
    found, inside_out = [], os.path.realpath(out) + os.sep
    for name in glob.glob(pattern, recursive=True):
        if not os.path.isdir(name):
            found.append(name)
        elif "**" not in pattern:
            below = matches(os.path.join(glob.escape(name), "**", "*"), out)
            found += [each for each in below if each.lower().endswith(_RASTERS)]
    folders = {folder: os.path.realpath(folder) + os.sep for folder in set(map(os.path.dirname, found))}
    kept = (name for name in found if not folders[os.path.dirname(name)].startswith(inside_out))
    return sorted(name for name in kept if not name.endswith(_SIDECARS))


def has_wildcard(pattern: str) -> bool:
    return bool(_WILDCARD.search(_ESCAPED.sub("", pattern)))


def literal(pattern: str) -> str:
    """A pattern as the user wrote it."""
    return _ESCAPED.sub(r"\1", pattern)


def root_of(pattern: str) -> Path:
    """The folder that a pattern's matches all lie in."""
    parts = Path(pattern).parts
    fixed = next((k for k, part in enumerate(parts) if has_wildcard(part)), len(parts))
    path = Path(literal(str(Path(*parts[:fixed]))))
    return path if fixed < len(parts) or path.is_dir() else path.parent
