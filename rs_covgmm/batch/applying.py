"""Give a scene's result to its target and companions, as its job asks."""

from collections.abc import Callable
from pathlib import Path

from rs_covgmm.batch.task import SceneTask
from rs_covgmm.errors import CovgmmError, DeniedError, PassingError
from rs_covgmm.inputs.opening import open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vector_files import VectorFile
from rs_covgmm.results.record import Record
from rs_covgmm.settings import ApplySettings
from rs_covgmm.writeback.apply import apply_result, output_paths

Warn = Callable[[str], None]


def apply_to_scene(task: SceneTask, target: Scene, record: Record, vrt: Path, warn: Warn) -> list[Path]:
    """A VRT for each companion; then what ``[apply]`` asks, for the target too; then the STAC item.

    ``vrt`` is the target's, which is written already. Returns the paths of them all.
    """
    outputs, corrected = [vrt], {task.target: vrt}
    receivers: list[tuple[Scene | VectorFile, Path]] = [(target, task.folder)]
    for name, folder in task.companions.items():
        try:
            companion = open_scene_or_vectors(task.input(name))
            written = _write(record, companion, folder, ApplySettings(), warn)
        except CovgmmError as error:
            _excuse(task, name, error, warn)
        else:
            receivers.append((companion, folder))
            outputs, corrected[name] = outputs + written, written[0]
    if task.twins:
        warn(f"These assets repeat others, and are left uncorrected: {', '.join(task.twins)}.")
    if task.apply and task.apply.in_place:
        apply_result(record, [each for each, _ in receivers], None, task.apply, True, warn)
        corrected = {name: Path(name) for name in corrected}
    elif task.apply:
        for receiver, folder in receivers:
            _check_own(output_paths(receiver, folder, task.apply)[0])
            written = _write(record, receiver, folder, task.apply, warn)
            outputs += written
            if not task.apply.tiles:
                corrected[receiver.name] = written[0]
    if task.item:
        from rs_covgmm.batch.stac_items import write_item

        outputs.append(write_item(task, record, corrected))
    return outputs


def _write(
    record: Record, receiver: Scene | VectorFile, folder: Path, settings: ApplySettings, warn: Warn
) -> list[Path]:
    apply_result(record, [receiver], folder, settings, True, warn)
    return output_paths(receiver, folder, settings)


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
    warn(f"An asset is left uncorrected: {error}.")


def _check_own(path: Path) -> None:
    """A job replaces its own outputs unasked, but never a raster that something else has put in ``out``."""
    found = open_scene_or_vectors(str(path)) if path.is_file() else None
    if isinstance(found, Scene) and not found.corrections:
        raise CovgmmError(f"{path}: exists, and rs-covgmm did not write it; move it, or choose another out")
