"""Locate the target on the reference: near its stated place first, and more widely only if that finds nothing."""

from dataclasses import dataclass
from itertools import chain

from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.estimation.model_choice import Models, models_for
from rs_covgmm.registration.layout import Layout
from rs_covgmm.registration.matching.correlating import Measurement, read_and_correlate
from rs_covgmm.registration.matching.levels import finest_level, overlap_of
from rs_covgmm.registration.plan import Pair, plan_pair
from rs_covgmm.registration.search.drifting_cloud import CloudCannotBeMasked, with_cloud_checked_closely
from rs_covgmm.registration.search.near import search_near
from rs_covgmm.registration.search.overview import Overviews, read_overviews
from rs_covgmm.registration.search.patches import search_detail, search_places
from rs_covgmm.registration.search.pyramid_pair import PyramidPair
from rs_covgmm.registration.search.replan import replanned
from rs_covgmm.registration.search.search_result import SearchResult, best_of
from rs_covgmm.registration.search.wide import search_wide
from rs_covgmm.registration.terrain_model import TerrainModel
from rs_covgmm.registration.verdict import rejections
from rs_covgmm.registration.verdict.rejections import Rejection

_DRIFTING_CLOUD = "The images match in cloud that has drifted between them, and not in their ground. Mask the cloud."
_ONE_PASS_SIDE = 4096  # pixels each way: in a smaller scene, the places that are searched first would be most of it


@dataclass(frozen=True)
class Located:
    """The pair matches."""

    pair: Pair
    overviews: Overviews
    found: SearchResult
    read: Measurement | None = None
    """The finest level, if it was correlated while the overviews were read."""


@dataclass(frozen=True)
class NotLocated:
    """The pair does not match. It comes with the overviews and the best search result, if it got as far as those."""

    rejection: Rejection
    pair: Pair
    overviews: Overviews | None = None
    found: SearchResult | None = None
    is_final: bool = False
    """Whether no wider search would cure it."""


def models_of(pair: Pair, terrain_model: TerrainModel) -> Models:
    """The models that the pair's settings allow."""
    return models_for(pair.settings.model, pair.footprint, bool(pair.initial.georef.crs), terrain_model.has_relief)


def locate(layout: Layout, pair: Pair, terrain_model: TerrainModel, runner: Runner) -> Located | NotLocated:
    """Find the target's coarse transform, or why there is none.

    ``pair`` is planned for the layout's first search mode. If none finds a match, the reason is that mode's.
    """
    first = _locate(pair, terrain_model, runner)
    wider = (_locate(plan_pair(layout, mode), terrain_model, runner) for mode in layout.modes[1:])
    return next((each for each in chain([first], wider) if isinstance(each, Located) or each.is_final), first)


def _locate(pair: Pair, terrain_model: TerrainModel, runner: Runner) -> Located | NotLocated:
    if rejection := rejections.judge_footprints(pair) or rejections.judge_layers(pair):
        return NotLocated(rejection, pair, is_final=rejection.reason == "layers_apart")
    if pair.mode == "near" and not terrain_model.has_relief and (located := _in_one_pass(pair, terrain_model, runner)):
        return _on_the_ground(located)
    overviews = read_overviews(pair, runner.on_threads)  # while any helper processes start
    if rejection := rejections.judge_overviews(overviews):
        return NotLocated(rejection, pair, overviews)

    runner.report("Searching")
    if pair.mode == "near":
        pyramids = PyramidPair.of(overviews, pair.reach, pair.finest_decimation)
        found = search_near(pair, pyramids)
        if not (found and found.is_match):
            found = best_of([found, search_detail(pair, overviews, pyramids, runner.on_threads)])
        if found and found.is_match:
            if isinstance(checked := _on_the_ground(Located(pair, overviews, found)), NotLocated):
                return checked
            found = checked.found
        pair, found = terrain_model.after_near_search(pair, pyramids, found)
    else:
        found = search_wide(pair, overviews, runner)
    if not (found and found.is_match):
        return NotLocated(rejections.explain_no_match(pair, overviews, found), pair, overviews, found)
    if pair.mode != "near":
        pair, found = replanned(pair, found)
        pair = terrain_model.after_wide_search(pair, found)
        overviews = read_overviews(pair, runner.on_threads)
    if rejection := rejections.judge_overlap(overlap_of(pair, found.coarse)):
        return NotLocated(rejection, pair, overviews, found)
    located = Located(pair, overviews, found)
    return located if pair.mode == "near" else _on_the_ground(located)


def _on_the_ground(located: Located) -> Located | NotLocated:
    """The search's match, unless that is of drifting cloud. A volume that holds the cloud is then dropped."""
    pair, overviews = located.pair, located.overviews
    try:
        found = with_cloud_checked_closely(pair, overviews, located.found)
    except CloudCannotBeMasked:
        return NotLocated(Rejection("ambiguous", _DRIFTING_CLOUD), pair, overviews, located.found, is_final=True)
    return located if found is located.found else Located(pair, overviews, found)


def _in_one_pass(pair: Pair, terrain_model: TerrainModel, runner: Runner) -> Located | None:
    """A large scene is searched in a few places, and then read once. If it has overviews, those are quicker."""
    sources, shared = (*pair.references, pair.target), pair.target_box & pair.reference_box
    if shared.size.min() < _ONE_PASS_SIDE or any(each.scene.prefers_overviews for each in sources):
        return None
    found = search_places(pair, runner.on_threads)
    if not found or not (level := finest_level(pair, found, models_of(pair, terrain_model))).core:
        return None
    overviews, read = read_and_correlate(pair, level, found.coarse.linear, runner)
    return Located(pair, overviews, found, read)
