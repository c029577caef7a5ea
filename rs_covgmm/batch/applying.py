"""Give a scene's result to its target and companions, as its job asks."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rs_covgmm.batch.task import SceneTask
from rs_covgmm.errors import CovgmmError, CovgmmWarning, DeniedError, PassingError, Warn
from rs_covgmm.formats.record import Registered
from rs_covgmm.inputs.opening import open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.guard import Guard, Keeper
from rs_covgmm.storage.names import export_parts
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.in_place import withdraw
from rs_covgmm.writeback.receivers import admit_all, apply_in_place, write_corrected
from rs_covgmm.writeback.subject import Subject

_MOSAIC_MARK = ".mosaic"


class Applied(NamedTuple):
    outputs: list[Path]
    for_mosaic: Path | None
    """The target on the reference's grid, if the job has a mosaic."""


def apply_to_scene(
    task: SceneTask, target: Scene, record: Registered, vrt: Path, keeper: Keeper, warn: Warn
) -> Applied:
    """A VRT for each companion; then what ``[apply]`` asks, for the target too; then the STAC item.

    ``vrt`` is the target's, which is written already.
    """
    asked = task.apply and _for_pictures(task.apply, record)
    gate, guard = Gate(record, bool(asked and asked.force), quick=True), Guard(keeper, task.inputs)

    def write(receiver: Subject | VectorFile, folder: Path, settings: ApplySettings, mark: str = "") -> list[Path]:
        return write_corrected(gate, [receiver], folder, settings, guard, warn, with_map=task.needs_map, mark=mark)[0]

    outputs, corrected = list[Path](), {task.target: vrt}
    receivers = [(each, task.folder) for each in admit_all(gate, [target], asked)] if asked else []
    for name, folder in list(task.receivers.items())[1:]:
        try:
            (companion,) = admit_all(gate, [open_scene_or_vectors(task.input(name))], asked or ApplySettings())
            written = write(companion, folder, ApplySettings())
        except CovgmmError as error:
            _excuse(task, name, error, warn)
        else:
            receivers.append((companion, folder))
            outputs, corrected[name] = outputs + written, written[0]
    if task.twins:
        warn(CovgmmWarning("asset_left_out", f"These assets repeat others, and are left out: {', '.join(task.twins)}."))
    # An export is resampled as a whole. Its files are copied, or corrected in place, one by one.
    exports = {name: export_parts(name) for name in task.receivers if export_parts(name)}
    passed_over = {part for parts in exports.values() for part in parts} if asked and asked.resample else set(exports)
    receivers = [(each, folder) for each, folder in receivers if each.name not in passed_over]
    has_piece = bool(asked and asked.resample and asked.grid != "own" and asked.format != "picture")
    piece = None
    if task.mosaic and not has_piece:
        own = ApplySettings(resample="bilinear", extent="target")
        outputs += (written := write(gate.admit(target), task.folder, own, _MOSAIC_MARK))
        piece = written[0]
    if task.in_place:
        _in_place(task, gate, [each for each, _ in receivers], warn)
        corrected = {name: Path(name) for name in corrected}
    elif asked:
        for receiver, folder in receivers:
            outputs += (written := write(receiver, folder, asked))
            if not asked.tiles:
                corrected[receiver.name] = written[0]
    if task.item:
        from rs_covgmm.batch.stac.corrected_items import write_item

        outputs.append(write_item(task, record, corrected, keeper))
    return Applied(outputs, piece or corrected[task.target] if task.mosaic else None)


def _for_pictures(asked: ApplySettings, record: Registered) -> ApplySettings:
    """Whoever reads plain pictures reads no georeferencing, so it is their pixels that are mended."""
    if not record.is_of_pictures or asked.format or asked.in_place or asked.tiles:
        return asked
    return replace(asked, resample=asked.resample or "bilinear", format="picture")


def _in_place(task: SceneTask, gate: Gate, admitted: list[Subject | VectorFile], warn: Warn) -> None:
    """Originals that may not take the new result do not keep an earlier one either."""
    try:
        for subject in (each for each in admitted if isinstance(each, Subject) and not each.done):
            gate.check_in_place(subject)
    except CovgmmError:
        withdraw_all(task)
        raise
    apply_in_place(gate, admitted, warn)


def withdraw_all(task: SceneTask) -> None:
    for name in task.receivers if task.in_place else ():
        if not export_parts(name):
            withdraw(name)


def _excuse(task: SceneTask, name: str, error: CovgmmError, warn: Warn) -> None:
    """An item may list bands that were never downloaded, other swaths, and files in a bucket that is closed to us.

    Raises the error if the scene should fail for it, or be tried again.
    """
    if (
        not task.item
        or isinstance(error, PassingError)
        or (isinstance(error, DeniedError) and name not in task.optional)
    ):
        raise error
    warn(CovgmmWarning("asset_left_out", f"An asset is left out: {error}."))
