"""A series from end to end: measure the pairs that new members need, adjust, and say where each member stands."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, zip_longest
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.series.adjustment import Adjustment, adjust
from rs_covgmm.series.common_shift import common_corrections
from rs_covgmm.series.links import REFERENCE, Link, Member, Refusal
from rs_covgmm.series.neighbours import Neighbours

Measure = Callable[[list[tuple[str, str]]], Iterable[Link | Refusal]]
"""Matches (target, partner) pairs. One that fails for a fault is left out."""

_WELL_TIED = 3  # links: with fewer, a wrong one cannot be outvoted
_PARTNERS_KEPT = 3
_TINY = 1e-12  # a sparse graph takes a length of zero for no edge


@dataclass(frozen=True, kw_only=True)
class Solved:
    """A member's place in the series."""

    terms: list[float]
    partners: list[str]
    """Its best few."""
    pairs: int
    dropped: int
    closure_px: float | None
    uncertainty_px: float
    relative_m: float | None = None
    """The uncertainty against the other members."""
    anchor: str
    """The member that names its group and lends it a grid, or ``REFERENCE``."""
    apart: bool
    """Whether its group is a series of its own, that nothing ties to a larger one."""
    outvoted: bool = False
    """Whether its own match with the reference was dropped."""
    stack: dict[str, Any] | None = None
    """The group's grid, once it is stored."""
    common: list[float] | None = None
    """The terms that it shares with its neighbours, if a cube leaves those out."""


@dataclass(frozen=True)
class SeriesSolution:
    outcomes: dict[str, Solved | Rejection]
    """For each member that was not solved before, and that has been in a pair or has no neighbours."""
    links: list[tuple[Link, float, bool]]
    """Each with its misclosure in pixels, and whether it is kept."""


def solve_series(
    members: Mapping[str, Member],
    neighbours: Neighbours,
    new: Collection[str],
    solved: Mapping[str, Solved],
    known: Sequence[Link | Refusal],
    measure: Measure,
    has_reference: bool,
) -> SeriesSolution:
    """Measure the pairs that new members need, and solve for their corrections.

    Only ``new`` members choose pairs. Those that are ``solved`` stay where they are.
    """
    pairs = _measure_network(members, neighbours, new, known, measure)
    links = [pair for pair in pairs if isinstance(pair, Link)]
    found = adjust(links, {key: np.array(each.terms) for key, each in solved.items()})
    outcomes: dict[str, Solved | Rejection] = {key: _ALONE for key in members if key not in solved}
    for pair in sorted(
        (pair for pair in pairs if isinstance(pair, Refusal)), key=lambda pair: pair.partner == REFERENCE
    ):
        for key in {pair.target, pair.partner} & outcomes.keys():
            blamed = pair.reason if pair.partner == REFERENCE else "no_match"
            outcomes[key] = Rejection(
                blamed, f"It matches nothing in the series. {pair.message * (pair.partner == REFERENCE)}".strip()
            )
    outcomes |= dict.fromkeys(found.disputed, Rejection("ambiguous", "Its pairs disagree on where it lies."))
    outcomes |= _tied(found, links, neighbours, solved, has_reference)
    placed = {key: each for key, each in outcomes.items() if isinstance(each, Solved)}
    common = common_corrections(
        list(compress(links, found.kept)),
        {key: each.terms for key, each in placed.items()},
        {key: each.common for key, each in solved.items()},
    )
    outcomes |= {key: replace(each, common=common[key]) for key, each in placed.items()}
    return SeriesSolution(outcomes, list(zip(links, found.misclosures.tolist(), found.kept.tolist(), strict=True)))


_ALONE = Rejection("no_overlap", "No other scene and no reference overlaps it.")


def _measure_network(
    members: Mapping[str, Member],
    neighbours: Neighbours,
    new: Collection[str],
    known: Sequence[Link | Refusal],
    measure: Measure,
) -> list[Link | Refusal]:
    pairs, tried = list(known), defaultdict[str, set[str]](set)

    def is_fresh(key: str, other: str) -> bool:
        fresh = other not in tried[key]
        tried[key].add(other)
        tried[other].add(key)
        return fresh

    for pair in known:
        is_fresh(pair.target, pair.partner)
    first = {key: neighbours.first_choice(key) for key in sorted(new)}
    for key, partners in first.items():
        if members[key].references:
            partners.insert(0, REFERENCE)
    # Members choose in turn, so that each is the target of some pair, from whose matches it is then delivered.
    in_turn = (zip(first, others, strict=True) for others in zip_longest(*first.values()))
    pairs += measure(
        [(key, other) for turn in in_turn for key, other in turn if other is not None and is_fresh(key, other)]
    )
    merit = Counter(end for pair in pairs if isinstance(pair, Link) for end in (pair.target, pair.partner))
    # One that has had more tries than its first choice has had its rescue, in a run that was stopped.
    lonely = [key for key in first if merit[key] < _WELL_TIED and len(tried[key]) <= len(first[key]) + _WELL_TIED]
    return pairs + list(
        measure(
            [
                (key, other)
                for key in lonely
                for other in neighbours.rescue(key, tried[key], merit)
                if is_fresh(key, other)
            ]
        )
    )


