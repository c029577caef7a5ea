"""Give a result to rasters and vector files: check them all, and then write each or change it in place."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rs_covgmm.errors import CovgmmError, CovgmmWarning, Warn
from rs_covgmm.formats.record import Record, Registered, inputs_of, require_registered
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene, open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile, is_vector
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.atomic import sidecars_of, staging
from rs_covgmm.storage.environment import signing
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.names import full_name, is_local, parts_of, with_options
from rs_covgmm.storage.stores import store_at
from rs_covgmm.writeback.corrected_raster import CorrectedRaster
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.in_place import Plan, as_storable, correct_in_place, plan_in_place
from rs_covgmm.writeback.in_place_methods import world_files
from rs_covgmm.writeback.moved_vectors import write_moved
from rs_covgmm.writeback.outputs import RESAMPLED_SUFFIX, Writer, output_names

_ONE_THREAD = Runner(1)


def apply_to_files(
    record: Registered,
    names: list[str],
    folder: Path | None,
    settings: ApplySettings,
    guard: Guard,
    warn: Warn,
    runner: Runner,
) -> list[Path | None]:
    """Correct files that a user has named: into ``folder``, or with none, in place.

    Returns each one's main output: None where a raster needed no change.
    """
    with signing(record.settings.get("sign")):
        gate, corrected_files = (
            Gate(record, settings.force),
            [open_scene_or_vectors(name) for name in dict.fromkeys(names)],
        )
        if not any(gate.is_target(each) for each in corrected_files if isinstance(each, Scene)):
            gate.check_delivery()
        admitted = admit_all(gate, corrected_files, settings)
        if folder is None:
            return apply_in_place(gate, admitted, warn)
        with store_at(folder).standing_in(map(stem, names), [*names, *guard.inputs, *inputs_of(record)]) as local:
            written = write_corrected(gate, admitted, local, settings, guard, warn, runner)
        return [folder / paths[0].name for paths in written]


def admit_all(
    gate: Gate, corrected_files: Sequence[Scene | VectorFile], settings: ApplySettings
) -> list[CorrectedRaster | VectorFile]:
    """Check every receiver before any is written."""
    record, names = gate.record, [each.name for each in corrected_files]
    _check_way(record, names, settings)
    # One band of a file may have been measured against another. A corrected copy of that file harms no reference.
    _check_not_trusted(record, [name for name in names if settings.in_place or public(name) != record.target.path])
    return [gate.admit(each) if isinstance(each, Scene) else each for each in corrected_files]


def apply_in_place(gate: Gate, admitted: Sequence[CorrectedRaster | VectorFile], warn: Warn) -> list[Path | None]:
    """Correct rasters in place, and return the file that changed for each: None where a raster needed no change."""
    rasters = [each for each in admitted if isinstance(each, CorrectedRaster)]
    plans = {}
    for raster in (each for each in rasters if not each.done):
        gate.check_in_place(raster)
        plans[raster.name] = plan_in_place(raster)
    for path, count in Counter(path for name in plans for path in world_files(name)).items():
        if count > 1:
            raise CovgmmError(f"{path}: places {count} of these rasters; give each its own, or use --out")
    return [_in_place(each, plans[each.name], warn) if each.name in plans else None for each in rasters]


def write_corrected(
    gate: Gate,
    admitted: Sequence[CorrectedRaster | VectorFile],
    folder: Path,
    settings: ApplySettings,
    guard: Guard,
    warn: Warn,
    runner: Runner = _ONE_THREAD,
    with_map: bool = True,
    mark: str = "",
) -> list[list[Path]]:
    """All of them or none. Returns the files of each, its main one first. A ``mark`` goes into their names."""
    record = require_registered(gate.record, gate.record.target.path)
    sources = [
        file for each in admitted for file in (each.scene.files if isinstance(each, CorrectedRaster) else [each.name])
    ]
    crop = [full_name(settings.crop)] if isinstance(settings.crop, str) else []
    guard = replace(guard, inputs=[*guard.inputs, *inputs_of(record), *crop], sources=sources)
    outputs = [[folder / name for name in _output_names(each, settings, mark)] for each in admitted]
    paths = [path for own in outputs for path in own]
    with_maps = with_map and not settings.resample
    maps = [path.with_suffix(RESAMPLED_SUFFIX) for path, *_ in outputs if with_maps and path.suffix in (".vrt", ".tif")]
    guard.check(paths, maps)
    with staging(folder, guard, stale=[*maps, *sidecars_of([*paths, *maps])]) as stage:
        for number, (corrected_file, own) in enumerate(zip(admitted, outputs, strict=True)):
            before, part = set(stage.iterdir()), runner.as_part(number, len(admitted))
            part.report("Applying")
            if isinstance(corrected_file, CorrectedRaster):
                Writer(record, settings, stage, folder, warn, part, with_map, mark).write_scene(corrected_file)
            else:
                write_moved(gate, corrected_file.name, stage / own[0].name)
            own += sorted({folder / path.name for path in set(stage.iterdir()) - before} - set(own))
    return outputs


def _output_names(corrected_file: CorrectedRaster | VectorFile, settings: ApplySettings, mark: str) -> list[str]:
    if isinstance(corrected_file, CorrectedRaster):
        return output_names(corrected_file.scene, settings, mark)
    return [parts_of(with_options(corrected_file.name).source)[-1]]


def _check_way(record: Record, names: list[str], settings: ApplySettings) -> None:
    if settings.in_place and (vectors := list(filter(is_vector, names))):
        raise CovgmmError(f"{vectors[0]}: is a vector file, for which there is no undo; write a moved copy with --out")
    if (
        record.layers
        and not settings.resample
        and (settings.in_place or settings.tiles or settings.written_as != "vrt")
    ):
        raise CovgmmError(f"{names[0]}: each layer has its own correction, and a file has one place; use --resample")


def _in_place(raster: CorrectedRaster, plan: Plan, warn: Warn) -> Path:
    if (georef := as_storable(raster.name, plan.undo, raster.georef)) != raster.georef:
        warn(
            CovgmmWarning(
                "stale_rpcs",
                f"{raster.name} is corrected in a sidecar, where GDAL ignores RPCs; a copy by --out has them right.",
            )
        )
    return correct_in_place(raster.name, plan, georef, raster.corrections)


def _check_not_trusted(record: Record, names: list[str]) -> None:
    """A reference is known by its path, as a part of a mosaic, or, once moved, by its name and fingerprint."""
    paths = {each.path for each in record.references}
    files = {Path(file).resolve() for path in paths if is_local(path) for file in _files(path)}
    marks = {(Path(each.path).name, (each.fingerprint or "").partition("+")[0]) for each in record.references}
    for name in names:
        if public(name) in paths or Path(name).resolve() in files or (Path(name).name, fingerprint(name)) in marks:
            raise CovgmmError(f"{name}: is the reference, which the correction was measured against; leave it out")


def _files(reference: str) -> tuple[str, ...]:
    """A raster's own file and, for a VRT or a product, those that hold its pixels. It may be gone, or a vector file."""
    with suppress(CovgmmError):
        return open_scene(reference).files
    return (reference,)
