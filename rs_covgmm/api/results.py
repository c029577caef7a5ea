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
from rs_covgmm.writeback.receivers import apply_to_files

if TYPE_CHECKING:
    pass


def load(path: PathLike) -> Result:
    """A result that was written before, from its STEM.json or STEM.gpkg."""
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

    Returns what was written for each: None for one that had been corrected in place already.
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
    """Fit again: to the matches of an edited STEM.gpkg, to your own points, or on stable ground. Nothing is written."""
    check_type("model", model or "auto", Model)
    own_points = None if points is None else as_path(points, "points")
    if isinstance(result, Result):
        with signing(signer_of(result)):
            in_memory = reopened(result).in_memory
            fitted = refitting.refit(registration_of(result), own_points, model, True, None, stable, force, in_memory)
            return with_registration(result, fitted)
    return Result(refitting.refit(as_path(result, "result"), own_points, model, True, None, stable, force))


def assess(result: Result | PathLike, check_points: PathLike, *, crs: str | None = None) -> Assessment:
    """The errors at your own check points, before and after, as ``rs-covgmm assess --json`` prints them."""
    return assess_result(_reopened(result), as_path(check_points, "check_points"), crs)


def _reopened(result: Result | PathLike) -> Reopened:
    if isinstance(result, Result):
        return reopened(result)
    path = as_path(result, "result")
    return Reopened(path, read_record(path))
