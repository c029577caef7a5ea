"""Decide what a run has to do: pair each scene with its references, and compare it with the ledger."""

import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

from rs_covgmm.batch.discover import find_references, find_scenes
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.ledger import Entry, Ledger, storable
from rs_covgmm.batch.pairing import Extent, References, day_in, read_extent
from rs_covgmm.batch.scene import Scene, file_state, scene_fingerprint
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.parallel.executor import Executor
from rs_covgmm.parallel.sandbox import Failure


@dataclass(frozen=True)
class Planned:
    scene: Scene
    states: dict[str, str | None]
    """The fingerprint of each of its input files."""
    fingerprint: str
    earlier: Entry | None
    why: str | None
    """Why it is due: new, changed, unfinished, missing or retry. None if it is not."""


def plan_job(
    job: Job, ledger: Ledger, executor: Executor, retry_failed: bool, warn: Callable[[str], None]
) -> list[Planned]:
    references, state_of = find_references(job), cache(file_state)
    scenes, entries = find_scenes(job, references), ledger.entries()
    if len(references) == 1:
        scenes = [replace(scene, references=(references[0],)) for scene in scenes]
    else:
        names = [*references, *(scene.target for scene in scenes if not scene.problem)]
        extents = _extents(names, partial(state_of, trusted=True), ledger, executor)
        unreadable = {redact(name): failure for name in references if isinstance(failure := extents[name], Failure)}
        scenes = [
            _held_back(scene, entries.get(storable(scene.key)), unreadable)
            for scene in _paired(scenes, references, extents, warn)
        ]
    planned = []
    for scene in scenes:
        states = {name: state_of(name, scene.trusts(name)) for name in scene.inputs}
        fingerprint, key = scene_fingerprint(scene, states), storable(scene.key)
        why = _why(job, entries.get(key), fingerprint, retry_failed)
        planned.append(Planned(replace(scene, key=key), states, fingerprint, entries.get(key), why))
    keys = {each.scene.key for each in planned}
    ledger.set_in_job({key: key in keys for key, entry in entries.items() if entry.in_job != (key in keys)})
    return planned


def _held_back(scene: Scene, entry: Entry | None, unreadable: dict[str, Failure]) -> Scene:
    """A scene whose reference cannot be read just now fails and keeps its outputs, instead of taking a worse one."""
    earlier = entry.outcome.facts["references"] if entry else []
    lost = [unreadable[name].message for name in earlier if name in unreadable]
    return replace(scene, references=tuple(earlier), problem=lost[0]) if lost else scene


def _why(job: Job, entry: Entry | None, fingerprint: str, retry_failed: bool) -> str | None:
    if entry is None:
        return "new"
    if entry.outcome.verdict == "pending":
        return "unfinished"
    if entry.fingerprint != fingerprint:
        return "changed"
    if entry.outcome.verdict == "failed":
        return "retry" if retry_failed else None
    return None if all(os.path.lexists(f"{job.out}/{name}") for name in entry.outcome.outputs) else "missing"


def _extents(
    names: list[str], state_of: Callable[[str], str | None], ledger: Ledger, executor: Executor
) -> dict[str, Extent | Failure]:
    """From the ledger, or else read in a sandbox: even opening a file can hang."""
    keys: dict[str, tuple[str, str | None]]
    keys, known = {name: (storable(redact(name)), state_of(name) or _digest(name)) for name in names}, ledger.extents()
    extents: dict[str, Extent | Failure] = {name: known[key] for name, key in keys.items() if key in known}
    unknown = [name for name in keys if name not in extents]
    read = {unknown[k]: found for k, found in executor.run([(name, partial(read_extent, name)) for name in unknown])}
    ledger.store_extents({keys[name]: found for name, found in read.items() if isinstance(found, Extent)})
    return extents | read


def _digest(url: str) -> str:
    """Tells apart URLs that differ only in the query, which is never stored."""
    return hashlib.sha256(storable(url).encode()).hexdigest()[:8]


def _paired(
    scenes: list[Scene], references: list[str], extents: dict[str, Extent | Failure], warn: Callable[[str], None]
) -> Iterable[Scene]:
    usable = {name: extent for name in references if isinstance(extent := extents[name], Extent)}
    failures = [failure.message for name in references if isinstance(failure := extents[name], Failure)]
    if not usable:
        raise CovgmmError(failures[0])
    for message in failures:
        warn(f"reference left out: {message}")
    index = References(usable)
    for scene in scenes:
        found = extents.get(scene.target)
        if not isinstance(found, Extent):
            yield replace(scene, problem=found.message if found else scene.problem)
            continue
        stated = scene.item["properties"] if scene.item else {}
        day = day_in(str(stated.get("datetime")), str(stated.get("start_datetime"))) or found.day
        yield replace(scene, references=index.choose(replace(found, day=day)), footprint=found.outline)
