"""Choose each target's references from many: by overlap, resolution and date, and as many as it takes to cover it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import shapely

from rs_covgmm.batch.rows import brief_outline
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import is_geodetic, lon_lat_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.acquisition import day_in, orbit_in
from rs_covgmm.inputs.opening import Input, open_scene
from rs_covgmm.raster.source import inspect, place
from rs_covgmm.settings import Settings
from rs_covgmm.storage.names import parts_of

_DATE_TAG = re.compile(r"acqui|sensing|start_?time|^date", re.IGNORECASE)
_SAME_OVERLAP = 0.03  # of the target: references that cover this nearly the same are told apart by date
_WORTH_ADDING = 0.01
_SAME_RESOLUTION = 1.5  # times the finest pixel: Sentinel-2's 10 m and 20 m bands differ, two UTM zones do not


@dataclass(frozen=True)
class Extent:
    """Where and when a raster is."""

    outline: list[list[float]]
    """Longitudes and latitudes."""
    day: int | None
    pixel_metres: float = 0.0
    kind: str | None = None
    """Optical or SAR, where a joint job has asked."""
    orbit: str = ""


def read_extent(given: Input, with_kind: bool = False) -> Extent:
    scene = open_scene(given)
    placement, name, tags = place(scene), scene.name, scene.tags.get("", {})
    if not is_geodetic(placement.georef.crs):
        raise CovgmmError(
            f"{name}: has no CRS, so it cannot be paired by overlap; assign one, or put {{stem}} in reference"
        )
    acquired = [value for key, value in tags.items() if _DATE_TAG.search(key)]
    # TIFFTAG_DATETIME comes last: it is often the day of processing.
    day = day_in(*acquired, *parts_of(name)[::-1], tags.get("TIFFTAG_DATETIME", ""))
    whole, degrees = Box(np.zeros(2), placement.size), lon_lat_of(placement.georef.crs)
    found = Extent(brief_outline(placement.outline(degrees)), day, placement.pixel_metres, None, orbit_in(tags, name))
    return (
        replace(found, kind=inspect(scene, placement, "reference", Settings(), whole).values.kind)
        if with_kind
        else found
    )


class References:
    """Many references, indexed by place."""

    def __init__(self, extents: dict[str, Extent]) -> None:
        self._entries = [(name, extent) for name, extent in extents.items() for _ in range(3)]
        self._tree = shapely.STRtree([each for extent in extents.values() for each in _round_the_world(extent)])

    def choose(self, target: Extent) -> tuple[str, ...]:
        """Best first; none if none overlaps."""
        uncovered = shapely.Polygon(target.outline).buffer(0)
        whole, near = uncovered.area, self._tree.query(uncovered)
        chosen: list[str] = []
        while len(near) and whole:
            shares = shapely.area(shapely.intersection(self._tree.geometries[near], uncovered)) / whole
            if shares.max() <= (_WORTH_ADDING if chosen else 0):
                break
            close = near[shares >= max(shares.max() - _SAME_OVERLAP, shares.max() / 2)]
            # Pixels finer than the target's own are no gain, since a pair is matched at the coarser of its two.
            pixels = np.array([max(self._entries[index][1].pixel_metres, target.pixel_metres) for index in close])
            best = min(
                close[pixels <= _SAME_RESOLUTION * pixels.min()], key=lambda index: self._rank(index, target.day)
            )
            chosen.append(self._entries[best][0])
            uncovered = uncovered.difference(self._tree.geometries[best])
        return tuple(dict.fromkeys(chosen))

    def _rank(self, index: int, day: int | None) -> tuple[bool, int, str]:
        """The nearest in time or, for a target with no date, the newest."""
        name, own = self._entries[index][0], self._entries[index][1].day
        return own is None, abs((own or 0) - (day or date.max.toordinal())), name


def _round_the_world(extent: Extent) -> Iterator[Any]:
    """An outline and its copies a turn east and west, one of which is on a target's side of the antimeridian."""
    for turn in (-360, 0, 360):
        yield shapely.Polygon([(lon + turn, lat) for lon, lat in extent.outline]).buffer(0)
