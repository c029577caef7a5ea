"""Solve for every member's correction at once, by robust least squares.

A correction moves a member's points by d(u) = B(u) θ, in metres east and north, where u is a point's place in it.
A link says that at a few marks, d of its target less d of its partner is the measured gap. Around a loop of links the
gaps must sum to nothing, so a wrong link shows as one that the rest will not let close.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from rs_covgmm._types import Array
from rs_covgmm.series.links import REFERENCE, Link, design
from rs_covgmm.transforms.linear import PARAMETERS

_ROUNDS = 6
_HALF_WEIGHT = 1.5  # standard deviations of misclosure, at which a link counts half: Cauchy's weights
_WRONG_SIGMAS = 4.0  # a link is dropped if it misses by this many standard deviations
_WRONG_PIXELS = 1.0  # and by this much
_GAUGE = 1e-7  # of a usual link's weight: holds a series that has no reference, and bends nothing
_USUAL_ROTATION = 0.05  # pixels at a member's edge: most are not rotated, so the few that are must not turn the rest


@dataclass(frozen=True)
class Adjustment:
    terms: dict[str, Array]
    """θ, for every member that has a link or was fixed."""
    misclosures: Array
    """For each link, in its pixels."""
    kept: Array
    groups: list[set[str]]
    """The members that kept links tie together, the largest first. One holds ``REFERENCE``."""
    disputed: set[str]
    """Members with no majority among their links, all of which are dropped."""


def adjust(links: Sequence[Link], fixed: Mapping[str, Array]) -> Adjustment:
    """Members that are ``fixed`` stay. A group with none of those and no reference is held at its median place."""
    network = _Network(links, {REFERENCE: np.zeros(6), **fixed})
    kept, disputed = np.ones(len(links), bool), set[str]()
    terms, misses = network.solve(kept)
    allowed = np.maximum(_WRONG_SIGMAS * network.sigma, _WRONG_PIXELS * network.pixel)
    while (kept & (misses > allowed)).any():
        wrong = kept & (misses > allowed)
        before, kept = Counter(network.ends[kept].ravel().tolist()), kept & ~wrong
        dropped = Counter(network.ends[wrong].ravel().tolist())
        split = [member for member, count in dropped.items() if 2 * count >= before[member] and network.free[member]]
        disputed |= {network.names[member] for member in split}
        kept &= ~np.isin(network.ends, split).any(axis=1)
        terms, misses = network.solve(kept)
    labels = connected_components(network.graph(kept), directed=False)[1]
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    for group in (group for group in members if network.free[group].all()):
        terms[group, :2] -= np.median(terms[group, :2], axis=0)
    groups = sorted(({network.names[member] for member in group} for group in members), key=len, reverse=True)
    return Adjustment(dict(zip(network.names, terms, strict=True)), misses / network.pixel, kept, groups, disputed)


class _Network:
    def __init__(self, links: Sequence[Link], fixed: Mapping[str, Array]) -> None:
        self.names = sorted({*fixed, *(end for link in links for end in (link.target, link.partner))})
        number = {name: index for index, name in enumerate(self.names)}
        self.ends = np.array([(number[link.target], number[link.partner]) for link in links], int).reshape(-1, 2)
        self.free = np.array([name not in fixed for name in self.names])
        self.sigma, self.pixel = (np.array([getattr(link, name) for link in links]) for name in ("sigma_m", "pixel_m"))
        self._known = np.array([fixed.get(name, np.zeros(6)) for name in self.names], float)
        self._freedom = max((PARAMETERS[link.kind] for link in links), default=2)
        marks = np.array([link.marks for link in links]).reshape(-1, 4, 6)
        turns = np.array([link.turn for link in links]).reshape(-1, 1, 2, 2)
        blocks = np.stack([design(marks[:, :, :2]), -turns @ design(marks[:, :, 2:4])], axis=3)
        columns = np.broadcast_to((6 * self.ends[:, :, None] + np.arange(6))[:, None, None], blocks.shape)
        rows = np.arange(0, blocks.size + 1, 12)
        self._design = sparse.csr_array((blocks.ravel(), columns.ravel(), rows), (len(rows) - 1, self._known.size))
        self._gaps = marks[:, :, 4:].ravel()
        # The partner's correction holds at the far end of a gap. Solving for that would reward shrinking the whole
        # series, and every misclosure with it; so the difference is carried over from the last round.
        radii = np.array([link.partner_radius_m for link in links]).reshape(-1, 1, 1)
        self._across_gaps = turns @ design(marks[:, :, 4:] @ turns[:, 0] / radii)[..., 2:]

    def graph(self, kept: Array) -> sparse.coo_array:
        return sparse.coo_array((np.ones(kept.sum()), tuple(self.ends[kept].T)), (len(self.names),) * 2)

    def solve(self, kept: Array) -> tuple[Array, Array]:
        """Every member's terms, and each link's RMS misclosure in metres: by iteratively reweighted least squares."""
        unknown = np.flatnonzero(self.free[:, None] & (np.arange(6) < self._freedom))
        terms, trust = self._known.copy(), kept.astype(float)
        design, of_fixed = self._design[:, unknown], self._design @ terms.ravel()
        for _ in range(_ROUNDS if len(unknown) else 0):
            weighted = design.T.multiply((trust / self.sigma**2).repeat(8)).tocsr()
            rotated = np.hypot.reduce(terms[:, 2:], axis=1, keepdims=True) / (_USUAL_ROTATION * np.median(self.pixel))
            gauge = _GAUGE / np.median(self.sigma) ** 2 * np.where(np.arange(6) < 2, 1, 1e3 / (1 + rotated**2) + 1e-2)
            normal = (weighted @ design + sparse.diags_array(gauge.ravel()[unknown])).tocsc()
            factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            terms.flat[unknown] = factors.solve(weighted @ (self._wanted(terms) - of_fixed))
            trust = kept / (1 + (self._misses(terms) / (_HALF_WEIGHT * self.sigma)) ** 2)
        return terms, self._misses(terms)

    def _wanted(self, terms: Array) -> Array:
        return self._gaps + np.einsum("lmik,lk->lmi", self._across_gaps, terms[self.ends[:, 1], 2:]).ravel()

    def _misses(self, terms: Array) -> Array:
        return np.sqrt(((self._design @ terms.ravel() - self._wanted(terms)).reshape(-1, 8) ** 2).sum(axis=1) / 4)
