"""Tell still ground from ground that has moved, so that the two are not averaged.

Still ground is a plateau: many matches that one affine fits to within their noise, and few that it nearly fits.
A smooth distortion, or relief, has no such edge. Plateaus are found by sampling (Fischler and Bolles 1981). Of two, the
still one is that which spans more of the scene, since a glacier or a slide is a patch with rock round it.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points

_FEWEST = 40  # matches
_MOST = 1000  # that are sampled from
_TRIALS = 300  # which find a part of a quarter of the matches 99 times in 100
_LEAST_NOISE = 0.04  # pixels
_ON_IT = 3.0  # times the noise: this holds 99% of a plateau's own matches
_OFF_IT = 6.0  # times the noise
_LEAST_MOVE = 0.6  # pixels: less is left to the stated uncertainty
_STEEPNESS = 3.0  # how many more matches a plateau has on it than between on and off; a smooth distortion gives 1 or 2
_ROUGHNESS = 1.3  # times the noise: the scatter of a plateau, whose neighbouring matches share a little of their error
_LEAST_PLATEAU = 0.15  # of the matches
_LEAST_MOVED = 0.05  # of the matches
_NEIGHBOURS = 6


@dataclass(frozen=True)
class Division:
    """Two (N,) masks of the matches. Those in neither lie between the parts."""

    still: Array
    moved: Array


def divide_ground(places: Points, shifts: Points, window: float) -> Division | None:
    """Divide the matches into still and moving ground.

    None if the ground is all of a piece. ``shifts`` are (N, 2), and all lengths are in correlated pixels.
    """
    if len(places) < _FEWEST:
        return None
    noise = max(_local_noise(places, shifts, window), _LEAST_NOISE)
    design = np.column_stack([np.ones(len(places)), (places - places.mean(axis=0)) / window])
    unclaimed, plateaus = np.ones(len(places), bool), list[Division]()
    while unclaimed.mean() >= _LEAST_PLATEAU and len(plateaus) < 2:
        residuals = _residuals_of_consensus(design, shifts, unclaimed, _ON_IT * noise)
        misses = np.linalg.norm(residuals, axis=1)
        on, off = misses < _ON_IT * noise, misses > _OFF_IT * noise
        if on.mean() < _LEAST_PLATEAU or on.sum() < _STEEPNESS * np.count_nonzero(~on & ~off):
            break
        if not _is_level(places[on], residuals[on], window):
            break
        plateaus.append(Division(on, _in_patches(places, off & (misses > _LEAST_MOVE))))
        unclaimed &= off
    division = max(plateaus, key=lambda each: _span(places[each.still]), default=None)
    if division is None or division.moved.mean() < _LEAST_MOVED or _span(places[division.moved]) < window**2 / 2:
        return None
    return division


def _local_noise(places: Points, shifts: Points, window: float) -> float:
    """Along each axis, from how matches differ that are neighbours but share no pixels."""
    gaps = []
    for decimation in window * np.array([(1, 0), (0, 1), (0.7, 0.7), (0.7, -0.7)]):
        nearest = KDTree(places).query(places + decimation)[1]
        apart = np.linalg.norm(places[nearest] - places, axis=1) > 0.7 * window
        gaps.append(np.linalg.norm(shifts[nearest] - shifts, axis=1)[apart])
    every = np.concatenate(gaps)
    # Many pairs straddle the parts' edge, so a low quantile is taken. That of 30% of a Rayleigh is 0.845 sigma.
    return float(np.quantile(every, 0.3)) / (0.845 * np.sqrt(2)) if len(every) else np.inf


def _is_level(places: Points, residuals: Points, window: float) -> bool:
    """Whether these scatter no more about their model than about their neighbours. The crest of a bend does."""
    scatter = np.median(np.linalg.norm(residuals, axis=1)) / 1.177  # the median of a Rayleigh, in sigmas
    return bool(scatter < _ROUGHNESS * max(_local_noise(places, residuals, window), _LEAST_NOISE))


def _residuals_of_consensus(design: Array, shifts: Points, among: Array, tolerance: float) -> Points:
    """(N, 2): each match's offset from the shift, or the affine, that most of these fit."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.flatnonzero(among))[:_MOST]
    triples = rng.choice(rows, (_TRIALS, 3))
    affines = np.linalg.pinv(design[triples]) @ shifts[triples]
    plain = np.pad(shifts[triples[:, :1]], ((0, 0), (0, 2), (0, 0)))
    models = np.concatenate([plain, affines])
    losses = np.minimum(((design[rows] @ models - shifts[rows]) ** 2).sum(axis=2), tolerance**2).sum(axis=1)
    model = models[losses.argmin()]
    for _ in range(3):
        fitting = among & (np.linalg.norm(design @ model - shifts, axis=1) < tolerance)
        model = np.linalg.lstsq(design[fitting], shifts[fitting], rcond=1e-6)[0]
    return shifts - design @ model


def _in_patches(places: Points, marked: Array) -> Array:
    """The points that most of their neighbours are marked with. A lone one is a tall building, or a false peak."""
    return marked & (marked[KDTree(places).query(places, _NEIGHBOURS + 1)[1][:, 1:]].mean(axis=1) >= 0.5)


def _span(places: Points) -> float:
    """The area of their convex hull."""
    return float(cv2.contourArea(cv2.convexHull(places.astype(np.float32)))) if len(places) > 2 else 0.0
