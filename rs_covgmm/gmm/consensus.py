"""Starts for EM from a short list of likely pairs: each implies a whole transform, and the others vote on it.

Unlike the accumulator in ``votes``, this has no cells, so it serves any scale, any shear, mirror images, and a small
image in a vast one.
"""

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.transforms.linear import Linear, fit_linear
from rs_covgmm.transforms.warp import MStepStatistics, sizes

_MOST_VOTERS = 1000
_UNLIKE = 0.6  # between two pairs' linear parts, relative: errors of 25° and 35% of scale, or a missing shear
_ASTRAY = 0.35  # of the distance between two pairs, by which the one's transform may miss the other
_FEWEST_VOTES = 2
_SHAPES_AND_CENTRES = np.array([1.0, 1.0, 1.0])


def agreed_starts(reference: Frames, target: Frames, pairs: Array, count: int) -> list[tuple[Linear, float]]:
    """The best-supported affine transforms, each with the distance to which it is known. Likelier pairs come first."""
    here, there = reference[pairs[:_MOST_VOTERS, 0]], target[pairs[:_MOST_VOTERS, 1]]
    agrees, starts = _agreement(here, there), []
    for _ in range(count):
        best = int(agrees.sum(axis=1).argmax())
        if agrees[best].sum() < _FEWEST_VOTES:
            break
        members = agrees[best] | (np.arange(len(here)) == best)
        starts.append(_fitted(here[members], there[members]))
        agrees[members], agrees[:, members] = False, False
    return starts


def _agreement(here: Frames, there: Frames) -> Array:
    """[i, j]: whether pair j's shape and place are as pair i's transform predicts."""
    parts = here[:, :, :2] @ np.linalg.inv(there[:, :, :2])
    flat, centres = parts.reshape(-1, 4), [frames[:, :, 2] for frames in (here, there)]
    norms = (flat**2).sum(axis=1)
    alike = norms[:, None] + norms - 2 * flat @ flat.T < _UNLIKE**2 * np.minimum(norms[:, None], norms)
    apart, moved = (each[None] - each[:, None] for each in centres)
    distance = np.hypot(apart[..., 0], apart[..., 1])
    missed = apart - moved @ parts.transpose(0, 2, 1)
    # Two frames on one blob say nothing more than one.
    return alike & (np.hypot(missed[..., 0], missed[..., 1]) < _ASTRAY * distance) & (distance > 2 * sizes(here))


def _fitted(here: Frames, there: Frames) -> tuple[Linear, float]:
    """The voters' transform by reweighted least squares, since a few of them agree by chance."""
    weight, floor = np.ones(len(here)), float(np.median(sizes(here))) / 2
    for _ in range(8):
        fit = fit_linear("affine", there, MStepStatistics(here, weight, _SHAPES_AND_CENTRES), Linear.identity())
        missed = np.linalg.norm(here[:, :, 2] - fit(there[:, :, 2]), axis=1)
        spread = max(float(np.median(missed)), floor)
        weight = 1 / (1 + (missed / spread) ** 2) ** 2
    return fit, 2 * spread
