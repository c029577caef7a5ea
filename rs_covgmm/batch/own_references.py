"""Jobs in which each target has a reference of its own: by its name, or from a table of pairs."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePath

from rs_covgmm.batch.job import STEM, Job, with_stem
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.spreadsheet import find_sheet
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.patterns import fixed_start, has_wildcard, is_matched, literal, starting_with
from rs_covgmm.storage.names import full_name, in_bucket, local_file, parts_of
from rs_covgmm.storage.text import read_text

_HEADINGS = (("reference", "target"), ("ref", "target"), ("fixed", "moving"), ("optical", "sar"))
_AROUND_A_HEADING = re.compile(r"^(path|file|image)|(file)?(path|name|file|image)?s?$")


@dataclass(frozen=True)
class Partner:
    """A target's reference, or why it has none."""

    target: str
    reference: str | None
    problem: str | None = None


def read_pairs(path: Path, job: Job) -> list[Partner]:
    """Names start from the table's folder; or from the job's, if the files lie only there."""
    sheet = find_sheet(path, read_text(path), lambda keys: bool(_columns(keys)))
    if sheet is None:
        raise CovgmmError(f"{path}: has no header that names both images of a pair; add reference, target")
    rows = [(line, [cell.replace("\\", "/") for cell in cells]) for line, cells in sheet.cells(_columns(sheet.keys))]
    if not rows:
        raise CovgmmError(f"{path}: holds no pairs; add a row for each")
    folders = (
        each for _, cells in rows for each in (path.parent, job.home) if cells[1] and os.path.exists(each / cells[1])
    )
    folder, partners = next(folders, path.parent), dict[object, Partner]()
    in_folder = cache(lambda folder: set(job.matches(f"{glob.escape(folder)}/*")))

    def fault(role: str, name: str) -> str | None:
        if not name:
            return f"names no {role}"
        is_missing = name not in in_folder(name.rpartition("/")[0]) if in_bucket(name) else _is_missing(name)
        return f"the {role} {name} does not exist" if is_missing else None

    for line, cells in rows:
        reference, target = (cell and full_name(os.path.expanduser(cell), folder) for cell in cells)
        faults = filter(None, (fault("target", target), fault("reference", reference)))
        problem = next((f"{path}: line {line}: {each}; mend or delete that row" for each in faults), None)
        if reference == target != "":
            problem = f"{path}: line {line}: pairs a file with itself; mend or delete that row"
        partner = Partner(target or str(path.with_name(f"line {line}")), reference or None, problem)
        partners.setdefault((partner.target, reference), partner)
    return list(partners.values())


def _columns(keys: list[str]) -> list[str]:
    """The headings of the reference and the target; none if this is no header."""
    named = {_AROUND_A_HEADING.sub("", key): key for key in keys}
    return next(([named[each] for each in pair] for pair in _HEADINGS if set(pair) <= set(named)), [])


def _is_missing(name: str) -> bool:
    file = local_file(name)
    return bool(file and not os.path.exists(file))


def by_pattern(job: Job, patterns: Sequence[str], targets: Sequence[str]) -> Iterator[Partner]:
    """Each target's reference, by the first pattern with ``{stem}`` that leads to a file.

    A wildcard's folder is listed only once.
    """
    wild = [STEM.sub("*", pattern) for pattern in patterns if _needs_listing(pattern)]
    by_file = defaultdict(list)
    for name in dict.fromkeys(name for pattern in wild for name in job.matches(pattern)):
        by_file[PurePath(name).name].append(name)
    files = sorted(by_file)

    def candidates(pattern: str) -> list[str]:
        if not _needs_listing(pattern):
            return [] if _is_missing(literal(pattern)) else [literal(pattern)]
        near = starting_with(fixed_start(PurePath(pattern).name), files)
        return [name for file in near for name in by_file[file] if is_matched(name, pattern)]

    for target in targets:
        wanted = [with_stem(pattern, target, glob.escape) for pattern in patterns]
        yield _chosen(target, next(filter(None, map(candidates, wanted)), []), literal(wanted[0]))


def _needs_listing(pattern: str) -> bool:
    """Whether a pattern is better resolved by listing its folder.

    In a bucket, one listing is cheaper than asking for each file.
    """
    return has_wildcard(pattern) or in_bucket(pattern)


def by_name(references: Sequence[str], targets: Sequence[str]) -> Iterator[Partner]:
    """Images with no georeferencing have no place to be paired by."""
    named = defaultdict(list)
    for name in references:
        named[stem(name)].append(name)
    for target in targets:
        yield _chosen(target, named.get(stem(target), []), f"called {stem(target)}")


def _chosen(target: str, found: list[str], wanted: str) -> Partner:
    """The one of several possible references whose folders are named most like the target's."""
    alike = [_likeness(name, target) for name in found]
    best = [name for name, count in zip(found, alike, strict=True) if count == max(alike)]
    if len(best) == 1:
        return Partner(target, best[0])
    if best:
        return Partner(target, None, f"{target}: both {best[0]} and {best[1]} could be its reference; remove one")
    return _alone(target, wanted)


def without_borrowed(partners: list[Partner]) -> list[Partner]:
    """A picture of the test set whose own reference is missing does not get the training set's of that name."""
    best = defaultdict[str | None, int](int)
    for each in partners:
        best[each.reference] = max(best[each.reference], _likeness(each.reference or "", each.target))
    return [
        _alone(each.target, f"of its own ({each.reference} is another's)")
        if each.reference and _likeness(each.reference, each.target) < best[each.reference]
        else each
        for each in partners
    ]


def _likeness(name: str, other: str) -> int:
    return len(set(parts_of(name)[:-1]) & set(parts_of(other)[:-1]))


def _alone(target: str, wanted: str) -> Partner:
    return Partner(target, None, f"{target}: has no reference {wanted}; add that, or exclude this target")
