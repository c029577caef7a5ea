"""The searches for the gross pose, cheapest first. They run in this order until one finds a pose beyond doubt."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from rs_covgmm.features.feature_maps import TENSOR
from rs_covgmm.registration.search import near
from rs_covgmm.registration.search.context import SearchContext
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.frames import search_by_frames
from rs_covgmm.registration.search.sweep import search_by_sweep


@dataclass(frozen=True)
class Search:
    run: Callable[[SearchContext], Iterator[Finding | None]]
    """Yields the best pose of each of its stages, so that it can be stopped between them; None if a stage has none."""
    is_near: bool = True
    """Whether it serves a near search, or else the wide and the global one."""
    share: float = 1
    """Multiplies the false alarms that it may raise: 1 if it tries the same poses on the same images as the others,
    and less if it gives chance further tries."""


VIEW_SEARCHES = (
    Search(near.search_tensor),
    Search(near.search_learnt),
    Search(near.search_without_cloud, share=0.1),  # for each of three guesses at cloud
)
"""Those that need only the views."""

SEARCHES = (
    *VIEW_SEARCHES,
    Search(near.search_probes, share=1 / (2 * near.PROBES)),  # for each place
    # Before the sweep, which fits only a band of a tilted photograph that has been taken for SAR.
    Search(search_by_frames, is_near=False),
    Search(search_by_sweep, is_near=False),
)


def run_searches(searches: Sequence[Search], context: SearchContext) -> Finding | None:
    """The finding with the widest margin over its threshold, which may be negative. None if there is no pose at all."""
    findings: list[Finding] = []
    for search in searches:
        if search.is_near == (context.pair.mode == "near"):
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
