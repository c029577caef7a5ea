"""Fit relief to matches: an affine of the target's place must equal where relief displaces the reference's."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.formats.correction import relief_record
from rs_covgmm.formats.record import Look, ModelRecord
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.relief import TERMS, Relief
from rs_covgmm.registration.estimation.scene_fit import SceneFit
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.mixture import settled
from rs_covgmm.registration.matching.model_choice import Fit, fit_scene, held_out_blocks
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import Pull, frames_at

# A parallax; a curved swath; and a parallax that changes across it, as the incidence angle does.
_GROUPS = (("h",), ("xx", "xy", "yy"), ("hx", "hy"), ("hxx", "hxy", "hyy"))
_BLOCKS_A_TERM = 1.5  # fewer blocks than this cannot vouch for a model
_CLEARLY_BETTER = 0.9  # of the held-out squares
_STANDARD_ERRORS = 1.5  # by which the blocks must agree that it is better


@dataclass(frozen=True)
class ReliefFit(SceneFit):
    """Its ``fit`` leads to where ground appears, and not to where it is."""

    relief: Relief
    was_known: bool
    """Whether the target's own sensor model had told of it."""
    radar: bool

    @property
    def finds_relief(self) -> bool:
        return not self.was_known

    def as_model(self, to_map: Linear, pixel_metres: float) -> ModelRecord:
        level, look = super().as_model(to_map, pixel_metres), _look(self.relief.parallax() * pixel_metres, self.radar)
        return replace(level, kind="relief", relief=relief_record(self.relief, to_map), look=look)


@dataclass(frozen=True)
class _Terms:
    """An affine less some terms of relief, as a warp of the very matches whose rows its ``design`` holds."""

    design: Array
    solution: Array

    def __call__(self, points: Points) -> Points:
        return self.design @ self.solution

    def move(self, frames: Frames) -> Frames:
        return frames_at(self(frames[:, :, 2]))


@dataclass(frozen=True)
class _TermsFamily:
    frames: Frames
    design: Array

    def fit(self, pull: Pull, current: _Terms) -> _Terms:
        weighing = np.sqrt(pull.weight)[:, None, None] * (np.eye(2) if pull.whitening is None else pull.whitening)
        rows = np.einsum("mij,mk->mikj", weighing, self.design).reshape(-1, current.solution.size)
        wanted = np.einsum("mij,mj->mi", weighing, pull.goal[:, :, 2]).ravel()
        return _Terms(self.design, np.linalg.lstsq(rows, wanted, rcond=1e-7)[0].reshape(-1, 2))

    def penalty(self, warp: _Terms) -> float:
        return 0.0


def _look(parallax: Array, radar: bool) -> Look:
    """From the displacement in metres for each metre of height, with y running down."""
    x, y = -parallax if radar else parallax
    slant = float(np.degrees(np.arctan(np.hypot(*parallax))))
    return Look(azimuth_deg=float(np.degrees(np.arctan2(x, -y)) % 360), incidence_deg=90 - slant if radar else slant)


def fit_relief(
    matches: Matches, heights: Array, start: Relief, box: Box, window: float, forced: bool
) -> tuple[Relief, Fit]:
    """Add terms to ``start`` while they predict held-out blocks better. The fit leads to where ground appears.

    It is forward selection under spatial block cross-validation (Roberts et al. 2017). The first term, the parallax,
    needs no such support if it is ``forced``. ``heights`` are those of the matches, in metres; the rest is in grid
    pixels, and ``box`` is the target's.
    """
    blocks, folds = held_out_blocks(matches.target, window)
    place = np.column_stack([np.ones(len(heights)), (matches.target - start.origin) / start.scale])
    terms, apparent, root = (
        start.terms(matches.reference, heights),
        start(matches.reference, heights),
        np.sqrt(matches.weight),
    )

    def residuals_without(out: Array, columns: list[int]) -> Array:
        design = np.hstack([place, -terms[:, columns]])
        solution = np.linalg.lstsq((design * root[:, None])[~out], (apparent * root[:, None])[~out], rcond=1e-7)[0]
        return (apparent - design @ solution)[out]

    def held_out(columns: list[int]) -> Array:
        residuals = np.zeros_like(apparent)
        for out in (folds == fold for fold in np.unique(folds)):
            residuals[out] = residuals_without(out, columns)
        return residuals

    def by_block(residuals: Array) -> Array:
        return np.bincount(blocks, matches.weight * (residuals**2).sum(axis=1))

    chosen, best = list[int](), held_out([])
    for group in _GROUPS:
        columns = chosen + [TERMS.index(term) for term in group]
        richer = held_out(columns)
        saved = by_block(best) - by_block(richer)
        clear = saved.mean() > _STANDARD_ERRORS * saved.std() / np.sqrt(len(saved))
        clear &= by_block(richer).sum() < _CLEARLY_BETTER * by_block(best).sum()
        needed = not (chosen or start)
        if (clear and len(saved) >= _BLOCKS_A_TERM * (3 + len(columns))) or (needed and forced and len(heights) > 3):
            chosen, best = columns, richer
        elif needed:
            break
    coefficients = start.coefficients.copy()
    if chosen:
        family = _TermsFamily(frames_at(matches.target), np.hstack([place, -terms[:, chosen]]))
        centres = replace(matches, reference=apparent, jacobian=np.full_like(matches.jacobian, np.nan))
        first = family.fit(centres.pull(), _Terms(family.design, np.zeros((3 + len(chosen), 2))))
        coefficients[chosen] += settled(centres, lambda _: family, first, window).solution[3:]
    relief = replace(start, coefficients=coefficients)
    level = replace(matches, reference=relief(matches.reference, heights))
    fit = fit_scene(level, "affine" if chosen else "auto", box, window)
    return relief, replace(fit, held_out=best) if chosen and fit.held_out is not None else fit
