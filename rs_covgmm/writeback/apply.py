"""Give a result to rasters and vector files: check them all, and then write each or change it in place."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene, open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vector_files import VectorFile, is_vector
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.results.record import Record, Registered
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.environment import signing
from rs_covgmm.storage.names import is_local, parts_of, with_options
from rs_covgmm.writeback.guard import check_outputs, inputs_of
from rs_covgmm.writeback.history import UndoRecord, modified_since, own_fingerprint
from rs_covgmm.writeback.in_place import as_storable, correct_in_place, plan_in_place
from rs_covgmm.writeback.outputs import SOURCE_SUFFIX, Writer
from rs_covgmm.writeback.subject import Subject, other_acquisition, subject_of
from rs_covgmm.writeback.vectors import write_moved

_ONE_THREAD = Runner(1)


def output_paths(receiver: Scene | VectorFile, folder: Path, settings: ApplySettings) -> list[Path]:
    """Its main output, then that of its panchromatic band and the copy that a VRT needs, if it has those."""
    if isinstance(receiver, VectorFile):
        return [folder / parts_of(with_options(receiver.name).source)[-1]]
    suffixes = ["_tiles" if settings.tiles else ".vrt" if settings.written_as == "vrt" else ".tif"]
    if receiver.pan:
        suffixes.append(f".pan{suffixes[0]}")
    if settings.written_as == "vrt" and not receiver.suits_a_vrt:
        suffixes.append(SOURCE_SUFFIX)
    return [folder / (stem(receiver.name) + suffix) for suffix in suffixes]


def apply_to_files(
    record: Registered,
    names: list[str],
    folder: Path | None,
    settings: ApplySettings,
    overwrite: bool,
    warn: Callable[[str], None],
    runner: Runner,
) -> list[Path | None]:
    """``apply_result`` for files that a user has named, who may have picked the wrong ones."""
    with signing(record.settings.get("sign")):
        receivers = [open_scene_or_vectors(name) for name in dict.fromkeys(names)]
        doubts = [other_acquisition(record, each) for each in receivers if isinstance(each, Scene)]
        if record.target.path in names:
            doubts.append(modified_since(record))
        written = apply_result(record, receivers, folder, settings, overwrite, warn, runner)
    for doubt in filter(None, doubts):
        warn(doubt)
    return written


def apply_result(
    record: Record,
    receivers: Sequence[Scene | VectorFile],
    folder: Path | None,
    settings: ApplySettings,
    overwrite: bool,
    warn: Callable[[str], None],
    runner: Runner = _ONE_THREAD,
) -> list[Path | None]:
    """Check every receiver, then correct each: into ``folder``, or with none, in place.

    Returns each one's main output: None where a raster needed no change.
    """
    names = [each.name for each in receivers]
    subjects = {each.name: subject_of(record, each) for each in receivers if isinstance(each, Scene)}
    _check_way(record, names, settings)
    # One band of a file may have been measured against another. A corrected copy of that file harms no reference.
    _check_not_trusted(record, [name for name in names if folder is None or redact(name) != record.target.path])
    if folder is None:
        plans = {name: plan_in_place(each.scene, each.georef) for name, each in subjects.items() if not each.done}
        return [_in_place(subjects[name], plans[name], warn) if name in plans else None for name in names]
    outputs = [output_paths(each, folder, settings) for each in receivers]
    paths = [path for own in outputs for path in own]
    files = [file for each in subjects.values() for file in each.scene.files]
    check_outputs(paths, [*names, *files, *inputs_of(record)], overwrite)
    # A sidecar left from an earlier output would override the new one.
    with staging(folder, stale=[Path(f"{path}.aux.xml") for path in paths]) as stage:
        for number, (name, own) in enumerate(zip(names, outputs, strict=True)):
            writer = Writer(record, settings, stage, folder, warn, runner.as_part(number, len(names)))
            writer.runner.report("Applying")
            if name in subjects:
                _write_scene(writer, subjects[name], own)
            else:
                write_moved(record, name, stage / own[0].name)
    return [own[0] for own in outputs]


def _write_scene(writer: Writer, subject: Subject, paths: list[Path]) -> None:
    writer.write(subject, paths[0].name)
    if subject.scene.pan:
        writer.for_pan().write(subject_of(writer.record, subject.scene.pan), paths[1].name)
    for note in subject.scene.notes:
        writer.warn(note)


def _check_way(record: Record, names: list[str], settings: ApplySettings) -> None:
    if settings.in_place and (vectors := list(filter(is_vector, names))):
        raise CovgmmError(f"{vectors[0]}: is a vector file, for which there is no undo; write a moved copy with --out")
    if (
        record.layers
        and not settings.resample
        and (settings.in_place or settings.tiles or settings.written_as != "vrt")
    ):
        raise CovgmmError(f"{names[0]}: each layer has its own correction, and a file has one place; use --resample")


def _in_place(subject: Subject, plan: UndoRecord, warn: Callable[[str], None]) -> Path:
    if (georef := as_storable(subject.name, plan, subject.georef)) != subject.georef:
        warn(f"{subject.name} is corrected in a sidecar, where GDAL ignores RPCs; a copy by --out has them right.")
    return correct_in_place(subject.name, plan, georef, subject.corrections)


def _check_not_trusted(record: Record, names: list[str]) -> None:
    """A reference is known by its path, as a part of a mosaic, or, once moved, by its name and fingerprint."""
    paths = {each.path for each in record.references}
    files = {Path(file).resolve() for path in paths if is_local(path) for file in _files(path)}
    marks = {(Path(each.path).name, own_fingerprint(each) or "") for each in record.references}
    for name in names:
        if redact(name) in paths or Path(name).resolve() in files or (Path(name).name, fingerprint(name)) in marks:
            raise CovgmmError(f"{name}: is the reference, which the correction was measured against; leave it out")


def _files(reference: str) -> tuple[str, ...]:
    """Its own file and, for a VRT or a product, those that hold its pixels. It may be gone, or a vector file."""
    with suppress(CovgmmError):
        return open_scene(reference).files
    return (reference,)
