"""Process one scene. Every step can be repeated, so a kill at any moment costs only the step in progress."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm.batch.applying import apply_to_scene, withdraw_all
from rs_covgmm.batch.keeping import Keeper
from rs_covgmm.batch.reuse import request_of, reused
from rs_covgmm.batch.task import Outcome, SceneTask, file_state, footprint_fact, rasters_fact
from rs_covgmm.errors import CovgmmError, CovgmmWarning, Warn, redact
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Record, Registered
from rs_covgmm.geometry.crs import convert, is_geodetic, is_on_earth, lon_lat_of
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import open_runner
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.registration.writing import result_paths, write_registration
from rs_covgmm.report.wording import edits_made
from rs_covgmm.series.layers import register_layers, with_layers_mended
from rs_covgmm.series.links import match


def process(scene: SceneTask, states: dict[str, str | None], workers: int) -> Outcome:
    """``states`` are the inputs' fingerprints as planned. If one has changed since, the scene stays pending."""

    def check_unchanged() -> None:
        for name, state in states.items():
            if file_state(name, scene.trusts(name)) != state:
                raise _Changed(name)

    warnings: list[CovgmmWarning] = []
    try:
        try:
            check_unchanged()
            if isinstance(scene.delivery, Rejection):
                withdraw_all(scene)
                return Outcome("rejected", scene.delivery.reason, scene.delivery.message)
            paths = result_paths(scene.target, scene.folder, write_points=False)
            keeper = _keeper(scene, paths[".json"])
            keeper.check([paths[suffix] for suffix in (".json", ".gpkg")])
            target = scene.delivery.member.scene if scene.delivery else open_scene(scene.input(scene.target))
            record, outputs = reused(scene, target, paths, keeper) or (None, [])
            if record is None:
                found = scene.delivery.registration() if scene.delivery else _register(scene, target, workers)
                found = replace(found, record=replace(found.record, request=request_of(scene)))
                check_unchanged()
                outputs = write_registration(found, scene.folder, keeper, scene.report, with_map=scene.needs_map)
                record = read_record(paths[".json"])
            if isinstance(record, Registered):
                outputs += apply_to_scene(scene, target, record, paths[".vrt"], keeper, warnings.append)
                outputs += _displacement(scene, record, keeper, workers, warnings.append)
            else:
                withdraw_all(scene)
        finally:  # a failure to read a file that was changing is no failure of the scene
            check_unchanged()
    except _Changed as changed:
        return Outcome("pending", "changed", redact(f"{changed}: changed while it was read; left for the next run"))
    facts = _facts(record.with_warnings(warnings)) | {
        "report": str(paths[".html"]) if scene.report else None,
        "rasters": rasters_fact(scene),
    }
    return Outcome(record.verdict, record.reason, record.message, tuple(dict.fromkeys(map(str, outputs))), facts)


class _Changed(Exception):
    pass


def _keeper(scene: SceneTask, result: Path) -> Keeper:
    """A result with no receipt has been copied there, or made by ``register``. Its files are set aside, not refused."""
    if scene.keeper.has_receipt(result):
        return scene.keeper
    with suppress(CovgmmError):
        return replace(scene.keeper, adopts=bool(read_record(result)))
    return scene.keeper


def _register(scene: SceneTask, target: Scene, workers: int) -> Registration:
    member = replace(scene.as_member(workers), image=target)
    settings = member.without_refused_masks[0]
    if settings.per_layer:
        return register_layers(scene.references, target, settings, None)
    return with_layers_mended(match(member, None), scene.references, settings, None)


def _displacement(scene: SceneTask, record: Registered, keeper: Keeper, workers: int, warn: Warn) -> list[Path]:
    if not scene.displacement:
        return []
    from rs_covgmm.motion.displacement_map import write_displacement

    with open_runner(workers, None, None) as runner:
        summary = write_displacement(Reopened(scene.folder, record), scene.folder, scene.displacement, keeper, runner)
    for warning in summary.warnings:
        warn(CovgmmWarning("reach", warning))
    return list(map(Path, summary.written))


def _facts(record: Record) -> dict[str, Any]:
    facts: dict[str, Any] = {"warnings": " ".join(record.warnings) or None}
    facts["warning_codes"] = " ".join(dict.fromkeys(record.warning_codes)) or None
    if isinstance(record, Registered):
        facts |= {"model": record.model.kind, **vars(record.offset), **asdict(record.accuracy)}
        facts["valid"] = record.valid.share
        facts["edits"] = edits_made(record)
    if record.series:
        facts |= {"pairs": record.series.pairs, "closure_px": record.series.closure_px}
    if is_geodetic(record.crs) and (record.model or not record.assumed_transform):
        outline = Correction.of(record).warp(np.array(record.footprint))
        degrees = lon_lat_of(record.crs)
        outline = convert(outline, record.crs, degrees, near=convert(outline[:1], record.crs, degrees, near=0)[0, 0])
        facts |= {} if is_on_earth(record.crs) else {"footprint_crs": degrees}
        facts["footprint"] = footprint_fact(outline[np.isfinite(outline).all(axis=1)])
    return facts
