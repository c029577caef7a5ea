"""Whether the result in a scene's folder still holds, so that a rerun need not match the scene again."""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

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
from rs_covgmm.registration.verdict.recording import stated_settings
from rs_covgmm.registration.writing import guard_for, write_rasters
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

    Its rasters are made again, since a sample vouches for where pixels lie but not for every value. If its inputs have
    moved, it is given their new names.
    """
    own = [paths[suffix] for suffix in (".json", ".gpkg", *([".html"] if task.report else []))]
    if not (all(path.exists() for path in own) and (found := _still_holding(task, target, paths[".json"]))):
        return None
    stored, record = found
    guard = guard_for(record, target, keeper)
    with staging(task.folder, guard, last=paths[".json"].name, stale=sidecars_of(paths.values())) as stage:
        if isinstance(record, Registered):
            placement = assumed_placement(record, Gate(record).measured_placement(target))
            write_rasters(record, _Target(target, placement), stage, task.folder, task.needs_map)
        rasters = [task.folder / path.name for path in stage.iterdir()]
        if record != stored:
            from rs_covgmm.formats.geopackage import restate_record

            (stage / paths[".json"].name).write_text(to_json(record), encoding="utf-8")
            restate_record(Path(shutil.copyfile(paths[".gpkg"], stage / paths[".gpkg"].name)), record)
    return record, [*own, *sorted(rasters)]


def _still_holding(task: SceneTask, target: Scene, path: Path) -> tuple[Finished, Finished] | None:
    """The result as it is stored, and with the names that its inputs have now."""
    with suppress(CovgmmError):
        record = read_record(path)
        if record.request != request_of(task):
            return None
        gate = Gate(record)
        gate.check_target(target)
        names = [_reference_now(gate, task, target, number) for number in range(len(record.references))]
        return record, _renamed(record, task, names)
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
