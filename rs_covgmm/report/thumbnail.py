"""STEM.webp: the evidence in a row of the review page, as two rows of three square panels.

Above are checkerboards of the two images before and after the correction, with the edges that they share in yellow,
and the correlation surface. Below are the target, and the reference under it before and after, for the page to blink.
"""

import base64
import math

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur
from rs_covgmm.features.tensor import product_of, tensor_features
from rs_covgmm.formats.record import SurfaceRecord
from rs_covgmm.report.comparison import Comparison

THUMBNAIL_SUFFIX = ".webp"
PANEL = 192
"""The side of a panel, in pixels."""

_SQUARES = 4  # each way: few enough that a road can be followed within one
_SPECKLE_SIGMA = 1.0  # pixels of the images: what is left of speckle would hide their edges
_LEAST_TOP = 8.0  # standard deviations at the top of the colours, so that a surface of chance looks dim
_EDGE_SIGMA = 1.5  # pixels
_SURROUNDINGS_SIGMA = 24.0  # pixels: round an edge that agrees by chance, as many disagree
_SHARED_RANKS = (0.93, 0.975)  # of all the agreements, at which yellow starts and at which it is full
_BY_CHANCE = (0.002, 0.005)  # the least of those two: unrelated images stay nearly grey
_YELLOW, _WHITE, _RED, _BLACK = (0, 235, 255), (255, 255, 255), (60, 60, 255), (0, 0, 0)


def thumbnail_image(shown: Comparison, surface: SurfaceRecord | None) -> bytes:
    """The bytes of STEM.webp. With no correction, the panels for afterwards show the target alone."""
    references = [shown.before] if shown.after is None else [shown.before, shown.after]
    target, blank = _panel(shown.target), np.zeros((PANEL, PANEL, 3), np.uint8)
    panels = [_panel(each) for each in references]
    greys = [cv2.cvtColor(each, cv2.COLOR_GRAY2BGR) for each in (target, *panels)]
    boards = [
        _highlighted(_checkerboard(target, panel), shared)
        for panel, shared in zip(panels, _shared_edges(shown.target, references), strict=True)
    ]
    top = np.hstack([*[*boards, greys[0]][:2], surface_picture(surface) if surface else blank])
    bottom = np.hstack([*greys, greys[0]][:3])
    for edge in (PANEL, 2 * PANEL):
        top[:, edge - 2 : edge + 2] = 255
    return cv2.imencode(THUMBNAIL_SUFFIX, np.vstack([top, bottom]), [cv2.IMWRITE_WEBP_QUALITY, 70])[1].tobytes()


def _shared_edges(target: Image, references: list[Image]) -> list[Array]:
    """For each reference, a panel from 0 to 1 of where it and the target have an edge of one direction.

    All have one scale, so the better aligned shows more. Brightness differs between sensors, and edges do not.
    """
    own = tensor_features(target)
    products = [product_of(own, tensor_features(each)) for each in references]
    around = map(_mean_around, products)
    agreements = [blur(each, _EDGE_SIGMA) * wide.clip(0) ** 2 for each, wide in zip(products, around, strict=True)]
    low, high = np.maximum(np.quantile(agreements, _SHARED_RANKS), _BY_CHANCE)
    return [_fitted(np.clip((each - low) / (high - low + 1e-9), 0, 1).astype(np.float32)) for each in agreements]


def _mean_around(image: Array) -> Array:
    """A wide Gaussian mean, taken at an eighth of the resolution. Past the edge there are zeros."""
    small = cv2.resize(image, [-(-side // 8) for side in image.shape[::-1]], interpolation=cv2.INTER_AREA)
    return cv2.resize(
        cv2.GaussianBlur(small, (0, 0), _SURROUNDINGS_SIGMA / 8, borderType=cv2.BORDER_CONSTANT), image.shape[::-1]
    )


def surface_picture(surface: SurfaceRecord) -> Array:
    """A panel in BGR, with a white cross at the stated place and a red ring round the found one.

    A stated place beyond the surface is an arrow that points to it.
    """
    scores = np.frombuffer(base64.b64decode(surface.scores), np.uint8)
    side = math.isqrt(len(scores))
    shades = (scores.reshape(side, side) * min(surface.top / _LEAST_TOP, 1)).astype(np.uint8)
    picture = cv2.applyColorMap(cv2.resize(shades, (PANEL, PANEL), interpolation=cv2.INTER_CUBIC), cv2.COLORMAP_VIRIDIS)
    stated, found = (np.array(each) * PANEL / side for each in (surface.stated, surface.found))
    beyond = np.abs(stated - PANEL / 2).max() / (PANEL / 2)
    for ring, cross, width in ((_BLACK, _BLACK, 4), (_RED, _WHITE, 2)):
        cv2.circle(picture, _pixel(found), 12, ring, width, cv2.LINE_AA)
        if beyond <= 1:
            cv2.drawMarker(picture, _pixel(stated), cross, cv2.MARKER_CROSS, 14, width)
        else:
            tail, tip = (PANEL / 2 + (stated - PANEL / 2) / beyond * share for share in (0.7, 0.97))
            cv2.arrowedLine(picture, _pixel(tail), _pixel(tip), cross, width, cv2.LINE_AA, tipLength=0.4)
    return picture


def _pixel(place: Array) -> list[int]:
    return np.clip(place, -PANEL, 2 * PANEL).astype(int).tolist()


def _panel(image: Image) -> Array:
    """Equalised, so that both images have one range of greys and only a misfit shows at the squares' edges."""
    if not (known := np.isfinite(image)).any():
        return np.zeros((PANEL, PANEL), np.uint8)
    smooth = cv2.GaussianBlur(np.where(known, image, np.nanmedian(image)).astype(np.float32), (0, 0), _SPECKLE_SIGMA)
    levels = np.quantile(smooth[known], np.linspace(0, 1, 33))
    return _fitted(np.where(known, np.interp(smooth, levels, np.linspace(20, 255, 33)), 0).astype(np.uint8))


def _fitted(image: Array) -> Array:
    """Scaled to a panel, and padded with zeros if it is not square."""
    height, width = (max(side * PANEL // max(image.shape), 1) for side in image.shape)
    return np.pad(cv2.resize(image, (width, height)), ((0, PANEL - height), (0, PANEL - width)))


def _checkerboard(target: Array, reference: Array) -> Array:
    rows, columns = np.indices(target.shape) * _SQUARES // PANEL
    return np.where((rows + columns) % 2, reference, target)


def _highlighted(grey: Array, share: Array) -> Array:
    """A grey panel in BGR with a share of yellow at each pixel. It is darkened, so that yellow shows on white."""
    return ((1 - share[..., None]) * 0.7 * grey[..., None] + share[..., None] * _YELLOW).astype(np.uint8)
