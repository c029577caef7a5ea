"""The correction that a group of dates shares, where it is too small to be worth resampling them all.

A cube leaves it out of each of them. Dates that then need no correction keep their pixels, and agree with the rest.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from rs_covgmm.series.links import REFERENCE, Link

Terms = list[float]


def common_corrections(
    links: Sequence[Link], new: Mapping[str, Terms], earlier: Mapping[str, Terms | None]
) -> dict[str, Terms | None]:
    """The common correction of each ``new`` member, which comes with its own correction.

    One that joins ``earlier`` ones takes theirs.

    A new group has one if most of its matches with the reference say that their date may stay as it is.
    """
    groups, votes = DisjointSet([*sorted(earlier), *new]), defaultdict[str, list[bool]](list)
    for link in (each for each in links if each.target in groups):
        if link.partner == REFERENCE:
            votes[link.target].append(link.may_stay)
        elif link.partner in groups:
            groups.merge(link.target, link.partner)
    found: dict[str, Terms | None] = {}
    for group in groups.subsets():
        said = [vote for key in group for vote in votes[key]]
        if held := sorted(group & earlier.keys()):
            common = earlier[held[0]]
        else:
            common = np.median([new[key] for key in group], axis=0).tolist() if 2 * sum(said) > len(said) else None
        found |= dict.fromkeys(group & new.keys(), common)
    return found
