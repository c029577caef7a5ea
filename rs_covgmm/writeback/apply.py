"""Give a result to rasters: as a VRT, a copy, a resampled image or tiles, or in place."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.dtypes import in_dtype_range

from rs_covgmm._types import Dataset
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, ring
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.inputs.files import MOST_PIXELS, fingerprint, open_raster
from rs_covgmm.inputs.naming import stem
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.bands import as_window
from rs_covgmm.raster.vectors import is_vector
from rs_covgmm.results.correction import layer_corrections, layer_shifts
from rs_covgmm.results.record import InputRecord, Record, check_registered
from rs_covgmm.settings import ApplySettings, Format
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.names import is_local, parts_of
from rs_covgmm.writeback import geotiff
from rs_covgmm.writeback.guard import check_outputs, inputs_of
from rs_covgmm.writeback.history import UndoRecord, own_fingerprint
from rs_covgmm.writeback.in_place import as_storable, correct_in_place, plan_in_place
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.resampled import Resampler, write_resampled
from rs_covgmm.writeback.subject import Subject, subject_of
from rs_covgmm.writeback.vectors import write_moved
from rs_covgmm.writeback.vrt import vrt_text
from rs_covgmm.writeback.warping import Warping

_ONE_THREAD = Runner(1)
_ALWAYS_WHOLE = 2**27  # pixels: a Sentinel-2 tile and more, so that all that is resampled onto one stacks
_STACKED = 0.7  # of a scene, that lies on its series' grid
_MOST_EMPTY = 16  # past that, the reference's area over the raster's at which the whole is out of proportion


def output_path(name: str, folder: Path, settings: ApplySettings) -> Path:
    if is_vector(name):
        return folder / parts_of(name)[-1]
    suffix = "_tiles" if settings.tiles else ".vrt" if settings.written_as == "vrt" else ".tif"
    return folder / (stem(name) + suffix)


def apply_result(
    record: Record,
    source: object,
    names: list[str],
    folder: Path | None,
    settings: ApplySettings,
    overwrite: bool,
    warn: Callable[[str], None],
    runner: Runner = _ONE_THREAD,
) -> list[Path | None]:
    """Check every file, then correct each. Returns what was written: None where a raster needed no change."""
    check_registered(record, source)
    names = list(dict.fromkeys(names))
    subjects = {name: subject_of(record, name) for name in names if not is_vector(name)}
    _check_way(record, names, settings)
    # One band of a file may have been measured against another. A corrected copy of that file harms no reference.
    _check_not_trusted(record, [name for name in names if folder is None or redact(name) != record.target.path])
    if folder is None:
        plans = {name: plan_in_place(name, each.georef) for name, each in subjects.items() if not each.done}
        return [_in_place(subjects[name], plans[name], warn) if name in plans else None for name in names]
    paths = [output_path(name, folder, settings) for name in names]
    check_outputs(paths, [*(file for name in names for file in _files(name)), *inputs_of(record)], overwrite)
    # A sidecar left from an earlier output would override the new one.
    with staging(folder, stale=[Path(f"{path}.aux.xml") for path in paths]) as stage:
        for number, (name, path) in enumerate(zip(names, paths, strict=True)):
            part = runner.as_part(number, len(names))
            part.report("Applying")
            if name not in subjects:
                write_moved(record, name, stage / path.name)
                continue
            with open_raster(name) as dataset:
                _write(record, subjects[name], dataset, stage / path.name, folder, settings, part)
    return list(paths)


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
    present = [each.path for each in record.references if is_local(each.path) and Path(each.path).exists()]
    files = {Path(file).resolve() for name in present for file in _files(name)}
    paths = {each.path for each in record.references}
    marks = {(Path(each.path).name, own_fingerprint(each) or "") for each in record.references}
    for name in names:
        if redact(name) in paths or Path(name).resolve() in files or (Path(name).name, fingerprint(name)) in marks:
            raise CovgmmError(f"{name}: is the reference, which the correction was measured against; leave it out")


def _files(name: str) -> list[str]:
    """A raster's own file and, for a VRT, those that hold its pixels."""
    if is_vector(name):
        return [name]
    with open_raster(name) as dataset:
        return [name, *dataset.files]


def fill_of(record: Record, name: str, dataset: Dataset) -> float | None:
    """A raster's nodata value, or else the target's. In another raster, such as a mask, 0 and 255 may be data."""
    if dataset.nodata is not None or dataset.dtypes[0].startswith("complex"):
        return dataset.nodata
    fills = [fill for fill in record.target.nodata if fill < 0 or redact(name) == record.target.path]
    return next((fill for fill in fills if in_dtype_range(fill, dataset.dtypes[0])), None)


def _write(
    record: Record,
    subject: Subject,
    dataset: Dataset,
    path: Path,
    folder: Path,
    settings: ApplySettings,
    runner: Runner,
) -> None:
    form = settings.written_as
    if settings.tiles:
        _write_tiles(record, subject, dataset, path, folder / path.name, form)
    elif settings.resample:
        ways = ways_of(record, subject, dataset.count, settings)
        job, grid = (
            Resampler(subject.name, ways, settings.resample, fill_of(record, subject.name, dataset)),
            ways[0][0].grid,
        )
        plain = path.with_name(f"{path.name}.plain") if form == "cog" else path
        write_resampled(job, dataset, plain, subject.corrections, runner)
        if form == "cog":
            geotiff.encode(plain, path, form)
            plain.unlink()
        in_pixels = np.array_equal(grid.to_map.matrix, np.eye(2, 3))  # GDAL stores no such geotransform
        check_header(path, Georef() if in_pixels else Georef(grid.crs, matrix_of(grid.to_map)), subject.corrections)
    elif form == "gtiff" and geotiff.can_copy_bytes(subject.name, dataset, subject.georef):
        geotiff.copy_bytes(subject.name, path, subject.georef, subject.corrections)
    elif record.layers and not subject.done:
        _check_layers(record, subject, dataset.count)
        shifts = layer_shifts(record, subject.placement)
        path.write_text(
            vrt_text(dataset, subject.name, subject.georef, subject.corrections, folder, shifts=shifts), "utf-8"
        )
    else:
        _write_view(subject, dataset, subject.georef, None, path, folder, form)


