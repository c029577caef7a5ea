"""Tell a match of a sensor's fixed pattern from one of the ground, in two images that lie pixel on pixel.

Each detector has its own gain, which two frames share wherever their ground lies. That pattern is white, and so sharper
than any optics leave the ground. Two copies of one image share white noise too, but also all that is coarser.
"""

from collections.abc import Callable

import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur, erode, fill_gaps, shrink

_FEWEST = 32**2  # pixels
_SHARED = 0.2  # a correlation of single pixels' differences that could decide a match
_WHITE = 1.4  # shared variance at two pixels apart, over that at one: 1 for a pattern, and 2 to 4 for the ground
_BAND = 2.5, 7.0  # pixels of blur, between which a pattern has averaged out and a few pixels' shift still shows
_WINDOW = 12.0  # pixels of blur, over which that band's correlation is known to a tenth
_MOVED = 0.7  # pixels, by which that band lies off the pattern: noise in so small a window gives about half of it
_COARSE_SHARE = 0.8  # of the fine correlation: the ground agrees better in that band, where noise has averaged out too


def shares_only_a_pattern(one: Image, other: Image) -> bool:
    """Whether two images of one shape agree in single pixels, and not in the ground's own detail."""
    is_enough = np.count_nonzero(np.isfinite(one) & np.isfinite(other)) >= _FEWEST
    return bool(is_enough and _is_pattern(one, other, np.sum))


def patterned_ground(one: Image, other: Image, cell: int) -> Array:
    """For each cell of so many pixels, whether the images share only a fixed pattern round it, as in a shadow."""
    is_pattern = _is_pattern(one, other, lambda plane: blur(shrink(plane, cell), _WINDOW / cell))
    return ~erode(~is_pattern, round(_WINDOW / cell))


def _is_pattern(one: Image, other: Image, pool: Callable[[Array], Array]) -> Array:
    (one, first), (other, second) = fill_gaps(one), fill_gaps(other)
    valid = erode(first & second, 3).astype(np.float32)
    valid[-2:] = valid[:, -2:] = 0

    def covariance(mine: Array, theirs: Array) -> Array:
        return pool((mine * theirs).sum(axis=0) * valid)

    def correlation(mine: Array, theirs: Array) -> Array:
        return covariance(mine, theirs) / np.sqrt(covariance(mine, mine) * covariance(theirs, theirs) + 1e-30)

    near, far = (
        [np.stack([np.roll(image, -apart, axis) - image for axis in range(2)]) for image in (one, other)]
        for apart in (1, 2)
    )
    fine = correlation(*near)
    is_white = (fine > _SHARED) & (covariance(*far) < _WHITE * covariance(*near))
    if not is_white.any():
        return is_white
    mine, theirs = (_ground_detail(image)[None] for image in (one, other))
    slopes = np.gradient((mine + theirs) / 2, axis=(1, 2))
    # One step of Lucas and Kanade, along each axis.
    shift = np.hypot(*(covariance(slope, theirs - mine) / (covariance(slope, slope) + 1e-30) for slope in slopes))
    return is_white & ((correlation(mine, theirs) < _COARSE_SHARE * fine) | (shift > _MOVED))


def _ground_detail(image: Image) -> Image:
    """What is coarser than a pattern. A line scanner's stripes do not average out, so each line's mean is taken off."""
    level = image - image.mean(axis=0) - image.mean(axis=1, keepdims=True)
    return blur(level, _BAND[0]) - blur(level, _BAND[1])
