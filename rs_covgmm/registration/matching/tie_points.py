"""Tie points: one mixture, under one transform for the scene, chooses among the candidates of all frames."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.candidates import PEAKS, Candidates, measure_candidates
from rs_covgmm.features.residuals import ResidualField
from rs_covgmm.features.volume import SURE_SCORE, Volume
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import best_affine, lattice
from rs_covgmm.gmm.em import CONFIDENT, run_em
from rs_covgmm.registration.estimation.fits import Fit, held_out_variance, splines_like
from rs_covgmm.registration.estimation.least_squares import Matches
from rs_covgmm.registration.estimation.mixture import SETTLED, mixture_of, spans_windows
from rs_covgmm.registration.estimation.model_choice import Models, choose
from rs_covgmm.registration.matching.correlating import Measurement
from rs_covgmm.registration.matching.still_ground import divide_ground
from rs_covgmm.tolerances import FAR_SHIFT
from rs_covgmm.transforms.linear import Linear, LinearFamily
from rs_covgmm.transforms.projective import Projective, ProjectiveFamily
from rs_covgmm.transforms.spline import Spline

FEWEST = 3
"""Fewer matches than this make no model."""

# Lengths are in the level's pixels.
_RADIUS = 12  # within which candidates are looked for: what lies further off is another part, or chance
_WINDOW_SCORE = 6.0  # what a window's width is chosen to give
_USUAL_WINDOW = 64  # between like images a narrower one would match too, but less precisely
_NONRIGID_WINDOWS = 32, 96  # the narrowest and the widest under a spline: a wider one averages a bend away
_WINDOWS_ACROSS = 2.5, 1.6  # a small image: usually, and at least, however weak its evidence
_SMALL_WINDOW = 112  # that a chip may have even so: one match with all its evidence is better than several with none
_SMALL_ACROSS = 1.2  # such windows across the chip, which leaves room for a few to differ
_NEAR_THE_INITIAL = 2.5  # a faint peak that lies so near is on the flank of the search's own
_GUIDE_SIGMA = 1.5  # how well a search places a pair in which few windows match by themselves
_MOST_STRETCH = 1.2  # of the start, so that a few false matches cannot collapse the affine
# Of the radius, and times the usual miss. The mixture lets a peak slide along a road, but past both, that is no match.
_SLID = 0.25, 5.0
_SEAM_SCATTER = 0.15  # of a part's shift: within this it has moved as one piece, which no bend does
_ITERATIONS = {"nonrigid": 4, "projective": 10}  # at most, for the models whose M-step is slow


@dataclass(frozen=True)
class TiePoints:
    """Every frame's candidates, and what the mixture makes of them. Lengths are in grid pixels."""

    candidates: Candidates
    window: float
    """The side of what each has correlated."""
    radius: float
    chosen: Array
    """(N,): which of each frame's candidates is likeliest."""
    posterior: Array
    """(N,): of that candidate."""
    weight: Array

    @property
    def use(self) -> Array:
        """(N,): which are matches."""
        return self.posterior > CONFIDENT

    @property
    def reference(self) -> Frames:
        return self.candidates.reference

    @property
    def target(self) -> Frames:
        return self._of_chosen(self.candidates.target)

    @property
    def score(self) -> Array:
        return self._of_chosen(self.candidates.score)

    @property
    def covariance(self) -> Array:
        return self._of_chosen(self.candidates.covariance)

    @property
    def jacobian(self) -> Array:
        """(N, 2, 2): the linear map from each candidate's shape to its frame's."""
        return self.reference[:, :, :2] @ np.linalg.inv(self.target[:, :, :2])

    def matches(self, kept: Array) -> Matches:
        ends = self.target[kept, :, 2], self.reference[kept, :, 2]
        return Matches(*ends, self.weight[kept], self.covariance[kept], self.jacobian[kept])

    def _of_chosen(self, column: Array) -> Array:
        return column[np.arange(len(column)), self.chosen]


def tie_points(measured: Measurement, models: Models, box: Box, may_move: bool) -> TiePoints:
    """The tie points of a level, for a target that covers ``box``.

    If the ground ``may_move``, the mixture follows its still part.
    """
    volume, decimation = measured.volume.within(_RADIUS), measured.level.decimation
    is_nonrigid = isinstance(volume.initial_transform, Spline) or models.forced == "nonrigid"
    width = _width(measured, volume, is_nonrigid)
    candidates, window = measure_candidates(volume, measured.frames, width), width * volume.cell_side
    count = len(candidates.reference)
    ties = TiePoints(
        candidates, window, volume.radius * decimation, np.zeros(count, int), np.zeros(count), np.ones(count)
    )
    if count < FEWEST:
        return ties
    places, sure = ties.target[:, :, 2], ties.score > SURE_SCORE
    initially = volume.initial_transform.move(ties.target)
    shifts = (ties.reference[:, :, 2] - initially[:, :, 2]) / (
        decimation * best_affine(places, initially[:, :, 2])[0].scale or decimation
    )
    still = (
        _still(places / decimation, shifts, sure, window / decimation)
        if may_move and not is_nonrigid
        else np.ones(count, bool)
    )
    if (
        not models.are_linear
        and np.count_nonzero(sure & still & (np.hypot(*shifts.T) > FAR_SHIFT / decimation)) >= FEWEST
    ):
        still &= ~_past_a_seam(measured.volume, places)
    if still.sum() < FEWEST:
        return ties
    seeds = ties.matches(still & (sure | (np.hypot(*shifts.T) < _NEAR_THE_INITIAL)))
    start, variance = _start(seeds, models, box, window, volume)
    chosen, posterior, weight = (each.copy() for each in (ties.chosen, ties.posterior, ties.weight))
    chosen[still], posterior[still], weight[still] = _mixture(candidates.select(still), start, variance, ties)
    return replace(ties, chosen=chosen, posterior=posterior, weight=weight)


