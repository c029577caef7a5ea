"""The functions on a job and its ``out``. Each imports what it needs when it is called."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from rs_covgmm.errors import CovgmmWarning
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
