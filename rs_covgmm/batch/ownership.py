"""Which of several targets a companion belongs to, by the words in their names."""

import re
from collections.abc import Sequence
from itertools import pairwise

from rs_covgmm.storage.names import parts_of

SENTINEL_1_IMAGE = re.compile(r"(s1[a-z]-[\w-]+)-(\d{3})(?=(-cog)?(\.|$))", re.IGNORECASE)
"""Sentinel-1 numbers the images of one product, so its VV ends in -001 and its VH in -002."""


def owner_of(companion: str, targets: Sequence[str]) -> str | None:
    """The one target whose name's distinguishing words, such as a tile or an orbit, are all in the companion's."""
    if len(targets) == 1:
        return targets[0]
    words = {target: set(_in_order(target)) for target in targets}
    shared, theirs = set.intersection(*words.values()), set(_in_order(companion))
    fitting = [target for target, own in words.items() if own - shared and own - shared <= theirs]
    return fitting[0] if len(fitting) == 1 else None


def has_closer_twin(companion: str, target: str, others: Sequence[str]) -> bool:
    """Whether another file is named as the companion is, but for the target's words before a shared last one.

    Beside north_vv and north_vh, south_vh is then plainly another scene's.
    """
    mine, wanted = _in_order(companion), set(_in_order(target))
    for twin in (words for words in map(_in_order, others) if len(words) == len(mine) and words[-2:] == mine[-2:]):
        differing = [(own, theirs) for own, theirs in zip(mine, twin, strict=True) if own != theirs]
        if differing and all(theirs in wanted and own not in wanted for own, theirs in differing):
            return True
    return False


def _in_order(name: str) -> list[str]:
    """A name's words. A short number means little without the word before it; and a pixel size names no scene."""
    words = re.findall(r"[^\W_]+", SENTINEL_1_IMAGE.sub(r"\1", " ".join(parts_of(name))).casefold())
    words = ["metres" if re.fullmatch(r"r?\d+m", word) else word for word in words]
    return [f"{before} {word}" if re.fullmatch(r"\d{1,3}", word) else word for before, word in pairwise(["", *words])]
