"""Record a person's decisions on a job's scenes, and carry them out."""

import getpass
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from rs_covgmm.batch.decision import Decision, review_fact
from rs_covgmm.batch.job import Job, read_job
from rs_covgmm.batch.ledger import Entry, Ledger, open_ledger, require_ledger
from rs_covgmm.batch.mosaic import update_mosaic
from rs_covgmm.batch.run import Log, run_job
from rs_covgmm.batch.scene_names import SceneNames
from rs_covgmm.batch.summary import write_summary
from rs_covgmm.batch.task import Outcome, result_name
from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Review
from rs_covgmm.registration.verdict.overruling import as_proposed, said_in
from rs_covgmm.storage.buckets import exists
from rs_covgmm.storage.environment import gdal_environment
from rs_covgmm.storage.names import address_of

Word = Literal["accepted", "rejected"] | None
"""None takes a decision back."""


def review_scenes(out: Path, words: list[tuple[str, Word]], by: str | None, log: Log) -> list[Entry] | None:
    """All the decisions are recorded, or none. Returns how those scenes then stand.

    It is the job that rewrites a scene's files. If its file is not on this machine, that waits for its next run, and
    None is returned.
    """
    with gdal_environment(), open_ledger(require_ledger(out)) as ledger:
        entries = {entry.key: entry for entry in ledger.current()}
        decisions = {
            key: word and _decision(out, entries[key], Review(decision=word, by=by or _user(), time=_now()))
            for key, word in _by_key(out, entries, words).items()
        }
        standing = ledger.decisions()
        decisions = {key: decision for key, decision in decisions.items() if decision or key in standing}
        ledger.decide(decisions)
        ledger.save()
        ledger.record([(key, "", _meanwhile(entries[key].outcome, decision)) for key, decision in decisions.items()])
        write_summary(out, ledger, current := ledger.current())
        update_mosaic(out, current, ledger.lease)
        job = _job_of(out, ledger)
    if job is None:
        return None
    done = [entry for entry in run_job(job, False, log, only=decisions) if entry.key in decisions]
    if left := sorted(decisions.keys() - {entry.key for entry in done}):
        raise CovgmmError(
            f"{job.path}: no longer has the scene {left[0]}, whose files stay as they are; "
            "the decision is recorded, so run the job with that target in it"
        )
    return done


def _by_key(out: Path, entries: Mapping[str, Entry], words: list[tuple[str, Word]]) -> dict[str, Word]:
    names = SceneNames({key: entry.outcome.facts["target"] for key, entry in entries.items()}, Path.cwd())
    by_key: dict[str, Word] = {}
    for name, word in words:
        if (key := names.key_of(name, address_of(out))) is None:
            raise CovgmmError(f"{address_of(out)}: has no scene {name}; give its name in summary.csv")
        if by_key.setdefault(key, word) != word:
            raise ArgumentError(f"'{name}' is given two decisions; keep one")
    return by_key


def _decision(out: Path, entry: Entry, review: Review) -> Decision:
    name, facts = result_name(entry.outcome), entry.outcome.facts
    record = read_record(out / name) if name and exists(out / name) else None
    is_current = record and entry.outcome.verdict != "failed"
    proposed = as_proposed(record) if record and is_current else None
    if review.decision == "accepted" and proposed is None:
        raise CovgmmError(
            f"{entry.key}: has no correction to accept ({entry.outcome.reason or entry.outcome.verdict}); "
            "give it matches with refit, or its own settings under [scenes] in the job"
        )
    state = (facts.get("state") if is_current else facts.get("seen")) or facts.get("state")
    accepted = proposed.id if proposed and review.decision == "accepted" else None
    return Decision(review, state, record.target.pixels if record else None, accepted)


def _meanwhile(outcome: Outcome, decision: Decision | None) -> Outcome:
    """How a scene stands until its files have been rewritten."""
    facts = outcome.facts | {"review": decision and review_fact(decision.review)}
    if decision and decision.review.decision == "rejected":
        return replace(outcome, verdict="rejected", reason="by_review", message=said_in(decision.review), facts=facts)
    if decision and outcome.verdict == "registered":
        return replace(outcome, facts=facts)
    return replace(outcome, verdict="pending", reason=None, message="", facts=facts)


def _job_of(out: Path, ledger: Ledger) -> Job | None:
    """That which last ran here. Another machine may have another job under its name."""
    with suppress(CovgmmError):
        job = read_job(Path(ledger.note("job") or ""))
        return job if os.path.realpath(job.out) == os.path.realpath(out) else None
    return None


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "a person"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