def _width(measured: Measurement, volume: Volume, is_nonrigid: bool) -> int:
    """A window's width in cells: wider if the images have little in common, and under a spline narrower if much."""
    level = measured.level
    usual, widest = (level.side / across for across in _WINDOWS_ACROSS)
    least, most = _NONRIGID_WINDOWS if is_nonrigid else (_USUAL_WINDOW, np.inf)
    least_cells = max(int(min(least, usual) // level.cell), 2)
    widest = max(widest, min(_SMALL_WINDOW, level.side / _SMALL_ACROSS))
    return volume.width_for(_WINDOW_SCORE, least_cells, min(most, widest, level.core or np.inf) / level.cell)


def _still(places: Array, shifts: Array, sure: Array, window: float) -> Array:
    """Which windows lie on still ground. One with no sure peak goes with the nearest that has."""
    division = divide_ground(places[sure], shifts[sure], window)
    return division.still[KDTree(places[sure]).query(places)[1]] if division else np.ones(len(places), bool)


def _past_a_seam(volume: Volume, places: Array) -> Array:
    """Which places lie in a part that has moved far as one piece. A spline would take it for a bend, and hide it."""
    cells = np.zeros(len(volume.cells), bool)
    for part in ResidualField.of(volume, volume.initial_transform).displaced_parts(FAR_SHIFT):
        cells |= part.cells & (part.scatter < _SEAM_SCATTER * np.hypot(*part.shift))
    return cells[KDTree(volume.centres).query(places)[1]] if cells.any() else np.zeros(len(places), bool)


def _start(seeds: Matches, models: Models, box: Box, window: float, volume: Volume) -> tuple[Fit, float]:
    """The model that the mixture starts from, and a match's variance round it.

    It is an affine at least, so that no match is cast out for the stiffness of a model that has yet to be chosen.
    """
    if not spans_windows(seeds.target, window):
        marks = lattice(box.low, box.high, 3)
        initial_transform = best_affine(marks, volume.initial_transform(marks))[0]
        shift = (
            np.median(seeds.reference - initial_transform(seeds.target), axis=0) if len(seeds.weight) else np.zeros(2)
        )
        return Fit("translation", Linear.scaling(1, shift) @ initial_transform, None), (
            _GUIDE_SIGMA * volume.decimation * initial_transform.scale
        ) ** 2
    richer = tuple(kind for kind in models.kinds if kind in ("projective", "nonrigid"))
    fit = choose(seeds, replace(models, kinds=("affine", *richer)), box, window)
    return fit, held_out_variance(fit, seeds)


def _mixture(candidates: Candidates, start: Fit, variance: float, ties: TiePoints) -> tuple[Array, Array, Array]:
    """Each frame's likeliest candidate, its posterior and its weight."""
    scale = start.linear.scale
    frames = mixture_of(candidates, start.warp, ties.window * scale, ties.radius * scale)
    least = frames.mixture.least_variances.copy()
    least[2] = max(variance, least[2])
    family: Any  # of the start's own kind of warp
    if isinstance(start.warp, Linear):
        family = LinearFamily(
            "affine" if start.kind == "affine" else "translation", frames.target, start.warp, _MOST_STRETCH
        )
    elif isinstance(start.warp, Projective):
        family = ProjectiveFamily(frames.target)
    else:
        family = splines_like(start, frames.target, least[2])
    mixture, variances = replace(frames.mixture, least_variances=least), np.r_[frames.variances[:2], least[2]]
    iterations = _ITERATIONS.get(start.kind, 30)
    estimate = run_em(mixture, family, start.warp, variances, tolerance=SETTLED, iterations=iterations)
    weights = frames.weights(estimate, with_tails=start.kind != "nonrigid")  # a bend's crest is no tail
    ends = estimate.warp(frames.target[estimate.partner, :, 2]), candidates.reference[:, :, 2]
    misses, is_match = np.linalg.norm(ends[0] - ends[1], axis=1), estimate.posterior > CONFIDENT
    most = max(_SLID[0] * ties.radius * scale, _SLID[1] * np.median(misses[is_match]) if is_match.any() else 0)
    return estimate.partner % PEAKS, estimate.posterior * (misses <= most), weights
