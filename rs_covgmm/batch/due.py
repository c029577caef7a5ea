"""Decide what a run has to do: pair each scene with its references, and compare it with the ledger."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeVar

from rs_covgmm.batch.companions import Warn
from rs_covgmm.batch.deliveries import served_versions
from rs_covgmm.batch.discover import find_references, find_scenes
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.ledger import Entry, Ledger, storable
from rs_covgmm.batch.pairing import Extent, References, read_extent
from rs_covgmm.batch.renamed import former_entries, move_decisions
from rs_covgmm.batch.task import Outcome, SceneTask, file_state, result_name, scene_fingerprint, with_version
from rs_covgmm.batch.written import Written
from rs_covgmm.errors import redact
from rs_covgmm.inputs.acquisition import day_in, orbit_in
from rs_covgmm.inputs.stac_pages import Listed
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.series.neighbours import Whereabouts
from rs_covgmm.settings import Role
from rs_covgmm.storage.names import is_remote

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Planned:
    scene: SceneTask
    states: dict[str, str | None]
    """The fingerprint of each of its input files."""
    fingerprint: str
    earlier: Entry | None
    why: str | None
    """Why it is due: new, changed, unfinished, missing, refitted or retry. None if it is not."""


def plan_job(job: Job, ledger: Ledger, runner: Runner, retry_failed: bool, warn: Warn, listed: Listed) -> list[Planned]:
    entries, state_of = ledger.entries(), cache(file_state)
    references, written = find_references(job, warn, listed), Written.of(job.out)
    scenes = find_scenes(job, references, warn, listed)
    names = (name for scene in scenes if not scene.problem for name in scene.inputs)
    versions = served_versions([*references, *names], ledger, job.listings, job.time_limit)
    if any(scene.references for scene in scenes) or not (references or job.joint):
        references = []  # each has its own
    elif len(references) == 1 and not job.joint:
        scenes = [replace(scene, references=(references[0],)) for scene in scenes]
    else:
        targets = [scene.target for scene in scenes if not scene.problem]
        states = {name: state_of(name, True) for name in references} | {name: state_of(name, False) for name in targets}
        states = {name: with_version(state, versions.get(name)) for name, state in states.items()}
        extents = _extents(states, set(references), job, ledger, runner)
        unreadable = {redact(name): failure for name, failure in _only(Failure, references, extents).items()}
        paired = _paired(scenes, references, extents, warn)
        scenes = [_held_back(scene, entries.get(storable(scene.key)), unreadable) for scene in paired]

    former = former_entries(scenes, entries)
    move_decisions(ledger, former)
    decisions = ledger.decisions()

    def compared(scene: SceneTask) -> Planned:
        states = {name: state_of(name, scene.trusts(name)) for name in scene.inputs}
        if versions:
            scene = replace(scene, versions={name: versions[name] for name in states if name in versions})
        fingerprint, key = scene_fingerprint(scene, states), storable(scene.key)
        why = _why(written, scene, entries.get(key), fingerprint, retry_failed)
        former_result = result_name(former[key].outcome) if key in former else None
        scene = replace(scene, key=key, decision=decisions.get(key), former_result=former_result, lease=ledger.lease)
        return Planned(scene, states, fingerprint, entries.get(key), "changed" if key in former and not why else why)

    planned = list(map(compared, scenes))
    keys = {each.scene.key for each in planned}
    ledger.set_in_job({key: key in keys for key, entry in entries.items() if entry.in_job != (key in keys)})
    return planned


def _held_back(scene: SceneTask, entry: Entry | None, unreadable: dict[str, Failure]) -> SceneTask:
    """A scene whose reference cannot be read just now fails and keeps its outputs, instead of taking a worse one."""
    earlier = entry.outcome.facts["references"] if entry else []
    failure = next((unreadable[name] for name in earlier if name in unreadable), None)
    if failure is None:
        return scene
    return replace(scene, references=tuple(earlier), problem=failure.message, problem_reason=failure.reason)


def _why(written: Written, scene: SceneTask, entry: Entry | None, fingerprint: str, retry_failed: bool) -> str | None:
    if entry is None:
        return "new"
    if entry.outcome.verdict == "pending":
        return "unfinished"
    if entry.fingerprint != fingerprint:
        return "changed"
    if entry.outcome.verdict == "failed":
        return "retry" if retry_failed or _may_have_passed(scene, entry.outcome) else None
    if not all(map(written.has, entry.outcome.outputs)):
        return "missing"
    version = entry.outcome.facts.get("result")
    return "refitted" if version and version != written.version(result_name(entry.outcome) or "") else None


def _may_have_passed(scene: SceneTask, outcome: Outcome) -> bool:
    """Neither a server's health nor a signature is part of a fingerprint."""
    remote = any(map(is_remote, scene.inputs))
    if remote and scene.settings.sign and not outcome.facts.get("signed"):
        return True  # some servers answer a request with no token as if the file were missing
    return outcome.reason in ("unavailable", "denied") or (outcome.reason == "time_limit" and remote)


