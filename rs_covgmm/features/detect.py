"""Covariant frames: blobs with a position, a size, an orientation and, for Hessian-affine, an elliptical shape."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Array, Frames, Image
from rs_covgmm.errors import ArgumentError
from rs_covgmm.features.filters import erode, fill_gaps, shrink
from rs_covgmm.features.scale_space import SMALLEST_SIGMA, find_blobs
from rs_covgmm.features.shapes import PatchSampler, adapt, orient
from rs_covgmm.settings import Detector, check_type
from rs_covgmm.transforms.warp import frames_at, sizes

_FEW_BLOBS = 64  # with fewer, every window counts. Plain cells are mostly straight edges, along which a match slides.
_RIM = 12  # pixels round a box, past which an image has hardly a say in the box's blobs


def detect_frames(image: ArrayLike, *, detector: Detector = "dog", max_frames: int = 2000) -> Frames:
    """Find the strongest blobs of both polarities, as frames.

    Parameters
    ----------
    image
        A 2-D array of any real type. NaN, infinite and masked pixels are gaps.
    detector
        ``"dog"`` frames follow rotation and scale; ``"hessian-affine"`` frames follow shear too.
    max_frames
        Return at most this many.

    Returns
    -------
    (N, 2, 3) array
        ``[A | centre]``, x before y, strongest first. The first pixel's centre is (0.5, 0.5). ``A`` maps the unit
        circle to the blob's one-sigma ellipse, and its first column is the blob's orientation.
    """
    check_type("detector", detector, Detector)
    values = standardised(image)
    if max_frames < 1:
        raise ArgumentError(f"max_frames is {max_frames}; ask for at least 1")
    if values is None:
        return np.zeros((0, 2, 3))
    filled, frames = _round_frames(values, detector, octaves=8)
    return _shaped(PatchSampler(filled), frames[: 2 * max_frames], detector)[:max_frames]


def standardised(image: ArrayLike) -> Array | None:
    """A user's image with a mean of 0, a variance of 1 and NaN in its gaps; None if it shows nothing."""
    given: Any = np.ma.asarray(image)
    if given.ndim != 2 or given.dtype.kind not in "biuf":
        raise ArgumentError(f"image is {given.dtype} of shape {given.shape}; pass one band of real numbers")
    values = np.ma.masked_invalid(given.astype(float))
    return ((values - values.mean()) / values.std()).filled(np.nan) if values.count() and values.std() else None


def frames_by_octave(image: Image, detector: Detector, octaves: int, most: int) -> tuple[PatchSampler, Frames]:
    """The ``most`` strongest frames of each octave, and a sampler of their patches."""
    filled, frames = _round_frames(image, detector, octaves)
    octave, sampler = np.floor(np.log2(sizes(frames) / SMALLEST_SIGMA)).clip(0), PatchSampler(filled)
    kept = [frames[octave == each][:most] for each in np.unique(octave)]
    return sampler, _shaped(sampler, np.concatenate([frames[:0], *kept]), detector)


def spread_frames(image: Image, detector: Detector, spacing: float, low: Array, high: Array) -> Frames:
    """The strongest frame in each ``spacing``-wide cell of a box, found at no finer a resolution than that needs.

    If the box has only a few blobs, as among large fields, each other cell gets a round frame in its middle.
    """
    factor = int(np.clip(spacing // 20, 1, 4))
    left, top = corner = (np.maximum(low // factor - _RIM, 0) * factor).astype(int)
    right, bottom = (high + _RIM * factor).astype(int)
    low, high = low - corner, high - corner
    filled, frames = _round_frames(shrink(image[top:bottom, left:right], factor), detector, octaves=1)
    centres = frames[:, :, 2] * factor
    inside = ((centres >= low) & (centres < high)).all(axis=1)
    counts = np.maximum(np.round((high - low) / spacing), 1)
    cells = ((centres[inside] - low) / (high - low) * counts).astype(int) @ (1, int(counts[0]))
    filled_cells, strongest = np.unique(cells, return_index=True)
    empty = np.setdiff1d(np.arange(int(counts.prod()) if len(strongest) < _FEW_BLOBS else 0), filled_cells)
    middles = low + (np.column_stack(np.divmod(empty, int(counts[0]))[::-1]) + 0.5) * (high - low) / counts
    plain = frames_at(middles / factor) * (SMALLEST_SIGMA, SMALLEST_SIGMA, 1)
    frames = np.concatenate([frames[inside][strongest], plain])
    frames = _shaped(PatchSampler(filled), frames, detector, keep_unsettled=True) * factor
    frames[:, :, 2] += corner
    return frames


def _round_frames(image: Array, detector: Detector, octaves: int) -> tuple[Array, Frames]:
    """The image with its gaps filled, and upright round frames away from those gaps, strongest first."""
    filled, valid = fill_gaps(image.astype(np.float32, copy=False))
    blobs = find_blobs(filled, detector, octaves)
    frames = frames_at(blobs.centres)
    frames[:, :, :2] *= blobs.sigmas[:, None, None]
    order = np.argsort(-blobs.strengths, kind="stable")
    columns, rows = blobs.centres[order].astype(int).T
    return filled, frames[order[erode(valid, 2)[rows, columns]]]


def _shaped(sampler: PatchSampler, frames: Frames, detector: Detector, keep_unsettled: bool = False) -> Frames:
    if detector == "hessian-affine":
        adapted, settled = adapt(sampler, frames)
        frames = np.where(settled[:, None, None], adapted, frames) if keep_unsettled else adapted[settled]
    return orient(sampler, frames)
