"""One pair, from its scenes to its result, as a recipe."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vector_files import VectorFile
from rs_covgmm.parallel.runner import Progress, Runner, open_runner
from rs_covgmm.registration.judging import verdict
from rs_covgmm.registration.judging.displaced import find_displaced
from rs_covgmm.registration.judging.final_fit import conclude, reject
from rs_covgmm.registration.judging.recording import (
    describe_clouds,
    describe_matching,
    describe_pair,
    describe_search,
    input_warnings,
)
from rs_covgmm.registration.judging.rescoring import judge_model
from rs_covgmm.registration.judging.verdict import Rejection
from rs_covgmm.registration.matching.passes import refine
from rs_covgmm.registration.pictures import take_pictures
from rs_covgmm.registration.plan import Pair, plan_pair, widens
from rs_covgmm.registration.result import Result
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.overview import Views, as_matched, read_overviews
from rs_covgmm.registration.search.parallax import survey_relief
from rs_covgmm.registration.search.replan import settled
from rs_covgmm.registration.search.searches import clouds_at, survey_near, survey_wide
from rs_covgmm.registration.terrain import height_that_fits
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.record import Record
from rs_covgmm.settings import Settings, aids_of
from rs_covgmm.storage.names import full_name

_FITTED_HEIGHT = (
    "With no DEM, a shift along the line of sight cannot be told from the ground's height, so none is written into the "
    "RPCs. They fit at a height of {:.0f} m; give --dem or --height to correct them fully."
)
_WORTH_PROCESSES = 3000**2  # pixels: below this, starting them takes longer than they save


def register_placed(
    references: Sequence[Scene | VectorFile],
    target: Scene,
    initial: Placement | None,
    settings: Settings,
    progress: Progress | None,
    reference_placements: Sequence[Placement] = (),
) -> Result:
    """``initial`` overrides where the target says it lies, and ``reference_placements`` where the references do."""
    result = _register(references, target, initial, settings, progress, reference_placements)
    height = height_that_fits(result._record, result._target.placement)
    if height is None:
        return result
    initial = initial and replace(initial, ground_height=height)
    result = _register(references, target, initial, replace(settings, height=height), progress, reference_placements)
    said = _FITTED_HEIGHT.format(height)
    return replace(result, _record=replace(result._record, warnings=(said, *result.warnings)))


def _register(
    references: Sequence[Scene | VectorFile],
    target: Scene,
    initial: Placement | None,
    settings: Settings,
    progress: Progress | None,
    reference_placements: Sequence[Placement] = (),
) -> Result:
    plan = partial(plan_pair, references, target, settings, initial, reference_placements)
    with open_runner(settings.workers, settings.scheduler, progress) as threads, ExitStack() as stack:
        pair = plan()
        threads.check_access(
            [*(each.name for each in (*references, target)), *map(full_name, aids_of(settings, "reference", "target"))]
        )
        runner = threads
        large = max(pair.target_box.area, 0 if pair.max_shift else pair.reference_box.area) > _WORTH_PROCESSES
        if large and not pair.is_remote:  # threads share what has been downloaded
            runner = stack.enter_context(threads.with_processes(refine.__module__, start=threads.workers - 1))
        search = _search(pair, threads, runner)
        if widens(settings) and not pair.assumed and search.may_lie_further:
            wider = _search(plan(wider=True), threads, runner)
            search = search if wider.may_lie_further else wider
        record = replace(describe_pair(search.pair), evidence=describe_search(search.found) if search.found else None)
        if search.rejection:
            return result_of(search.pair, search.views, reject(record, search.rejection))
        assert search.views and search.found
        return _match(search.pair, search.views, search.found, record, runner)


class _Search(NamedTuple):
    pair: Pair
    views: Views | None
    found: Finding | None
    rejection: Rejection | None

    @property
    def may_lie_further(self) -> bool:
        """Whether nothing has been found here. A wider search mends neither an ambiguous pair nor an empty image."""
        return bool(self.rejection and not (self.found and verdict.is_convincing(self.found)))


def _search(pair: Pair, threads: Runner, runner: Runner) -> _Search:
    """The views are read on ``threads``, while the ``runner``'s processes start."""
    if rejection := verdict.judge_footprints(pair):
        return _Search(pair, None, None, rejection)
    views = read_overviews(pair, threads)
    if rejection := verdict.judge_views(views):
        return _Search(pair, views, None, rejection)
    runner.report("Searching")
    found = survey_near(pair, views) if pair.max_shift else survey_wide(pair, views, runner)
    if pair.terrain and pair.max_shift:
        found, relief = survey_relief(pair, views, found)
        pair = pair.orthorectified(relief, found.pose.transform) if found else pair
    if (rejection := verdict.judge_search(pair, views, found)) or pair.max_shift:
        return _Search(pair, views, found, rejection)
    assert found
    pair, found = settled(pair, found)
    pair = pair.orthorectified(pair.terrain.start, found.pose.transform) if pair.terrain else pair
    return _Search(pair, read_overviews(pair, threads), found, None)


def _match(pair: Pair, views: Views, found: Finding, record: Record, runner: Runner) -> Result:
    orthorectified = as_matched(pair, views)
    clouds = clouds_at(pair, orthorectified, found)
    record = describe_clouds(record, orthorectified, clouds)
    matching = refine(clouds.hide_in_files(pair), views, found, runner)
    record, table = describe_matching(record, pair, matching)
    if rejection := verdict.judge_matching(pair, views, found, matching) or judge_model(views, found, matching):
        return result_of(pair, views, reject(record, rejection), table)
    record = replace(
        record, displaced=find_displaced(matching.pair, as_matched(matching.pair, views), matching, runner)
    )
    record, table = conclude(record, table, pair.settings.model)
    if record.model and (rejection := verdict.judge_result(pair, record, table)):
        record = reject(record, rejection)
    return result_of(pair, views, record, table)


def result_of(pair: Pair, views: Views | None, record: Record, table: MatchTable | None = None) -> Result:
    table = table or MatchTable.empty()
    pair = replace(pair, target=replace(pair.target, orthorectifier=None))
    record = replace(record, warnings=tuple(dict.fromkeys([*record.warnings, *input_warnings(pair, record)])))
    return Result(record, table, pair.target, partial(take_pictures, pair, views))
