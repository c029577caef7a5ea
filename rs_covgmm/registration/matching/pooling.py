"""Combine tiles: one mixture, under one transform for the scene, chooses among all their partners."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.partners import PEAKS, Partners
from rs_covgmm.gmm.em import CONFIDENT, Estimate, run_em
from rs_covgmm.gmm.linear import Linear, LinearFamily
from rs_covgmm.gmm.spline import Spline, SplineFamily
from rs_covgmm.raster.grid import Box
from rs_covgmm.registration.matching.fit import FEWEST_MATCHES, FIELD_ORDER, Matches, fit_scene
from rs_covgmm.registration.matching.mixture import mixture_of, spreads
from rs_covgmm.registration.matching.tiles import Pass, Tile

FEWEST = 6
"""Fewer matches than this make no model."""


@dataclass(frozen=True)
class Correspondences:
    """Every measured frame with its likeliest partner, in grid pixels."""

    reference: Frames
    target: Frames
    score: Array
    posterior: Array
    weight: Array
    tile: Array
    use: Array

    def used(self) -> Matches:
        return Matches(self.target[self.use, :, 2], self.reference[self.use, :, 2], self.weight[self.use])


def combine(tiles: list[Tile], plan: Pass, box: Box, nonrigid: bool) -> Correspondences:
    """Pool the accepted tiles' partners, and run EM on them under one transform for the scene."""
    every = Partners.join([tile.partners for tile in tiles])
    number = np.repeat(np.arange(len(tiles)), [len(tile.partners.reference) for tile in tiles])
    accepted = [tile for tile in tiles if tile.status == "ok"]
    pooled = np.array([tile.status == "ok" for tile in tiles])[number]
    chosen, posterior, spread = np.zeros(len(number), int), np.zeros(len(number)), np.ones((len(number), PEAKS))
    if accepted:
        partners = Partners.join([tile.partners for tile in accepted])
        spread[pooled] = spreads(partners)
        chosen[pooled] = np.concatenate([tile.chosen for tile in accepted])
        posterior[pooled] = np.concatenate([tile.posterior for tile in accepted])

    def gather() -> Correspondences:
        at = np.arange(len(number)), chosen
        weight, use = posterior / spread[at], posterior > CONFIDENT
        return Correspondences(every.reference, every.target[at], every.score[at], posterior, weight, number, use)

    if np.count_nonzero(posterior > CONFIDENT) >= FEWEST:
        estimate = _scene_estimate(partners, gather().used(), plan, box, nonrigid)
        chosen[pooled], posterior[pooled] = estimate.partner % PEAKS, estimate.posterior
    return gather()


def _scene_estimate(partners: Partners, matches: Matches, plan: Pass, box: Box, nonrigid: bool) -> Estimate[Any]:
    bend = nonrigid and len(matches.weight) >= FEWEST_MATCHES["nonrigid"]
    first = fit_scene(matches, "nonrigid" if bend else "affine", box, plan.window * plan.step)
    unit = plan.step * first.linear.scale
    mixture, target, variances = mixture_of(partners, first.warp, plan.window * unit, plan.radius * unit)
    residuals = matches.reference - first.warp(matches.target) if first.held_out is None else first.held_out
    variances[2] = max(np.median((residuals**2).sum(axis=1)), mixture.least_variances[2])
    # Relief gives residuals long tails. A variance that shrinks to their core would cast good matches out.
    mixture = replace(mixture, least_variances=np.array([*mixture.least_variances[:2], variances[2]]))
    if isinstance(first.warp, Spline) and first.stiffness:
        field = SplineFamily(target, first.warp.lattice, first.stiffness / variances[2], FIELD_ORDER)
        return run_em(mixture, field, first.warp, variances, tolerance=1e-2, iterations=4)
    start: Linear = first.linear
    return run_em(mixture, LinearFamily("affine", target, start, 1.2), start, variances, tolerance=1e-2, iterations=30)