def _extents(
    states: dict[str, str | None], references: set[str], job: Job, ledger: Ledger, runner: Runner
) -> dict[str, Extent | Failure]:
    """From the ledger, or else read in a child process: even opening a file can hang."""
    keys: dict[str, tuple[str, str | None]]
    keys = {
        name: (storable(redact(name)), f"{state}{_digest(name)}" if is_remote(name) else state)
        for name, state in states.items()
    }
    known = ledger.extents()
    extents: dict[str, Extent | Failure] = {
        name: known[key]
        for name, key in keys.items()
        if key in known and (known[key].content is not None or not job.joint)
    }
    unknown = [name for name in keys if name not in extents]
    runner.check_access(unknown)
    roles: dict[str, Role] = {name: "reference" if name in references else "target" for name in unknown if job.joint}
    tasks = [(name, partial(read_extent, name, roles.get(name))) for name in unknown]
    runner.run_isolated(tasks, job.time_limit, lambda number, found: extents.update({unknown[number]: found}))
    ledger.store_extents({keys[name]: found for name, found in _only(Extent, unknown, extents).items()})
    return extents


def _only(kind: type[T], names: list[str], extents: dict[str, Extent | Failure]) -> dict[str, T]:
    """Those of the names whose extent was read, or those that failed."""
    answers = {name: extents[name] for name in names}
    return {name: answer for name, answer in answers.items() if isinstance(answer, kind)}


def _digest(url: str) -> str:
    """Tells apart URLs that differ only in the query, which is never stored."""
    return hashlib.sha256(storable(url).encode()).hexdigest()[:8]


def _paired(
    scenes: list[SceneTask], references: list[str], extents: dict[str, Extent | Failure], warn: Warn
) -> Iterator[SceneTask]:
    """Each scene with its references."""
    usable = _only(Extent, references, extents)
    failures = list(_only(Failure, references, extents).values())
    if failures and not usable:
        raise failures[0].error()
    for failure in failures:
        warn(f"reference left out: {failure.message}")
    index = References(usable)
    for scene in scenes:
        found = extents.get(scene.target)
        if not isinstance(found, Extent):
            yield replace(scene, problem=found.message, problem_reason=found.reason) if found else scene
            continue
        stated = scene.item["properties"] if scene.item else {}
        day = day_in(str(stated.get("datetime")), str(stated.get("start_datetime"))) or found.day
        chosen = index.choose(replace(found, day=day))
        yield replace(
            scene,
            references=chosen,
            footprint=found.outline,
            whereabouts=Whereabouts(found.outline, day or 0, found.kind or "", orbit_in(stated) or found.orbit),
            contents=(found.content or "", *(usable[name].content or "" for name in chosen)),
        )
