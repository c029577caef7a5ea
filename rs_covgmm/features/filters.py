"""Smoothing and resampling of images in which NaN marks missing data."""

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.transforms.linear import Linear

_TO_CORNERS = Linear.scaling(1.0, (0.5, 0.5))  # OpenCV counts from the first pixel's centre


def blur(values: Array, sigma: float) -> Array:
    """A Gaussian blur, of ``sigma`` pixels, of an array with no gaps."""
    side = 2 * int(np.ceil(2.5 * sigma)) + 1
    return cv2.GaussianBlur(values, (side, side), sigma)


def erode(valid: Array, pixels: int) -> Array:
    """Shrink a boolean mask. The array's own edge does not count as a gap."""
    return cv2.erode(valid.view(np.uint8), np.ones((2 * pixels + 1,) * 2, np.uint8)).view(bool)


def fill_gaps(image: Image, sigma: float = 2.0) -> tuple[Array, Array]:
    """The image with each gap filled from its surroundings, so that filters see no step; and where it is valid."""
    valid = np.isfinite(image)
    if valid.all():
        return image, valid
    known = np.where(valid, image, np.float32(0))
    mean = np.float32(known.sum(dtype=float) / max(np.count_nonzero(valid), 1))
    around = (blur(known, sigma) + 1e-4 * mean) / (blur(valid.astype(np.float32), sigma) + 1e-4)
    return np.where(valid, image, around), valid


def shrink(image: Image, across: int, down: int | None = None) -> Image:
    """Average blocks of pixels, square unless ``down`` is given. A block that is not over half valid becomes a gap."""
    down = down or across
    if across == down == 1:
        return image
    rows, columns = -image.shape[0] % down, -image.shape[1] % across
    if rows or columns:
        image = np.pad(image, ((0, rows), (0, columns)), constant_values=np.nan)
    size = image.shape[1] // across, image.shape[0] // down
    mean = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    if np.isfinite(mean).all():
        return mean
    valid = np.isfinite(image)
    total = cv2.resize(np.where(valid, image, np.float32(0)), size, interpolation=cv2.INTER_AREA)
    share = cv2.resize(valid.astype(np.float32), size, interpolation=cv2.INTER_AREA)
    return np.where(share > 0.5, total / np.maximum(share, 0.5), np.float32(np.nan))


def antialias(image: Image, steps: Array) -> Image:
    """Blur an image that is about to be sampled every ``steps`` (across, down) pixels."""
    if steps.max() < 1.15:
        return image
    filled, valid = fill_gaps(image)
    across, down = 0.42 * np.sqrt(np.maximum(steps**2 - 1, 0.01))
    return np.where(valid, cv2.GaussianBlur(filled, (0, 0), across, sigmaY=down), np.float32(np.nan))


def warp_image(values: Array, to_source: Linear, shape: tuple[int, int], outside: float = np.nan) -> Array:
    """Sample bilinearly, for each pixel of a new array, where ``to_source`` sends it."""
    matrix = (_TO_CORNERS.inverse() @ to_source @ _TO_CORNERS).matrix
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(values, matrix, shape[::-1], flags=flags, borderValue=(outside,) * 4)


def remap_image(values: Array, places: Array, method: int = cv2.INTER_LINEAR) -> Array:
    """Sample at a (rows, columns, 2) array of (x, y); past the edge, the edge's values go on."""
    centred = np.asarray(places - 0.5, dtype=np.float32)
    return cv2.remap(values, centred, None, method, borderMode=cv2.BORDER_REPLICATE)
