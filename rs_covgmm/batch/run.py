"""Run a job: survey it, plan its steps, build those that are stale, and then the mosaic, the cube and the summary."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rs_covgmm.auditing.files import AUDIT_NAMES
from rs_covgmm.batch.build.ledger import LEDGER_NAME
from rs_covgmm.batch.build.manifests import HIDDEN, Manifest
from rs_covgmm.batch.build.publishing import refuse_foreign, stored_manifest
from rs_covgmm.batch.build.reconciler import Why
from rs_covgmm.batch.estimates import remove_other_estimates
from rs_covgmm.batch.importer import take_over
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.joint import Series
from rs_covgmm.batch.log import Log
from rs_covgmm.batch.plan import PlannedScene, dropping, plan_scene, withdrawal
from rs_covgmm.batch.products import build_products, build_summary
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.scene_steps import CHANGED, build_scene, emptying, failing
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.state import JobState, Note, open_state, shown
from rs_covgmm.batch.summary import SUMMARY_NAMES, SUMMARY_STEP, Tally
from rs_covgmm.batch.survey import Survey, survey_job
from rs_covgmm.batch.versions import Versions
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.parallel.runner import Runner, open_runner
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.storage.environment import signing
from rs_covgmm.storage.names import address_of, full_name, is_remote, local_file
from rs_covgmm.writeback.history import stat_of

RETRY_PAUSES = (2.0, 8.0)
"""Seconds before each new try, within one run, after a transient fault."""
_PRODUCTS = (*SUMMARY_NAMES, "catalog.json", "mosaic.vrt", "cube.zarr")
_SAVED_EVERY = 120  # seconds: a kill then costs only so much reading of inputs again


class StaleScene(NamedTuple):
    scene: JobScene
    why: Why | None


def dry_run(job: Job, retry_failed: bool, log: Log, afresh: bool = False) -> list[StaleScene]:
    """What a run would do. Nothing is written, and no scene is read whole, so a touched one counts as changed."""
    with open_run(job, retry_failed, log, afresh, may_write=False) as run:
        survey = run.survey()
        return [StaleScene(each.scene, why) for each, why in run.plan(survey, run.series(survey, afresh, solving=()))]


def run_job(job: Job, retry_failed: bool, log: Log, afresh: bool = False, only: Collection[str] | None = None) -> Tally:
    """Run a job, and return how all the job's scenes stand, those of earlier runs too.

    It builds ``only`` some, if given.
    """
    with open_run(job, retry_failed, log, afresh, may_write=True) as run, ExitStack() as on_a_fault:
        state, survey = run.state, run.survey()
        if not state.ledger.manifest(SUMMARY_STEP):
            refuse_foreign(state.store, AUDIT_NAMES if job.outputs.is_audit else SUMMARY_NAMES, ours=())
        run.start(survey)
        on_a_fault.callback(_summarise_if_possible, state)
        series = run.series(survey, afresh, solving=survey.scenes if only is None else only)
        stale = [each for each, why in run.plan(survey, series) if why]
        run.build(survey, stale, only)
        if state.ledger.has_changed and not state.last_run.pending:
            pinned = (name for each in state.decisions.values() for name in (each.refit, each.accepted))
            in_use = {*(row.estimate for _, row in state.built()), *pinned, *(series.estimates if series else ())}
            remove_other_estimates(state.store, in_use)
        build_products(state, job.cube, run.runner.workers, log.progress)
        on_a_fault.pop_all()
        return build_summary(state)


def _summarise_if_possible(state: JobState) -> None:
    with suppress(CovgmmError):  # the first fault is the one to report
        build_summary(state)


@contextmanager
def open_run(job: Job, retry_failed: bool, log: Log, afresh: bool, may_write: bool) -> Iterator["_Run"]:
    if afresh and not job.has_series:
        raise CovgmmError(f"{job.path}: is not joint, so there is nothing to solve afresh; leave --afresh out")
    with (
        open_state(job.out, may_write) as state,
        signing(job.settings.sign),
        open_runner(job.workers, job.scheduler if may_write else None, None) as threads,
        threads.with_processes(build_scene.__module__) as runner,
    ):
        if state.has_run and state.last_run.is_audit != job.outputs.is_audit:
            held = "an audit" if state.last_run.is_audit else "a job's corrections"
            raise CovgmmError(f"{address_of(job.out)}: holds {held}; give another out folder")
        may_retry, saved = partial(_may_retry, retry_failed), time.monotonic()

        def report(done: int, total: int) -> None:
            nonlocal saved
            log.progress("Reading", done, total)
            if state.note and time.monotonic() > saved + _SAVED_EVERY:
                state.ledger.save(is_complete=False)
                saved = time.monotonic()

        versions = Versions(state.ledger, runner, job.time_limit, may_retry, job.listings, may_write, report)
        yield _Run(job, state, runner, versions, log)


def _may_retry(is_asked: bool, name: str, failure: Failure) -> bool:
    """Neither a server's health nor a signature is part of any key."""
    return is_asked or failure.is_transient or (failure.reason == "time_limit" and is_remote(name))


