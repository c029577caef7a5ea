"""Record a person's decisions on a job's scenes, and carry them out."""

import getpass
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from rs_covgmm.batch.decisions import Decision
from rs_covgmm.batch.estimates import load_estimate, pin_estimate
from rs_covgmm.batch.job import Job, read_job
from rs_covgmm.batch.log import Log
from rs_covgmm.batch.opening import check_own, open_out, read_rows
from rs_covgmm.batch.plan import withdrawal
from rs_covgmm.batch.products import build_products, build_summary
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.run import run_job
from rs_covgmm.batch.scene_names import SceneNames
from rs_covgmm.batch.state import JobState
from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.formats.record import Review
from rs_covgmm.registration.verdict.review import as_proposed
from rs_covgmm.storage.names import address_of

Word = Literal["accepted", "as_delivered", "rejected"] | None
"""None takes a decision back."""


def review_scenes(out: Path, words: list[tuple[str, Word]], by: str | None, log: Log) -> list[Row]:
    """All the decisions are recorded, or none. Returns how those scenes then stand.

    A rejection is carried out at once. It takes the job to deliver a scene, so if its file is not on this machine, an
    accepted one is pending until its next run.
    """
    with open_out(out, may_write=True) as state:
        rows, job = state.rows(), _job_of(state)
        if job is None:
            check_own(state, "review")
        decided = _by_step(out, rows, words)
        reviews = {name: _review(word, by) for name, word in decided.items()}
        decisions = {name: _decision(state, name, rows[name], review) for name, review in reviews.items()}
        changed = {
            name: each for name, each in decisions.items() if each.review or state.decisions.get(name, each).review
        }
        state.decide(changed)
        for name, decision in changed.items():
            _carry_out(state, name, rows[name], decision)
        if job is None:
            build_products(state, None, workers=1)
            build_summary(state)
        home = state.last_run.out
    if job:
        run_job(job, False, log, only=changed)
    elif home and os.path.realpath(home) != os.path.realpath(out):
        log.warning(
            f"The job writes to {address_of(Path(home))}. If {address_of(out)} is a copy of that, "
            "these decisions never reach the job: run the same command there"
        )
    rows = read_rows(out).rows
    for name, word in decided.items():
        if name not in rows:
            raise CovgmmError(
                f"{address_of(out)}: its job no longer has a scene that was named; the decision is recorded"
            )
        if word and rows[name].verdict in ("registered", "rejected") and not rows[name].review:
            raise CovgmmError(f"{rows[name].scene}: has changed since the job's last run; look at it again, and decide")
    return [rows[name] for name in changed]


def _review(word: Word, by: str | None) -> Review | None:
    decision: Literal["accepted", "rejected"] = "rejected" if word == "rejected" else "accepted"
    return word and Review(decision=decision, by=by or _user(), time=_now(), as_delivered=word == "as_delivered")


def _by_step(out: Path, rows: Mapping[str, Row], words: list[tuple[str, Word]]) -> dict[str, Word]:
    names = SceneNames({row.scene: row.target for row in rows.values()}, Path.cwd())
    steps, by_step = {row.scene: name for name, row in rows.items()}, dict[str, Word]()
    for name, word in words:
        if (scene := names.key_of(name, address_of(out))) is None:
            raise CovgmmError(f"{address_of(out)}: has no scene {name}; give its name in summary.csv")
        if by_step.setdefault(steps[scene], word) != word:
            raise ArgumentError(f"'{name}' is given two decisions; keep one")
    return by_step


def _decision(state: JobState, name: str, row: Row, review: Review | None) -> Decision:
    """The decision that a review makes on the images that the row speaks of. A refit of those stays."""
    before = state.decisions.get(name)
    stands = before and (before.pinned in (row.estimate, None) or before.refit == row.estimate)
    is_same = before and stands and (before.pinned or row.review or list(before.contents) == list(row.contents))
    decision = (
        replace(before, review=review, accepted=None)
        if before and is_same
        else Decision(contents=row.contents, review=review)
    )
    if row.is_gone and not (review and review.decision == "rejected"):
        raise CovgmmError(f"{row.target}: has gone, so it can only be rejected; put it back, and run the job")
    if not (review and review.decision == "accepted"):
        return decision
    estimate = load_estimate(state.store, row.estimate) if row.estimate else None
    has_place = estimate and estimate.record.starts_in_place
    if review.as_delivered and not has_place:
        raise CovgmmError(
            f"{row.scene}: has no result that says where it was delivered ({row.reason or row.verdict}); "
            "accept its correction if it has one, or reject it"
        )
    if not (estimate and (review.as_delivered or as_proposed(estimate.record))):
        raise CovgmmError(
            f"{row.scene}: has no correction to accept ({row.reason or row.verdict}); "
            + ("keep it where it lies with --as-delivered, " if has_place else "")
            + "give it matches with refit, or its own settings under [scenes] in the job"
        )
    return replace(decision, accepted=pin_estimate(state.store, estimate))


def _carry_out(state: JobState, name: str, row: Row, decision: Decision) -> None:
    if decision.rejects:
        state.reconciler.reconcile(withdrawal(name, row, decision, state.out, state.misses_changed_rasters(name)))
    else:
        pending = {name: ("reviewed", Row(scene=row.scene, target=row.target, contents=row.contents).stored)}
        state.set_note(replace(state.last_run, pending=state.last_run.pending | pending))


def _job_of(state: JobState) -> Job | None:
    """The job that last ran in this ``out``, if its file is at hand.

    Another machine may have another under its name.
    """
    with suppress(CovgmmError):
        job = read_job(state.job_file)
        return job if os.path.realpath(job.out) == os.path.realpath(state.out) else None
    return None


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "a person"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