def _tied(
    found: Adjustment, links: list[Link], neighbours: Neighbours, solved: Mapping[str, Solved], has_reference: bool
) -> dict[str, Solved | Rejection]:
    """A group stands if it is tied to the reference or to solved members; with neither, if it has its ground alone."""
    own = defaultdict(list)
    for number, link in enumerate(links):
        own[link.target].append(number)
        own[link.partner].append(number)
    chains = _chains(list(compress(links, found.kept)), solved)
    outcomes: dict[str, Solved | Rejection] = {}
    placed = set(solved)
    for group in (group for group in found.groups if len(group) > 1):
        earlier, fresh = sorted(group & solved.keys()), group - solved.keys() - {REFERENCE}
        if earlier:
            anchor, apart = solved[earlier[0]].anchor, solved[earlier[0]].apart
        elif REFERENCE in group:
            anchor, apart = REFERENCE, False
        elif has_reference or neighbours.overlap(group, placed):
            said = f"Its group of {len(group):,}, with {min(group)}, is consistent, but nothing ties it to the rest."
            outcomes |= dict.fromkeys(group, Rejection("untied", said))
            continue
        else:
            anchor, apart = min(group), bool(placed)
        placed |= fresh
        for key in fresh:
            kept = sorted(
                (number for number in own[key] if found.kept[number]), key=lambda number: links[number].sigma_m
            )
            # The solution has been fitted to these very links, which uses up one of them.
            weights = [links[number].sigma_m ** -2 for number in kept]
            missed = np.average(found.misclosures[kept] ** 2, weights=weights)
            closure = float(np.sqrt(missed * len(kept) / (len(kept) - 1))) if len(kept) > 1 else None
            best = links[kept[0]]
            to_members = [links[number].uncertainty_m for number in kept if links[number].partner != REFERENCE]
            partners = [
                links[number].partner if links[number].target == key else links[number].target for number in kept
            ]
            outcomes[key] = Solved(
                terms=found.terms[key].tolist(),
                partners=partners[:_PARTNERS_KEPT],
                pairs=len(kept),
                dropped=len(own[key]) - len(kept),
                closure_px=closure,
                uncertainty_px=float(np.hypot(chains.get(key, best.uncertainty_m) / best.pixel_m, closure or 0)),
                relative_m=float(np.hypot(np.median(to_members), (closure or 0) * best.pixel_m))
                if to_members
                else None,
                anchor=anchor,
                apart=apart,
                outvoted=any(links[number].partner == REFERENCE and not found.kept[number] for number in own[key]),
            )
    return outcomes


def _chains(links: list[Link], solved: Mapping[str, Solved]) -> dict[str, float]:
    """The uncertainty in metres of each member's best chain of links to the reference or to a solved member."""
    pixels = {end: link.pixel_m for link in links[::-1] for end in (link.target, link.partner)}
    numbers = {key: number for number, key in enumerate(dict.fromkeys([REFERENCE, *pixels]), 1)}
    # Uncertainties add by their squares. Node 0 leads to the members whose own uncertainties are known.
    held = {REFERENCE: 0.0} | {key: each.uncertainty_px * pixels[key] for key, each in solved.items() if key in pixels}
    edges = [(0, numbers[key], uncertainty) for key, uncertainty in held.items()]
    edges += [(numbers[link.target], numbers[link.partner], link.uncertainty_m) for link in links]
    starts, ends, bounds = np.transpose(edges)
    graph = csr_array((bounds**2 + _TINY, (starts.astype(np.int32), ends.astype(np.int32))), (len(numbers) + 1,) * 2)
    lengths = np.sqrt(dijkstra(graph, directed=False, indices=0))
    return {key: float(lengths[number]) for key, number in numbers.items() if np.isfinite(lengths[number])}
