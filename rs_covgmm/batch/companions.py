"""Companions: the files that receive a target's correction. Each belongs to one acquisition, or is left alone."""

import glob
import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

from rs_covgmm.batch.job import STEM, Job, with_stem
from rs_covgmm.batch.ownership import SENTINEL_1_IMAGE, has_closer_twin, owner_of
from rs_covgmm.errors import redact
from rs_covgmm.inputs.acquisition import taken_apart
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.patterns import absolute_pattern, has_wildcard
from rs_covgmm.storage.names import container_of, full_name, in_bucket, is_local, subdataset

Warn = Callable[[str], None]


def beside(target: str, pattern: str, quote: Callable[[str], str] = str) -> str:
    """A name from the target's folder, with the target's stem in it."""
    file, name = container_of(target), with_stem(pattern, target, quote)
    if not is_local(file) and is_local(name):
        if in_bucket(file):
            scheme, _, key = file.partition("://") if "://" in file else ("", "", file)
            return (scheme and f"{scheme}://") + posixpath.normpath(f"{posixpath.dirname(key)}/{name}")
        return f"{redact(file).rpartition('/')[0]}/{name}"
    return absolute_pattern(Path(file).parent, name) if quote is glob.escape else full_name(name, Path(file).parent)


def _matched(target: str, pattern: str, job: Job) -> list[str]:
    filled = beside(target, pattern, glob.escape if is_local(target) or subdataset(target) else str)
    image = SENTINEL_1_IMAGE.match(stem(target))
    if image and any(part[1] for part in STEM.finditer(pattern)):  # another polarisation, by another number
        # A server cannot be searched. A GRD product, at least, has only the numbers 001 and 002.
        numbers = "[0-9]" * 3 if is_local(target) else {"001": "002", "002": "001"}.get(image[2], image[2])
        folder, separator, name = filled.rpartition(os.sep if is_local(target) else "/")
        filled = folder + separator + SENTINEL_1_IMAGE.sub(rf"\1-{numbers}", name)
        if filled.endswith(".tif") and redact(target).endswith(".tiff"):
            filled += "f"
    return [name for name in job.matches(filled) if name != target]


class Claims:
    """What each target's patterns match, before it is settled whose each file is."""

    def __init__(self, job: Job, targets: Iterable[str], trusted: set[str]) -> None:
        """A pattern may match a ``trusted`` file, which must never be moved."""
        self.of: dict[str, list[str]] = {}
        self._unmatched: dict[str, list[str]] = defaultdict(list)
        self._strangers: set[str] = set()
        for target in targets:
            own = []
            for pattern in job.companions:
                found = [name for name in _matched(target, pattern, job) if name not in trusted]
                # A file that is named outright is meant, whatever its date.
                dated = [name for name in found if not (has_wildcard(pattern) and taken_apart(target, name))]
                strangers = set(found) - {name for name in dated if not has_closer_twin(name, target, dated)}
                self._strangers |= strangers
                own += [name for name in found if name not in strangers]
                if len(found) == len(strangers):
                    self._unmatched[pattern].append(target)
            self.of[target] = list(dict.fromkeys(own))

    def settle(self, targets: list[str], warn: Warn) -> dict[str, list[str]]:
        """The companions of the targets that remain scenes."""
        claimants, scenes = defaultdict(list), set(targets)
        for target in targets:
            for name in self.of[target]:
                claimants[name].append(target)
        owners = {name: owner_of(name, second_peaks) for name, second_peaks in claimants.items()}
        for pattern, lacking in self._unmatched.items():
            if lacking := [target for target in lacking if target in scenes]:
                warn(f"companions {pattern!r} matches nothing for {_some(lacking)}; check the pattern")
        if unclear := [name for name, owner in owners.items() if owner is None]:
            warn(
                f"companions: {_some(unclear)} could belong to {len(claimants[unclear[0]])} scenes, and is left "
                "untouched; put {stem} in the pattern, or give each acquisition a folder"
            )
        if orphans := sorted(self._strangers - owners.keys() - scenes):
            warn(f"companions: {_some(orphans)} is of no target's acquisition, and is left untouched")
        return {target: [name for name in self.of[target] if owners[name] == target] for target in targets}


def _some(names: list[str]) -> str:
    return redact(names[0]) + (f" (and {len(names) - 1:,} more)" if len(names) > 1 else "")
