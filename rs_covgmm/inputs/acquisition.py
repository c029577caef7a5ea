"""When, by which satellite and from which orbit an image was taken, as its metadata and its name say."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import dropwhile, zip_longest
from typing import Any, NamedTuple, Self

from rs_covgmm.storage.names import parts_of

_MOMENT = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_:/]?(0[1-9]|1[0-2])[-_:/]?([0-3]\d)(?=\d{6}(?!\d)|\D|$)"
    r"(?:[Tt]?(\d{6})(?!\d)|[Tt ](\d\d[-:]\d\d[-:]\d\d))?"
)
_ORBIT_KEY = re.compile(r"orbit_?(direction|state|pass)|relative_?orbit|track_?number|^pass$", re.IGNORECASE)
_ORBIT_WORD = re.compile(r"(?<![^\W_])(asc|desc?|ascending|descending|R\d{3}|T\d{3})(?![^\W_])", re.IGNORECASE)
_TIME_KEY = re.compile(r"acqui|sensing|start_?(date)?time|^date(time)?$|time_coverage_start", re.IGNORECASE)
_PLATFORM_KEY = re.compile(r"platform|mission|spacecraft|satellite", re.IGNORECASE)
_SENTINEL = re.compile(r"(?<![a-z0-9])s(?:entinel[ _-]?)?([123][a-d])(?![a-z0-9])", re.IGNORECASE)
_LANDSAT = re.compile(r"(?<![a-z0-9])l(?:andsat[ _-]?|[cotem]0)([4-9])(?![a-z0-9])", re.IGNORECASE)
_ONE_PASS = timedelta(minutes=45)  # under half an orbit: a product's name and its tags may differ by some minutes


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """What is unknown is None."""

    time: str | None = None
    """In ISO 8601: a date, or a date and a time."""
    platform: str | None = None
    direction: str | None = None
    """``ascending`` or ``descending``."""
    track: int | None = None
    """The relative orbit."""

    @classmethod
    def of(cls, tags: Mapping[str, Any], name: str) -> Self:
        """An acquisition, from GDAL's tags or STAC's properties, and else from a name that has no folders."""
        moment = moment_in(*(str(value) for key, value in tags.items() if _TIME_KEY.search(key)), name)
        platforms = [*(str(value) for key, value in tags.items() if _PLATFORM_KEY.search(key)), name]
        orbit = orbit_in(tags, name)
        direction, track = re.search(r"\b(asc|des)", orbit), re.search(r"\d+", orbit)
        return cls(
            time=moment.isoformat() if moment else None,
            platform=next(filter(None, map(_platform_in, platforms)), None),
            direction={"asc": "ascending", "des": "descending"}[direction[1]] if direction else None,
            track=int(track[0]) if track else None,
        )

    def differences(self, other: "Acquisition") -> list[str]:
        """What both state and disagree on, each such as "descending, not ascending"."""
        found = []
        if self.time and other.time and not is_one_pass(self.time, other.time):
            found.append(f"{self.time}, not {other.time}")
        for mine, theirs in ((self.platform, other.platform), (self.direction, other.direction)):
            if mine and theirs and mine != theirs:
                found.append(f"{mine}, not {theirs}")
        if self.track and other.track and self.track != other.track:
            found.append(f"orbit {self.track}, not {other.track}")
        return found


def is_one_pass(one: str, other: str) -> bool:
    if "T" in one and "T" in other:
        return abs(datetime.fromisoformat(one) - datetime.fromisoformat(other)) < _ONE_PASS
    return one.partition("T")[0] == other.partition("T")[0]


def _platform_in(text: str) -> str | None:
    if sentinel := _SENTINEL.search(text):
        return f"Sentinel-{sentinel[1].upper()}"
    landsat = _LANDSAT.search(text)
    return f"Landsat {landsat[1]}" if landsat else None


class Moment(NamedTuple):
    day: int
    """An ordinal."""
    time: str | None
    """Six digits."""

    def isoformat(self) -> str:
        clock = re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)", self.time or "")
        day = date.fromordinal(self.day).isoformat()
        return f"{day}T{':'.join(clock.groups())}" if clock and self.time != "000000" else day


def moment_in(*texts: str) -> Moment | None:
    """The first date in the texts. In products' names, later ones are those of processing."""
    for found in (found for text in texts for found in _MOMENT.finditer(text)):
        try:
            day = date(*map(int, found.groups()[:3])).toordinal()
        except ValueError:
            continue
        return Moment(day, re.sub(r"\D", "", found[4] or found[5] or "") or None)
    return None


def day_in(*texts: str) -> int | None:
    moment = moment_in(*texts)
    return moment.day if moment else None


def orbit_in(tags: Mapping[str, Any], name: str = "") -> str:
    """The direction and the relative orbit, as far as tags, STAC properties or a name give them."""
    stated = [str(value) for key, value in sorted(tags.items()) if _ORBIT_KEY.search(key)]
    return " ".join(stated or _ORBIT_WORD.findall("/".join(parts_of(name)[-2:]))).lower()


def taken_apart(one: str, other: str) -> bool:
    """Whether two names give different dates or times. The folders that they share say nothing about that."""
    own = list(dropwhile(lambda pair: pair[0] == pair[1], zip_longest(parts_of(one), parts_of(other), fillvalue="")))
    first, second = (moment_in(*(pair[side] for pair in own[::-1])) for side in (0, 1))
    if not (first and second):
        return False
    return first.day != second.day or bool(first.time and second.time and first.time != second.time)
