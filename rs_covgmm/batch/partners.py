"""Jobs in which each target has a reference of its own: by its name, or from a table of pairs."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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


def read_pairs(path: Path, home: Path) -> list[Partner]:
    """Names start from the table's folder; or from the job's, if the files lie only there."""
    sheet = find_sheet(path, read_text(path), lambda keys: bool(_columns(keys)))
    if sheet is None:
        raise CovgmmError(f"{path}: has no header that names both images of a pair; add reference, target")
    rows = [(line, [cell.replace("\\", "/") for cell in cells]) for line, cells in sheet.cells(_columns(sheet.keys))]
    if not rows:
        raise CovgmmError(f"{path}: holds no pairs; add a row for each")
    folders = (each for _, cells in rows for each in (path.parent, home) if cells[1] and (each / cells[1]).exists())
    folder, partners = next(folders, path.parent), dict[object, Partner]()
    for line, cells in rows:
        reference, target = (cell and full_name(os.path.expanduser(cell), folder) for cell in cells)
        faults = filter(None, (_fault("target", target), _fault("reference", reference)))
        problem = next((f"{path}: line {line}: {fault}; mend or delete that row" for fault in faults), None)
        if reference == target != "":
            problem = f"{path}: line {line}: pairs a file with itself; mend or delete that row"
        partner = Partner(target or str(path.with_name(f"line {line}")), reference or None, problem)
        partners.setdefault((partner.target, reference), partner)
    return list(partners.values())


def _columns(keys: list[str]) -> list[str]:
    """Those of the reference and the target; none if this is no header."""
    named = {_AROUND_A_HEADING.sub("", key): key for key in keys}
    return next(([named[each] for each in pair] for pair in _HEADINGS if set(pair) <= set(named)), [])


def _fault(role: str, name: str) -> str | None:
    if not name:
        return f"names no {role}"
    return f"the {role} {name} does not exist" if _is_missing(name) else None


def _is_missing(name: str) -> bool:
    file = local_file(name)
    return bool(file and not os.path.exists(file))


def by_pattern(job: Job, patterns: Sequence[str], targets: Sequence[str]) -> Iterator[Partner]:
    """By the first pattern with ``{stem}`` that leads to a file. A wildcard's folder is listed only once."""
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
    """In a bucket, one listing is cheaper than asking for each file."""
    return has_wildcard(pattern) or in_bucket(pattern)


def by_name(references: Sequence[str], targets: Sequence[str]) -> Iterator[Partner]:
    """Plain pictures have no place to be paired by."""
    named = defaultdict(list)
    for name in references:
        named[stem(name)].append(name)
    for target in targets:
        yield _chosen(target, named.get(stem(target), []), f"called {stem(target)}")


def _chosen(target: str, found: list[str], wanted: str) -> Partner:
    """Of several, that whose folders are named most like the target's."""
    alike = [len(set(parts_of(name)[:-1]) & set(parts_of(target)[:-1])) for name in found]
    best = [name for name, count in zip(found, alike, strict=True) if count == max(alike)]
    if len(best) == 1:
        return Partner(target, best[0])
    if best:
        return Partner(target, None, f"{target}: both {best[0]} and {best[1]} could be its reference; remove one")
    return Partner(target, None, f"{target}: has no reference {wanted}; add that, or exclude this target")
