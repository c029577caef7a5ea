"""An audit is a job that delivers nothing. Its scenes are only estimated, and its summary is the audit's files."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rs_covgmm.batch.job import Job, job_of, read_job
from rs_covgmm.batch.job_file import JobFile
from rs_covgmm.batch.log import Log
from rs_covgmm.batch.outputs import Outputs
from rs_covgmm.batch.run import run_job
from rs_covgmm.batch.state import open_state
from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.settings import Settings, parse_distance
from rs_covgmm.storage.names import address_of, full_name, place_of
from rs_covgmm.storage.stores import store_at


def run_audit(
    reference: Sequence[str], targets: Sequence[str], out: Path, limit: str | None, changes: dict[str, Any], log: Log
) -> dict[str, Any]:
    """Run an audit, and return what audit.json holds.

    With no ``targets``, the ``reference`` is a job file that names both.

    ``changes`` are the settings that differ from the defaults, or from that file's.
    """
    if limit is not None:
        parse_distance(limit, "limit")
    job = replace(
        _job(reference, targets, out, changes),
        out=place_of(full_name(address_of(out))),
        outputs=Outputs(report=False, is_audit=True),
        companions=(),
        stac_companions=[],
        joint=False,
        ties_dates=False,
        cube=None,
        limit=limit,
    )
    if not (job.reference or job.pairs):
        raise ArgumentError(f"{job.path} has no reference to measure against; give it one")
    if run_job(job, retry_failed=True, log=log).counts.keys() == {"failed"}:  # as for a fault of the reference
        with open_state(job.out, may_write=False) as state:
            raise CovgmmError(next(iter(state.rows().values())).message)
    return json.loads(store_at(job.out).read("audit.json") or b"")


def _job(reference: Sequence[str], targets: Sequence[str], out: Path, changes: dict[str, Any]) -> Job:
    if not targets and len(reference) == 1 and reference[0].lower().endswith(".toml"):
        return read_job(Path(reference[0]), **changes)
    if not (reference and targets and all([*reference, *targets])):
        raise ArgumentError("give a reference and at least one target, or a job file that names them")
    given = JobFile(reference=list(reference), targets=list(targets), out=address_of(out), settings=Settings())
    return job_of(given, Path("audit"), **changes)
