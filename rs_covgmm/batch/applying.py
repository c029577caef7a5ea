"""Give a scene's result to its target and companions, as its job asks."""

from pathlib import Path

from rs_covgmm.batch.task import SceneTask
from rs_covgmm.errors import CovgmmError, CovgmmWarning, DeniedError, PassingError, Warn
from rs_covgmm.formats.record import Registered
from rs_covgmm.inputs.opening import open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.guard import Guard, Keeper
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.in_place import withdraw
from rs_covgmm.writeback.receivers import admit_all, apply_in_place, write_corrected
from rs_covgmm.writeback.subject import Subject


def apply_to_scene(
    task: SceneTask, target: Scene, record: Registered, vrt: Path, keeper: Keeper, warn: Warn
) -> list[Path]:
    """A VRT for each companion; then what ``[apply]`` asks, for the target too; then the STAC item.

    ``vrt`` is the target's, which is written already. Returns the paths of the rest.
    """
    gate, guard = Gate(record, bool(task.apply and task.apply.force), quick=True), Guard(keeper, task.inputs)

    def write(receiver: Subject | VectorFile, folder: Path, settings: ApplySettings) -> list[Path]:
        return write_corrected(gate, [receiver], folder, settings, guard, warn, with_map=task.needs_map)[0]

    outputs, corrected = list[Path](), {task.target: vrt}
    receivers = [(each, task.folder) for each in admit_all(gate, [target], task.apply)] if task.apply else []
    for name, folder in task.companions.items():
        try:
            (companion,) = admit_all(gate, [open_scene_or_vectors(task.input(name))], task.apply or ApplySettings())
            written = write(companion, folder, ApplySettings())
        except CovgmmError as error:
            _excuse(task, name, error, warn)
        else:
            receivers.append((companion, folder))
            outputs, corrected[name] = outputs + written, written[0]
    if task.twins:
        warn(CovgmmWarning("asset_left_out", f"These assets repeat others, and are left out: {', '.join(task.twins)}."))
    if task.in_place:
        _in_place(task, gate, [each for each, _ in receivers], warn)
        corrected = {name: Path(name) for name in corrected}
    elif task.apply:
        for receiver, folder in receivers:
            outputs += (written := write(receiver, folder, task.apply))
            if not task.apply.tiles:
                corrected[receiver.name] = written[0]
    if task.item:
        from rs_covgmm.batch.stac.corrected_items import write_item

        outputs.append(write_item(task, record, corrected, keeper))
    return outputs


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
    for name in (task.target, *task.companions) if task.in_place else ():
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
