"""The functions on a job and its ``out``. Each imports what it needs when it is called."""

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from rs_covgmm.api.keywords import SettingsKeywords, check_keywords
from rs_covgmm.errors import ArgumentError, CovgmmError, CovgmmWarning, WrongTypeError
from rs_covgmm.settings import (
    ApplySettings,
    PathLike,
    Resampling,
    Settings,
    SignerName,
    Site,
    as_path,
)

if TYPE_CHECKING:
    import pandas
    import xarray

    from rs_covgmm.batch.log import QuietLog

_Names = PathLike | Iterable[PathLike]


def run_batch(
    job: PathLike,
    *,
    retry_failed: bool = False,
    afresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    sign: Callable[[str], str] | SignerName | None = None,
) -> "pandas.DataFrame":
    """Run a job file, as ``rs-covgmm batch`` does.

    Parameters
    ----------
    job
        The path of its TOML file.
    retry_failed
        Also redo the scenes that have failed.
    afresh
        Solve a joint job anew, moving delivered scenes too.
    workers, scheduler, sign
        In place of the job's own. ``sign`` may be a function from an address to a signed one.

    Returns
    -------
    pandas.DataFrame
        The rows of summary.csv.
    """
    from rs_covgmm.batch.job import read_job
    from rs_covgmm.batch.run import run_job

    read = read_job(as_path(job, "job"), workers=workers, scheduler=scheduler, sign=sign)
    run_job(read, retry_failed, _warning_log(), afresh)
    return status(read.out)


def status(out: PathLike) -> "pandas.DataFrame":
    """Tell how a job's scenes stand, as ``rs-covgmm status`` does.

    Parameters
    ----------
    out
        The job's ``out`` folder.

    Returns
    -------
    pandas.DataFrame
        The rows of summary.csv, in the order of the scenes' names.
    """
    import pandas

    from rs_covgmm.batch.opening import read_rows
    from rs_covgmm.batch.summary import summary_row

    rows, tolerance = read_rows(as_path(out, "out"))
    return pandas.DataFrame(summary_row(row, tolerance) for row in rows.values())


def review(
    out: PathLike,
    *,
    accept: _Names = (),
    as_delivered: _Names = (),
    reject: _Names = (),
    reset: _Names = (),
    by: str | None = None,
) -> "pandas.DataFrame":
    """Overrule a job's verdict on some scenes, as ``rs-covgmm review`` does.

    Parameters
    ----------
    out
        The job's ``out`` folder.
    accept, as_delivered, reject, reset
        Scenes, by their names in the summary or by their targets' paths. One that is accepted ``as_delivered`` stays
        where it says it lies.
    by
        Whose word it is; by default, your login.

    Returns
    -------
    pandas.DataFrame
        The rows of summary.csv afterwards.
    """
    from rs_covgmm.batch.reviewing import Word, review_scenes

    listed: dict[Word, _Names] = {"accepted": accept, "as_delivered": as_delivered, "rejected": reject, None: reset}
    words = [(name, word) for word, names in listed.items() for name in _each(names)]
    if not words:
        raise ArgumentError("no scene is named; give accept, reject or reset")
    review_scenes(as_path(out, "out"), words, by, _warning_log())
    return status(out)


def audit(
    reference: _Names,
    targets: _Names = (),
    *,
    out: PathLike,
    limit: str | None = None,
    **settings: Unpack[SettingsKeywords],
) -> "pandas.DataFrame":
    """Measure how far off a delivery's scenes are and change nothing, as ``rs-covgmm audit`` does.

    Parameters
    ----------
    reference, targets
        Rasters, products, folders, patterns or STAC, as a job file names them. Or just a job file.
    out
        The folder for audit.html, audit.csv, audit.json and audit.gpkg. A later call there measures only what is new.
    limit
        The greatest CE90 with which a scene passes, such as ``"15m"`` or ``"2px"``.
    **settings
        Any of the fields of ``Settings``.

    Returns
    -------
    pandas.DataFrame
        The rows of audit.csv. Its ``attrs`` hold the figures of the whole delivery, by the keys of audit.json.
    """
    import pandas

    from rs_covgmm.auditing.files import COLUMNS
    from rs_covgmm.batch.audit_job import run_audit

    check_keywords(settings)
    whole = run_audit(_each(reference), _each(targets), as_path(out, "out"), limit, dict(settings), _warning_log())
    rows = pandas.DataFrame(whole.pop("scenes"), columns=COLUMNS)
    rows.attrs = whole
    return rows


def undo(rasters: _Names) -> list[Path]:
    """Take back corrections in place, as ``rs-covgmm undo`` does.

    Parameters
    ----------
    rasters
        Rasters that were corrected in place, their folder, or a job's ``out`` folder.

    Returns
    -------
    list of Path
        The rasters that were restored.

    Raises
    ------
    CovgmmError
        For the first raster that cannot be restored, once all the others have been.
    """
    from rs_covgmm.batch.undo import restore_all

    outcomes = list(restore_all(_each(rasters)))
    for error in (each for each in outcomes if isinstance(each, CovgmmError)):
        raise error
    return [Path(str(each)) for each in outcomes]


def _each(names: _Names) -> list[str]:
    try:
        return [os.fspath(name) for name in ([names] if isinstance(names, str | os.PathLike) else names)]
    except TypeError:
        raise WrongTypeError(f"a {type(names).__name__} names no files; give a path, or a list of them") from None


def _warning_log() -> "QuietLog":
    from rs_covgmm.batch.log import QuietLog

    return QuietLog(lambda said: warnings.warn(CovgmmWarning("job", said), stacklevel=2))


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
