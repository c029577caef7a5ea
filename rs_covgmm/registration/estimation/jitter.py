"""Measure distortion that is shorter than a match's window, such as a pushbroom's sway or a shore that has moved.

Small windows that share no pixels have independent noise. So what neighbours among them have in common is distortion.
"""

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.features.correlation import planes_of
from rs_covgmm.features.feature_maps import STRUCTURE
from rs_covgmm.features.partners import measure_partners
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.raster.source import Reader, open_reader
from rs_covgmm.registration.matching.matched import FittedMatching
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import Warp, frames_at

_WINDOW, _RADIUS = 16, 5  # pixels
_ACROSS = 10  # windows each way in a patch
_MEASURABLE = 3.0  # a small window's score: under it, a peak is as likely chance's
_LEAST_SCORE = 0.1  # for each pixel of a match's side: images with less in common give small windows only noise
_FEWEST_PAIRS = 20
_STANDARD_ERRORS = 2.0  # that are taken off, so that noise alone gives nothing


def jitter_of(matching: FittedMatching) -> float | None:
    """The RMS in grid pixels, from up to four patches. None where small windows cannot be matched."""
    pair, plan = matching.pair, matching.plan
    if np.quantile(matching.found.score[matching.found.use], 0.75) < _LEAST_SCORE * plan.window:
        return None
    guide = matching.fit.warp
    with open_reader(pair.references, pair.grid) as reference, open_reader([pair.target], pair.grid) as target:
        shifts = np.stack([_shifts(reference, target, guide, middle, plan.step) for middle in _middles(matching)])
    along_rows, along_columns = shifts[:, :, 1:] * shifts[:, :, :-1], shifts[:, 1:] * shifts[:, :-1]
    return plan.step * float(np.sqrt(max(_covariance(along_rows), _covariance(along_columns), 0)))


def _middles(matching: FittedMatching) -> Points:
    """Of the patches: the matches that lie nearest to the middles of the overlap's quarters."""
    box, places = matching.overlap, matching.found.used().target
    is_roomy = box.size.max() > 1.5 * _WINDOW * _ACROSS * matching.plan.step
    wanted = lattice(box.low + box.size / 4, box.high - box.size / 4, 2) if is_roomy else box.centre[None]
    return np.round(places[np.unique(KDTree(places).query(wanted)[1])])


def _shifts(reference: Reader, target: Reader, guide: Warp, middle: Array, step: float) -> Array:
    """(_ACROSS, _ACROSS, 2): how far each window lies off the guide. NaN where it does not match."""
    margin = _RADIUS + 1
    side = _ACROSS * _WINDOW + 2 * margin
    to_grid = Linear.scaling(step, middle - step * side / 2)
    fixed = reference.sample(lambda patch: guide(to_grid(patch)), (side, side))
    moving = target.sample(to_grid, (side, side))
    fields = planes_of(STRUCTURE.of_reference(fixed)), planes_of(STRUCTURE.of_target(moving))
    first = np.full(2, margin + _WINDOW / 2)
    found = measure_partners(*fields, frames_at(lattice(first, side - first, _ACROSS)), _WINDOW, _RADIUS)
    found = found.select(found.score[:, 0] > _MEASURABLE)
    columns, rows = ((found.reference[:, :, 2] - margin) // _WINDOW).astype(int).T
    shifts = np.full((_ACROSS, _ACROSS, 2), np.nan)
    shifts[rows, columns] = found.target[:, 0, :, 2] - found.reference[:, :, 2]
    return shifts


def _covariance(products: Array) -> float:
    """From the products of neighbours' shifts, with x and y on the last axis."""
    dots = products.sum(axis=-1)
    dots = dots[np.isfinite(dots)]
    return float(dots.mean() - _STANDARD_ERRORS * dots.std() / np.sqrt(len(dots))) if len(dots) >= _FEWEST_PAIRS else 0
