"""Guess where cloud and its shadow lie in one optical image, from brightness alone.

Snow, sand and roofs are bright too, and they do match. So a guess is only ever a hypothesis: the search keeps it if
the pair matches better without that ground. Cloud is split from ground by Otsu's method (1979), and its shadow is
found by sliding its outline, as in Fmask (Zhu and Woodcock 2012).
"""

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur, erode, fill_gaps, shrink

_SMOOTHING = 2.0  # pixels: roads and roofs blur into their surroundings, and cloud does not
_SMALLEST = 3  # pixels of radius: a cloud smaller than this costs the match nothing
_FRINGE = 2  # pixels: haze round a cloud is no brighter than bright ground, but its edge is as strong
_LEAST_SHARE = 0.03  # of the image: less is harmless
_MOST_SHARE = 0.88  # more leaves nothing to match
_CLEAR_SPREAD = 2.5  # standard deviations of the dark class that still count as ground
_CLOUD_CONTRAST = 4.0  # likewise, over its median: the two halves of one Gaussian lie 2.3 apart
_SHADOW_SIDE = 400  # pixels, at which the shadow's offset is looked for
_SHADOW_REACH = 0.2  # of the image's side
_LEAST_DARKENING = 0.6  # of the ground's standard deviation: an offset that darkens less has found no shadow


def find_cloud(image: Image, margin: int = 0) -> Array | None:
    """A mask of the large areas that are brighter than the ground, and a ``margin``; None if there are hardly any."""
    filled, valid = fill_gaps(image)
    smooth = blur(filled, _SMOOTHING)
    values = smooth[valid][:: valid.size // 100_000 + 1]
    if len(values) < 100 or not np.ptp(values):
        return None
    bright = (smooth > _brightest_ground(values)) & valid
    cloud = _grown(erode(bright, _SMALLEST), _SMALLEST + _FRINGE) & valid
    return _grown(cloud, margin) if _LEAST_SHARE < cloud.sum() / valid.sum() < _MOST_SHARE else None


def stands_out(image: Image, cloud: Array, contrast: float = _CLOUD_CONTRAST) -> bool:
    """Whether what a mask marks is far brighter than the rest. The brighter half of any clear image is not."""
    step = max(image.shape) // 200 + 1
    values, marked = image[::step, ::step], cloud[::step, ::step]
    ground, top = values[~marked & np.isfinite(values)], values[marked & np.isfinite(values)]
    if not (len(ground) and len(top)):
        return False
    middle, high = np.quantile(ground, [0.5, 0.84])
    return bool(np.median(top) - middle > contrast * (high - middle))


def _brightest_ground(values: Array) -> float:
    """Otsu's threshold falls halfway up a cloud's edge. Thin cloud lies below it, so the ground's own spread counts."""
    levels = cv2.normalize(values, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    ground = values[levels.ravel() <= cv2.threshold(levels, 0, 255, cv2.THRESH_OTSU)[0]]
    low, middle, high = np.quantile(ground, [0.16, 0.5, 0.84])
    return float(min(ground.max(), middle + _CLEAR_SPREAD * (high - low) / 2))


def shadow_of(image: Image, cloud: Array) -> Array:
    """A mask of the cloud's outline, moved by the one offset at which the clear ground under it is darkest."""
    factor = -(-max(image.shape) // _SHADOW_SIDE)
    offset = _darkest_offset(shrink(image, factor), shrink(cloud.astype(np.float32), factor) > 0.5)
    if offset is None:
        return np.zeros_like(cloud)
    move = np.column_stack([np.eye(2), factor * offset])
    shadow = cv2.warpAffine(erode(cloud, _FRINGE).view(np.uint8), move, cloud.shape[::-1]).view(bool)
    # Ground shows through a shadow, if dimly. Where there is little else, it has to serve.
    return shadow & ((cloud | shadow)[np.isfinite(image)].mean() < _MOST_SHARE)


def _darkest_offset(image: Image, cloud: Array) -> Array | None:
    clear = np.isfinite(image) & ~cloud
    if clear.sum() < 100:
        return None
    darkness = np.where(clear, image[clear].mean() - image, 0) / (image[clear].std() + np.float32(1e-6))
    reach = int(_SHADOW_REACH * max(image.shape))
    size = [fft.next_fast_len(side + reach, real=True) for side in image.shape]
    outline = fft.rfft2(cloud.astype(np.float32), size).conj()
    total, count = (
        np.roll(fft.irfft2(fft.rfft2(each, size) * outline, size), (reach, reach), (0, 1))[: 2 * reach, : 2 * reach]
        for each in (darkness.astype(np.float32), clear.astype(np.float32))
    )
    # The variance between shaded and sunlit ground, as in Otsu's method.
    contrast = total / np.sqrt(np.maximum(count * (clear.sum() - count), 0) + clear.sum())
    y, x = np.unravel_index(contrast.argmax(), contrast.shape)
    darker = total[y, x] > _LEAST_DARKENING * count[y, x] * (1 - count[y, x] / clear.sum())
    return np.array([x, y]) - reach if darker else None


def _grown(mask: Array, pixels: int) -> Array:
    return ~erode(~mask, pixels)
