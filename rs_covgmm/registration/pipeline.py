"""One pair, from its scenes to its registration: search, refine level by level, assess, and record."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished
from rs_covgmm.geometry.placement import Placement, best_affine
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.parallel.runner import Progress, Runner, open_runner
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.raster.orthorectify import AS_DELIVERED
from rs_covgmm.registration.estimation.ambiguity import ambiguity_of
from rs_covgmm.registration.estimation.model_choice import Models
from rs_covgmm.registration.estimation.scope import Doubts
from rs_covgmm.registration.layout import Layout, lay_out
from rs_covgmm.registration.locating import Located, NotLocated, locate, models_of
from rs_covgmm.registration.matching.displaced import Residuals, residuals_of
from rs_covgmm.registration.matching.refinement import Refined, refine
from rs_covgmm.registration.matching.tiles import estimate_tiles
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.pictures import take_pictures
from rs_covgmm.registration.plan import Pair, plan_pair
from rs_covgmm.registration.relief.rpc_height import at_height, height_that_fits
from rs_covgmm.registration.relief.terrain import terrain_model_for
from rs_covgmm.registration.search.odds import NearPrior
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.registration.terrain_model import TerrainModel
from rs_covgmm.registration.verdict import rejections
from rs_covgmm.registration.verdict.assessment import assess
from rs_covgmm.registration.verdict.decoys import judge_pattern
from rs_covgmm.registration.verdict.final_fit import conclude, reject
from rs_covgmm.registration.verdict.recording import Inputs, describe, describe_parts
from rs_covgmm.registration.verdict.result_warnings import input_warnings
from rs_covgmm.registration.verdict.surface import surface_of
from rs_covgmm.settings import Settings, ancillary_of
from rs_covgmm.storage.environment import gdal_environment
from rs_covgmm.storage.names import full_name

_FITTED_HEIGHT = (
    "With no DEM, a shift along the line of sight cannot be told from the ground's height, so none is written into the "
    "RPCs. They fit at a height of {:.0f} m; give --dem or --height to correct them fully."
)
_WORTH_PROCESSES = 3000**2  # pixels: below this, starting them takes longer than they save


class PlannedPair(NamedTuple):
    """A pair whose inputs have been inspected. Nothing has been matched yet."""

    layout: Layout
    terrain_model: TerrainModel
    pair: Pair


def plan(
    references: Sequence[Scene | VectorFile],
    target: Scene,
    settings: Settings,
    initial: Placement | None = None,
    reference_placements: Sequence[Placement] = (),
) -> PlannedPair:
    """Inspect a target and a mosaic of references, the first on top.

    ``initial`` overrides where the target says it lies, and ``reference_placements`` where the references do.
    """
    with gdal_environment(), single_threaded():
        terrain_model, layout = terrain_model_for(lay_out(references, target, settings, initial, reference_placements))
        return PlannedPair(layout, terrain_model, plan_pair(layout, layout.modes[0]))


def register_pair(planned: PlannedPair, progress: Progress | None = None, models: Models | None = None) -> Registration:
    """Give the target one correction. A pair that does not match is no error.

    ``models`` are those to choose from, if not all that the settings allow.
    """
    layout, terrain_model, pair = planned
    with open_runner(pair.settings.workers, pair.settings.scheduler, progress) as threads, ExitStack() as stack:
        runner = runner_for(pair, threads, stack, refine.__module__)
        located = locate(layout, pair, terrain_model, runner)
        pair, overviews, found = located.pair, located.overviews, located.found
        inputs = Inputs.of(pair, terrain_model, overviews, found)
        if isinstance(located, NotLocated):
            return wrap_up(
                pair, overviews, terrain_model, reject(describe(inputs, found), located.rejection), MatchTable.empty()
            )
        if located.read:  # the files have been read, and idle helper processes would hold a third of the memory
            stack.close()
            runner = threads
        models = models or models_of(pair, terrain_model)
        cloudless = located.found.clouds.hide_in(pair)
        refined = refine(
            cloudless,
            located.overviews,
            located.found,
            terrain_model,
            inputs.scope,
            models.interim,
            runner,
            located.read,
        )
        return _assessed(layout, located, inputs, refined, terrain_model, models)


def _assessed(
    layout: Layout,
    located: Located,
    inputs: Inputs,
    refined: Refined | None,
    terrain_model: TerrainModel,
    models: Models,
) -> Registration:
    """Check the model everywhere, measure how well it is known, and make the record."""
    pair, overviews, found = located.pair, located.overviews, located.found
    if refined is None:
        rejection = rejections.explain_few_matches(pair, overviews, found, 0)
        return wrap_up(pair, overviews, terrain_model, reject(describe(inputs, found), rejection), MatchTable.empty())
    best = refined.best
    residuals, ambiguity = _checked(located, refined, terrain_model)
    tiles, numbers = estimate_tiles(
        best.measured, best.ties, best.model, residuals.displaced, overviews, pair.settings.tile_size
    )
    table, window = replace(best.table, tile=numbers.astype(float)), round(best.ties.window)
    decoy = judge_pattern(best) if best.estimate else None
    if decoy or best.estimate is None:
        rejection = decoy or rejections.explain_few_matches(pair, overviews, found, int(table.use.sum()))
        return wrap_up(
            pair, overviews, terrain_model, reject(describe(inputs, found, tiles, table, window), rejection), table
        )

    known, height = best.estimate if models == models.interim else None, height_that_fits(pair, best.estimate.fit)
    if height is not None:
        guessed, pair = pair, _planned_at(layout, height)
        table, known, inputs = at_height(table, guessed, pair), None, Inputs.of(pair, terrain_model, overviews, found)
        move = best_affine(best.ties.reference[:, :, 2], inputs.scope.to_grid(table.reference))[0]
        tiles = [replace(tile, transform=tile.transform and move @ tile.transform) for tile in tiles]
    slack = pair.target.slack * pair.target.placement.pixel_metres / pair.pixel_metres
    doubts = Doubts(ambiguity, max(residuals.distortion, slack), describe_parts(residuals.displaced, pair.grid))
    outcome = assess(table, replace(inputs.scope, window=window), models, doubts, bool(pair.settings.stable), known)
    surface = surface_of([best.measured.volume, found.volume], best.model)
    record = conclude(describe(inputs, found, tiles, table, window, doubts, surface), outcome)
    table = table if isinstance(outcome, rejections.Rejection) else outcome.table
    if height is None:
        return wrap_up(pair, overviews, terrain_model, record, table)
    fitted = CovgmmWarning("height_fitted", _FITTED_HEIGHT.format(height))
    return wrap_up(
        pair, None, terrain_model, record.with_warnings([fitted]), table
    )  # the overviews are of the guessed height


def _checked(located: Located, refined: Refined, terrain_model: TerrainModel) -> tuple[Residuals, float]:
    """What the volumes of all levels say of the best model: its residual fields, and its ambiguity in grid pixels."""
    found, best = located.found, refined.best
    is_whole = not (
        terrain_model.has_relief or found.is_local
    )  # else the search saw the target otherwise, or only in part
    volumes = [best.measured.volume, *refined.coarser, *[found.volume] * is_whole]
    residuals = residuals_of(volumes, best.model, best.measured.level, best.ties)
    searched = replace(found, volume=residuals.volumes[-1]) if is_whole else found
    prior = NearPrior(located.pair.reach) if found.found_by == "near" else None
    return residuals, max(ambiguity_of(searched, prior, residuals.volumes[0], best.model), refined.dissent)


def _planned_at(layout: Layout, height: float) -> Pair:
    placed = replace(layout.initial, ground_height=height, is_height_fitted=True)
    settings = replace(layout.settings, height=height)
    return plan_pair(replace(layout, initial=placed, placement=placed, settings=settings), layout.modes[0])


def wrap_up(
    pair: Pair, overviews: Overviews | None, terrain_model: TerrainModel, record: Finished, table: MatchTable
) -> Registration:
    """A finished record with the warnings about its inputs, and with what its report needs. Views may be absent."""
    pair = pair.with_sampling(AS_DELIVERED)
    record = record.with_warnings(input_warnings(pair, record, terrain_model))
    return Registration(record, table, pair.target, partial(take_pictures, pair, overviews), lambda: pair)


def runner_for(pair: Pair, threads: Runner, stack: ExitStack, preload: str) -> Runner:
    """A runner with helper processes for a large pair, which import the module ``preload``.

    A remote or lazy pair gets none, since threads share what has been downloaded or computed.
    """
    names = [source.name for source in (*pair.references, pair.target)]
    threads.check_access([*names, *map(full_name, ancillary_of(pair.settings, "reference", "target"))])
    area = pair.target_box.area if pair.mode == "near" else max(pair.target_box.area, pair.reference_box.area)
    if (
        area <= _WORTH_PROCESSES
        or pair.is_remote
        or any(each.scene.is_lazy for each in (*pair.references, pair.target))
    ):
        return threads
    return stack.enter_context(threads.with_processes(preload, start=threads.workers - 1))
