"""Give a result to rasters: as a VRT, a copy, a resampled image or tiles, or in place."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.dtypes import in_dtype_range

from rs_covgmm.atomic import staging
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.bands import as_window
from rs_covgmm.raster.files import MOST_PIXELS, Dataset, fingerprint, open_raster
from rs_covgmm.raster.georef import Georef, matrix_of
from rs_covgmm.raster.grid import Box, Grid
from rs_covgmm.raster.names import is_local, stem
from rs_covgmm.raster.placement import ring
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.record import Record, check_registered
from rs_covgmm.settings import ApplySettings, Format
from rs_covgmm.writeback import geotiff
from rs_covgmm.writeback.guard import check_outputs, inputs_of
from rs_covgmm.writeback.history import UndoRecord, own_fingerprint
from rs_covgmm.writeback.in_place import as_storable, correct_in_place, plan_in_place
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.resampled import Warping, write_warped
from rs_covgmm.writeback.subject import Subject, measured_placement, subject_of
from rs_covgmm.writeback.vrt import vrt_text

_ALWAYS_WHOLE = 2**27  # pixels: a Sentinel-2 tile and more, so that all that is resampled onto one stacks
_MOST_EMPTY = 16  # past that, the reference's area over the raster's at which the whole is out of proportion


def output_path(name: str, folder: Path, settings: ApplySettings) -> Path:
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
) -> list[Path | None]:
    """Check every raster, then correct each. Returns what was written: None where a raster needed no change."""
    check_registered(record, source)
    subjects = [subject_of(record, name) for name in dict.fromkeys(names)]
    # One band of a file may have been measured against another. A corrected copy of that file harms no reference.
    _check_not_trusted(record, [name for name in names if folder is None or redact(name) != record.target.path])
    if folder is None:
        plans = [None if each.done else plan_in_place(each.name, each.georef) for each in subjects]
        return [_in_place(each, plan, warn) if plan else None for each, plan in zip(subjects, plans, strict=True)]
    paths = [output_path(each.name, folder, settings) for each in subjects]
    check_outputs(paths, [*(file for each in subjects for file in _files(each.name)), *inputs_of(record)], overwrite)
    # A sidecar left from an earlier output would override the new one.
    with staging(folder, stale=[Path(f"{path}.aux.xml") for path in paths]) as stage:
        for subject, path in zip(subjects, paths, strict=True):
            with open_raster(subject.name) as dataset:
                _write(record, subject, dataset, stage / path.name, folder, settings)
    return list(paths)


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
    with open_raster(name) as dataset:
        return [name, *dataset.files]


def _fill(record: Record, name: str, dataset: Dataset) -> float | None:
    """A raster's nodata value, or else the target's. In another raster, such as a mask, 0 and 255 may be data."""
    if dataset.nodata is not None or dataset.dtypes[0].startswith("complex"):
        return dataset.nodata
    fills = [fill for fill in record.target.nodata if fill < 0 or redact(name) == record.target.path]
    return next((fill for fill in fills if in_dtype_range(fill, dataset.dtypes[0])), None)


def _write(
    record: Record, subject: Subject, dataset: Dataset, path: Path, folder: Path, settings: ApplySettings
) -> None:
    form = settings.written_as
    if settings.tiles:
        _write_tiles(record, subject, dataset, path, folder / path.name, form)
    elif settings.resample:
        if subject.done and record.model and record.model.relief:  # its geotransform holds only on level ground
            subject = replace(
                subject, placement=measured_placement(record, subject.name), correction=Correction.of(record)
            )
        grid, shape = _output_grid(record, subject, settings)
        nodata = _fill(record, subject.name, dataset)
        warping = Warping(
            subject.name, dataset, subject.placement, subject.correction, grid, shape, settings.resample, nodata
        )
        plain = path.with_name(f"{path.name}.plain") if form == "cog" else path
        write_warped(warping, plain, subject.corrections)
        if form == "cog":
            geotiff.encode(plain, path, form)
            plain.unlink()
        in_pixels = np.array_equal(grid.to_map.matrix, np.eye(2, 3))  # GDAL stores no such geotransform
        check_header(path, Georef() if in_pixels else Georef(grid.crs, matrix_of(grid.to_map)), subject.corrections)
    elif form == "gtiff" and geotiff.can_copy_bytes(subject.name, dataset, subject.georef):
        geotiff.copy_bytes(subject.name, path, subject.georef, subject.corrections)
    else:
        _write_view(subject, dataset, subject.georef, None, path, folder, form)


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
    if subject.correction.relief:
        raise CovgmmError(f"{subject.name}: tiles under affine transforms cannot follow relief; use --resample")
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
        first = record.references[0]
        if first.georeferencing in ("gcps", "rpcs"):
            raise CovgmmError(f"{first.path}: has no geotransform, and so no grid to resample onto; use --grid own")
        grid = Grid(first.crs, Linear.from_matrix(first.transform or np.eye(3)))
        whole = Box(np.zeros(2), np.array([first.width, first.height]))
        box = reached(grid)
        if len(record.references) == 1 and whole.area <= min(max(_ALWAYS_WHOLE, _MOST_EMPTY * box.area), MOST_PIXELS):
            box = whole
        elif len(record.references) == 1 and (box & whole).area:
            box &= whole
    if box.area > MOST_PIXELS:
        raise CovgmmError(
            f"{subject.name}: its output would have {box.area:,.0f} pixels, over the limit of {MOST_PIXELS:,}; "
            "use --grid own, or crop it"
        )
    return Grid(grid.crs, grid.to_map @ Linear.scaling(1, box.low)), box.shape
