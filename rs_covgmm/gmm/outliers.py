"""What an outlier looks like: the density that every pair's odds are measured against."""

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.transforms.warp import radius, sizes

FINEST_SHAPE = 0.02
"""A share of a frame's size.

Neither outliers nor inliers are modelled more sharply, so that neither wins by sharpness.
"""


def counted_blocks(reference: Frames, target: Frames) -> Array:
    """Which of the two shape columns and the centre say anything.

    No shape does if all of a set's frames point one way, as those made of plain points do. The second column does not
    if it is the first turned by 90°, as in DoG frames.
    """
    directions = (np.exp(1j * np.arctan2(each[:, 1, 0], each[:, 0, 0])) for each in (reference, target))
    if any(np.abs(each - each[0]).max() < 1e-5 for each in directions):
        return np.array([False, False, True])
    both = np.concatenate([reference, target])
    rotated = np.column_stack([-both[:, 1, 0], both[:, 0, 0]])
    return np.array([True, bool((np.abs(both[:, :, 1] - rotated).max(axis=1) > 1e-5 * sizes(both)).any()), True])


def log_extent(frames: Frames) -> float:
    """The logarithm of the area of the box round a set's centres."""
    return float(np.log(np.maximum(np.ptp(frames[:, :, 2], axis=0), radius(frames) / 2)).sum())


def estimated_density(frames: Frames, blocks: Array) -> Array:
    """The log density of each frame: uniform over the set's extent, times an estimate over its shapes.

    Shapes fill only a thin part of their space, and an estimate that blurs it makes any two frames look like a pair.
    So size, orientation and the second column as seen from the first are each estimated on their own.
    """
    if not blocks[0]:
        return np.full(len(frames), -log_extent(frames))
    first, second = (frames[:, 0, :2] + 1j * frames[:, 1, :2]).T
    log_length, turn = np.log(np.abs(first)), np.angle(first)
    round_and_round = np.concatenate([turn - 2 * np.pi, turn, turn + 2 * np.pi])
    shares = [_line_density(log_length), 3 * _line_density(round_and_round)[len(turn) : 2 * len(turn)]]
    if blocks[1]:
        shares += [_line_density((second / first).real), _line_density((second / first).imag)]
    return np.log(shares).sum(axis=0) - len(shares) * log_length - log_extent(frames)


def _line_density(values: Array) -> Array:
    """At each value: the share of them in a box that holds its nearest few, over the box's width."""
    ranked, few = np.sort(values), int(np.sqrt(len(values))) + 1
    rank = np.searchsorted(ranked, values)
    span = ranked[np.minimum(rank + few, len(values) - 1)] - ranked[np.maximum(rank - few, 0)]
    half = np.maximum(span, np.sqrt(2 * np.pi) * FINEST_SHAPE) / 2 * (1 + 1e-6)
    return (np.searchsorted(ranked, values + half) - np.searchsorted(ranked, values - half)) / (2 * half * len(values))


def printed_density(frames: Frames, blocks: Array) -> Array:
    """The paper's and CPD's 1/N, read in coordinates normalised to unit radius so that units do not matter."""
    return np.full(len(frames), -np.log(len(frames)) - 2 * blocks.sum() * np.log(radius(frames)))
