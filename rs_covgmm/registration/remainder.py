"""Look again at ground where nothing matched. Under cloud it matches nowhere; past a seam, it matches elsewhere."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.features.filters import erode
from rs_covgmm.gmm.warp import Warp
from rs_covgmm.registration.overview import Views
from rs_covgmm.registration.poses import PoseScorer

_LEAST_SHARE = 0.15
_LEAST_PIXELS = 64**2
_REACH = 100  # pixels of the view
_SURE_SCORE = 9.0


@dataclass(frozen=True)
class Remainder:
    share: float
    """Of the ground that both images show."""
    shift: float
    """How far from the model it matches, in grid pixels."""


def displaced_remainder(views: Views, model: Warp, matched: Points, spacing: float) -> Remainder | None:
    """The target's part that is over ``spacing`` from any match, if it is large and clearly matches somewhere."""
    target = views.target
    reference = views.reference.sample(lambda patch: model(target.to_grid(patch)), target.image.shape)
    shared, unmatched = np.isfinite(target.image) & np.isfinite(reference), np.ones(reference.shape, bool)
    columns, rows = target.to_grid.inverse()(matched).astype(int).clip(0, np.array(reference.shape[::-1]) - 1).T
    unmatched[rows, columns] = False
    rest = shared & erode(unmatched, int(np.ceil(spacing / target.step)))
    if rest.sum() < max(_LEAST_SHARE * shared.sum(), _LEAST_PIXELS):
        return None
    moving = replace(target, image=np.where(rest, target.image, np.float32(np.nan)))
    scorer = PoseScorer(replace(target, image=reference), moving)
    poses, _ = scorer.sweep(max(reference.shape), 1.0, np.zeros(1), _REACH * target.step)
    if not poses or poses[0].score < _SURE_SCORE:
        return None
    shift = np.linalg.norm(poses[0].transform.shift) - target.step  # less what the view cannot resolve
    return Remainder(float(rest.sum() / shared.sum()), float(shift))
