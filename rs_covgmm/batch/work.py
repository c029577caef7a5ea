"""Process one scene. Every step can be repeated, so a kill at any moment costs only the step in progress."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm.batch.alignment import whole_move
from rs_covgmm.batch.applying import apply_to_scene, withdraw_all
from rs_covgmm.batch.decision import as_decided, review_fact
from rs_covgmm.batch.keeping import Keeper
from rs_covgmm.batch.mosaic import piece_fact
from rs_covgmm.batch.reuse import request_of, reused
from rs_covgmm.batch.task import Outcome, SceneTask, file_state, footprint_fact, rasters_fact, result_name, with_version
from rs_covgmm.batch.written import result_version
from rs_covgmm.errors import CovgmmError, CovgmmWarning, Warn, redact
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Finished, Registered
from rs_covgmm.formats.validity import lies_far_off, unvouched_parts
from rs_covgmm.geometry.crs import convert, is_geodetic, is_on_earth, lon_lat_of
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import open_runner
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.references import open_reference
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.verdict.overruling import as_proposed
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.registration.writing import result_paths, write_registration
from rs_covgmm.report.glance import GLANCE_SUFFIX
from rs_covgmm.report.wording import edits_made
from rs_covgmm.series.delivery import Delivery
from rs_covgmm.series.layers import register_scene
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.versions import forget_other_versions


def process(scene: SceneTask, states: dict[str, str | None], workers: int) -> Outcome:
    """``states`` are the inputs' fingerprints as planned. If one has changed since, the scene stays pending."""

    def check_unchanged() -> None:
        for name, state in states.items():
            if file_state(name, scene.trusts(name)) != state:
                raise _Changed(name)

    forget_other_versions(scene.versions)
    try:
        with scene.on_disk() as local:
            try:
                check_unchanged()
                state = with_version(states[scene.target], scene.versions.get(scene.target))
                outcome = _process(local, state, workers, check_unchanged)
            finally:  # a failure to read a file that was changing is no failure of the scene
                check_unchanged()
    except _Changed as changed:
        return Outcome("pending", "changed", redact(f"{changed}: changed while it was read; left for the next run"))
    name = result_name(outcome)
    return replace(outcome, facts=outcome.facts | {"result": name and result_version(f"{scene.out}/{name}")})


def _process(scene: SceneTask, state: str | None, workers: int, check_unchanged: Callable[[], None]) -> Outcome:
    def below_out(path: Path) -> str:
        return path.relative_to(scene.out).as_posix()

    if isinstance(scene.delivery, Rejection):
        withdraw_all(scene)
        return Outcome("rejected", scene.delivery.reason, scene.delivery.message)
    paths = result_paths(scene.target, scene.folder, write_points=False, with_glance=True)
    _bring_refit(scene, paths)
    keeper = _keeper(scene, paths[".json"])
    keeper.check([paths[suffix] for suffix in (".json", ".gpkg")])
    target = scene.delivery.member.scene if scene.delivery else open_scene(scene.input(scene.target))
    if scene.decision and not scene.decision.stands_for(target, state):
        scene = replace(scene, decision=None)

    record, outputs = reused(scene, target, paths, keeper) or (None, [])
    if record is None:
        found = (
            scene.delivery.registration() if isinstance(scene.delivery, Delivery) else _register(scene, target, workers)
        )
        found = replace(found, record=as_decided(replace(found.record, request=request_of(scene)), scene.decision))
        check_unchanged()
        outputs = write_registration(
            found, scene.folder, keeper, scene.report, with_map=scene.needs_map, with_glance=True
        )
        record = read_record(paths[".json"])

    warnings, facts = list[CovgmmWarning](), dict[str, Any](rasters=rasters_fact(scene))
    if isinstance(record, Registered):
        applied = apply_to_scene(scene, target, record, paths[".vrt"], keeper, warnings.append)
        outputs += [*applied.outputs, *_displacement(scene, record, keeper, workers, warnings.append)]
        if applied.for_mosaic:
            facts["mosaic"] = piece_fact(applied.for_mosaic, below_out(applied.for_mosaic), record)
    else:
        withdraw_all(scene)
    for fact, suffix in (("report", ".html"), ("picture", GLANCE_SUFFIX)):
        facts[fact] = below_out(paths[suffix]) if paths[suffix] in outputs else None
    facts |= _facts(record.with_warnings(warnings))
    return Outcome(record.verdict, record.reason, record.message, tuple(dict.fromkeys(map(below_out, outputs))), facts)


class _Changed(Exception):
    pass


def _bring_refit(scene: SceneTask, paths: dict[str, Path]) -> None:
    """One that a person made while the scene's outputs lay elsewhere."""
    former = scene.out / (scene.former_result or "")
    with suppress(CovgmmError):
        if scene.former_result and not paths[".json"].exists() and read_record(former).refitted:
            with staging(scene.folder, Guard(scene.keeper, scene.inputs), last=paths[".json"].name) as stage:
                for suffix in (".gpkg", ".json"):
                    shutil.copyfile(former.with_suffix(suffix), stage / paths[suffix].name)


def _keeper(scene: SceneTask, result: Path) -> Keeper:
    """A result may have been copied there, or made by ``register`` or ``refit``. Its files are not refused."""
    with suppress(CovgmmError):
        return replace(scene.keeper, adopts=read_record(result).refitted or not scene.keeper.has_receipt(result))
    return scene.keeper


def _register(scene: SceneTask, target: Scene, workers: int) -> Registration:
    member = replace(scene.as_member(workers), image=target)
    settings, warnings = member.without_refused_masks
    references = [open_reference(each, target, settings) for each in scene.references]
    return register_scene(references, target, settings, initial=member.delivered()).with_warnings(*warnings)


def _displacement(scene: SceneTask, record: Registered, keeper: Keeper, workers: int, warn: Warn) -> list[Path]:
    if not scene.displacement:
        return []
    from rs_covgmm.motion.displacement_map import write_displacement

    with open_runner(workers, None, None) as runner:
        summary = write_displacement(Reopened(scene.folder, record), scene.folder, scene.displacement, keeper, runner)
    for warning in summary.warnings:
        warn(CovgmmWarning("reach", warning))
    return list(map(Path, summary.written))


def _facts(record: Finished) -> dict[str, Any]:
    facts: dict[str, Any] = {"warnings": " ".join(record.warnings) or None}
    facts["warning_codes"] = " ".join(dict.fromkeys(record.warning_codes)) or None
    if isinstance(record, Registered):
        facts |= {"model": record.model.kind, **vars(record.offset), **asdict(record.accuracy)}
        facts["valid"] = record.valid.share
        facts |= {"edits": edits_made(record), "move_px": whole_move(record), "result_id": record.id}
        facts["is_torn"] = any(map(lies_far_off, unvouched_parts(record)))
    facts["review"] = record.review and review_fact(record.review)
    facts["has_correction"] = as_proposed(record) is not None
    if record.series:
        facts |= {"pairs": record.series.pairs, "closure_px": record.series.closure_px}
    if is_geodetic(record.crs) and (record.model or not record.assumed_transform):
        outline = Correction.of(record).warp(np.array(record.footprint))
        degrees = lon_lat_of(record.crs)
        outline = convert(outline, record.crs, degrees, near=convert(outline[:1], record.crs, degrees, near=0)[0, 0])
        facts |= {} if is_on_earth(record.crs) else {"footprint_crs": degrees}
        facts["footprint"] = footprint_fact(outline[np.isfinite(outline).all(axis=1)])
    return facts
