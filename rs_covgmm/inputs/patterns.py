"""A job's patterns, and the files that they stand for. Patterns are in ``glob``'s syntax."""

import glob
import os
import re
import sys
from bisect import bisect_left
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from rs_covgmm.inputs.fingerprint import PLACING_SIDECARS, stated_in_sidecar
from rs_covgmm.inputs.products.commercial_sar import PREVIEW
from rs_covgmm.inputs.products.recognise import looks_like_product, parts_start
from rs_covgmm.storage.names import UNDO_SUFFIX, full_name, in_bucket, is_local, place_of, subdataset, with_options

_RASTERS = (".tif", ".tiff", ".jp2", ".vrt", ".img", ".ntf")
_PICTURES = (".png", ".jpg", ".jpeg")
_SIDECARS = (".aux.xml", ".tif.xml", ".tiff.xml", ".ovr", ".msk", UNDO_SUFFIX, *PLACING_SIDECARS)
_WILDCARD = re.compile(r"[*?[]")
_ESCAPED = re.compile(r"\[([*?[])\]")


def absolute_pattern(home: Path, given: str) -> str:
    """What the user wrote, from ``home``. Brackets in the name of a file or folder that exists are no wildcard."""
    if (source := with_options(given).source) != given:
        return absolute_pattern(home, source) + given.removeprefix(source)
    name = full_name(given, home)
    if inner := subdataset(name):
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


def matches(pattern: str, out: Path | None, products: bool = True) -> list[str]:
    """The files and products that a pattern or a folder stands for, apart from sidecars and the job's own outputs.

    Without ``products``, each file of a product stands by itself.
    """
    if (source := with_options(pattern).source) != pattern:
        return [file + pattern.removeprefix(source) for file in matches(source, out)]
    if (inner := subdataset(pattern)) and is_local(inner.file):
        return [inner.driver + file + inner.part for file in matches(inner.file, out)]
    if not is_local(pattern):
        return [pattern]

    def is_product(name: str) -> bool:
        return products and looks_like_product(Path(name))

    found, inside_out = [], os.path.realpath(out) + os.sep if out else ()
    for name in glob.glob(pattern, recursive=True):
        if not os.path.isdir(name) or is_product(name):
            found.append(name)
        elif "**" not in pattern:
            below = glob.glob(os.path.join(glob.escape(name), "**", "*"), recursive=True)
            whole = list(filter(is_product, below))
            found += whole + [each for each in images_among(below) if not (whole and is_picture(each))]
    folders = {folder: os.path.realpath(folder) + os.sep for folder in set(map(os.path.dirname, found))}
    kept = sorted(
        name for name in found if not (folders[os.path.dirname(name)].startswith(inside_out) or is_sidecar(name))
    )
    parts = {name for product in filter(is_product, kept) for name in _parts(product, kept)}
    return [name for name in kept if name not in parts]


def images_among(names: Sequence[str]) -> list[str]:
    """A folder's rasters. PNG and JPEG count only where there is no other kind, beside which they are previews."""
    rasters = [name for name in names if name.lower().endswith(_RASTERS) and not os.path.isdir(name)]
    rasters = [name for name in rasters if not PREVIEW.search(name)]
    return rasters or list(filter(is_picture, names))


def is_sidecar(name: str) -> bool:
    return name.endswith(_SIDECARS)


def is_picture(name: str) -> bool:
    return name.lower().endswith(_PICTURES)


def is_ungeoreferenced_image(name: str) -> bool:
    """A PNG or a JPEG with no file beside it that places it."""
    beside = (os.path.splitext(name)[0] + suffix for suffix in PLACING_SIDECARS)
    return is_picture(name) and not (any(map(os.path.exists, beside)) or stated_in_sidecar(f"{name}.aux.xml"))


def is_matched(name: str, pattern: str) -> bool:
    """Whether a name fits a pattern, as ``glob`` would tell, but from the name alone.

    A bucket's keys have slashes on every system.
    """
    separator = "/" if in_bucket(pattern) else os.sep
    return _fits(name.split(separator), pattern.split(separator))


def _fits(parts: Sequence[str], wanted: Sequence[str]) -> bool:
    if not wanted:
        return not parts
    if wanted[0] == "**":
        return any(_fits(parts[skipped:], wanted[1:]) for skipped in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], wanted[0]) and _fits(parts[1:], wanted[1:])


def _parts(product: str, names: Sequence[str]) -> set[str]:
    """An export's files among the ``names``, which are sorted."""
    start = parts_start(product)
    return set(starting_with(start, names)) - {product}


def starting_with(start: str, names: Sequence[str]) -> Sequence[str]:
    """The sorted ``names`` that have a given start."""
    return names[bisect_left(names, start) : bisect_left(names, start + chr(sys.maxunicode))]


def has_wildcard(pattern: str) -> bool:
    return bool(_WILDCARD.search(_ESCAPED.sub("", pattern)))


def fixed_start(pattern: str) -> str:
    """What all its matches start with."""
    wild = _WILDCARD.search(_ESCAPED.sub("___", pattern))
    return literal(pattern[: wild.start()] if wild else pattern)


def literal(pattern: str) -> str:
    """A pattern as the user wrote it."""
    return _ESCAPED.sub(r"\1", pattern)


def root_of(pattern: str) -> Path:
    """The folder that a pattern's matches all lie in."""
    parts = place_of(pattern).parts
    fixed = next((k for k, part in enumerate(parts) if has_wildcard(part)), len(parts))
    path = Path(literal(str(Path(*parts[:fixed]))))
    is_folder = not path.suffix if in_bucket(path) else os.path.isdir(path)
    return path if fixed < len(parts) or is_folder else path.parent
