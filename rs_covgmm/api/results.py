"""The functions that start from a result: ``load``, ``apply``, ``refit`` and ``assess``."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rs_covgmm.errors import ArgumentError
from rs_covgmm.formats.reading import read_record, stored_files
from rs_covgmm.formats.record import require_registered
from rs_covgmm.parallel.runner import open_runner
from rs_covgmm.registration import refitting, reopening
from rs_covgmm.registration.check_points import Assessment, assess_result
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.result import Result, registration_of, reopened, signer_of, with_registration
from rs_covgmm.settings import (
    ApplySettings,
    Extent,
    Format,
    Model,
    OutputGrid,
    PathLike,
    Resampling,
    Site,
    as_path,
    check_type,
)
from rs_covgmm.storage.environment import signing
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.names import full_name
from rs_covgmm.writeback.corrected_files import apply_to_files

if TYPE_CHECKING:
    pass


def load(path: PathLike) -> Result:
    """Open a result that was written before.

    Parameters
    ----------
    path
        Its STEM.json or STEM.gpkg.

    Returns
    -------
    Result
    """
    return Result(reopening.load(as_path(path, "path")))


def apply(
    result: Result | PathLike,
    files: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    format: Format | None = None,
    resample: Resampling | None = None,
    grid: OutputGrid | None = None,
    extent: Extent | None = None,
    tiles: bool = False,
    in_place: bool = False,
    crop: Site | None = None,
    force: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
) -> list[Path | None]:
    """Give a result to rasters or vector files, as ``rs-covgmm apply`` does.

    Parameters
    ----------
    result
        A ``Result``, or the path of its STEM.json.
    files
        The target, or other files of the same acquisition.
    out
        The folder to write to, unless they are corrected ``in_place``.
    format
        By default a VRT, or a GeoTIFF if the pixels are resampled.
    resample
        How to interpolate new pixels. By default only the georeferencing changes.
    grid, extent, crop
        The grid of a resampled output, how much of it is covered, and a site to cut it to.
    tiles
        Write each tile with its own correction.
    in_place
        Change the files' own georeferencing. ``undo`` takes that back.
    force
        Go on where the result is not valid.
    overwrite
        Replace outputs that exist.
    workers
        The number of threads; by default, one for each core.

    Returns
    -------
    list of Path or None
        What was written for each file. None for one that had been corrected in place already.
    """
    settings = ApplySettings(
        format=format,
        resample=resample,
        grid=grid,
        extent=extent,
        tiles=tiles,
        in_place=in_place,
        crop=crop,
        force=force,
    )
    if in_place == (out is not None):
        raise ArgumentError("give either out or in_place")
    given = files if isinstance(files, list | tuple) else [files]
    names = [full_name(each if isinstance(each, str) else as_path(each, "a file")) for each in given]  # type: ignore[arg-type]
    folder = None if out is None else as_path(out, "out")
    with signing(signer_of(result) if isinstance(result, Result) else None), open_runner(workers, None, None) as runner:
        stored = _reopened(result)
        record, guard = require_registered(stored.record, stored.path), Guard(overwrite, stored_files(stored.path))
        return apply_to_files(record, names, folder, settings, guard, warnings.warn, runner)


def refit(
    result: Result | PathLike,
    *,
    points: PathLike | None = None,
    model: Model | None = None,
    stable: PathLike | None = None,
    force: bool = False,
) -> Result:
    """Fit a result's model again, without matching again. Nothing is written.

    Parameters
    ----------
    result
        A ``Result``, or the path of its STEM.gpkg, whose matches may have been edited.
    points
        A file of your own tie points, to use in place of the matches.
    model
        Another model than the result's.
    stable
        A vector file or a raster: only the matches on that ground are used.
    force
        Go on though an image has changed since it was matched.

    Returns
    -------
    Result
    """
    check_type("model", model or "auto", Model)
    own_points = None if points is None else as_path(points, "points")
    if isinstance(result, Result):
        with signing(signer_of(result)):
            in_memory = reopened(result).in_memory
            fitted = refitting.refit(registration_of(result), own_points, model, True, None, stable, force, in_memory)
            return with_registration(result, fitted)
    return Result(refitting.refit(as_path(result, "result"), own_points, model, True, None, stable, force))


def assess(result: Result | PathLike, check_points: PathLike, *, crs: str | None = None) -> Assessment:
    """Measure a result's errors at your own check points, before and after its correction.

    Parameters
    ----------
    result
        A ``Result``, or the path of its STEM.json.
    check_points
        A table or a vector file of points.
    crs
        That of the points, if their file does not say.

    Returns
    -------
    Assessment
        The dictionary that ``rs-covgmm assess --json`` prints.
    """
    return assess_result(_reopened(result), as_path(check_points, "check_points"), crs)


def _reopened(result: Result | PathLike) -> Reopened:
    if isinstance(result, Result):
        return reopened(result)
    path = as_path(result, "result")
    return Reopened(path, read_record(path))
