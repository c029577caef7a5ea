"""Combine tiles: mark those that disagree with their neighbours, and let one mixture choose among the rest's matches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.partners import PEAKS, Partners
from rs_covgmm.gmm.em import CONFIDENT, Estimate, run_em
from rs_covgmm.gmm.linear import Linear, LinearFamily
from rs_covgmm.gmm.spline import Spline, SplineFamily
from rs_covgmm.raster.grid import Box
from rs_covgmm.registration.fit import FEWEST_MATCHES, FIELD_ORDER, Matches, fit_scene
from rs_covgmm.registration.mixture import mixture_of, spreads
from rs_covgmm.registration.tiles import Pass, Tile

FEWEST = 6
"""Fewer matches than this make no model."""
_LEAST_DISAGREEMENT = 3.0  # pixels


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


def mark_disagreeing(rows: list[list[Tile]], plan: Pass) -> list[Tile]:
    """All tiles, row by row. One that departs from the guide quite unlike its neighbours gets the status ``disagrees``."""
    departures = np.full((len(rows) + 2, len(rows[0]) + 2, 2), np.nan)
    for j, row in enumerate(rows):
        for i, tile in enumerate(row):
            if tile.transform and tile.posterior is not None:
                inliers = tile.partners.target[tile.posterior > CONFIDENT, 0, :, 2]
                middle = inliers.mean(axis=0, keepdims=True)
                departures[j + 1, i + 1] = (tile.transform(middle) - plan.guide(middle)) / plan.step
    tiles = []
    for j, row in enumerate(rows):
        for i, tile in enumerate(row):
            around = np.delete(departures[j : j + 3, i : i + 3].reshape(9, 2), 4, axis=0)
            around = around[np.isfinite(around[:, 0])]
            if tile.status == "ok" and len(around) >= 3:
                usual = np.median(around, axis=0)
                allowed = max(_LEAST_DISAGREEMENT, 4 * np.median(np.linalg.norm(around - usual, axis=1)))
                if np.linalg.norm(departures[j + 1, i + 1] - usual) > allowed:
                    tile = replace(tile, status="disagrees")
            tiles.append(tile)
    return tiles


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
    return run_em(mixture, LinearFamily("affine", target, start, 1.2), start, variances, tolerance=1e-3, iterations=30)
