"""Run a job: take the lock, plan, process what is due, record each outcome, and write the summary."""

import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol

import filelock

from rs_covgmm.atomic import cannot_write
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.ledger import Ledger, open_ledger
from rs_covgmm.batch.plan import Planned, plan_job
from rs_covgmm.batch.scene import Outcome
from rs_covgmm.batch.summary import write_summary
from rs_covgmm.batch.work import is_outdated, process
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.parallel.executor import Executor, open_executor
from rs_covgmm.parallel.sandbox import Failure


class Log(Protocol):
    def planned(self, scenes: int, due: int) -> None: ...

    def scene(self, key: str, outcome: Outcome) -> None: ...

    def warning(self, message: str) -> None: ...


def dry_run(job: Job, retry_failed: bool, warn: Callable[[str], None]) -> list[Planned]:
    """What a run would do. Nothing is written."""
    with open_ledger(job.out, scratch=True) as ledger, open_executor(job.workers, None, job.time_limit) as executor:
        return plan_job(job, ledger, executor, retry_failed, warn)


def run_job(job: Job, retry_failed: bool, log: Log) -> Counter[str]:
    """Returns how all the job's scenes stand, those of earlier runs included."""
    with _locked(job.out), open_ledger(job.out) as ledger:
        with open_executor(job.workers, job.scheduler, job.time_limit) as executor:
            planned = plan_job(job, ledger, executor, retry_failed, log.warning)
            due = [each for each in planned if each.why]
            ledger.record([_entry(job, each, Outcome("pending")) for each in due])
            log.planned(len(planned), len(due))
            try:
                _process(job, due, ledger, executor, log)
            except KeyboardInterrupt:
                write_summary(job.out, ledger.current())
                raise
        entries = ledger.current()
        write_summary(job.out, entries)
    return Counter(entry.outcome.verdict for entry in entries)


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """The system releases this kind of lock when its holder dies, however that happens."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        held = filelock.FileLock(out / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise CovgmmError(f"{out}: another run is using it; wait for that to end") from None
    except OSError as error:
        raise cannot_write(out, error) from None
    with held:
        yield


def _process(job: Job, due: list[Planned], ledger: Ledger, executor: Executor, log: Log) -> None:
    def finish(each: Planned, outcome: Outcome) -> None:
        key, fingerprint, stored = _entry(job, each, outcome)
        _remove_stale(job, each, stored)
        ledger.record([(key, fingerprint, stored)])
        log.scene(key, stored)

    runnable = []
    for each in due:
        if each.scene.problem:
            finish(each, Outcome("failed", "error", redact(each.scene.problem)))
        elif not each.scene.references:
            finish(each, Outcome("rejected", "no_overlap", "No reference overlaps it."))
        else:
            runnable.append(each)
    threads = max(executor.workers // max(len(runnable), 1), 1)
    calls = [(each.scene.target, partial(process, each.scene, each.states, threads)) for each in runnable]
    for number, found in executor.run(calls):
        finish(
            runnable[number], Outcome("failed", found.reason, found.message) if isinstance(found, Failure) else found
        )


def _entry(job: Job, each: Planned, outcome: Outcome) -> tuple[str, str, Outcome]:
    """An outcome as the ledger holds it. An unfinished scene keeps the list of what it wrote before."""

    def below_out(path: str | Path) -> str:
        return Path(path).relative_to(job.out).as_posix()

    scene, outputs = each.scene, tuple(map(below_out, outcome.outputs))
    if each.earlier and (outcome.verdict == "pending" or (outcome.verdict == "failed" and not is_outdated(scene))):
        outputs = each.earlier.outcome.outputs
    facts = {"target": redact(scene.target), "references": [redact(name) for name in scene.references]}
    report = outcome.facts.get("report")
    known = {"footprint": scene.footprint, **outcome.facts, "report": report and below_out(report)}
    return scene.key, each.fingerprint, replace(outcome, outputs=outputs, facts=facts | known)


def _remove_stale(job: Job, each: Planned, outcome: Outcome) -> None:
    """Outputs that the new result has not replaced would go on showing the old one."""
    folders = {each.scene.folder, *each.scene.companions.values()}
    for name in set(each.earlier.outcome.outputs if each.earlier else ()) - set(outcome.outputs):
        path = job.out / name
        try:
            if path.parent in folders and os.path.lexists(path):  # elsewhere, it may be another scene's by now
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        except OSError as error:
            raise cannot_write(path, error) from None
