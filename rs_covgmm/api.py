"""What the commands do, as functions."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rs_covgmm.errors import ArgumentError, CovgmmError, CovgmmWarning, WrongTypeError
from rs_covgmm.formats.reading import read_record, stored_files
from rs_covgmm.formats.record import require_registered
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import Input, name_of, open_scene
from rs_covgmm.inputs.products.recognise import looks_like_product
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.spool import Spool, is_xarray
from rs_covgmm.parallel.runner import Progress, open_runner
from rs_covgmm.raster.dem_folders import dem_files
from rs_covgmm.registration import refitting, reopening
from rs_covgmm.registration.check_points import Assessment, assess_result
from rs_covgmm.registration.references import open_reference
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.result import Result, registration_of, reopened, signer_of, with_registration
from rs_covgmm.series.layers import register_scene
from rs_covgmm.settings import (
    ApplySettings,
    Extent,
    Format,
    Model,
    OutputGrid,
    PathLike,
    Resampling,
    Settings,
    SignerName,
    Site,
    aids_of,
    as_path,
    check_type,
    dems_of,
)
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.names import full_name, in_bucket, is_local, with_options
from rs_covgmm.writeback.receivers import apply_to_files

if TYPE_CHECKING:
    import pandas
    import xarray


def register(
    reference: Any,
    target: Any,
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    **changes: Any,
) -> Result:
    """Estimate the correction that puts a target where a reference says it belongs. Nothing is written.

    Parameters
    ----------
    reference
        An image whose georeferencing is trusted; or a folder, a pattern or a list of them, as one mosaic with
        the first on top; or a vector file.
    target
        The image to correct: a path, a URL, a provider's product, an open rasterio dataset or an xarray object.
    settings, **changes
        A ``Settings``, or its fields as keywords, such as ``model="affine"``. Keywords win.
    progress
        Called with a stage's name, how many of its tasks are done, and how many there are.

    Returns
    -------
    Result
        Check ``registered``: a pair that cannot be matched is a result with a reason, not an error.

    Raises
    ------
    CovgmmError
        If an input cannot be used or a setting makes no sense.
    """
    spool = Spool()
    settings = _settings(settings, changes, spool)
    given = list(reference) if isinstance(reference, Iterable) and not _is_one_image(reference) else [reference]
    if not given:
        raise ArgumentError("reference is empty; give at least one raster")
    with signing(settings.sign), gdal_environment():
        may_wait = not settings.scheduler  # a cluster's workers cannot reach into this process
        scene = open_scene(spool.input_of(target, "target", may_wait))
        inputs = [scene if each is target else spool.input_of(each, "reference", may_wait) for each in given]
        listed = [found for each in inputs for found in _references(each, scene, settings)]
        references = [open_reference(each, scene, settings) for each in listed]
        return Result(register_scene(references, scene, settings, progress), spool, settings.sign)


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


def run_batch(
    job: PathLike,
    *,
    retry_failed: bool = False,
    afresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    sign: Callable[[str], str] | SignerName | None = None,
) -> "pandas.DataFrame":
    """Run a job file, as ``rs-covgmm batch`` does. Returns a pandas DataFrame with the rows of summary.csv."""
    import pandas

    from rs_covgmm.batch.job import read_job
    from rs_covgmm.batch.log import QuietLog
    from rs_covgmm.batch.opening import read_rows
    from rs_covgmm.batch.run import run_job
    from rs_covgmm.batch.summary import summary_row

    read = read_job(as_path(job, "job"), workers=workers, scheduler=scheduler, sign=sign)
    run_job(read, retry_failed, QuietLog(lambda said: warnings.warn(CovgmmWarning("job", said), stacklevel=2)), afresh)
    return pandas.DataFrame(summary_row(row, read.tolerance) for row in read_rows(read.out).rows.values())


def stack(
    out: PathLike,
    *,
    resample: Resampling = "bilinear",
    crop: Site | None = None,
    force: bool = False,
    sign: Callable[[str], str] | SignerName | None = None,
) -> "xarray.Dataset":
    """A job's registered scenes as one lazy xarray Dataset, by ``time``, on the reference's grid.

    Parameters
    ----------
    out
        The job's ``out`` folder. The scenes are read from where they are, through their corrections.
    resample
        How measurements are interpolated. Classes and flags never are.
    crop
        A vector file, or west, south, east and north. By default it is the job's own site, if it has one.
    force
        Keep the parts for which a result is not valid, and scenes that have changed since the job ran.
    sign
        A function from an address to a signed one, if the job was given one.

    Returns
    -------
    xarray.Dataset
        A variable for each quantity. Along ``time`` lie ``scene``, ``kind``, ``platform``, ``orbit_state`` and
        ``relative_orbit``, and the correction in ``east_m`` and ``north_m`` with ``uncertainty_m`` and ``relative_m``.
    """
    from rs_covgmm.batch.stack import open_stack

    Settings(sign=sign)
    return open_stack(as_path(out, "out"), ApplySettings(resample=resample, crop=crop, force=force), sign)


def _reopened(result: Result | PathLike) -> Reopened:
    if isinstance(result, Result):
        return reopened(result)
    path = as_path(result, "result")
    return Reopened(path, read_record(path))


def _is_one_image(given: object) -> bool:
    return isinstance(given, str | bytes) or is_xarray(given) or getattr(given, "ndim", 1) > 1


def _is_made_from(name: str, target: str) -> bool:
    """Whether it is an earlier output for this target, which would only confirm itself."""
    if not stem(name).startswith(stem(target)):
        return False
    return name.endswith(
        (".layover.tif", ".source.tif", ".displacement.tif", ".geolocation.tif", ".resampled.tif")
    ) or (stem(name) == stem(target) and bool(open_scene(name).corrections))


def _settings(settings: Settings | None, changes: dict[str, Any], spool: Spool) -> Settings:
    if not isinstance(settings, Settings | None):
        raise WrongTypeError(f"settings is of type {type(settings).__name__}; give a Settings, or keywords")
    for key in changes.keys() - {field.name for field in fields(Settings)}:
        raise WrongTypeError(f"{key} is no setting; see the fields of Settings")
    images = {key: value for key, value in changes.items() if key in ("reference_mask", "target_mask", "dem", "stable")}
    spooled: dict[str, Any] = {
        key: name_of(spool.input_of(image, key))
        for key, image in images.items()
        if is_xarray(image) or hasattr(image, "read")
    }
    return replace(settings or Settings(), **changes | spooled)


def _references(name: Input, target: Scene, settings: Settings) -> Sequence[Input]:
    """A folder or a pattern stands for those of its images that cover the target best."""
    if not isinstance(name, str) or with_options(name).options:
        return [name]
    is_folder = name.endswith("/") if in_bucket(name) else os.path.isdir(name) and not looks_like_product(Path(name))
    may_be_pattern = in_bucket(name) or (is_local(name) and not os.path.lexists(name))
    if not (is_folder or (may_be_pattern and re.search(r"[*?[]", name))):
        return [name]
    from rs_covgmm.batch.pairing import References, read_extent
    from rs_covgmm.inputs.listings import Listings
    from rs_covgmm.inputs.patterns import absolute_pattern, matches

    aids = {*map(full_name, aids_of(settings, "reference", "target")), *dem_files(dems_of(settings))}
    listed = (Listings().matches if in_bucket(name) else matches)(absolute_pattern(Path.cwd(), name), None)
    found = [
        each for each in listed if each != target.name and each not in aids and not _is_made_from(each, target.name)
    ]
    if not found:
        raise CovgmmError(f"{name}: cannot be opened as a raster, and holds or matches none; check the path")
    if len(found) == 1 or not target.georef.crs:
        return found
    return References({each: read_extent(each) for each in found}).choose(read_extent(target)) or found[:1]
