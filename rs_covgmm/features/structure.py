"""The structure field: which way edges run, whatever their sign or strength.

It is one complex number a pixel, the gradient with its angle doubled, so that an edge and its negative agree.
That is what optical and SAR images have in common. Turning an image by an angle multiplies it by exp(2i angle).
"""

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur, erode, fill_gaps, pull, shrink
from rs_covgmm.gmm.linear import Linear

_POOLING = 1.2
_CALM = 0.3  # of the mean gradient: below this, an area counts less instead of being magnified
_WHITENING_FLOOR = 8.0  # times the mean power: weaker frequencies are noise, and are left alone
_LEAST_TEXTURE = 0.45  # filtered speckle gives 0.25 to 0.4, and land 0.5 to 2


def as_pairs(field: Array) -> Array:
    """A complex array as OpenCV wants it, without a copy."""
    return np.ascontiguousarray(field).view(np.float32).reshape(*field.shape, 2)


def as_complex(pairs: Array) -> Array:
    return pairs.view(np.complex64)[..., 0]


def energy(field: Array) -> Array:
    squares = np.square(as_pairs(field))
    return squares[..., 0] + squares[..., 1]


def structure(image: Image, fine_only: bool = False) -> Array:
    """The field of an image, zero near its gaps. ``fine_only`` takes out what varies slowly."""
    filled, valid = fill_gaps(image)
    valid = erode(valid, 1) if filled is not image else valid
    valid[[0, -1]] = valid[:, [0, -1]] = False
    mask, gaps = valid.view(np.uint8), np.flatnonzero(~valid)
    # This is the hottest code of a large scene, hence the arithmetic in place.
    dx, dy = cv2.Scharr(filled, -1, 1, 0), cv2.Scharr(filled, -1, 0, 1)
    sine, cosine = dx * dy, np.square(dx, out=dx)
    length: Array = np.square(dy, out=dy) + cosine
    cosine -= dy
    length += np.float32(1e-24)
    np.sqrt(length, out=length)  # cv2.magnitude's last digit depends on where its arrays lie in memory
    usual = cv2.mean(length, mask)[0]
    sine += sine
    scale = blur(length, _POOLING)
    scale += np.float32(_CALM * usual + 1e-3)
    planes = []
    for doubled in (cosine, sine):
        doubled /= length
        doubled.ravel()[gaps] = 0
        plane = blur(doubled, _POOLING)
        plane /= scale
        plane.ravel()[gaps] = 0
        plane -= _broad(plane) if fine_only else np.float32(cv2.mean(plane, mask)[0])
        plane.ravel()[gaps] = 0
        planes.append(plane)
    return as_complex(cv2.merge(planes))


def _broad(plane: Array) -> Array:
    """A blur of about four pixels, by way of a quarter of the resolution."""
    coarse = cv2.pyrDown(cv2.pyrDown(plane))
    middle = cv2.pyrUp(blur(coarse, 0.6), dstsize=((plane.shape[1] + 1) // 2, (plane.shape[0] + 1) // 2))
    return cv2.pyrUp(middle, dstsize=plane.shape[::-1])


def whitened(field: Array) -> Array:
    """Flatten the field's spectrum. Long lines and regular patterns, which match by chance, then weigh less."""
    shape = [fft.next_fast_len(side + 8) for side in field.shape]
    spectrum = fft.fft2(field, shape)
    power = fft.ifftshift(blur(fft.fftshift(energy(spectrum)), 1.5))
    weight = 1 / np.sqrt(power / (power.mean() + np.float32(1e-30)) + np.float32(_WHITENING_FLOOR))
    return fft.ifft2(spectrum * weight)[: field.shape[0], : field.shape[1]] * (field != 0)


def pull_field(field: Array, to_source: Linear, shape: tuple[int, int]) -> Array:
    """The field of the warped image, from the field of the image."""
    return as_complex(pull(as_pairs(field), to_source, shape, 0.0)) * np.complex64(np.exp(-2j * to_source.angle))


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
