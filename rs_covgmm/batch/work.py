"""Process one scene. Every step can be repeated, so a kill at any moment costs only the step in progress."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm.batch.applying import apply_to_scene
from rs_covgmm.batch.task import Outcome, SceneTask, file_state, footprint_fact, rasters_fact
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.geometry.crs import convert, is_geodetic, is_on_earth, lon_lat_of
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import open_runner
from rs_covgmm.registration.judging.recording import stated_settings
from rs_covgmm.registration.judging.verdict import Rejection
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.writing import result_paths, write_registration
from rs_covgmm.report.wording import edits_made
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.record import Record, Registered, read_record
from rs_covgmm.series.layers import register_layers
from rs_covgmm.series.links import match
from rs_covgmm.settings import Role, Settings
from rs_covgmm.writeback.geolocation import GEOLOCATION_SUFFIX
from rs_covgmm.writeback.history import input_fingerprint, own_fingerprint
from rs_covgmm.writeback.in_place import withdraw
from rs_covgmm.writeback.outputs import SOURCE_SUFFIX


def process(scene: SceneTask, states: dict[str, str | None], workers: int) -> Outcome:
    """``states`` are the inputs' fingerprints as planned. If one has changed since, the scene stays pending."""

    def check_unchanged() -> None:
        for name, state in states.items():
            if file_state(name, scene.trusts(name)) != state:
                raise _Changed(name)

    warnings: list[str] = []
    try:
        try:
            check_unchanged()
            paths = result_paths(scene.target, scene.folder, write_points=False)
            if isinstance(scene.delivery, Rejection):
                _withdraw(scene)
                return Outcome("rejected", scene.delivery.reason, scene.delivery.message)
            target = scene.delivery.member.scene if scene.delivery else open_scene(scene.input(scene.target))
            if scene.delivery or not _already_written(scene, target, paths):
                found = scene.delivery.registration() if scene.delivery else _register(scene, target, workers)
                check_unchanged()
                write_registration(found, scene.folder, overwrite=True, report=scene.report)
            record = read_record(paths[".json"])
            outputs = _wanted(scene, target, record, paths)
            if isinstance(record, Registered):
                outputs += apply_to_scene(scene, target, record, paths[".vrt"], warnings.append)
                outputs += _displacement(scene, record, workers, warnings.append)
            else:
                _withdraw(scene)
        finally:  # a failure to read a file that was changing is no failure of the scene
            check_unchanged()
    except _Changed as changed:
        return Outcome("pending", "changed", redact(f"{changed}: changed while it was read; left for the next run"))
    facts = _facts(replace(record, warnings=tuple(dict.fromkeys([*record.warnings, *warnings])))) | {
        "report": str(paths[".html"]) if scene.report else None,
        "rasters": rasters_fact(scene),
    }
    return Outcome(record.verdict, record.reason, record.message, tuple(dict.fromkeys(map(str, outputs))), facts)


class _Changed(Exception):
    pass


def _register(scene: SceneTask, target: Scene, workers: int) -> Registration:
    member = replace(scene.as_member(workers), image=target)
    if scene.settings.per_layer:
        return register_layers(scene.references, target, member.without_refused_masks[0], None)
    return match(member, None)


def _displacement(scene: SceneTask, record: Registered, workers: int, warn: Callable[[str], None]) -> list[Path]:
    if not scene.displacement:
        return []
    from rs_covgmm.motion.displacement import write_displacement

    with open_runner(workers, None, None) as runner:
        summary = write_displacement(record, scene.folder, scene.displacement, True, runner)
    for warning in summary.warnings:
        warn(warning)
    return list(map(Path, summary.written))


def _withdraw(scene: SceneTask) -> None:
    """A rejection replaces an earlier result too."""
    for name in (scene.target, *scene.companions) if scene.in_place else ():
        withdraw(name)


def is_outdated(scene: SceneTask) -> bool:
    """Whether the result in a scene's folder was measured on other pixels than the target now has."""
    with suppress(CovgmmError):
        measured = read_record(scene.folder / f"{stem(scene.target)}.json").target
        return own_fingerprint(measured) != file_state(scene.target)
    return False


def _wanted(scene: SceneTask, target: Scene, record: Record, paths: dict[str, Path]) -> list[Path]:
    unwanted = {
        ".pan.vrt": not (record.model and target.pan),
        ".vrt": not record.model,
        GEOLOCATION_SUFFIX: not (record.model and target.geolocation and not record.assumed_transform),
        ".html": not scene.report,
        ".layover.tif": not (record.model and record.model.relief),
    }
    wanted = [path for suffix, path in paths.items() if not unwanted.get(suffix)]
    if record.model and not target.suits_a_vrt:
        wanted.append(scene.folder / (stem(scene.target) + SOURCE_SUFFIX))
    return wanted


def _already_written(scene: SceneTask, target: Scene, paths: dict[str, Path]) -> bool:
    """Whether a whole result for these very inputs is there: from a killed run, or one with other outputs."""
    with suppress(CovgmmError):
        record = read_record(paths[".json"])
        roles: list[tuple[str, Role]] = [(scene.target, "target"), *((name, "reference") for name in scene.references)]
        inputs = [(redact(name), input_fingerprint(name, scene.settings, role)) for name, role in roles]
        return (
            [(each.path, each.fingerprint) for each in (record.target, *record.references)] == inputs
            and not record.series
            and _same_settings(record, stated_settings(scene.settings))
            and all(path.exists() for path in _wanted(scene, target, record, paths))
        )
    return False


def _same_settings(record: Record, stated: dict[str, Any]) -> bool:
    """What version 1's default search has registered, today's would."""
    then = {"search": "local"} if record.format_version == 1 and stated["search"] == "auto" and record.model else {}
    unsigned = {"sign": None}
    return stated_settings(Settings()) | record.settings | unsigned == stated | then | unsigned


def _facts(record: Record) -> dict[str, Any]:
    facts: dict[str, Any] = {"warnings": " ".join(record.warnings) or None}
    if isinstance(record, Registered):
        facts |= {"model": record.model.kind, **vars(record.offset), **vars(record.accuracy)}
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
