"""The steps that are made from all of a job's scenes: the mosaic, the cube and the summary."""

from functools import cache, partial

from pydantic import TypeAdapter

from rs_covgmm._version import __version__
from rs_covgmm.auditing.files import Audited, write_audit
from rs_covgmm.auditing.scene import SceneAudit
from rs_covgmm.batch.build.manifests import key_of
from rs_covgmm.batch.build.steps import Bench, Built, Step
from rs_covgmm.batch.cube.earlier import CUBE_NAME
from rs_covgmm.batch.mosaic import build_mosaic
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.series_store import read_pairs
from rs_covgmm.batch.state import SCENE, JobState
from rs_covgmm.batch.summary import SUMMARY_STEP, Tally, footprint_crs, write_summary
from rs_covgmm.parallel.runner import Progress
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.names import parts_of


def build_products(state: JobState, cube: ApplySettings | None, workers: int, progress: Progress | None = None) -> None:
    """The mosaic and the cube. A cube that the job no longer asks for gains no dates, but follows every rejection."""
    reconciler, scenes, note = state.reconciler, _scenes_key(state), state.last_run
    failure = None
    if note.mosaic or state.ledger.manifest("mosaic"):
        shown = (lambda: state.rows().values()) if note.mosaic else list
        step = Step("mosaic", key_of(note.mosaic and scenes), lambda bench: build_mosaic(bench, shown()))
        failure = reconciler.reconcile(step).failure
    if cube or state.ledger.manifest("cube"):
        reconciler.reconcile(
            Step("cube", key_of(scenes, cube), partial(_build_cube, state, cube, progress), CUBE_NAME), workers
        )
    if failure:
        raise failure.error()


def build_summary(state: JobState) -> Tally:
    note = state.last_run

    def build(bench: Bench) -> Built:
        rows = state.rows()
        if note.is_audit:
            write_audit(bench.stage, list(map(_audited, rows.values())), note.limit, footprint_crs(rows.values()))
            return Built(Tally.of(rows.values())._asdict())
        pairs = read_pairs(state.store, {name: row.scene for name, row in rows.items()}) if note.joint else []
        return Built(write_summary(bench.stage, state.out, list(rows.values()), pairs, note.tolerance)._asdict())

    key = key_of(_scenes_key(state), note.tolerance, note.joint, note.limit, str(state.out), __version__)
    return Tally(**state.reconciler.reconcile(Step(SUMMARY_STEP, key, build)).row)


def _audited(row: Row) -> Audited:
    known = row.audit or {"references": (), "measured": None, "note": _without_paths(row)}
    return Audited(row.scene, row.date, row.footprint, _stored_audit().validate_python(known))


def _without_paths(row: Row) -> str:
    """Why a scene is not measured, with its files by their names alone. If other paths remain, the log has to say."""
    said = row.message or "It has not been measured yet."
    for name in (row.target, *row.references):
        said = said.replace(name, parts_of(name)[-1])
    return "It could not be read or processed." if {"/", "\\"} & set(said) else said


@cache
def _stored_audit() -> TypeAdapter[SceneAudit]:
    return TypeAdapter(SceneAudit)


def _scenes_key(state: JobState) -> str:
    return key_of(
        state.ledger.digest(SCENE),
        sorted(state.last_run.pending),
        state.last_run.gone,
        state.last_run.on_earlier_references,
    )


def _build_cube(state: JobState, settings: ApplySettings | None, progress: Progress | None, bench: Bench) -> Built:
    from rs_covgmm.batch.cube.store import build_cube  # zarr and xarray take half a second to import

    return build_cube(bench, state.rows(), settings, progress)
