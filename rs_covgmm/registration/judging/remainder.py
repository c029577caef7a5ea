"""Look again at ground where nothing matched. Under cloud it matches nowhere; past a seam, it matches elsewhere."""

from dataclasses import replace

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.features.filters import erode
from rs_covgmm.gmm.warp import Warp
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.poses import PoseScorer

_LEAST_SHARE = 0.1
_LEAST_PIXELS = 64**2
_REACH = 100  # pixels of the view
_SURE_SCORE = 9.0


def remainder_shift(views: Views, model: Warp, matched: Points, spacing: float) -> float:
    """How far from the model, in grid pixels, the ground that is over ``spacing`` from any match clearly matches."""
    target = views.target
    reference = views.reference.sample(lambda patch: model(target.to_grid(patch)), target.image.shape)
    shared, unmatched = np.isfinite(target.image) & np.isfinite(reference), np.ones(reference.shape, bool)
    columns, rows = target.to_grid.inverse()(matched).astype(int).clip(0, np.array(reference.shape[::-1]) - 1).T
    unmatched[rows, columns] = False
    rest = shared & erode(unmatched, int(np.ceil(spacing / target.step)))
    if rest.sum() < max(_LEAST_SHARE * shared.sum(), _LEAST_PIXELS):
        return 0.0
    moving = replace(target, image=np.where(rest, target.image, np.float32(np.nan)))
    scorer = PoseScorer(replace(target, image=reference), moving)
    poses, _ = scorer.sweep(max(reference.shape), 1.0, np.zeros(1), _REACH * target.step)
    if not poses or poses[0].score < _SURE_SCORE:  # the best alone: along straight edges, a peak has side lobes
        return 0.0
    return float(np.linalg.norm(poses[0].transform.shift) - target.step)  # less what the view cannot resolve