@dataclass(frozen=True)
class _Run:
    job: Job
    state: JobState
    runner: Runner
    versions: Versions
    log: Log

    def survey(self) -> Survey:
        importing = partial(take_over, self.state, self.versions)
        return survey_job(self.job, self.state, self.versions, self.log.warning, self.log.listed, importing)

    def start(self, survey: Survey) -> None:
        """Note the job. Its own files tell of all its scenes, and so are no more readable than any."""
        job, state = self.job, self.state
        if state.note is None:
            state.set_note(Note(is_audit=job.outputs.is_audit))
        inputs = {name for scene in survey.scenes.values() for name in (*scene.corrected_files, *scene.references)}
        own = (HIDDEN, LEDGER_NAME, *(AUDIT_NAMES if job.outputs.is_audit else _PRODUCTS))
        state.store.restrict(own, filter(None, map(local_file, inputs)))
        note = Note(
            job=full_name(job.path),
            out=str(job.out),
            tolerance=job.tolerance,
            mosaic=job.outputs.mosaic,
            joint=job.has_series,
            is_audit=job.outputs.is_audit,
            limit=job.limit,
        )
        state.set_note(
            replace(
                note,
                pending=state.last_run.pending,
                gone=tuple(survey.gone),
                on_earlier_references=tuple(survey.on_earlier_references),
            )
        )

    def series(self, survey: Survey, afresh: bool, solving: Collection[str]) -> Series | None:
        if not self.job.has_series:
            return None
        series = Series.of(self.job, self.state, survey, self.versions, afresh)
        series.solve(solving, self.runner, self.log.progress)
        return series

    def plan(self, survey: Survey, series: Series | None) -> Iterator[tuple[PlannedScene, Why | None]]:
        job, versions = self.job, self.versions
        for name, scene in survey.scenes.items():
            place = series.place(name) if series else None
            planned = plan_scene(name, scene, job.outputs, versions, survey.decisions.get(name), place, job.out)
            blamed = next(filter(is_remote, planned.versions), scene.target)
            yield planned, self.state.reconciler.why(planned.step, partial(versions.may_retry, blamed))

    def build(self, survey: Survey, stale: list[PlannedScene], only: Collection[str] | None) -> None:
        """The scenes that are stale; and after a pause, those again whose fault may pass."""
        state, out = self.state, self.job.out
        waiting = [each for each in stale if only is None or each.step.name in only]
        self.runner.check_access((name for each in waiting for name in each.versions), state.store.shared_folder)
        listed = {each.step.name for each in waiting} | state.last_run.pending.keys()
        pending = {each.step.name: (each.step.key, each.row(out).stored) for each in stale if each.step.name in listed}
        state.set_note(replace(state.last_run, pending=pending))
        self.log.planned(len(survey.scenes), len(waiting))
        self._clear(survey, waiting)
        if waiting:
            state.ledger.will_change()
            state.ledger.save(is_complete=False)
        unfinished = pending.keys() - {each.step.name for each in waiting}
        for pause in (*RETRY_PAUSES, None):
            waiting = self._attempt(survey, waiting, unfinished.add, may_wait=pause is not None)
            if waiting and pause is not None:
                self.log.warning(f"{len(waiting):,} of the scenes met a transient fault; trying again in {pause:g} s")
                time.sleep(pause)
        state.set_note(replace(state.last_run, pending={name: pending[name] for name in sorted(unfinished)}))

    def _clear(self, survey: Survey, stale: list[PlannedScene]) -> None:
        """Deal with the scenes that have left, and with outputs whose names another scene is about to take."""
        state, out = self.state, self.job.out
        wanted = {each.scene.outputs_start(out).casefold() for each in stale}
        in_the_way = [each.step.name for each in stale if survey.moved.get(each.step.name, "").casefold() in wanted]
        rejected = [name for name in survey.gone if name in state.decisions and state.decisions[name].rejects]
        for name in (*survey.dropped, *in_the_way, *rejected):
            if not (manifest := state.ledger.manifest(name)):
                continue
            row = Row.of(manifest, out)
            if name in survey.scenes:
                state.reconciler.build(replace(dropping(name, row), key="", build=emptying(row)))
            elif name not in survey.gone:
                state.reconciler.reconcile(dropping(name, row))
            elif row.contents[0] == state.decisions[name].contents[0]:
                state.reconciler.reconcile(
                    withdrawal(name, row, state.decisions[name], out, state.misses_changed_rasters(name))
                )

    def _attempt(
        self, survey: Survey, scenes: list[PlannedScene], leave: Callable[[str], None], may_wait: bool
    ) -> list[PlannedScene]:
        """Finish each scene, ``leave`` it for the next run, or return it for another try."""
        again, state = [], self.state

        def done(planned: PlannedScene, answer: Manifest | Failure) -> None:
            state.store.check()
            answer = self._as_seen_here(planned, answer) if self.runner.client else answer
            if isinstance(answer, Manifest):
                self._finish(survey, answer)
            elif answer.reason == CHANGED:
                if settled := stored_manifest(state.store, planned.step.name):
                    state.ledger.index(settled)
                leave(planned.step.name)
                self.log.scene(planned.row(self.job.out).without_verdict("pending", answer.reason, answer.message))
            elif may_wait and answer.reason == "unavailable" and not planned.problem:
                again.append(planned)
            else:
                failure = replace(answer, message=redact(answer.message))
                step = replace(planned.step, build=failing(planned.row(self.job.out), failure))
                self._finish(survey, state.reconciler.build(step))

        for planned in (each for each in scenes if each.problem):
            done(planned, planned.problem)  # type: ignore[arg-type]
        sent = [each for each in scenes if not each.problem]
        threads = 1 if self.runner.client else max(self.runner.workers // max(len(sent), 1), 1)
        tasks = [(each.scene.target, partial(build_scene, state.store, each.step, threads)) for each in sent]
        self.runner.run_isolated(tasks, self.job.time_limit, lambda number, answer: done(sent[number], answer))
        return again

    def _finish(self, survey: Survey, manifest: Manifest) -> None:
        state = self.state
        before, row = state.ledger.manifest(manifest.name), shown(manifest, Row.of(manifest, state.out))
        state.ledger.index(manifest)
        decision = state.decisions.get(manifest.name)
        if (
            decision
            and decision.review
            and manifest.name not in survey.decisions
            and before
            and before.row.get("review")
        ):
            self.log.warning(f"{row.scene}: has changed since it was {before.row['review']}; review it again")
        self.log.scene(row)

    def _as_seen_here(self, planned: PlannedScene, answer: Manifest | Failure) -> Manifest | Failure:
        """A worker that joined after the cluster was checked may have other disks."""
        scene, remedy = planned.scene, "mount the inputs and out on every worker, under the same paths"
        unchanged = (stat_of(name, scene.trusts(name)) == each.stat for name, each in planned.versions.items())
        if isinstance(answer, Failure) and answer.reason == CHANGED and all(unchanged):
            return Failure("unavailable", f"{scene.target}: a Dask worker sees other inputs; {remedy}")
        shared: Path | None = self.state.store.shared_folder
        if isinstance(answer, Manifest) and shared and len(self.state.store.stamps(answer.files)) < len(answer.files):
            return Failure("unavailable", f"{scene.target}: a Dask worker wrote elsewhere; {remedy}")
        return answer
