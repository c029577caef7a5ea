"""Relief as a model: an affine of the target's place must equal where relief displaces the reference's."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.geometry.relief import TERMS, Relief
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.estimation.least_squares import Matches
from rs_covgmm.registration.estimation.mixture import settled
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import MStepStatistics, frames_at

TERM_GROUPS = (("h",), ("xx", "xy", "yy"), ("hx", "hy"), ("hxx", "hxy", "hyy"))
"""A parallax; a curved swath; and a parallax that changes across it, as the incidence angle does."""
_BLOCKS_A_TERM = 1.5  # fewer blocks than this cannot vouch for a model


@dataclass(frozen=True)
class MatchHeights:
    """The ground under a set of matches."""

    heights: Array
    """In metres."""
    start: Relief
    """What the target's sensor model says, in grid pixels. It is zero if there is none."""

    def apparent(self, matches: Matches, relief: Relief | None) -> Matches:
        """The matches, with their reference ends where this relief or the sensor model's makes that ground appear."""
        return replace(matches, reference=(relief or self.start)(matches.reference, self.heights))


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

    def fit(self, statistics: MStepStatistics, current: _Terms) -> _Terms:
        weighing = np.sqrt(statistics.weight)[:, None, None] * (
            np.eye(2) if statistics.whitening is None else statistics.whitening
        )
        rows = np.einsum("mij,mk->mikj", weighing, self.design).reshape(-1, current.solution.size)
        wanted = np.einsum("mij,mj->mi", weighing, statistics.goal[:, :, 2]).ravel()
        return _Terms(self.design, np.linalg.lstsq(rows, wanted, rcond=1e-7)[0].reshape(-1, 2))

    def penalty(self, warp: _Terms) -> float:
        return 0.0


def fit_relief(
    group: tuple[str, ...],
    simpler: Fit,
    matches: Matches,
    ground: MatchHeights,
    blocks: tuple[Array, Array],
    window: float,
) -> Fit | None:
    """A fit with a group of terms added to those that a ``simpler`` fit has.

    ``blocks`` are the matches' blocks and folds.

    None if there are too few blocks to vouch for it, or if nothing has shown a parallax for its terms to refine.
    """
    start, folds = ground.start, blocks[1]
    fitted = ((simpler.relief or start).coefficients != start.coefficients).any(axis=1)
    columns = [index for index, term in enumerate(TERMS) if fitted[index] or term in group]
    is_first = group == TERM_GROUPS[0]
    if not is_first and (not (simpler.relief or start) or blocks[0].max() + 1 < _BLOCKS_A_TERM * (3 + len(columns))):
        return None
    place = np.column_stack([np.ones(len(folds)), (matches.target - start.origin) / start.scale])
    design = np.hstack([place, -start.terms(matches.reference, ground.heights)[:, columns]])
    centres = replace(ground.apparent(matches, start), jacobian=np.full_like(matches.jacobian, np.nan))
    family, none = _TermsFamily(frames_at(matches.target), design), _Terms(design, np.zeros((design.shape[1], 2)))
    held_out = np.zeros_like(matches.target)
    for out in (folds == fold for fold in np.unique(folds)):
        held_out[out] = (centres.reference - family.fit(centres.statistics(~out), none)(matches.target))[out]
    solution = settled(centres, lambda _: family, family.fit(centres.statistics(), none), window).solution
    coefficients = start.coefficients.copy()
    coefficients[columns] += solution[3:]
    affine = Linear.about(solution[1:3].T / start.scale, start.origin, solution[0])
    return Fit("relief", affine, held_out if folds.any() else None, relief=replace(start, coefficients=coefficients))
