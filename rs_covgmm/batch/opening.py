"""Open a job's ``out`` for the commands that are not given its file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rs_covgmm.batch.importer import take_over
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.state import JobState, is_out, open_state, require_out
from rs_covgmm.batch.versions import Versions
from rs_covgmm.errors import CovgmmError
from rs_covgmm.parallel.runner import open_runner
from rs_covgmm.storage.names import address_of, in_bucket

_TIME_LIMIT = 3600  # seconds for reading one input, as a job's default


@contextmanager
def open_out(out: Path, may_write: bool) -> Iterator[JobState]:
    """Open the state of a job that has run, under any release."""
    place = out if in_bucket(out) else Path(os.path.abspath(out))
    with open_state(require_out(place), may_write) as state, open_runner(None, None, None) as runner:
        if state.note is None:
            take_over(state, Versions(state.ledger, runner, _TIME_LIMIT), None)
        if state.last_run.is_audit:
            raise CovgmmError(f"{address_of(out)}: holds an audit, which delivers nothing; see its audit.html")
        yield state


class Rows(NamedTuple):
    rows: dict[str, Row]
    tolerance: str


def read_rows(out: Path) -> Rows:
    with open_out(out, may_write=False) as state:
        return Rows(state.rows(), state.last_run.tolerance)


def check_own(state: JobState, command: str) -> None:
    """Refuse a copy of ``out`` that has left its job and its scenes behind, with the first."""
    first = Path(state.last_run.out or state.out)
    has_left_job = str(state.job_file) == state.last_run.job
    if has_left_job and os.path.realpath(first) != os.path.realpath(state.out) and is_out(first):
        said = f"is a copy, which the job never reads; run {command} on {address_of(first)}"
        raise CovgmmError(f"{address_of(state.out)}: {said}")
