"""``register``: the whole job, as a recipe."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from rs_covgmm.errors import ArgumentError
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.parallel.runner import Progress, Runner, open_runner
from rs_covgmm.raster.names import full_name
from rs_covgmm.raster.placement import Placement
from rs_covgmm.registration.judging import verdict
from rs_covgmm.registration.judging.final_fit import conclude, reject
from rs_covgmm.registration.judging.recording import describe_matching, describe_pair, describe_survey, input_warnings
from rs_covgmm.registration.matching.passes import refine
from rs_covgmm.registration.pictures import take_pictures
from rs_covgmm.registration.plan import Pair, plan_pair
from rs_covgmm.registration.result import Result
from rs_covgmm.registration.search.overview import Views, read_overviews
from rs_covgmm.registration.search.poses import Pose
from rs_covgmm.registration.search.survey import survey
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.record import Record
from rs_covgmm.settings import PathLike, Settings, aids_of

_WORTH_PROCESSES = 3000**2  # pixels: below this, starting them takes longer than they save


def register(
    reference: PathLike | Sequence[PathLike],
    target: PathLike,
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    **changes: Any,
) -> Result:
    """Estimate the correction that puts a target where a reference says it belongs. Nothing is written.

    Parameters
    ----------
    reference
        A raster whose georeferencing is trusted, or several to be used as one mosaic, the first on top.
    target
        The raster to correct. Paths, URLs and GDAL's /vsi names all serve.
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
    settings = replace(settings or Settings(), **changes)
    references = [reference] if isinstance(reference, str | os.PathLike) else list(reference)
    if not references:
        raise ArgumentError("reference is empty; give at least one raster")
    return register_placed([full_name(each) for each in references], full_name(target), None, settings, progress)


def register_placed(
    references: Sequence[str], target: str, claimed: Placement | None, settings: Settings, progress: Progress | None
) -> Result:
    """``claimed`` overrides where the target says it lies."""
    with open_runner(settings.workers, settings.scheduler, progress) as runner:
        pair = plan_pair(references, target, settings, claimed)
        record = describe_pair(pair)
        if rejection := verdict.judge_footprints(pair):
            return result_of(pair, None, reject(record, rejection))
        runner.check_access([*references, target, *map(full_name, aids_of(settings, "reference", "target"))])
        if pair.target_box.area <= _WORTH_PROCESSES:
            return _match(pair, read_overviews(pair, runner), record, runner)
        with runner.with_processes(refine.__module__, start=runner.workers - 1) as helped:
            return _match(pair, read_overviews(pair, runner), record, helped)


def _match(pair: Pair, views: Views, record: Record, runner: Runner) -> Result:
    if rejection := verdict.judge_views(views):
        return result_of(pair, views, reject(record, rejection))
    runner.report("Searching")
    found = survey(pair, views)
    record = replace(record, evidence=describe_survey(found) if found else None)
    if rejection := verdict.judge_survey(pair, views, found):
        return result_of(pair, views, reject(record, rejection))
    assert found
    pair, views, pose = _at_true_resolution(pair, views, found.pose)
    matching = refine(pair, views, pose, runner)
    record, table = describe_matching(record, pair, matching)
    if rejection := verdict.judge_matching(pair, views, matching):
        return result_of(pair, views, reject(record, rejection), table)
    return result_of(pair, views, *conclude(record, table, pair.settings.model))


def _at_true_resolution(pair: Pair, views: Views, pose: Pose) -> tuple[Pair, Views, Pose]:
    """A global search may show that the other image is the coarser one. Match at its resolution."""
    wanted = max(pair.target.placement.pixel_metres, pair.reference_metres / pose.transform.scale)
    factor = wanted / pair.pixel_metres
    if pair.max_shift is not None or 0.85 < factor < 1.15:
        return pair, views, pose
    transform = Linear.scaling(1 / factor) @ pose.transform @ Linear.scaling(factor)
    return pair.regridded(factor), views.regridded(factor), Pose(transform, pose.score, pose.step / factor)


def result_of(pair: Pair, views: Views | None, record: Record, table: MatchTable | None = None) -> Result:
    table = table or MatchTable.empty()
    record = replace(record, warnings=tuple(dict.fromkeys([*record.warnings, *input_warnings(pair, record)])))
    return Result(record, table, pair.target, partial(take_pictures, pair, views, record, table))
