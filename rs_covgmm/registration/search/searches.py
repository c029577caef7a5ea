"""The searches for the gross pose, cheapest first. They run in this order until one finds a pose beyond doubt."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from rs_covgmm.features.fields import TENSOR
from rs_covgmm.registration.layout import SearchMode
from rs_covgmm.registration.search import near
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.frames import search_by_frames
from rs_covgmm.registration.search.sweep import search_by_sweep


@dataclass(frozen=True, kw_only=True)
class Search:
    modes: tuple[SearchMode, ...]
    runs_if: Callable[[SearchContext], bool]
    share: float = 1
    """Multiplies the false alarms that it may raise: 1 if it tries the same poses on the same images as the others,
    and less if it gives chance further tries."""
    run: Callable[[SearchContext], Iterator[Finding | None]]
    """Yields the best pose of each of its stages, so that it can be stopped between them; None if a stage has none."""


_NEAR: tuple[SearchMode, ...] = ("near",)
_ANYWHERE: tuple[SearchMode, ...] = ("wide", "global")

_LOOKS = (
    Search(  # 15 correlations of 128 px
        modes=_NEAR,
        runs_if=lambda context: context.is_scorable,
        run=partial(near.search_views, near.COARSE),
    ),
    Search(  # 55 correlations of 256 px
        modes=_NEAR,
        runs_if=lambda context: context.is_scorable and context.finest_side > 1.1 * near.COARSE.side,
        run=partial(near.search_views, near.MEDIUM),
    ),
    Search(  # 5 correlations of 512 px
        modes=_NEAR,
        runs_if=lambda context: context.is_scorable and context.finest_side > 1.5 * near.MEDIUM.side,
        run=partial(near.search_views, near.FINE),
    ),
)


def _search_learnt(context: SearchContext) -> Iterator[Finding | None]:
    fields = context.pair.learnt_fields
    for field in fields:
        yield run_searches(_LOOKS, context.with_field(field).with_share(1 / len(fields)))


VIEW_SEARCHES = (
    *_LOOKS,
    Search(  # four times that of the three above
        modes=_NEAR,
        runs_if=lambda context: bool(context.pair.learnt_fields),
        run=_search_learnt,
    ),
    Search(  # the last two again, for each of three guesses at cloud
        modes=_NEAR,
        runs_if=lambda context: context.is_scorable,
        share=0.1,  # for each guess
        run=near.search_without_cloud,
    ),
)
"""Those that need only the views."""

SEARCHES = (
    *VIEW_SEARCHES,
    Search(  # reading six places of 320 px, at each of up to three resolutions
        modes=_NEAR,
        runs_if=lambda context: context.views.target.box.size.max() > near.LEAST_PROBED_SIDE,
        share=1 / (2 * near.PROBES),  # for each place
        run=near.search_probes,
    ),
    Search(  # 160 tiles of 1,024 px, which hold a Sentinel-2 tile
        modes=_ANYWHERE,
        runs_if=lambda context: context.pair.like_sensors,
        run=partial(search_by_frames, "dog", 160),
    ),
    Search(  # 4 tiles, each five times as slow
        modes=_ANYWHERE,
        runs_if=lambda context: context.pair.like_sensors and context.pair.may_be_tilted,
        run=partial(search_by_frames, "hessian-affine", 4),
    ),
    # Before the sweep, which fits only a band of a tilted photograph that has been taken for SAR.
    Search(  # 1 tile: across sensors hardly a frame repeats, so no more are worth their time
        modes=_ANYWHERE,
        runs_if=lambda context: not context.pair.like_sensors,
        run=partial(search_by_frames, "dog", 1),
    ),
    Search(  # about 17 s
        modes=_ANYWHERE,
        runs_if=lambda context: True,
        run=search_by_sweep,
    ),
)


def run_searches(searches: Sequence[Search], context: SearchContext) -> Finding | None:
    """The finding with the widest margin over its threshold, which may be negative. None if there is no pose at all."""
    findings: list[Finding] = []
    for search in searches:
        if context.pair.mode in search.modes and search.runs_if(context):
            for found in filter(None, search.run(context.with_share(search.share))):
                findings.append(found)
                if (best := max(findings, key=_margin)).beyond_doubt:
                    return best
    if not context.pair.like_sensors and any(found.field != TENSOR for found in findings):
        findings = [found for found in findings if not _is_tried_again_when_learnt(found)]
    return max(findings, key=_margin, default=None)


def _margin(found: Finding) -> float:
    return found.pose.margin


def _is_tried_again_when_learnt(found: Finding) -> bool:
    """The learnt field holds the tensor field and more, so it has the last word between optical and SAR.

    In mountains the tensor field can peak sharply on one ridge's layover, where the learnt field shows a wide hill.
    """
    return found.field == TENSOR and found.found_by == "near" and not (found.is_local or any(found.clouds))
