"""Give each of a job's scenes its references, from where and when they all are."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rs_covgmm.batch.companions import Warn
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.pairing import Extent, References, read_extent
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.versions import Named, Versions
from rs_covgmm.errors import redact
from rs_covgmm.inputs.acquisition import day_in, orbit_in
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.series.neighbours import DatedFootprint


def with_references(
    job: Job,
    scenes: list[JobScene],
    references: list[str],
    versions: Versions,
    earlier: Mapping[str, tuple[str, ...]],
    warn: Warn,
) -> list[JobScene]:
    """Give each scene its references.

    ``earlier`` has those that each target had. If one cannot be read, the scene fails, and takes no worse one.
    """
    if any(scene.references for scene in scenes) or not (references or job.joint):
        return scenes  # each has its own
    targets = [(scene.target, False) for scene in scenes if not scene.problem]
    if len(references) == 1 and not job.joint:  # it serves them all, wherever they say that they lie
        extents = _extents(job, targets if job.ties_dates else [], versions)
        return [replace(_located(each, extents.get(each.target)), references=(references[0],)) for each in scenes]
    extents = _extents(job, [(name, True) for name in references] + targets, versions)
    usable = {name: each for name in references if isinstance(each := extents[name], Extent)}
    failures = {redact(name): each for name in references if isinstance(each := extents[name], Failure)}
    if failures and not usable:
        raise next(iter(failures.values())).error()
    for failure in failures.values():
        warn(f"reference left out: {failure.message}")
    paired = []
    for scene in _paired(scenes, References(usable), extents):
        had = earlier.get(redact(scene.target), ())
        blamed = next((failures[name] for name in had if name in failures), None)
        paired.append(replace(scene, references=had, problem=blamed) if blamed else scene)
    return paired


def _extents(job: Job, inputs: list[Named], versions: Versions) -> dict[str, Extent | Failure]:
    versions.look_up(inputs)
    found = (
        versions.cached(f"extent{job.has_series:d}", inputs, partial(_extent, with_kind=job.has_series))
        if inputs
        else {}
    )
    return {name: each if isinstance(each, Failure) else Extent(**each) for (name, _), each in found.items()}


def _extent(name: str, is_trusted: bool, with_kind: bool) -> dict[str, Any]:
    return vars(read_extent(name, with_kind and not is_trusted))


def _paired(scenes: list[JobScene], index: References, extents: dict[str, Extent | Failure]) -> Iterator[JobScene]:
    for scene in scenes:
        found = extents.get(scene.target)
        if not isinstance(found, Extent):
            yield replace(scene, problem=found) if found else scene
            continue
        yield replace(_located(scene, found), references=index.choose(replace(found, day=_day(scene, found))))


def _located(scene: JobScene, found: Extent | Failure | None) -> JobScene:
    """A scene with its footprint, day and orbit, if its extent could be read. What its STAC item says comes first."""
    if not isinstance(found, Extent):
        return scene
    orbit = orbit_in(scene.item["properties"] if scene.item else {}) or found.orbit
    return replace(
        scene, dated_footprint=DatedFootprint(found.outline, _day(scene, found) or 0, found.kind or "", orbit)
    )


def _day(scene: JobScene, found: Extent) -> int | None:
    stated = scene.item["properties"] if scene.item else {}
    return day_in(str(stated.get("datetime")), str(stated.get("start_datetime"))) or found.day
