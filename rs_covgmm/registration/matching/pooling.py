"""Pool the tiles: one mixture, under one transform for the scene, chooses among all their partners."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.partners import PEAKS, Partners
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import best_affine, lattice
from rs_covgmm.gmm.em import CONFIDENT, Estimate, run_em
from rs_covgmm.registration.matching.evidence import weigh_evidence
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.mixture import SETTLED, Candidates, candidates_of, spans_windows
from rs_covgmm.registration.matching.model_choice import (
    FEWEST_MATCHES,
    Fit,
    chosen_model,
    held_out_variance,
    splines_like,
)
from rs_covgmm.registration.matching.still_ground import Division, divide_ground
from rs_covgmm.registration.matching.tiles import SURE_SCORE, Pass, Tile
from rs_covgmm.settings import Model
from rs_covgmm.transforms.linear import LinearFamily
from rs_covgmm.transforms.projective import Projective, ProjectiveFamily
from rs_covgmm.transforms.warp import Family, Warp

FEWEST = 3
"""Fewer matches than this make no model."""
_ITERATIONS = {"nonrigid": 4, "projective": 10}  # at most, for the models whose M-step is slow
_HARMLESS = 0.03  # false matches for each true one
_GUIDE_SIGMA = 1.5  # pixels: how well a search places a pair in which no tile finds a transform of its own


@dataclass(frozen=True)
class Correspondences:
    """Every measured frame with its likeliest partner, in grid pixels."""

    reference: Frames
    target: Frames
    score: Array
    """(N,): in standard deviations of chance."""
    covariance: Array
    """(N, 2, 2): of the partner's centre."""
    posterior: Array
    weight: Array
    tile: Array
    """(N,): each one's tile, counted row by row."""
    moved: Array
    """(N,): which lie on ground that has moved against the rest, and are left out for that."""

    @property
    def use(self) -> Array:
        """(N,): which are matches."""
        return self.posterior > CONFIDENT

    @property
    def median_score(self) -> float:
        """Of those that are matches."""
        return float(np.median(self.score[self.use]))

    @property
    def jacobian(self) -> Array:
        """(N, 2, 2): the linear map from each partner's shape to its frame's."""
        return self.reference[:, :, :2] @ np.linalg.inv(self.target[:, :, :2])

    def used(self) -> Matches:
        """The centres of those that are matches."""
        use = self.use
        ends = self.target[use, :, 2], self.reference[use, :, 2]
        return Matches(*ends, self.weight[use], self.covariance[use], self.jacobian[use])


def pool(tiles: list[Tile], plan: Pass, box: Box, nonrigid: bool, tilted: bool, may_move: bool) -> Correspondences:
    """Start from the tiles that have a transform, and then consider every window, since cloud may spare only a few.

    ``box`` is the target's, in grid pixels. The warp may bend if ``nonrigid``, and have perspective if ``tilted``.
    If the ground ``may_move``, the mixture follows the part of it that is still.
    """
    every = Partners.join([tile.partners for tile in tiles])
    number = np.repeat(np.arange(len(tiles)), [len(tile.partners.reference) for tile in tiles])
    chosen, posterior = np.zeros(len(number), int), np.zeros(len(number))
    weight, moved = np.ones(len(number)), np.zeros(len(number), bool)
    for index, tile in enumerate(tiles):
        if tile.estimate and tile.status == "ok":
            rows = slice(*np.searchsorted(number, [index, index + 1]))
            chosen[rows], posterior[rows], weight[rows] = (
                tile.estimate.chosen,
                tile.estimate.posterior,
                tile.estimate.weight,
            )

    def gather() -> Correspondences:
        at = np.arange(len(number)), chosen
        columns = every.reference, every.target[at], every.score[at], every.covariance[at]
        return Correspondences(*columns, posterior, weight, number, moved)

    considered = np.array([tile.status != "disagrees" for tile in tiles])[number]
    if may_move and (division := _divided(every, plan)):
        considered, moved = division.still, division.moved
        posterior *= considered
    for _ in range(2):
        if considered.sum() < FEWEST:
            break
        candidates, estimate = _scene_estimate(every.select(considered), gather().used(), plan, box, nonrigid, tilted)
        chosen[considered], posterior[considered] = estimate.partner % PEAKS, estimate.posterior
        weight[considered] = candidates.weights(estimate, with_tails=not nonrigid)  # a bend's crest is no tail
        found = gather()
        residual = _residuals(found, estimate.warp, plan, box)
        places = found.target[:, :, 2] / plan.step
        own, on_ground = weigh_evidence(places, found.score, residual, plan.window, plan.spacing)
        isolated = np.count_nonzero((posterior > CONFIDENT) & ~on_ground)
        posterior *= own & considered
        # False peaks far from the true matches have leverage: they bend the transform towards themselves.
        if isolated <= _HARMLESS * np.count_nonzero(posterior > CONFIDENT):
            break
        considered &= on_ground
    return gather()


