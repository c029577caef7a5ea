"""Patterns and folders in buckets. A run lists each once, and that tells it every object's version too."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.patterns import fixed_start, has_wildcard, images_among, is_matched, is_sidecar, starting_with
from rs_covgmm.storage.buckets import bucket_of
from rs_covgmm.storage.names import in_bucket, place_of

_WORTH_LISTING = 100  # objects of one folder


@dataclass
class Listings:
    _names: dict[str, list[str]] = field(default_factory=dict)
    """Sorted, by the start that they were listed with."""
    _lengths: set[int] = field(default_factory=set)
    """The lengths of those starts."""
    _versions: dict[str, str] = field(default_factory=dict)

    def matches(self, pattern: str, out: Path | None) -> list[str]:
        """The objects that a pattern matches, as ``patterns.matches`` gives them, and spelt as the pattern is.

        Products are not recognised.
        """
        wanted, inside_out = place_of(pattern).as_posix(), f"{out.as_posix()}/" if out else ()
        if has_wildcard(wanted):
            found = [name for name in self._below(fixed_start(wanted)) if is_matched(name, wanted)]
        elif pattern.endswith("/") or not Path(wanted).suffix:
            found = images_among([name for name in self._below(f"{wanted}/") if not name.startswith(inside_out)])
        else:
            return [] if self.version(pattern) == "" else [pattern]
        scheme, root = pattern.partition("://")[0] + "://", wanted[: wanted.index("/", 1) + 1]
        kept = (name for name in found if not (name.startswith(inside_out) or is_sidecar(name) or "/." in name))
        return [name if pattern.startswith("/") else scheme + name.removeprefix(root) for name in kept]

    def versions(self, names: Sequence[str]) -> dict[str, str]:
        """The versions of those that a listing covers. A folder that holds many of them is listed for this."""
        in_buckets = list(filter(in_bucket, names))
        folders = Counter(_place(name).rpartition("/")[0] for name in in_buckets if self.version(name) is None)
        for folder in (folder for folder, count in folders.items() if count >= _WORTH_LISTING):
            with suppress(CovgmmError):  # one may be allowed to read, and not to list
                self._below(f"{folder}/")
        return {name: version for name in in_buckets if (version := self.version(name)) is not None}

    def version(self, name: str) -> str | None:
        """An object's ``served_version``; empty if a listing lacks it, and None if none has covered it."""
        return self._versions.get(_place(name)) or ("" if self._covering(_place(name)) else None)

    def _covering(self, start: str) -> str | None:
        return next((start[:length] for length in self._lengths if start[:length] in self._names), None)

    def _below(self, start: str) -> list[str]:
        if covering := self._covering(start):
            return list(starting_with(start, self._names[covering]))
        versions = {each.name: f"{each.tag} {each.size}" for each in bucket_of(start).listing(start)}
        self._versions |= versions
        self._names[start] = sorted(versions)
        self._lengths.add(len(start))
        return self._names[start]


def _place(name: str) -> str:
    """An address as ``place_of`` gives it, but as text, which is far quicker."""
    return name if name.startswith("/") else f"/vsi{name.replace('://', '/', 1)}"
