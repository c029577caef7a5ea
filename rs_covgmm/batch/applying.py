"""Give a scene's result to its target and companions, as its job asks."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rs_covgmm.batch.build.steps import Bench
from rs_covgmm.batch.mosaic import piece_of
from rs_covgmm.batch.outputs import Outputs
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.errors import CovgmmError, CovgmmWarning, DeniedError, TransientError, Warn
from rs_covgmm.formats.record import Registered
from rs_covgmm.inputs.opening import open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile, is_vector
from rs_covgmm.parallel.runner import Runner, open_runner
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.settings import ApplySettings, DisplacementSettings
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.names import export_parts
from rs_covgmm.writeback.corrected_files import admit_all, apply_in_place, write_corrected
from rs_covgmm.writeback.corrected_raster import CorrectedRaster
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.in_place import withdraw

_MOSAIC_MARK = ".mosaic"


class Delivered(NamedTuple):
    rasters: list[str]
    """The target, and the companions that have been corrected."""
    piece: Mapping[str, Any] | None
    """Its part of the mosaic, if the job has one."""
    item: str | None


def apply_to_scene(
    bench: Bench, row: Row, scene: JobScene, outputs: Outputs, target: Scene, record: Registered, warn: Warn
) -> Delivered:
    """A VRT for each companion; then what ``[apply]`` asks, for the target too; then the STAC item.

    The target's own VRT is on the bench already.
    """
    asked = outputs.apply and _for_ungeoreferenced(outputs.apply, record)
    gate, runner = Gate(record, bool(asked and asked.force), quick=True), Runner(bench.workers)
    folders = {
        name: bench.stage / folder.relative_to(bench.store.out) for name, folder in scene.corrected_files.items()
    }

    def write(given: CorrectedRaster | VectorFile, settings: ApplySettings, mark: str = "") -> Path:
        folder, guard = folders[given.name], Guard(overwrite=True)
        return write_corrected(gate, [given], folder, settings, guard, warn, runner, outputs.needs_map, mark)[0][0]

    corrected, admitted = (
        {scene.target: bench.stage / f"{row.outputs}.vrt"},
        admit_all(gate, [target], asked) if asked else [],
    )
    for name in list(scene.corrected_files)[1:]:
        try:
            (companion,) = admit_all(gate, [open_scene_or_vectors(scene.input(name))], asked or ApplySettings())
            corrected[name] = write(companion, ApplySettings())
            admitted.append(companion)
        except CovgmmError as error:
            _excuse(scene, name, error, warn)
    if scene.twins:
        warn(
            CovgmmWarning("asset_left_out", f"These assets repeat others, and are left out: {', '.join(scene.twins)}.")
        )
    if outputs.displacement:
        _write_displacement(scene, record, target, outputs.displacement, folders[scene.target], bench.workers, warn)
    # An export is resampled as a whole. Its files are copied, or corrected in place, one by one.
    exports = {name: export_parts(name) for name in scene.corrected_files if export_parts(name)}
    passed_over = {part for parts in exports.values() for part in parts} if asked and asked.resample else set(exports)
    admitted = [each for each in admitted if each.name not in passed_over]
    piece = None
    if outputs.mosaic and not (asked and asked.resample and asked.grid != "own" and asked.format != "picture"):
        piece = write(gate.admit(target), ApplySettings(resample="cubic", extent="target"), _MOSAIC_MARK)
    if outputs.in_place:
        _in_place(bench, row, gate, admitted, warn)
        corrected = {name: Path(name) for name in corrected}
    for given in admitted if asked and not outputs.in_place else ():
        written = write(given, asked or ApplySettings())
        corrected |= {} if asked and asked.tiles else {given.name: written}
    piece = piece or corrected[scene.target]
    return Delivered(
        [name for name in (scene.target, *scene.companions) if name in corrected and not is_vector(name)],
        piece_of(piece, bench.name_of(piece), record) if outputs.mosaic else None,
        bench.name_of(_write_item(scene, record, corrected, folders[scene.target])) if scene.item else None,
    )


def _write_item(scene: JobScene, record: Registered, corrected: dict[str, Path], folder: Path) -> Path:
    from rs_covgmm.batch.stac.corrected_items import write_item

    return write_item(scene, record, corrected, folder)


def _write_displacement(
    scene: JobScene,
    record: Registered,
    target: Scene,
    settings: DisplacementSettings,
    folder: Path,
    workers: int,
    warn: Warn,
) -> None:
    """The images are opened by the job's own names for them, which keep the keys that the result leaves out."""
    from rs_covgmm.motion.displacement_map import write_displacement
    from rs_covgmm.registration.references import open_reference

    own = {public(name).partition("|")[0]: name for name in scene.references}
    named = {each.path: own.get(each.path.partition("|")[0]) for each in record.references}
    opened = {path: open_reference(name, target, scene.settings) for path, name in named.items() if name}
    images = {path: each for path, each in opened.items() if isinstance(each, Scene)} | {record.target.path: target}
    with open_runner(workers, None, None) as runner:
        summary = write_displacement(Reopened(folder, record, in_memory=images), folder, settings, True, runner)
    for warning in summary.warnings:
        warn(CovgmmWarning("reach", warning))


def _for_ungeoreferenced(asked: ApplySettings, record: Registered) -> ApplySettings:
    """Whoever reads images with no georeferencing reads no georeferencing, so it is their pixels that are corrected."""
    if not record.is_ungeoreferenced or asked.format or asked.in_place or asked.tiles:
        return asked
    return replace(asked, resample=asked.resample or "bilinear", format="picture")


def _in_place(bench: Bench, row: Row, gate: Gate, admitted: list[CorrectedRaster | VectorFile], warn: Warn) -> None:
    """Originals that may not take the new result do not keep an earlier one either."""
    try:
        for raster in (each for each in admitted if isinstance(each, CorrectedRaster) and not each.done):
            gate.check_in_place(raster)
    except CovgmmError:
        withdraw_all(bench.changed)
        raise
    bench.will_change((each.name for each in admitted), row.stored)
    apply_in_place(gate, admitted, warn)


def withdraw_all(rasters: Iterable[str]) -> None:
    """Take back their corrections in place, as far as they are still there."""
    for name in filter(os.path.exists, rasters):
        withdraw(name)


def _excuse(scene: JobScene, name: str, error: CovgmmError, warn: Warn) -> None:
    """An item may list bands that were never downloaded, other swaths, and files in a bucket that is closed to us.

    Raises the error if the scene should fail for it, or be tried again.
    """
    if (
        not scene.item
        or isinstance(error, TransientError)
        or (isinstance(error, DeniedError) and name not in scene.optional)
    ):
        raise error
    warn(CovgmmWarning("asset_left_out", f"An asset is left out: {error}."))