def _divided(every: Partners, plan: Pass) -> Division | None:
    """The windows as sure partners divide the ground. One with no sure partner goes with the nearest that has."""
    sure = every.score[:, 0] > SURE_SCORE
    target, reference = every.target[:, 0, :, 2], every.reference[:, :, 2]
    division = divide_ground(target[sure] / plan.step, (reference - plan.guide(target))[sure] / plan.step, plan.window)
    if division is None:
        return None
    nearest = KDTree(target[sure]).query(target)[1]
    return Division(division.still[nearest], division.moved[nearest] & sure)


def _residuals(found: Correspondences, warp: Warp, plan: Pass, box: Box) -> Array:
    """In the pass's pixels."""
    marks = lattice(box.low, box.high, 3)
    unit = plan.step * best_affine(marks, warp(marks))[0].scale
    return np.linalg.norm(found.reference[:, :, 2] - warp(found.target[:, :, 2]), axis=1) / unit


def _starting_model(matches: Matches, spanning: bool, nonrigid: bool, tilted: bool) -> Model:
    """The richest that is allowed and that these matches can bear, so that none is cast out for its stiffness."""
    if nonrigid and len(matches.weight) >= FEWEST_MATCHES["nonrigid"]:
        return "nonrigid"
    if not spanning:
        return "auto"
    return "projective" if tilted else "affine"


def _scene_estimate(
    partners: Partners, matches: Matches, plan: Pass, box: Box, nonrigid: bool, tilted: bool
) -> tuple[Candidates, Estimate[Any]]:
    window = plan.window_on_grid
    spanning = spans_windows(matches.target, window)
    if len(matches.weight) >= 2 * FEWEST:
        first = chosen_model(matches, _starting_model(matches, spanning, nonrigid, tilted), box, window, tilted)
        variance = held_out_variance(first, matches)
    else:
        marks = lattice(box.low, box.high, 3)
        first = Fit("affine", best_affine(marks, plan.guide(marks))[0], None)
        variance = (_GUIDE_SIGMA * plan.step * first.linear.scale) ** 2
    unit = plan.step * first.linear.scale
    candidates = candidates_of(partners, first.warp, plan.window * unit, plan.radius * unit)
    least, target = candidates.mixture.least_variances.copy(), candidates.target
    least[2] = max(variance, least[2])
    family: Family[Any] = LinearFamily("affine" if spanning else "translation", target, first.linear, 1.2)
    if first.kind == "nonrigid":
        family = splines_like(first, target, least[2])
    elif isinstance(first.warp, Projective):
        family = ProjectiveFamily(target)
    mixture, variances = replace(candidates.mixture, least_variances=least), np.r_[candidates.variances[:2], least[2]]
    iterations = _ITERATIONS.get(first.kind, 30)
    return candidates, run_em(mixture, family, first.warp, variances, tolerance=SETTLED, iterations=iterations)
