"""Look at all that a job is made from: its scenes, their versions, and what a person has decided on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from rs_covgmm.batch.companions import Warn
from rs_covgmm.batch.decisions import Decision, standing, with_identities
from rs_covgmm.batch.discover import find_references, find_scenes
from rs_covgmm.batch.folders import own_folder
from rs_covgmm.batch.identity import Known, Marks, identify
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.references import with_references
from rs_covgmm.batch.refits import follow_result
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.scene_steps import planned_row
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.state import JobState
from rs_covgmm.batch.versions import Versions
from rs_covgmm.errors import redact
from rs_covgmm.inputs.stac_pages import Listed
from rs_covgmm.writeback.history import stat_of


@dataclass(frozen=True)
class Survey:
    """All of it is by the names of the scenes' steps."""

    scenes: dict[str, JobScene]
    decisions: dict[str, Decision]
    """The decisions that stand."""
    gone: list[str]
    """Earlier scenes whose files have left the archive. They keep what they have delivered."""
    dropped: list[str]
    """Earlier scenes that the job no longer names."""
    moved: dict[str, str]
    """For each scene whose outputs get other names, how their former ones start."""
    on_earlier_references: list[str]
    """The gone scenes that were registered to a reference which the job no longer has."""


def survey_job(
    job: Job,
    state: JobState,
    versions: Versions,
    warn: Warn,
    listed: Listed,
    take_over: Callable[[list[JobScene]], None],
) -> Survey:
    """Find a job's scenes, tell them from those of earlier runs, and read their versions.

    ``take_over`` is called with the scenes, if ``out`` has seen no run of this format.
    """
    references = find_references(job, warn, listed)
    scenes = find_scenes(job, references, warn, listed, may_be_none=state.has_run)
    known = _known(state)
    had = {each.marks.target: each.marks.references for each in known.values()}
    scenes = with_references(job, scenes, references, versions, had, warn)
    versions.look_up((name, scene.trusts(name)) for scene in scenes for name in scene.inputs)
    if state.note is None:
        take_over(scenes)
        known = _known(state)
    scenes = _without_cleared(scenes, known, versions)
    marks = [Marks.of(scene, versions[scene.target, False].content) for scene in scenes]
    named = dict(zip(identify(marks, known, versions.are_missing), scenes, strict=True))

    absent = {name: each for name, each in known.items() if name not in named and not each.is_dropped}
    gone = _gone(state, absent, {each.target for each in marks}, versions)
    taken = {absent[name].outputs.casefold() for name in gone}
    moved = {}
    for name, scene in named.items():
        before, outputs = known.get(name), scene.outputs_start(job.out)
        if outputs.casefold() in taken:
            scene = own_folder(scene)
        if job.outputs.in_place or (before and before.is_in_place):
            scene = replace(scene, in_place=True)
        named[name], outputs = scene, scene.outputs_start(job.out) if taken else outputs
        if before and before.outputs != outputs:
            moved[name] = before.outputs
        result = f"{before.outputs if before else outputs}.json"
        if job.outputs.is_audit:
            named[name] = replace(scene, in_place=False, corrected_stat=_stat_if_corrected(scene.target, versions))
        elif state.reconciler.stamp_of(result) != (before and before.result_stamp):
            follow_result(state, name, _row(scene, versions, job.out))
    decided = {
        name: with_identities(each, named[name], versions) for name, each in state.decisions.items() if name in named
    }
    state.decide(decided)
    standing_now = {name: held for name, each in decided.items() if (held := standing(each, named[name], versions))}
    dropped = [name for name in absent.keys() - set(gone) if state.ledger.manifest(name)]
    return Survey(named, standing_now, gone, sorted(dropped), moved, _left_behind(state, gone, references, versions))


def _left_behind(state: JobState, gone: list[str], references: list[str], versions: Versions) -> list[str]:
    """The ``gone`` scenes whose references had another content than any of the job's has now."""
    if not (gone and references):
        return []
    versions.look_up((name, True) for name in references)
    present = {versions[name, True].content for name in references}
    manifests = filter(None, map(state.ledger.manifest, gone))
    return [each.name for each in manifests if not present.issuperset(each.row.get("contents", ())[1:])]


def _stat_if_corrected(target: str, versions: Versions) -> str | None:
    stat = stat_of(target, is_trusted=True)
    return stat if stat != versions[target, False].stat else None


def _known(state: JobState) -> dict[str, Known]:
    waiting = {name: Known.of(Row(**row), None) for name, (_, row) in state.last_run.pending.items()}
    return waiting | {manifest.name: Known.of(row, manifest) for manifest, row in state.built()}


def _row(scene: JobScene, versions: Versions, out: Path) -> Row:
    return planned_row(scene, {name: versions[name, scene.trusts(name)] for name in scene.inputs}, out)


def _without_cleared(scenes: list[JobScene], known: dict[str, Known], versions: Versions) -> list[JobScene]:
    """A table or a catalogue goes on naming a file that has been cleared away. It has gone, and is no fault."""
    delivered = {each.marks.target for each in known.values() if each.result_stamp and not each.is_dropped}
    unseen = [each.target for each in scenes if versions[each.target, False][:2] == (None, "")]
    cleared = versions.are_missing([name for name in unseen if redact(name) in delivered])
    return [scene for scene in scenes if scene.target not in cleared]


def _gone(state: JobState, absent: dict[str, Known], in_job: set[str], versions: Versions) -> list[str]:
    """The earlier scenes that have a result, and whose files are now missing."""
    with_result = {name: each.marks.target for name, each in absent.items() if each.result_stamp}
    before = with_result.keys() & set(state.last_run.gone)
    missing = versions.are_missing(
        [each for name, each in with_result.items() if name not in before and each not in in_job]
    )
    return sorted(name for name, target in with_result.items() if name in before or target in missing)
