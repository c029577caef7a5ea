"""Write a registration's files: all of them, or none."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

from rs_covgmm.formats.points import points_text
from rs_covgmm.formats.record import Finished, Registered, inputs_of
from rs_covgmm.formats.stored import to_json
from rs_covgmm.inputs.naming import stem
from rs_covgmm.parallel.runner import Runner, default_workers
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.registration.outcome import Registration, Target
from rs_covgmm.report.thumbnail import THUMBNAIL_SUFFIX
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.atomic import sidecars_of, staging
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.names import address_of, full_name
from rs_covgmm.storage.stores import store_at
from rs_covgmm.writeback.corrected_raster import corrected_at
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.geolocation import GEOLOCATION_SUFFIX, write_geolocation
from rs_covgmm.writeback.layover_map import write_layover
from rs_covgmm.writeback.outputs import RESAMPLED_SUFFIX, SOURCE_SUFFIX, Writer, lasting

_FOR_SOME = (RESAMPLED_SUFFIX, ".layover.tif", ".pan.vrt", GEOLOCATION_SUFFIX)
RESULT_SUFFIXES = (".vrt", ".json", ".gpkg", ".html", ".points", *_FOR_SOME)

Make = Callable[[str, Callable[[], list[Path]]], object]
"""Is given a file's suffix and what writes it. A job leaves out what it has from an earlier run."""


def result_paths(target: str, folder: Path, write_points: bool) -> dict[str, Path]:
    """Every file that a result for this target may replace, by its suffix."""
    suffixes = [suffix for suffix in RESULT_SUFFIXES if write_points or suffix != ".points"]
    return {suffix: folder / (stem(full_name(target)) + suffix) for suffix in suffixes}


def write_result(
    found: Registration,
    stated: Finished,
    stage: Path,
    folder: Path,
    extras: Collection[str],
    with_map: bool = True,
    make: Make = lambda _, write: write(),
    index: str | None = None,
) -> None:
    """Write the files that docs/outputs.md lists into a stage, from which they will move to ``folder``.

    They hold the record as it is ``stated``. ``extras`` are the suffixes of the report, the thumbnail and the point
    file, as far as those are wanted. Unless it is ``with_map``, a non-rigid result comes with no resampled copy. In a
    job, the report links to the ``index``.
    """
    from rs_covgmm.formats.geopackage import write_geopackage

    shown, start = replace(found, record=stated), stage / stem(found.record.target.path)
    contents: dict[str, Callable[[], str | bytes | None]] = {
        ".html": partial(shown.report, index),
        THUMBNAIL_SUFFIX: found.thumbnail,
        ".points": lambda: points_text(stated, found.matches, found.target.placement),
    }
    contents = {suffix: each for suffix, each in contents.items() if suffix in extras} | {
        ".json": lambda: to_json(stated)
    }

    def write(suffix: str) -> list[Path]:
        path = Path(f"{start}{suffix}")
        if suffix == ".gpkg":
            write_geopackage(path, stated, found.matches)
        elif content := contents[suffix]():
            path.write_bytes(content if isinstance(content, bytes) else content.encode(errors="replace"))
        return [path] * path.exists()

    with signing(stated.settings.get("sign")), gdal_environment(), single_threaded():
        for suffix in (*contents, ".gpkg"):
            make(suffix, partial(write, suffix))
        if isinstance(found.record, Registered):
            _write_rasters(found.record, found.target, stage, folder, with_map)


def _write_registration(
    registration: Registration, folder: Path, overwrite: bool, report: bool, write_points: bool, out: Path
) -> list[Path]:
    """Write a result's files into a local ``folder`` that is ``out``, or stands in for it."""
    record = registration.record
    with signing(record.settings.get("sign")), gdal_environment():
        scene = registration.target.scene
        paths = result_paths(scene.name, folder, write_points)
        if scene.is_temporary or (record.model and not scene.suits_a_vrt):
            paths[SOURCE_SUFFIX] = folder / (stem(scene.name) + SOURCE_SUFFIX)
        shown = [*scene.files, *(each.path for each in record.references)]
        guard = Guard(overwrite, [*inputs_of(record), *registration.other_inputs], shown)
        guard.check([paths[".json"], paths[".gpkg"]], paths.values())
        Gate(record, registration.is_forced, quick=True).check_target(scene)
        stated = record
        if scene.is_temporary:  # the copy is all that will be left of it
            kept = address_of(out.absolute() / paths[SOURCE_SUFFIX].name)
            stated = replace(record, target=replace(record.target, path=kept, fingerprint=None))
        stale = [*paths.values(), *sidecars_of(paths.values())]
        with staging(folder, guard, last=paths[".json"].name, stale=stale) as stage:
            write_result(registration, stated, stage, folder, [".html"] * report + [".points"] * write_points)
            if scene.is_temporary and not record.model:
                lasting(scene, stage, folder)
            return [path for path in paths.values() if (stage / path.name).exists()]


def publish_registration(
    registration: Registration, out: Path, overwrite: bool, report: bool, write_points: bool
) -> list[Path]:
    """Write a result's files to a folder or a bucket, remove those of an earlier one, and return the paths written."""
    record = registration.record
    with store_at(out).standing_in([stem(record.target.path)], inputs_of(record)) as folder:
        written = _write_registration(registration, folder, overwrite, report, write_points, out)
    return [out / path.name for path in written]


def _write_rasters(record: Registered, target: Target, stage: Path, folder: Path, with_map: bool) -> None:
    """The corrected target, and what else a result says pixel by pixel."""
    scene, raster = target.scene, corrected_at(record, target.scene, target.placement)
    runner = Runner(1 if scene.is_lazy else default_workers())
    Writer(record, ApplySettings(), stage, folder, lambda _: None, runner, with_map).write_scene(raster)
    if scene.geolocation and not record.assumed_transform:
        path = stage / (stem(scene.name) + GEOLOCATION_SUFFIX)
        write_geolocation(scene.geolocation, raster.correction, raster.withheld, path)
    if topography := raster.correction.topography:
        write_layover(record, topography, stage / f"{stem(scene.name)}.layover.tif")
