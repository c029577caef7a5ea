"""Describe each frame by histograms of the gradients in its own patch, as SIFT does (Lowe 2004).

The patch is sampled in the frame's coordinates, so the descriptor is as covariant as the frame. Histograms are
square-rooted (Arandjelović and Zisserman 2012): the dot product of two descriptors then measures their likeness.
"""

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.detect import standardised
from rs_covgmm.features.filters import fill_gaps
from rs_covgmm.features.shapes import PatchSampler
from rs_covgmm.gmm.match import checked_frames

_CELLS = 4  # each way across a patch
_BINS = 8  # of direction
LENGTH = _CELLS**2 * _BINS
_BATCH = 1000


def describe_frames(image: ArrayLike, frames: ArrayLike) -> Array:
    """Describe frames, for ``match_frames`` to weigh pairs by.

    Parameters
    ----------
    image
        A 2-D array of any real type. NaN, infinite and masked pixels are gaps.
    frames
        (N, 2, 3), as ``detect_frames`` finds them in this image.

    Returns
    -------
    (N, 128) float32 array
        Of unit length, or zero for a patch with no contrast. Gain and offset do not change them.
    """
    values, checked = standardised(image), checked_frames("frames", frames, need_area=True)
    if values is None:
        return np.zeros((len(checked), LENGTH), np.float32)
    return describe(PatchSampler(fill_gaps(values.astype(np.float32))[0]), checked)


def describe(sampler: PatchSampler, frames: Frames) -> Array:
    """(N, 128) float32 descriptors of unit length, for frames in the pixels of the sampler's image."""
    batches = (frames[start : start + _BATCH] for start in range(0, len(frames), _BATCH))
    parts = [_histograms(sampler.gradients(batch, smoothing=0.45, window=6.0)) for batch in batches]
    histograms = np.concatenate([np.zeros((0, LENGTH), np.float32), *parts])
    return np.sqrt(histograms / np.maximum(histograms.sum(axis=1, keepdims=True), np.float32(1e-20)))


def _histograms(gradients: Array) -> Array:
    """Each gradient is shared between the nearest two directions, and the nearest two cells each way."""
    count, side = len(gradients), round(np.sqrt(gradients.shape[1]))
    place, length = np.angle(gradients) * np.float32(_BINS / (2 * np.pi)), np.abs(gradients)
    low = np.floor(place)
    by_direction, bins = np.zeros((count * side**2, _BINS), np.float32), low.astype(int).ravel()
    for step, share in ((0, 1 + low - place), (1, place - low)):
        by_direction[np.arange(len(bins)), (bins + step) % _BINS] = (length * share).ravel()
    cells = np.maximum(1 - np.abs(np.linspace(-0.5, _CELLS - 0.5, side) - np.arange(_CELLS)[:, None]), 0)
    return (np.kron(cells, cells).astype(np.float32) @ by_direction.reshape(count, -1, _BINS)).reshape(count, -1)


def mirrored(frames: Frames, descriptors: Array) -> tuple[Frames, Array]:
    """Frames and descriptors that pair with the image's mirror image: each second axis runs the other way."""
    cells = descriptors.reshape(-1, _CELLS, _CELLS, _BINS)[:, ::-1, :, -np.arange(_BINS)]
    return frames * (1, -1, 1), cells.reshape(-1, LENGTH)


def inverted(frames: Frames, descriptors: Array) -> tuple[Frames, Array]:
    """Frames and descriptors that pair with the image's negative, in which each points the opposite way."""
    return frames * (-1, -1, 1), descriptors.reshape(-1, _CELLS, _CELLS, _BINS)[:, ::-1, ::-1].reshape(-1, LENGTH)
