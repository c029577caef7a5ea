"""STEM.webp: the target's strongest edges, drawn on the reference before and after the correction.

Edges show a misfit between any two sensors. Two images in different colours would differ everywhere.
"""

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.report.page import Comparison, as_grey

GLANCE_SUFFIX = ".webp"
_SMOOTHING = 2.0  # pixels: what is left of speckle draws no edges
_STRONG, _WEAK = 0.96, 0.85  # quantiles of the slope at which an edge starts, and down to which it is followed
_SURROUNDINGS = 10.0  # pixels, against which an edge has to stand out
_SHORTEST = 16  # pixels: a shorter line shows no place
_YELLOW = (0, 235, 255)
_GAP = 4  # pixels


def glance_image(shown: Comparison) -> bytes:
    """With no correction, the second picture is the target itself."""
    edges = _edges(shown.target)
    first, second = (
        _under(edges, image) for image in (shown.before, shown.target if shown.after is None else shown.after)
    )
    both = np.hstack([first, np.full((len(first), _GAP, 3), 255, np.uint8), second])
    return cv2.imencode(GLANCE_SUFFIX, both, [cv2.IMWRITE_WEBP_QUALITY, 75])[1].tobytes()


def _edges(image: Image) -> Array:
    smooth = cv2.GaussianBlur(as_grey(image).astype(np.float32), (0, 0), _SMOOTHING)
    inside = cv2.erode(np.isfinite(image).view(np.uint8), np.ones((3, 3)), iterations=int(2 * _SMOOTHING))
    slopes = np.array([cv2.Sobel(smooth, -1, *order) * inside for order in ((1, 0), (0, 1))])
    around = cv2.GaussianBlur(np.hypot(*slopes), (0, 0), _SURROUNDINGS)
    slopes *= 1000 / (around + 0.3 * np.median(around) + 1e-3)  # or a town would have all the strongest edges
    weak, strong = np.quantile(np.hypot(*slopes), [_WEAK, _STRONG])
    across, down = slopes.astype(np.int16)
    _, lines, facts, _ = cv2.connectedComponentsWithStats(cv2.Canny(across, down, weak, strong, L2gradient=True))
    return (lines > 0) & (facts[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(axis=1) >= _SHORTEST)[lines]


def _under(edges: Array, image: Image) -> Array:
    """Darkened, so that yellow shows on white."""
    coloured = cv2.cvtColor(as_grey(image) // 4 * 3, cv2.COLOR_GRAY2BGR)
    coloured[edges] = _YELLOW
    return coloured
