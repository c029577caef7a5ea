"""Write a registration's files: all of them, or none."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rs_covgmm.formats.points import points_text
from rs_covgmm.formats.record import Record, Registered, inputs_of
from rs_covgmm.formats.stored import to_json
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import Runner, default_workers
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.registration.outcome import Registration, Target
from rs_covgmm.report.glance import GLANCE_SUFFIX
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.atomic import sidecars_of, staging
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.guard import Guard, Overwrite
from rs_covgmm.storage.names import address_of, full_name
from rs_covgmm.storage.working_copy import stand_in
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.geolocation import GEOLOCATION_SUFFIX, write_geolocation
from rs_covgmm.writeback.layover_map import write_layover
from rs_covgmm.writeback.outputs import RESAMPLED_SUFFIX, SOURCE_SUFFIX, Writer, lasting
from rs_covgmm.writeback.subject import subject_at

_FOR_SOME = (RESAMPLED_SUFFIX, ".layover.tif", ".pan.vrt", GEOLOCATION_SUFFIX)
_SUFFIXES = (".vrt", ".json", ".gpkg", ".html", ".points", *_FOR_SOME)


def result_paths(target: str, folder: Path, write_points: bool, with_glance: bool = False) -> dict[str, Path]:
    """Every file that a result for this target may replace, by its suffix."""
    suffixes = [suffix for suffix in _SUFFIXES if write_points or suffix != ".points"]
    suffixes += [GLANCE_SUFFIX] if with_glance else []
    return {suffix: folder / (stem(full_name(target)) + suffix) for suffix in suffixes}


def write_registration(
    registration: Registration,
    folder: Path,
    overwrite: Overwrite,
    report: bool,
    write_points: bool = False,
    with_map: bool = True,
    with_glance: bool = False,
    published_in: Path | None = None,
) -> list[Path]:
    """Write the files that docs/outputs.md lists, remove those of an earlier result, and return the paths written.

    Unless it is ``with_map``, a bent result comes with no resampled copy. A ``folder`` that is a working copy is
    ``published_in`` a bucket.
    """
    from rs_covgmm.formats.geopackage import write_geopackage

    measured = record = registration.record
    with signing(record.settings.get("sign")), gdal_environment(), single_threaded():
        scene = registration.target.scene
        paths = result_paths(scene.name, folder, write_points, with_glance)
        if scene.is_temporary or (record.model and not scene.suits_a_vrt):
            paths[SOURCE_SUFFIX] = folder / (stem(scene.name) + SOURCE_SUFFIX)
        guard = guard_for(record, scene, overwrite, registration.other_inputs)
        guard.check([paths[".json"], paths[".gpkg"]], paths.values())
        Gate(record, registration.is_forced, quick=True).check_target(scene)
        if scene.is_temporary:  # the copy is all that will be left of it
            kept = address_of((published_in or folder).absolute() / paths[SOURCE_SUFFIX].name)
            record = replace(record, target=replace(record.target, path=kept, fingerprint=None))

        texts = {".json": to_json(record)}
        if report:
            texts[".html"] = replace(registration, record=record).report()
        if write_points:
            texts[".points"] = points_text(record, registration.matches, registration.target.placement)
        stale = [*paths.values(), *sidecars_of(paths.values())]
        with staging(folder, guard, last=paths[".json"].name, stale=stale) as stage:
            for suffix, text in texts.items():
                (stage / paths[suffix].name).write_text(text, encoding="utf-8", errors="replace")
            if with_glance and (glance := registration.glance()):
                (stage / paths[GLANCE_SUFFIX].name).write_bytes(glance)
            write_geopackage(stage / paths[".gpkg"].name, record, registration.matches)
            if isinstance(measured, Registered):
                write_rasters(measured, registration.target, stage, folder, with_map)
            elif scene.is_temporary:
                lasting(scene, stage, folder)
            return [path for path in paths.values() if (stage / path.name).exists()]


def publish_registration(
    registration: Registration, out: Path, overwrite: bool, report: bool, write_points: bool
) -> list[Path]:
    """Likewise, to a folder or a bucket."""
    record = registration.record
    with stand_in(out, [stem(record.target.path)], inputs_of(record)) as folder:
        written = write_registration(registration, folder, overwrite, report, write_points, published_in=out)
    return [out / path.name for path in written]


def guard_for(record: Record, target: Scene, overwrite: Overwrite, other_inputs: Sequence[str] = ()) -> Guard:
    """A result's files show both images."""
    sources = [*target.files, *(each.path for each in record.references)]
    return Guard(overwrite, [*inputs_of(record), *other_inputs], sources)


def write_rasters(record: Registered, target: Target, stage: Path, folder: Path, with_map: bool) -> None:
    """The corrected target, and what else a result says pixel by pixel."""
    scene, subject = target.scene, subject_at(record, target.scene, target.placement)
    runner = Runner(1 if scene.is_lazy else default_workers())
    Writer(record, ApplySettings(), stage, folder, lambda _: None, runner, with_map).write_scene(subject)
    if scene.geolocation and not record.assumed_transform:
        path = stage / (stem(scene.name) + GEOLOCATION_SUFFIX)
        write_geolocation(scene.geolocation, subject.correction, subject.withheld, path)
    if topography := subject.correction.topography:
        write_layover(record, topography, stage / f"{stem(scene.name)}.layover.tif")
