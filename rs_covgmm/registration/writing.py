"""Write a registration's files: all of them, or none."""

from dataclasses import replace
from pathlib import Path

from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.layer_corrections import layer_shifts
from rs_covgmm.results.points import points_text
from rs_covgmm.results.record import Registered
from rs_covgmm.results.stored import to_json
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.names import full_name
from rs_covgmm.writeback.geolocation import GEOLOCATION_SUFFIX, write_geolocation
from rs_covgmm.writeback.guard import check_outputs, inputs_of
from rs_covgmm.writeback.layover import write_layover
from rs_covgmm.writeback.outputs import SOURCE_SUFFIX, lasting
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.subject import subject_of
from rs_covgmm.writeback.vrt import vrt_text

_SUFFIXES = (".vrt", ".json", ".gpkg", ".html", ".points", ".layover.tif", ".pan.vrt", GEOLOCATION_SUFFIX)


def result_paths(target: str, folder: Path, write_points: bool) -> dict[str, Path]:
    """Every file that a result for this target may replace, by its suffix."""
    suffixes = [suffix for suffix in _SUFFIXES if write_points or suffix != ".points"]
    return {suffix: folder / (stem(full_name(target)) + suffix) for suffix in suffixes}


def write_registration(
    registration: Registration, folder: Path, overwrite: bool, report: bool, write_points: bool = False
) -> list[Path]:
    """Write the files that docs/outputs.md lists, remove those of an earlier result, and return the paths written."""
    from rs_covgmm.results.geopackage import write_geopackage

    with signing(registration.record.settings.get("sign")), gdal_environment(), single_threaded():
        scene, inputs = registration.target.scene, inputs_of(registration.record)
        is_registered = isinstance(registration.record, Registered)
        paths = result_paths(scene.name, folder, write_points)
        if scene.is_temporary or (is_registered and not scene.suits_a_vrt):
            paths[SOURCE_SUFFIX] = folder / (stem(scene.name) + SOURCE_SUFFIX)
        if scene.is_temporary:  # the copy is all that will be left of it
            kept = replace(registration.record.target, path=str(paths[SOURCE_SUFFIX].absolute()), fingerprint=None)
            registration = replace(registration, record=replace(registration.record, target=kept))
        check_outputs(list(paths.values()), inputs, overwrite)

        record, texts = registration.record, {".json": to_json(registration.record)}
        if report:
            texts[".html"] = registration.report()
        if write_points:
            texts[".points"] = points_text(record, registration.matches, registration.target.placement)
        with staging(folder, last=paths[".json"].name, stale=paths.values()) as stage:
            for suffix, text in texts.items():
                _write_text(stage / paths[suffix].name, text)
            write_geopackage(stage / paths[".gpkg"].name, record, registration.matches)
            if SOURCE_SUFFIX in paths:
                scene = lasting(scene, stage, folder)
            if is_registered:
                _write_vrts(registration, scene, paths, stage)
            if is_registered and scene.geolocation and not record.assumed_transform:
                write_geolocation(scene.geolocation, Correction.of(record), stage / paths[GEOLOCATION_SUFFIX].name)
            if topography := Correction.of(record).topography:
                write_layover(record, topography, stage / paths[".layover.tif"].name)
            return [path for path in paths.values() if (stage / path.name).exists()]


def _write_vrts(registration: Registration, scene: Scene, paths: dict[str, Path], stage: Path) -> None:
    """``scene`` is the target with pixels that a VRT can point at."""
    record, placement = registration.record, registration.target.placement
    corrected = scene.corrected(Correction.of(record).georef(placement), (*record.target.corrections, record.id))
    views = {".vrt": (corrected, layer_shifts(record, scene, placement))}
    if scene.pan:
        views[".pan.vrt"] = subject_of(record, scene.pan).corrected, {}
    for suffix, (view, shifts) in views.items():
        _write_text(stage / paths[suffix].name, vrt_text(view, paths[suffix].parent, shifts=shifts))
        check_header(stage / paths[suffix].name, view.georef, view.corrections)


def _write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", errors="replace")
