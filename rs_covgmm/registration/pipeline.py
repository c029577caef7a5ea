"""One pair, from its scenes to its registration: read, despeckle, search, match tiles, fit, judge."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Record, Registered, Rejected
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.parallel.runner import Progress, Runner, open_runner
from rs_covgmm.raster.orthorectify import AS_DELIVERED
from rs_covgmm.raster.source import place
from rs_covgmm.registration.estimation.ambiguity import drift_of
from rs_covgmm.registration.estimation.displaced import find_displaced
from rs_covgmm.registration.estimation.jitter import jitter_of
from rs_covgmm.registration.ground import Ground
from rs_covgmm.registration.layout import Layout, lay_out
from rs_covgmm.registration.matching.matched import FittedMatching
from rs_covgmm.registration.matching.passes import THOROUGH_AREA, match_tiles
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.pictures import take_pictures
from rs_covgmm.registration.plan import Pair, plan_pair
from rs_covgmm.registration.relief.level import height_that_fits
from rs_covgmm.registration.relief.terrain import ground_for
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.near import clouds_at
from rs_covgmm.registration.search.overview import Views, as_matched, read_overviews
from rs_covgmm.registration.search.refinement import refined
from rs_covgmm.registration.search.replan import replanned
from rs_covgmm.registration.search.searches import SEARCHES, run_searches
from rs_covgmm.registration.verdict import recording, rejections
from rs_covgmm.registration.verdict.cautions import input_warnings
from rs_covgmm.registration.verdict.final_fit import conclude, reject
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.registration.verdict.richer_models import is_better, leaves_much, may_help
from rs_covgmm.settings import Model, Settings, aids_of
from rs_covgmm.storage.names import full_name

_FITTED_HEIGHT = (
    "With no DEM, a shift along the line of sight cannot be told from the ground's height, so none is written into the "
    "RPCs. They fit at a height of {:.0f} m; give --dem or --height to correct them fully."
)
_BENT = "No linear model fits, so the model is non-rigid. If the ground itself has moved, give --stable."
_LEAST_BENT_AREA = 192**2  # pixels, or three windows each way: with fewer, no held-out block could show a bend
_WORTH_PROCESSES = 3000**2  # pixels: below this, starting them takes longer than they save


def register_pair(
    references: Sequence[Scene | VectorFile],
    target: Scene,
    settings: Settings,
    progress: Progress | None = None,
    initial: Placement | None = None,
    reference_placements: Sequence[Placement] = (),
    may_bend: bool = True,
) -> Registration:
    """Register a target to a mosaic of references, the first on top. A pair that does not match is no error.

    ``initial`` overrides where the target says it lies, and ``reference_placements`` where the references do.
    Unless it ``may_bend``, the model "auto" stays a linear one.
    """
    with open_runner(settings.workers, settings.scheduler, progress) as threads:
        layout = lay_out(references, target, settings, initial, reference_placements)
        found = _register(layout, threads, may_bend)
        if "global" in layout.modes[1:] and _fits_only_in_part(found.record):
            anywhere = _register(replace(layout, modes=("global",)), threads, may_bend)
            found = found if isinstance(anywhere.record, Rejected) else anywhere
        height = height_that_fits(found.record, found.target.placement)
        if height is None:
            return found
        initial = replace(initial or place(target), ground_height=height, is_height_fitted=True)
        at_height = lay_out(references, target, replace(settings, height=height), initial, reference_placements)
        found = _register(at_height, threads, may_bend)
    return found.with_warnings(CovgmmWarning("height_fitted", _FITTED_HEIGHT.format(height)))


def _fits_only_in_part(record: Finished) -> bool:
    """A near search may find one band of a tilted picture, or one of the places where a turned one repeats."""
    is_near = record.evidence is not None and record.evidence.found_by == "near"
    return is_near and (record.reason in ("ambiguous", "few_matches", "poor_fit") or bool(record.displaced))


def _register(layout: Layout, threads: Runner, may_bend: bool) -> Registration:
    ground, layout = ground_for(layout)
    first_mode, *wider_modes = layout.modes
    pair = plan_pair(layout, first_mode)
    with ExitStack() as stack:
        runner = runner_for(pair, threads, stack, match_tiles.__module__)
        outcome = _locate(pair, ground, threads, runner)
        for mode in wider_modes:
            if outcome.may_lie_further:
                wider = _locate(plan_pair(layout, mode), ground, threads, runner)
                outcome = outcome if wider.may_lie_further else wider
        record = ground.describe(recording.describe_pair(outcome.pair, outcome.found), outcome.pair)
        if isinstance(outcome, _NotLocated):
            return wrap_up(outcome.pair, outcome.views, ground, reject(record, outcome.rejection), MatchTable.empty())
        located, record = _prepare(outcome, record, runner)
        finished, table = _correct(located, ground, record, runner)
        if may_bend and _is_too_stiff(located, ground, finished):
            finished, table = _with_richer_model(located, ground, record, finished, table, runner) or (finished, table)
        return wrap_up(outcome.pair, outcome.views, ground, finished, table)


@dataclass(frozen=True)
class _Located:
    """The search has a pose that can be trusted."""

    pair: Pair
    views: Views
    found: Finding
    searched: SearchContext | None = None
    """Of the views as they are matched, if the search was; it holds their fields."""
    may_lie_further = False


@dataclass(frozen=True)
class _NotLocated:
    """With the views and the best finding, if it got as far as those."""

    rejection: Rejection
    pair: Pair
    views: Views | None = None
    found: Finding | None = None

    @property
    def may_lie_further(self) -> bool:
        """A wider search does not mend a target whose layers lie apart."""
        return self.rejection.reason != "layers_apart"


def _locate(pair: Pair, ground: Ground, threads: Runner, runner: Runner) -> _Located | _NotLocated:
    """The first half of the recipe, on reduced views. Those are read on ``threads``, while the processes start."""
    if rejection := rejections.judge_footprints(pair) or rejections.judge_layers(pair):
        return _NotLocated(rejection, pair)

    # 1. Read and 2. despeckle. Each source knows its bands and its speckle filter, and applies them as it is read.
    views = read_overviews(pair, threads)
    if rejection := rejections.judge_views(views):
        return _NotLocated(rejection, pair, views)

    # 3. Search for the gross pose.
    runner.report("Searching")
    context = SearchContext.of(pair, views, runner)
    found = run_searches(SEARCHES, context)
    if pair.mode == "near":
        pair, found = ground.after_near_search(context, found)
    if not (found and rejections.is_convincing(found)):
        return _NotLocated(rejections.explain_no_match(pair, views, found), pair, views, found)
    if pair.mode == "near":
        return _Located(pair, views, found, None if ground.has_relief else context)
    pair, found = replanned(pair, found)
    pair = ground.after_wide_search(pair, found)
    return _Located(pair, read_overviews(pair, threads), found)


def _prepare(located: _Located, record: Record, runner: Runner) -> tuple[_Located, Record]:
    """Leave out cloud where that makes the pair match better, and make a weak pose as exact as it can be."""
    pair, views, found = located.pair, located.views, located.found
    orthorectified = as_matched(pair, views)
    context = (located.searched or SearchContext.of(pair, orthorectified, runner)).with_field(found.field)
    clouds = clouds_at(context, found)
    record = recording.describe_clouds(record, orthorectified, clouds)
    cloudless = clouds.hide_in(pair)
    if pair.footprint.area <= THOROUGH_AREA:
        context = SearchContext.of(pair, as_matched(cloudless, views), runner, found.field) if any(clouds) else context
        found = refined(context, found)
    return _Located(cloudless, views, found), record


def _correct(located: _Located, ground: Ground, record: Record, runner: Runner) -> tuple[Finished, MatchTable]:
    """The second half, at full resolution."""
    pair, views, found = located.pair, located.views, located.found

    # 4. Match tiles.
    matching = match_tiles(pair, views, found, ground, runner)
    record, table = recording.describe_matching(record, matching, ground)
    if rejection := rejections.judge_overlap(matching):
        return reject(record, rejection), table
    if not isinstance(matching, FittedMatching):
        return reject(record, rejections.explain_few_matches(pair, views, found, matching)), table

    # 5. Look for what the matches' scatter does not show.
    record = recording.describe_doubts(record, found, drift_of(found, matching), jitter_of(matching))
    record = replace(record, displaced=find_displaced(views, matching, runner))

    # 6. Fit the final model, measure how well it is known, and judge it.
    return conclude(record, table, pair.settings.model, ground)


def _is_too_stiff(located: _Located, ground: Ground, linear: Finished) -> bool:
    """Whether "auto" should look past the linear models. Those can follow chance too, so the pose must be sure."""
    pose = located.found.pose
    if located.pair.settings.model != "auto" or ground.has_relief or pose.score < pose.stopping_score:
        return False
    return leaves_much(linear)


def _with_richer_model(
    located: _Located, ground: Ground, record: Record, linear: Finished, matches: MatchTable, runner: Runner
) -> tuple[Finished, MatchTable] | None:
    """Match again under a tilt, and then under a spline."""
    fits_spline = located.pair.footprint.area >= _LEAST_BENT_AREA
    models: list[Model] = ["projective", "nonrigid"] if fits_spline else ["projective"]
    for model in (each for each in models if may_help(each, linear, matches, ground)):
        pair = replace(located.pair, settings=replace(located.pair.settings, model=model))
        richer, table = _correct(replace(located, pair=pair), ground, record, runner)
        if isinstance(richer, Registered) and richer.model.kind == model and is_better(richer, table, linear):
            return richer.with_warnings([CovgmmWarning("model_changed", _BENT)] * (model == "nonrigid")), table
    return None


def wrap_up(pair: Pair, views: Views | None, ground: Ground, record: Finished, table: MatchTable) -> Registration:
    """A finished record with the warnings about its inputs, and with what its report needs. Views may be absent."""
    pair = pair.with_sampling(AS_DELIVERED)
    record = record.with_warnings(input_warnings(pair, record, ground))
    return Registration(record, table, pair.target, partial(take_pictures, pair, views), lambda: pair)


def runner_for(pair: Pair, threads: Runner, stack: ExitStack, preload: str) -> Runner:
    """With helper processes for a large pair, which import the module ``preload``.

    A remote or lazy pair gets none, since threads share what has been downloaded or computed.
    """
    names = [source.name for source in (*pair.references, pair.target)]
    threads.check_access([*names, *map(full_name, aids_of(pair.settings, "reference", "target"))])
    area = pair.target_box.area if pair.mode == "near" else max(pair.target_box.area, pair.reference_box.area)
    if (
        area <= _WORTH_PROCESSES
        or pair.is_remote
        or any(each.scene.is_lazy for each in (*pair.references, pair.target))
    ):
        return threads
    return stack.enter_context(threads.with_processes(preload, start=threads.workers - 1))
