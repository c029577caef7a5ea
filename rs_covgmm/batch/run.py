"""Run a job: take the lock, plan, process what is due, record each outcome, and write the summary."""

import os
import time
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from rs_covgmm.batch.applying import withdraw_all
from rs_covgmm.batch.decision import review_fact
from rs_covgmm.batch.due import Planned, plan_job
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.joint import solve_job
from rs_covgmm.batch.keeping import kept_copy
from rs_covgmm.batch.ledger import Entry, Ledger, open_ledger
from rs_covgmm.batch.mosaic import update_mosaic
from rs_covgmm.batch.summary import check_summary_names, write_summary
from rs_covgmm.batch.task import Outcome, date_of, file_state, with_version
from rs_covgmm.batch.undo import rasters_of
from rs_covgmm.batch.work import process
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.formats.reading import read_record
from rs_covgmm.inputs.naming import stem
from rs_covgmm.parallel.runner import Runner, open_runner
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.registration.verdict.overruling import said_in
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.names import full_name
from rs_covgmm.writeback.history import own_fingerprint

RETRY_PAUSES = (2.0, 8.0)
"""Seconds before each new try, within one run, after a fault that may pass."""


class Log(Protocol):
    def listed(self, done: int, total: int) -> None: ...

    def planned(self, scenes: int, due: int) -> None: ...

    def pairs(self, done: int, total: int) -> None: ...

    def scene(self, key: str, outcome: Outcome) -> None: ...

    def warning(self, message: str) -> None: ...


@dataclass(frozen=True)
class QuietLog:
    """Passes on only what is said of the job as a whole."""

    warn: Callable[[str], None]

    def listed(self, done: int, total: int) -> None: ...

    def planned(self, scenes: int, due: int) -> None: ...

    def pairs(self, done: int, total: int) -> None: ...

    def scene(self, key: str, outcome: Outcome) -> None: ...

    def warning(self, message: str) -> None:
        self.warn(message)


@contextmanager
def _open_runner(job: Job, scheduler: str | None) -> Iterator[Runner]:
    with (
        signing(job.settings.sign),
        open_runner(job.workers, scheduler, None) as runner,
        runner.with_processes(process.__module__) as isolating,
    ):
        yield isolating


def _check_afresh(job: Job, afresh: bool) -> None:
    if afresh and not job.joint:
        raise CovgmmError(f"{job.path}: is not joint, so there is nothing to solve afresh; leave --afresh out")


def dry_run(job: Job, retry_failed: bool, log: Log, afresh: bool = False) -> list[Planned]:
    """What a run would do. Nothing is written."""
    _check_afresh(job, afresh)
    with open_ledger(job.out, scratch=True) as ledger, _open_runner(job, None) as runner:
        if afresh:
            ledger.unsolve()
        return plan_job(job, ledger, runner, retry_failed, log.warning, log.listed)


def run_job(
    job: Job, retry_failed: bool, log: Log, afresh: bool = False, only: Container[str] | None = None
) -> list[Entry]:
    """Returns how all the job's scenes stand, those of earlier runs included. It does ``only`` those, if given."""
    _check_afresh(job, afresh)
    with open_ledger(job.out) as ledger, ExitStack() as at_the_end:
        if not ledger.has_scenes():
            check_summary_names(job.out)
        with _open_runner(job, job.scheduler) as runner:
            if afresh:
                ledger.unsolve()
            planned = plan_job(job, ledger, runner, retry_failed, log.warning, log.listed)
            if only is not None:
                planned = [each if each.scene.key in only else replace(each, why=None) for each in planned]
            due = [each for each in planned if each.why]
            runner.check_access((name for each in due for name in each.scene.inputs), None if ledger.lease else job.out)
            ledger.set_note("job", full_name(job.path))
            ledger.set_note("tolerance", job.tolerance)
            ledger.record([_entry(each, Outcome("pending")) for each in due])
            ledger.save()
            at_the_end.callback(lambda: write_summary(job.out, ledger))  # however the run ends
            log.planned(len(planned), len(due))
            work = solve_job(job, planned, ledger, runner, log.pairs) if job.joint else ((each, None) for each in due)
            del planned
            _process(job, work, ledger, runner, log)
            entries = ledger.current()
            with gdal_environment():
                update_mosaic(job.out, entries, ledger.lease)
                if job.cube:
                    from rs_covgmm.batch.cube.store import update_cube

                    update_cube(job.out, job.cube, entries, runner.on_threads, ledger.lease)
        at_the_end.pop_all()
        write_summary(job.out, ledger, entries)
        return entries


def _process(job: Job, due: Iterable[tuple[Planned, Outcome | None]], ledger: Ledger, runner: Runner, log: Log) -> None:
    """Do the scenes, and after a pause those again whose fault may pass."""

    def finish(each: Planned, outcome: Outcome) -> None:
        key, fingerprint, stored = _entry(each, _as_decided(each, outcome))
        try:
            _remove_stale(job, each, stored)
        except CovgmmError as error:
            outputs = (*stored.outputs, *(each.earlier.outcome.outputs if each.earlier else ()))
            stored = replace(stored, verdict="failed", reason="error", message=str(error), outputs=outputs)
        ledger.record([(key, fingerprint, stored)])
        if each.scene.decision and stored.verdict in ("registered", "rejected") and not stored.facts.get("review"):
            ledger.decide({key: None})
            log.warning(f"{key}: has changed since it was {review_fact(each.scene.decision.review)}; review it again")
        log.scene(key, stored)

    waiting = []
    for each, outcome in due:
        if outcome:
            finish(each, outcome)
        elif each.scene.problem:
            finish(each, Outcome("failed", each.scene.problem_reason, redact(each.scene.problem)))
        elif not (each.scene.references or each.scene.joint):
            finish(each, Outcome("rejected", "no_overlap", "No reference overlaps it."))
        else:
            waiting.append(each)
    for pause in RETRY_PAUSES:
        if not (waiting := _attempt(job, waiting, runner, finish, may_wait=True)):
            return
        log.warning(f"{len(waiting):,} of the scenes met a fault that may pass; trying again in {pause:g} s")
        time.sleep(pause)
    _attempt(job, waiting, runner, finish, may_wait=False)