def ways_of(
    record: Record, subject: Subject, bands: int, settings: ApplySettings
) -> list[tuple[Warping, tuple[int, ...]]]:
    """How a raster's bands get onto the output's grid."""
    if subject.done and record.model and record.model.relief:  # a geotransform holds only on level ground
        rpcs = next((form for form in subject.georef.forms if form.rpcs), None)
        if rpcs:
            on_dem = Placement(
                rpcs,
                subject.placement.width,
                subject.placement.height,
                record.model.relief.level_m,
                subject.correction.dem,
            )
            subject = replace(subject, placement=on_dem)
    way = Warping(subject.placement, subject.correction, *_output_grid(record, subject, settings))
    own = layer_corrections(record) if not subject.done else {}
    _check_layers(record, subject, bands)
    shared = tuple(band for band in range(1, bands + 1) if band not in own)
    return [(way, shared)] * bool(shared) + [
        (replace(way, correction=each), (band,)) for band, each in own.items() if each
    ]


def _check_layers(record: Record, subject: Subject, bands: int) -> None:
    if record.layers and not 0 <= bands - len(record.layers) <= 1:  # it may have an alpha band too
        raise CovgmmError(
            f"{subject.name}: has {bands} bands, and the result {len(record.layers)} layers; give the target"
        )


def _write_view(
    subject: Subject, dataset: Dataset, georef: Georef, part: Box | None, path: Path, folder: Path, form: Format
) -> None:
    """A raster, or a part of it, under new georeferencing."""
    window = part and as_window(part)
    if form == "vrt":
        path.write_text(vrt_text(dataset, subject.name, georef, subject.corrections, folder, window), encoding="utf-8")
    else:
        geotiff.encode(vrt_text(dataset, subject.name, georef, subject.corrections, None, window), path, form)
    check_header(path, georef, subject.corrections)


def _write_tiles(record: Record, subject: Subject, dataset: Dataset, stage: Path, folder: Path, form: Format) -> None:
    if subject.done:
        raise CovgmmError(f"{subject.name}: carries the scene's correction already; cut tiles from the original")
    stage.mkdir()
    placement = subject.placement
    for tile in record.tiles:
        edge = placement.to_pixels(ring(tile.bounds[:2], tile.bounds[2:], 4), record.crs)
        part = Box.around(edge) & Box(np.zeros(2), placement.size)
        if tile.status == "ok" and tile.matrix and part.area:
            own = replace(subject.correction, warp=Linear.from_matrix(tile.matrix))
            name = f"{stem(subject.name)}_r{tile.row:03}_c{tile.column:03}.{'vrt' if form == 'vrt' else 'tif'}"
            georef = own.georef(placement).cropped(part.low)
            _write_view(subject, dataset, georef, part, stage / name, folder, form)


def _output_grid(record: Record, subject: Subject, settings: ApplySettings) -> tuple[Grid, tuple[int, int]]:
    """The reference's grid, or the part of it that the raster reaches; or a north-up one at the raster's resolution."""
    corrected = replace(subject.placement, georef=subject.georef)
    correction = subject.correction

    def reached(grid: Grid) -> Box:
        if not correction.relief:
            return Box.around(grid.outline(corrected))
        edge = subject.placement.to_map(ring((0, 0), subject.placement.size, 200), correction.crs, correction.near)
        return Box.around(grid.from_crs(correction.place(edge), correction.crs))

    if settings.grid == "own":
        grid = Grid.over(corrected, corrected.pixel_metres)
        box = reached(grid)
    else:
        first = record.series.stack if record.series else record.references[0]
        if isinstance(first, InputRecord) and first.georeferencing in ("gcps", "rpcs"):
            raise CovgmmError(f"{first.path}: has no geotransform, and so no grid to resample onto; use --grid own")
        grid = Grid(first.crs, Linear.from_matrix(first.transform or np.eye(3)))
        whole = Box(np.zeros(2), np.array([first.width, first.height]))
        box = reached(grid)
        # A member of a mosaic reaches past the one that lends the grid, and is not cut to it.
        alone = len(record.references) == 1 and not (record.series and (box & whole).area < _STACKED * box.area)
        if alone and whole.area <= min(max(_ALWAYS_WHOLE, _MOST_EMPTY * box.area), MOST_PIXELS):
            box = whole
        elif alone and (box & whole).area:
            box &= whole
    if box.area > MOST_PIXELS:
        raise CovgmmError(
            f"{subject.name}: its output would have {box.area:,.0f} pixels, over the limit of {MOST_PIXELS:,}; "
            "use --grid own, or crop it"
        )
    return Grid(grid.crs, grid.to_map @ Linear.scaling(1, box.low)), box.shape
