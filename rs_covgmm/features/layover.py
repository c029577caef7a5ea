"""What a slanted look makes of hills: which ground it hides, and how it shades the rest.

Layover and shadow are found along the look direction, as in Kropatsch and Strobl (1990).
"""

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import warp_image
from rs_covgmm.transforms.linear import Linear

LAYOVER = 1
SHADOW = 2
_SLACK = 0.5  # pixels: a smaller fold is the DEM's noise
_LEAST_RADAR_PARALLAX = 0.3  # cot 73°: less is what a terrain correction left, and no look casts its shadows
_MOST_SQUEEZE = 5.0  # each way: past this a slope is in layover or shadow, and no brighter or darker for it


def hidden_ground(heights: Image, parallax: Array, pixel_metres: float, radar: bool) -> Array:
    """0, LAYOVER or SHADOW for each pixel. ``parallax`` is the image's displacement in pixels for each metre of height.

    Along the look, ground must appear in its own order. A radar folds slopes that face it, and a camera's view is
    blocked by them.
    """
    hidden, length = np.zeros(heights.shape, np.uint8), float(np.hypot(*parallax))
    if not length or np.isnan(heights).all():
        return hidden
    way, heights = parallax / length, np.nan_to_num(heights, nan=float(np.nanmean(heights)))
    folded = _overtaken(length * heights, way)
    if not radar:
        return folded.view(np.uint8) * np.uint8(SHADOW)
    if length * pixel_metres > _LEAST_RADAR_PARALLAX:
        hidden[_overtaken(heights / (length * pixel_metres**2), -way)] = SHADOW
    if folded.any():
        hidden[folded | _overtaken(-length * heights, -way)] = LAYOVER
    return hidden


def _overtaken(lead: Array, way: Array) -> Array:
    """Where some pixel further back along ``way`` leads by more than its distance. The reach doubles at each step."""
    lead = lead.astype(np.float32)
    if _slope(lead, way).min() > -1:
        return np.zeros(lead.shape, bool)
    best, distance = lead, 1
    while distance < min(np.ptp(lead), max(lead.shape)):
        behind = warp_image(best, Linear.scaling(1, -distance * way), lead.shape)
        best, distance = np.fmax(best, behind - distance), 2 * distance
    return np.asarray(best > lead + _SLACK)


def _slope(image: Array, way: Array) -> Array:
    x, y = (
        cv2.Sobel(image, cv2.CV_32F, *order, scale=1 / 8, borderType=cv2.BORDER_REPLICATE) for order in ((1, 0), (0, 1))
    )
    return x * np.float32(way[0]) + y * np.float32(way[1])


def radar_shading(heights: Image, parallax: Array) -> Image:
    """What to add to an image in logarithms of amplitude: a slope that faces the radar puts more ground in a pixel.

    ``heights`` are in metres, and ``parallax`` is the (x, y) displacement in pixels for each of those.
    """
    return -0.5 * np.log(np.clip(1 + _slope(heights, parallax), 1 / _MOST_SQUEEZE, _MOST_SQUEEZE))
