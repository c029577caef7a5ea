"""Choose which members to match with which. Each gets a bounded number, so pairs grow in proportion to members."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import shapely

_LADDER = (1, 2, 3, 8, 32)  # dates apart: the near ones match best, and the far ones keep a long series from drifting
_SHORT_LADDER = (1, 4)  # where each date has its reference too: two pairs cost less than that one
_SAME_SITE = 0.5  # intersection over union
_LEAST_OVERLAP = 0.01  # of the smaller footprint
_MOST_SITES = 8  # a tile's neighbours in a mosaic
_RESCUES = 4
_RESCUE_REACH = 200  # dates each way


@dataclass(frozen=True)
class DatedFootprint:
    outline: list[list[float]]
    order: float
    """Its day; or the number of its band."""
    kind: str
    orbit: str = ""


class Neighbours:
    """Members in stacks: those of one site, kind of sensor and orbit, in the order of their dates."""

    def __init__(self, members: Mapping[str, DatedFootprint], only_like: bool = False) -> None:
        """Sort members into stacks.

        If they are ``only_like`` ones, a member's neighbours are a few of its own stack.
        """
        self._only_like = only_like
        self._members, keys = members, sorted(members, key=lambda key: (members[key].order, key))
        self._outlines = dict(zip(keys, _polygons([members[key].outline for key in keys]), strict=True))
        shapes = np.array([*self._outlines.values()])
        tree, sites = shapely.STRtree(shapes), np.full(len(keys), -1)
        for first in (index for index in range(len(keys)) if sites[index] < 0):
            touching = tree.query(shapes[first])
            near = touching[sites[touching] < 0]
            shared = shapely.area(shapely.intersection(shapes[near], shapes[first]))
            sites[[first, *near[shared > _SAME_SITE * (shapely.area(shapes[near]) + shapes[first].area - shared)]]] = (
                first
            )
        stacks = defaultdict(list)
        for key, site in zip(keys, sites.tolist(), strict=True):
            stacks[site, members[key].kind, members[key].orbit].append(key)
        self._stacks = list(stacks.values())
        self._orders = [np.array([members[key].order for key in stack]) for stack in self._stacks]
        self._places = {
            key: (number, rank) for number, stack in enumerate(self._stacks) for rank, key in enumerate(stack)
        }
        self._tree = shapely.STRtree([self._outlines[stack[0]] for stack in self._stacks])

    def first_choice(self, key: str) -> list[str]:
        """A ladder of dates in its own stack, and the nearest date in each stack beside that."""
        number, rank = self._places[key]
        stack, ladder = self._stacks[number], _SHORT_LADDER if self._only_like else _LADDER
        own = [stack[other] for step in ladder for other in (rank + step, rank - step) if 0 <= other < len(stack)]
        return own + [next(self._nearest(other, key)) for other in self._beside(number)]

    def rescue(self, key: str, tried: Collection[str], merit: Mapping[str, int]) -> list[str]:
        """Further partners for a member with few links: others that have matched often, as clear dates do."""
        number = self._places[key][0]
        near = [
            other
            for stack in (number, *self._beside(number))
            for other in islice(self._nearest(stack, key), _RESCUE_REACH)
        ]
        untried = [other for other in near if other != key and other not in tried and merit.get(other)]
        return sorted(untried, key=lambda other: -merit[other])[:_RESCUES]

    def overlap(self, some: Collection[str], others: Collection[str]) -> bool:
        theirs = {self._places[key][0] for key in others}
        return any(theirs & {number, *self._beside(number)} for number in {self._places[key][0] for key in some})

    def _beside(self, number: int) -> list[int]:
        """The stacks that overlap one: the same kind of sensor first, then the same orbit, then by overlap."""
        if self._only_like:
            return []
        outline, mine = self._tree.geometries[number], self._members[self._stacks[number][0]]
        ranked = []
        for other in self._tree.query(outline).tolist():
            theirs, shape = self._members[self._stacks[other][0]], self._tree.geometries[other]
            share = outline.intersection(shape).area / max(min(outline.area, shape.area), 1e-30)
            if other != number and share > _LEAST_OVERLAP:
                ranked.append((theirs.kind != mine.kind, theirs.orbit != mine.orbit, -share, other))
        return [each[-1] for each in sorted(ranked)[:_MOST_SITES]]

    def _nearest(self, number: int, key: str) -> Iterator[str]:
        apart = np.abs(self._orders[number] - self._members[key].order)
        return (self._stacks[number][rank] for rank in np.argsort(apart, kind="stable"))


def _polygons(outlines: list[list[list[float]]]) -> list[shapely.Polygon]:
    """Outlines as polygons. If one crosses the antimeridian, longitudes run from 0 to 360°."""
    arrays = [np.array(outline) for outline in outlines]
    if any(np.abs(points[:, 0]).max() > 180 for points in arrays):
        arrays = [points + np.array([360 * (points[:, 0].mean() < 0), 0]) for points in arrays]
    return [shapely.Polygon(points).convex_hull for points in arrays]
