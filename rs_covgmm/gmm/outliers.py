"""What an outlier looks like: the density that every pair's odds are measured against."""

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.gmm.warp import radius, sizes

_SAMPLE = 400
_CHUNK = 2048


def counted_blocks(reference: Frames, target: Frames) -> Array:
    """All three blocks, unless each second column is the first turned by 90°, as in DoG frames, and so says nothing."""
    both = np.concatenate([reference, target])
    turned = np.column_stack([-both[:, 1, 0], both[:, 0, 0]])
    return np.array([True, bool((np.abs(both[:, :, 1] - turned).max(axis=1) > 1e-5 * sizes(both)).any()), True])


def estimated_density(frames: Frames, blocks: Array) -> Array:
    """The log density of each frame: uniform over the set's extent, times a kernel estimate over its shapes."""
    log_density = np.full(len(frames), -np.log(np.maximum(np.ptp(frames[:, :, 2], axis=0), radius(frames) / 2)).sum())
    shapes = frames[:, :, :2][:, :, blocks[:2]].reshape(len(frames), -1)
    dimensions = shapes.shape[1]
    sample = np.linspace(0, len(frames) - 1, min(len(frames), _SAMPLE)).astype(int)
    # Each kernel is as wide as its own frame is large: sizes span decades, and one width would fit none.
    widths = sizes(frames[sample]) * len(sample) ** (-1 / (dimensions + 4))
    for start in range(0, len(frames), _CHUNK):
        squared = ((shapes[start : start + _CHUNK, None] - shapes[sample]) ** 2).sum(axis=2)
        terms = -squared / (2 * widths**2) - dimensions / 2 * np.log(2 * np.pi * widths**2)
        top = terms.max(axis=1)
        log_density[start : start + _CHUNK] += top + np.log(np.exp(terms - top[:, None]).mean(axis=1))
    return log_density


def printed_density(frames: Frames, blocks: Array) -> Array:
    """The paper's and CPD's 1/N, read in coordinates normalised to unit radius so that units do not matter."""
    return np.full(len(frames), -np.log(len(frames)) - 2 * blocks.sum() * np.log(radius(frames)))
