"""The tensor field, which whole images are searched by: where edges are, as well as which way they run.

It is the structure tensor (Bigün and Granlund 1987), divided by the local contrast, and with its spectrum flattened
as in generalised cross-correlation (Knapp and Carter 1976). Two channels hold its direction, as the structure field
does, and the third its trace: how strong the edges are. Across optical and SAR the trace adds about 0.7 standard
deviations to a small chip's score, since towns and hedges are rough in both, whichever way their edges run.
"""

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur, warp_image
from rs_covgmm.features.structure import CALM, POOLING, doubled_gradients
from rs_covgmm.transforms.linear import Linear, similarity

_CHANNELS = 3
_CONTRAST_SIGMA = 3.0  # pixels: wider than the pooling, or the trace would be divided by itself
_TRACE_WEIGHT = 0.6  # against 1 for the two channels of direction together; 0.5 to 0.8 do about as well
POWER = 1 + _TRACE_WEIGHT**2
"""The mean squared length of the field."""
_WHITENING_FLOOR = 8.0  # times the mean power: weaker frequencies are noise, and are left alone


def tensor_features(image: Image) -> Array:
    """(rows, columns, 3) float32: zero-mean, whitened, and zero near the image's gaps."""
    cosine, sine, length, valid = doubled_gradients(image)
    if not valid.any():
        return np.zeros((*image.shape, 3), np.float32)
    mask = valid.astype(np.float32)
    length *= mask

    # Means are of valid pixels only. Or the trace would fall towards every gap, and gaps would match each other.
    contrast = blur(length, _CONTRAST_SIGMA) / (blur(mask, _CONTRAST_SIGMA) + np.float32(1e-6))
    contrast += np.float32(CALM * length[valid].mean() + 1e-3)
    divisor = contrast * (blur(mask, POOLING) + np.float32(1e-6))
    planes = [blur(plane, POOLING) / divisor for plane in (cosine * mask, sine * mask, length)]
    cosine, sine, trace = ((plane - np.float32(plane[valid].mean())) * mask for plane in planes)
    direction, trace = _whitened(cosine + 1j * sine, mask), _whitened(trace, mask).real
    return cv2.merge([direction.real.copy(), direction.imag.copy(), trace * np.float32(_TRACE_WEIGHT)])


def _whitened(plane: Array, mask: Array) -> Array:
    """Flatten the spectrum, at unit power. Long lines and regular patterns, which match by chance, then weigh less."""
    spectrum = fft.fft2(plane, [fft.next_fast_len(side + 8) for side in plane.shape])
    power = fft.ifftshift(blur(fft.fftshift(spectrum.real**2 + spectrum.imag**2), 1.5))
    spectrum /= np.sqrt(power / (power.mean() + np.float32(1e-30)) + np.float32(_WHITENING_FLOOR))
    flat = fft.ifft2(spectrum, overwrite_x=True)[: plane.shape[0], : plane.shape[1]] * mask
    return flat / np.float32(np.sqrt(np.vdot(flat, flat).real / mask.sum()) + 1e-6)


def product_of(one: Array, other: Array) -> Array:
    """The dot product of two fields, pixel by pixel."""
    products, ones = one * other, np.ones((1, one.shape[2]), np.float32)
    if one.shape[2] <= 4:  # OpenCV is the quicker up to there
        return cv2.transform(products, ones)
    return (products.reshape(-1, one.shape[2]) @ ones.T).reshape(one.shape[:2])


def energy_of(feature_map: Array) -> Array:
    """(rows, columns): the squared length of a field at each pixel."""
    return product_of(feature_map, feature_map)


def warp_tensor(feature_map: Array, to_source: Linear, shape: tuple[int, int]) -> Array:
    """The field of the rotated, scaled or mirrored image, from the field of the image.

    ``to_source`` leads from the pixels of the new field, which has this ``shape``, to those of the old.
    """
    mirrored = np.linalg.det(to_source.linear_part) < 0
    mix = np.eye(_CHANNELS)
    flip = np.diag([1.0, -1.0 if mirrored else 1.0])
    mix[:2, :2] = flip @ similarity(-2 * Linear(to_source.linear_part @ flip, to_source.shift).angle)
    if feature_map.shape[2] == _CHANNELS:
        return cv2.transform(warp_image(feature_map, to_source, shape, 0.0), mix)
    # Further channels are only moved, which serves for small rotations.
    pulled = warp_image(feature_map, to_source, shape, 0.0)
    if not np.array_equal(mix, np.eye(_CHANNELS)):
        pulled[..., :2] = cv2.transform(pulled[..., :2], mix[:2, :2])
    return pulled
