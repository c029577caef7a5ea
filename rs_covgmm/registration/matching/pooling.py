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
from rs_covgmm.registration.matching.mixture import mixture_of, spans_windows, spreads
from rs_covgmm.registration.matching.model_choice import FEWEST_MATCHES, SPLINE_ORDER, Fit, fit_scene
from rs_covgmm.registration.matching.still_ground import Division, divide_ground
from rs_covgmm.registration.matching.tiles import SURE_SCORE, Pass, Tile
from rs_covgmm.settings import Model
from rs_covgmm.transforms.linear import LinearFamily
from rs_covgmm.transforms.projective import Projective, ProjectiveFamily
from rs_covgmm.transforms.spline import Spline, SplineFamily
from rs_covgmm.transforms.warp import Warp

FEWEST = 3
"""Fewer matches than this make no model."""
_TAIL_START = 1.7  # median residuals, at which a match counts half: Student's t with four degrees of freedom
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

    def used(self) -> Matches:
        """The centres of those that are matches."""
        use = self.use
        return Matches(self.target[use, :, 2], self.reference[use, :, 2], self.weight[use], self.covariance[use])


def pool(tiles: list[Tile], plan: Pass, box: Box, nonrigid: bool, tilted: bool, may_move: bool) -> Correspondences:
    """Start from the tiles that have a transform, and then consider every window, since cloud may spare only a few.

    ``box`` is the target's, in grid pixels. The warp may bend if ``nonrigid``, and have perspective if ``tilted``.
    If the ground ``may_move``, the mixture follows the part of it that is still.
    """
    every = Partners.join([tile.partners for tile in tiles])
    number = np.repeat(np.arange(len(tiles)), [len(tile.partners.reference) for tile in tiles])
    chosen, posterior = np.zeros(len(number), int), np.zeros(len(number))
    trust, moved = np.ones(len(number)), np.zeros(len(number), bool)
    spread = spreads(every) if len(number) else np.ones((0, PEAKS))
    for index, tile in enumerate(tiles):
        if tile.estimate and tile.status == "ok":
            rows = slice(*np.searchsorted(number, [index, index + 1]))
            chosen[rows], posterior[rows] = tile.estimate.chosen, tile.estimate.posterior

    def gather() -> Correspondences:
        at = np.arange(len(number)), chosen
        columns = every.reference, every.target[at], every.score[at], every.covariance[at]
        return Correspondences(*columns, posterior, trust * posterior / spread[at], number, moved)

    considered = np.array([tile.status != "disagrees" for tile in tiles])[number]
    if may_move and (division := _divided(every, plan)):
        considered, moved = division.still, division.moved
        posterior *= considered
    for _ in range(2):
        if considered.sum() < FEWEST:
            break
        estimate = _scene_estimate(every.select(considered), gather().used(), plan, box, nonrigid, tilted)
        chosen[considered], posterior[considered] = estimate.partner % PEAKS, estimate.posterior
        found = gather()
        residual = _residuals(found, estimate.warp, plan, box)
        places = found.target[:, :, 2] / plan.step
        own, on_ground = weigh_evidence(places, found.score, residual, plan.window, plan.spacing)
        trust = _trust(residual, own & found.use) if not nonrigid else trust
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


def _trust(residual: Array, used: Array) -> Array:
    """Student's weights. Roofs and trees stand off the ground by more than a Gaussian allows."""
    usual = float(np.median(residual[used])) if used.any() else 1.0
    return 1 / (1 + (residual / max(_TAIL_START * usual, 1e-6)) ** 2)


def _starting_model(matches: Matches, spanning: bool, nonrigid: bool, tilted: bool) -> Model:
    """The richest that is allowed and that these matches can bear, so that none is cast out for its stiffness."""
    if nonrigid and len(matches.weight) >= FEWEST_MATCHES["nonrigid"]:
        return "nonrigid"
    if not spanning:
        return "auto"
    return "projective" if tilted else "affine"


def _scene_estimate(
    partners: Partners, matches: Matches, plan: Pass, box: Box, nonrigid: bool, tilted: bool
) -> Estimate[Any]:
    window = plan.window_on_grid
    spanning = spans_windows(matches.target, window)
    if len(matches.weight) >= 2 * FEWEST:
        first = fit_scene(matches, _starting_model(matches, spanning, nonrigid, tilted), box, window, tilted)
        residuals = matches.reference - first.warp(matches.target) if first.held_out is None else first.held_out
        variance = float(np.median((residuals**2).sum(axis=1)))
    else:
        marks = lattice(box.low, box.high, 3)
        first = Fit("affine", best_affine(marks, plan.guide(marks))[0], None)
        variance = (_GUIDE_SIGMA * plan.step * first.linear.scale) ** 2
    unit = plan.step * first.linear.scale
    mixture, target, variances = mixture_of(partners, first.warp, plan.window * unit, plan.radius * unit)
    variances[2] = max(variance, mixture.least_variances[2])
    # Relief gives residuals long tails. A variance that shrinks to their core would cast good matches out.
    mixture = replace(mixture, least_variances=np.array([*mixture.least_variances[:2], variances[2]]))
    if isinstance(first.warp, Spline) and first.stiffness:
        field = SplineFamily(target, first.warp.lattice, first.stiffness / variances[2], SPLINE_ORDER)
        return run_em(mixture, field, first.warp, variances, tolerance=1e-2, iterations=4)
    if isinstance(first.warp, Projective):
        return run_em(mixture, ProjectiveFamily(target), first.warp, variances, tolerance=1e-2, iterations=10)
    family = LinearFamily("affine" if spanning else "translation", target, first.linear, 1.2)
    return run_em(mixture, family, first.linear, variances, tolerance=1e-2, iterations=30)