def _attempt(
    job: Job, scenes: list[Planned], runner: Runner, finish: Callable[[Planned, Outcome], None], may_wait: bool
) -> list[Planned]:
    """Finish each scene, or return it for another try."""
    again = []

    def done(number: int, answer: Outcome | Failure) -> None:
        each = scenes[number]
        if each.scene.lease:
            each.scene.lease.check()
        outcome = Outcome("failed", answer.reason, answer.message) if isinstance(answer, Failure) else answer
        outcome = _as_seen_here(each, outcome) if runner.client else outcome
        if may_wait and outcome.reason == "unavailable":
            again.append(each)
        else:
            finish(each, outcome)

    threads = 1 if runner.client else max(runner.workers // max(len(scenes), 1), 1)
    tasks = [(each.scene.target, partial(process, each.scene, each.states, threads)) for each in scenes]
    runner.run_isolated(tasks, job.time_limit, done)
    return again


def _as_seen_here(each: Planned, outcome: Outcome) -> Outcome:
    """A worker that joined after the cluster was checked may have other disks."""
    scene, remedy = each.scene, "mount the inputs and out on every worker, under the same paths"
    unchanged = (file_state(name, scene.trusts(name)) == state for name, state in each.states.items())
    if outcome.reason == "changed" and all(unchanged):
        return Outcome("failed", "unavailable", redact(f"{scene.target}: a Dask worker sees other inputs; {remedy}"))
    if not (scene.lease or all(os.path.lexists(scene.out / name) for name in outcome.outputs)):
        return Outcome("failed", "unavailable", redact(f"{scene.target}: a Dask worker wrote elsewhere; {remedy}"))
    return outcome


def _as_decided(each: Planned, outcome: Outcome) -> Outcome:
    """A person may reject a scene that gets no result to say so in, such as one that cannot be read."""
    decision = each.scene.decision
    if decision is None or decision.review.decision != "rejected" or decision.state != _state(each):
        return outcome
    if outcome.outputs or outcome.verdict == "pending":
        return outcome
    try:
        withdraw_all(each.scene)
    except CovgmmError as error:
        return Outcome("failed", "error", str(error))
    return Outcome("rejected", "by_review", said_in(decision.review), facts={"review": review_fact(decision.review)})


def _entry(each: Planned, outcome: Outcome) -> tuple[str, str, Outcome]:
    """An outcome as the ledger holds it. An unfinished scene keeps the list of what it wrote before."""
    scene, outputs = each.scene, outcome.outputs
    if each.earlier and (outcome.verdict == "pending" or (outcome.verdict == "failed" and not _is_outdated(each))):
        outputs = each.earlier.outcome.outputs
    facts: dict[str, Any] = {"target": redact(scene.target), "references": [redact(name) for name in scene.references]}
    is_finished = outcome.verdict in ("registered", "rejected")
    facts["state"] = _state(each) if is_finished else each.earlier and each.earlier.outcome.facts.get("state")
    facts |= {"signed": bool(scene.settings.sign), "date": date_of(scene), "seen": _state(each)}
    if scene.in_place or (each.earlier and each.earlier.outcome.facts.get("in_place")):  # for `undo`
        earlier = rasters_of(each.earlier) if each.earlier else []
        facts |= {"in_place": True, "companions": sorted({*earlier, *map(redact, scene.receivers)} - {facts["target"]})}
    known = {"footprint": scene.footprint, **outcome.facts}
    return scene.key, each.fingerprint, replace(outcome, outputs=outputs, facts=facts | known)


def _state(each: Planned) -> str | None:
    return with_version(each.states[each.scene.target], each.scene.versions.get(each.scene.target))


def _is_outdated(each: Planned) -> bool:
    """Whether the result in a scene's folder was measured on another target than it has now."""
    if each.earlier and each.earlier.outcome.facts.get("state") == _state(each):
        return False
    with suppress(CovgmmError):  # a run that was stopped may have written one that the ledger does not know of
        measured = read_record(each.scene.folder / f"{stem(each.scene.target)}.json").target
        return own_fingerprint(measured) != _state(each)
    return False


def _remove_stale(job: Job, each: Planned, outcome: Outcome) -> None:
    """Outputs that the new result has not replaced would go on showing the old one."""
    stale = set(each.earlier.outcome.outputs if each.earlier else ()) - set(outcome.outputs)
    folders = {each.scene.folder, *each.scene.companions.values()}  # elsewhere, a file may be another scene's by now
    names = [name for name in sorted(stale) if (job.out / name).parent in folders]
    with kept_copy(job.out, names, each.scene.lease) if names else nullcontext(job.out) as out:
        replace(each.scene.keeper, out=out).remove(out / name for name in names)
