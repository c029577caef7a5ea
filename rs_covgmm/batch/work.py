"""Process one scene. Every step can be repeated, so a kill at any moment costs only the step in progress."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm.batch.task import Outcome, SceneTask, file_state, footprint_fact
from rs_covgmm.errors import CovgmmError, DeniedError, PassingError, redact
from rs_covgmm.geometry.crs import LON_LAT, convert, is_on_earth
from rs_covgmm.inputs.files import open_raster
from rs_covgmm.inputs.naming import stem
from rs_covgmm.registration.judging.recording import stated_settings
from rs_covgmm.registration.judging.verdict import Rejection
from rs_covgmm.registration.result import Result, pan_of, result_paths
from rs_covgmm.report.wording import edits_made
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.record import Record, read_record
from rs_covgmm.series.layers import register_layers
from rs_covgmm.series.links import Member, match
from rs_covgmm.settings import ApplySettings, Role, Settings
from rs_covgmm.writeback.apply import apply_result, output_path
from rs_covgmm.writeback.history import input_fingerprint, own_fingerprint
from rs_covgmm.writeback.in_place import withdraw
from rs_covgmm.writeback.vrt import CORRECTIONS_TAG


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
            if scene.delivery or not _already_written(scene, paths):
                result = scene.delivery.result() if scene.delivery else _register(scene, workers)
                check_unchanged()
                result.write(scene.folder, overwrite=True, report=scene.report)
            record = read_record(paths[".json"])
            outputs = _wanted(scene, record, paths)
            if record.model:
                outputs += _apply(scene, record, paths, warnings.append)
            else:
                _withdraw(scene)
        finally:  # a failure to read a file that was changing is no failure of the scene
            check_unchanged()
    except _Changed as changed:
        return Outcome("pending", "changed", redact(f"{changed}: changed while it was read; left for the next run"))
    facts = _facts(replace(record, warnings=(*record.warnings, *warnings))) | {
        "report": str(paths[".html"]) if scene.report else None
    }
    return Outcome(record.verdict, record.reason, record.message, tuple(dict.fromkeys(map(str, outputs))), facts)


class _Changed(Exception):
    pass


def _register(scene: SceneTask, workers: int) -> Result:
    settings = replace(scene.settings, workers=workers)
    if settings.per_layer:
        return register_layers(scene.references, scene.target, settings, None)
    return match(Member(scene.key, scene.target, settings, scene.references, scene.in_place), None)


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


def _wanted(scene: SceneTask, record: Record, paths: dict[str, Path]) -> list[Path]:
    unwanted = {
        ".pan.vrt": not (record.model and pan_of(scene.target)),
        ".vrt": not record.model,
        ".html": not scene.report,
        ".layover.tif": not (record.model and record.model.relief),
    }
    return [path for suffix, path in paths.items() if not unwanted.get(suffix)]


def _already_written(scene: SceneTask, paths: dict[str, Path]) -> bool:
    """Whether a whole result for these very inputs is there: from a killed run, or one with other outputs."""
    with suppress(CovgmmError):
        record = read_record(paths[".json"])
        roles: list[tuple[str, Role]] = [(scene.target, "target"), *((name, "reference") for name in scene.references)]
        inputs = [(redact(name), input_fingerprint(name, scene.settings, role)) for name, role in roles]
        return (
            [(each.path, each.fingerprint) for each in (record.target, *record.references)] == inputs
            and not record.series
            and _same_settings(record, stated_settings(scene.settings))
            and all(path.exists() for path in _wanted(scene, record, paths))
        )
    return False


def _same_settings(record: Record, stated: dict[str, Any]) -> bool:
    """What version 1's default search has registered, today's would."""
    then = {"search": "local"} if record.format_version == 1 and stated["search"] == "auto" and record.model else {}
    return stated_settings(Settings()) | record.settings == stated | then


def _apply(scene: SceneTask, record: Record, paths: dict[str, Path], warn: Callable[[str], None]) -> list[Path]:
    """A VRT for each companion; then what ``[apply]`` asks, for the target too; then the STAC item."""
    source, asked = paths[".json"], scene.apply
    corrected = {scene.target: paths[".vrt"]}
    for name, folder in scene.companions.items():
        try:
            (corrected[name],) = filter(None, apply_result(record, source, [name], folder, ApplySettings(), True, warn))
        except CovgmmError as error:  # an item may list bands that were never downloaded, and other swaths
            if not scene.item or isinstance(error, PassingError | DeniedError):
                raise
            warn(f"An asset is left uncorrected: {error}.")
    outputs = list(corrected.values())
    if asked and asked.in_place:
        apply_result(record, source, list(corrected), None, asked, True, warn)
        corrected = {name: Path(name) for name in corrected}
    elif asked:
        for name, folder in {scene.target: scene.folder, **scene.companions}.items():
            if name not in corrected:
                continue
            _check_own(output_path(name, folder, asked))
            (path,) = filter(None, apply_result(record, source, [name], folder, asked, True, warn))
            outputs.append(path)
            corrected[name] = corrected[name] if asked.tiles else path
    if scene.item:
        from rs_covgmm.batch.stac_items import write_item

        outputs.append(write_item(scene, record, corrected))
    return outputs


def _check_own(path: Path) -> None:
    """A job replaces its own outputs unasked, but never a raster that something else has put in ``out``."""
    if path.is_file():
        with open_raster(str(path)) as dataset:
            if CORRECTIONS_TAG not in dataset.tags():
                raise CovgmmError(f"{path}: exists, and rs-covgmm did not write it; move it, or choose another out")


def _facts(record: Record) -> dict[str, Any]:
    facts: dict[str, Any] = {"warnings": " ".join(record.warnings) or None}
    if record.model and record.offset and record.accuracy:
        facts |= {"model": record.model.kind, **vars(record.offset), **vars(record.accuracy)}
        facts["edits"] = edits_made(record)
    if record.series:
        facts |= {"pairs": record.series.pairs, "closure_px": record.series.closure_px}
    if is_on_earth(record.crs) and (record.model or not record.assumed_transform):
        outline = Correction.of(record).warp(np.array(record.footprint))
        outline = convert(outline, record.crs, LON_LAT, near=convert(outline[:1], record.crs, LON_LAT, near=0)[0, 0])
        facts["footprint"] = footprint_fact(outline[np.isfinite(outline).all(axis=1)])
    return facts
