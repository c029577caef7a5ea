"""The structure field: which way edges run, whatever their sign or strength.

It is one complex number a pixel, the gradient with its angle doubled, so that an edge and its negative agree.
That is what optical and SAR images have in common. Turning an image by an angle multiplies it by exp(2i angle).
Correlating it is squared orientation correlation (Fitch et al. 2002).
"""

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur, erode, fill_gaps, shrink

POOLING = 1.2
"""Pixels: the sigma over which gradients are averaged."""
CALM = 0.3
"""A share of the mean gradient: below this, an area counts less instead of being magnified."""
_LEAST_TEXTURE = 0.45  # filtered speckle gives 0.25 to 0.4, and land 0.5 to 2


def doubled_gradients(image: Image) -> tuple[Array, Array, Array, Array]:
    """The gradient with its angle doubled, as two planes; its length; and where it is clear of gaps and edges."""
    filled, valid = fill_gaps(image)
    valid = erode(valid, 1) if filled is not image else valid
    valid[[0, -1]] = valid[:, [0, -1]] = False
    # This is the hottest code of a large scene, hence the arithmetic in place.
    dx, dy = cv2.Scharr(filled, -1, 1, 0), cv2.Scharr(filled, -1, 0, 1)
    sine, cosine = dx * dy, np.square(dx, out=dx)
    length: Array = np.square(dy, out=dy) + cosine
    cosine -= dy
    length += np.float32(1e-24)
    np.sqrt(length, out=length)  # cv2.magnitude's last digit depends on where its arrays lie in memory
    sine += sine
    cosine /= length
    sine /= length
    return cosine, sine, length, valid


def structure(image: Image) -> Array:
    """(2, rows, columns): the field of an image, less what varies slowly, and zero near its gaps."""
    cosine, sine, length, valid = doubled_gradients(image)
    gaps, scale = np.flatnonzero(~valid), blur(length, POOLING)
    scale += np.float32(CALM * cv2.mean(length, valid.view(np.uint8))[0] + 1e-3)
    planes = []
    for doubled in (cosine, sine):
        doubled.ravel()[gaps] = 0
        plane = blur(doubled, POOLING)
        plane /= scale
        plane.ravel()[gaps] = 0
        plane -= _broad(plane)
        plane.ravel()[gaps] = 0
        planes.append(plane)
    return np.stack(planes)


def _broad(plane: Array) -> Array:
    """A blur of about four pixels, by way of a quarter of the resolution."""
    coarse = cv2.pyrDown(cv2.pyrDown(plane))
    middle = cv2.pyrUp(blur(coarse, 0.6), dstsize=((plane.shape[1] + 1) // 2, (plane.shape[0] + 1) // 2))
    return cv2.pyrUp(middle, dstsize=plane.shape[::-1])


def texture(image: Image) -> float:
    """Variation at about 30 pixels over that at about 8, as a multiple of what water and pure speckle stay under."""
    fine = shrink(image, 4)  # past the reach of a speckle filter, noise is white again
    coarse = shrink(fine, 4)
    if np.isfinite(coarse).sum() < 9:
        return 0.0
    return _variation(coarse) / (_variation(fine) + 1e-4) / _LEAST_TEXTURE


def _variation(image: Image) -> float:
    filled, valid = fill_gaps(image)
    return float((filled - blur(filled, 2.0))[valid].std())
