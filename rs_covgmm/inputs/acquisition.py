"""What a file's name says of when, and in which acquisition, it was taken."""

import re
from collections.abc import Mapping
from datetime import date
from itertools import dropwhile, zip_longest
from typing import Any, NamedTuple

from rs_covgmm.storage.names import parts_of

_MOMENT = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_:/]?(0[1-9]|1[0-2])[-_:/]?([0-3]\d)(?=\d{6}(?!\d)|\D|$)"
    r"(?:[Tt]?(\d{6})(?!\d)|[Tt ](\d\d[-:]\d\d[-:]\d\d))?"
)
_ORBIT_KEY = re.compile(r"orbit_?(direction|state|pass)|relative_?orbit|track_?number|^pass$", re.IGNORECASE)
_ORBIT_WORD = re.compile(r"(?<![^\W_])(asc|desc?|ascending|descending|R\d{3}|T\d{3})(?![^\W_])", re.IGNORECASE)


class Moment(NamedTuple):
    day: int
    """An ordinal."""
    time: str | None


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
