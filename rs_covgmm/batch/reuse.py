"""Whether the result in a scene's folder still holds, so that a rerun need not match the scene again."""

import shutil
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from rs_covgmm.batch.decision import as_decided
from rs_covgmm.batch.task import SceneTask, digest_of_text, request_digest
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import assumed_placement
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Finished, InputRecord, Registered
from rs_covgmm.formats.stored import to_json
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.dem import dem_files
from rs_covgmm.registration.references import open_reference
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.verdict.recording import stated_settings
from rs_covgmm.registration.writing import guard_for, write_rasters
from rs_covgmm.report.glance import GLANCE_SUFFIX
from rs_covgmm.series.delivery import Delivery
from rs_covgmm.settings import dems_of
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.atomic import sidecars_of, staging
from rs_covgmm.storage.guard import Keeper
from rs_covgmm.storage.names import parts_of
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.history import input_fingerprint


class _Target(NamedTuple):
    scene: Scene
    placement: Placement


def request_of(task: SceneTask) -> str:
    """In a series, the place that the scene has been given counts too."""
    place = task.delivery.solved if isinstance(task.delivery, Delivery) else len(task.references)
    return digest_of_text(repr((request_digest(task), place)))


def reused(
    task: SceneTask, target: Scene, paths: dict[str, Path], keeper: Keeper
) -> tuple[Finished, list[Path]] | None:
    """The stored result and its files, if it was measured on these very pixels in this very way.

    Its rasters are made again, since a sample vouches for where pixels lie but not for every value. It is given its
    inputs' new names, if they have moved, and a person's decision.
    """
    if not (paths[".gpkg"].exists() and (found := _still_holding(task, target, paths[".json"]))):
        return None
    from rs_covgmm.formats.geopackage import read_geopackage, restate_record, write_geopackage

    stored, record = found[0], as_decided(found[1], task.decision)
    is_overruled = record.review != stored.review
    reopened = Reopened(paths[".json"], record, in_memory={record.target.path: target})
    registration = cache(lambda: reopened.registration(read_geopackage(paths[".gpkg"])[1]))
    guard = guard_for(record, target, keeper)
    with staging(task.folder, guard, last=paths[".json"].name, stale=sidecars_of(paths.values())) as stage:
        staged = {suffix: stage / path.name for suffix, path in paths.items()}
        if isinstance(record, Registered):
            placement = assumed_placement(record, Gate(record).measured_placement(target))
            write_rasters(record, _Target(target, placement), stage, task.folder, task.needs_map)
        if record != stored:
            staged[".json"].write_text(to_json(record), encoding="utf-8")
        if is_overruled:
            write_geopackage(staged[".gpkg"], record, registration().matches)
        elif record != stored:
            restate_record(Path(shutil.copyfile(paths[".gpkg"], staged[".gpkg"])), record)
        if task.report and (is_overruled or not paths[".html"].exists()):
            staged[".html"].write_text(registration().report(), encoding="utf-8", errors="replace")
        if (record.refitted or not paths[GLANCE_SUFFIX].exists()) and (glance := registration().glance()):
            staged[GLANCE_SUFFIX].write_bytes(glance)
        written = sorted(task.folder / path.name for path in stage.iterdir())
    own = [paths[suffix] for suffix in (".json", ".gpkg", GLANCE_SUFFIX, *([".html"] if task.report else []))]
    return record, [*filter(Path.exists, own), *written]


def _still_holding(task: SceneTask, target: Scene, path: Path) -> tuple[Finished, Finished] | None:
    """The result as it is stored, and with the names that its inputs have now.

    One that a person has refitted or accepted holds whatever the job's settings have become.
    """
    with suppress(CovgmmError):
        record = read_record(path)
        is_as_asked = record.request == request_of(task)
        if not (is_as_asked or record.refitted or (task.decision and task.decision.correction)):
            return None
        gate = Gate(record)
        gate.check_target(target)
        names = [_reference_now(gate, task, target, number) for number in range(len(record.references))]
        moved = _renamed(record, task, names)
        return record, moved if is_as_asked and not record.refitted else replace(moved, settings=record.settings)
    return None


def _reference_now(gate: Gate, task: SceneTask, target: Scene, number: int) -> str:
    """The name of the image that was this reference. In a series, it may be any of the scene's partners."""
    recorded, choices = gate.record.references[number], task.references[number : number + 1]
    if isinstance(task.delivery, Delivery):
        choices = (*task.references, *(partner[0].name for partner in task.delivery.partners if partner))
    for name in sorted(choices, key=lambda name: public(name) != recorded.path):
        with suppress(CovgmmError):
            opened = open_reference(name, target, task.settings)
            gate.check_reference(recorded, opened)
            if recorded.pixels or public(opened.name) == recorded.path:  # a basemap is known by its address alone
                return opened.name
    raise CovgmmError(f"{recorded.path}: is no reference of this scene any more")


def _renamed(record: Finished, task: SceneTask, references: list[str]) -> Finished:
    """The record itself, unless one of its inputs has moved."""
    stated = stated_settings(task.settings)
    files = [*stated["reference_mask"], *stated["target_mask"], *map(public, dem_files(dems_of(task.settings)))]
    files += [stated["stable"]] if stated["stable"] else []
    by_name = {parts_of(name)[-1]: name for name in files}

    def now(name: str) -> str:
        return name if name in files else by_name.get(parts_of(name)[-1], name)

    def moved(image: InputRecord, name: str, is_target: bool) -> InputRecord:
        if public(name) != image.path:
            state = input_fingerprint(name, task.settings, "target" if is_target else "reference")
            image = replace(image, path=public(name), fingerprint=state)
        return replace(image, masks=tuple(map(now, image.masks)))

    settings = {key: stated[key] for key in ("dem", "stable", "site")}
    settings |= {key: list(map(now, record.settings[key])) for key in ("reference_mask", "target_mask")}
    return replace(
        record,
        target=moved(record.target, task.target, True),
        references=tuple(moved(each, name, False) for each, name in zip(record.references, references, strict=True)),
        settings=record.settings | settings,
        terrain=record.terrain and replace(record.terrain, dem=tuple(map(now, record.terrain.dem))),
    )
