"""The learnt features: what a small network, one for optical images and one for SAR, has found the two to share.

The networks were trained so that the correlation of their outputs peaks at the true shift. docs/training.md gives the
data and the recipe. They are stored as ONNX, which holds layers and numbers but no code, and OpenCV runs them.
"""

import threading
from pathlib import Path

import cv2
import numpy as np
from scipy import fft

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur, fill_gaps
from rs_covgmm.features.tensor import POWER, tensor_features

WEIGHTS = Path(__file__).parent / "weights"
"""The folder of optical.onnx and sar.onnx."""
CHANNELS = 16
GRAIN = 2
"""Pixels of an image, each way, to one of a network's output."""

_DETAIL_SIGMA = 8.0  # pixels: what varies more slowly is lighting, haze or incidence angle
_CALM = 0.3  # of the mean contrast: keeps the noise of water and bare fields from being raised to that of towns
_MOST_DEVIATIONS = 5.0  # a corner reflector would otherwise be all that its surroundings say
_STRIDE = 8  # a network halves its input three times
_MARGIN = 16  # pixels: a network responds to the edge of its input, and the edges of two images would match
_WHITENING_FLOOR = 1.0  # times the mean power; 0.6 to 3 do about as well
_TENSOR_WEIGHT = 0.5  # against 1 for the learnt channels together
_loaded = threading.local()  # an OpenCV network holds its input and its activations, so no two threads can share one


def network_input(image: Image) -> Array:
    """An image's detail over its local contrast, and zero in its gaps. The image is in logarithms."""
    filled, valid = fill_gaps(image)
    detail = (filled - blur(filled, _DETAIL_SIGMA)) * valid
    spread = np.sqrt(blur(detail * detail, _DETAIL_SIGMA) / (blur(valid.astype(np.float32), _DETAIL_SIGMA) + 1e-6))
    spread += np.float32(_CALM * spread[valid].mean() + 1e-6)
    return np.clip(detail / spread, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)


def learnt_map(kind: str, image: Image) -> Array:
    """(rows, columns, CHANNELS) float32, of an "optical" or a "sar" image: whitened, of unit power, zero in gaps."""
    valid = np.isfinite(image)
    if not valid.any():
        return np.zeros((*image.shape, CHANNELS), np.float32)
    margins = [(_MARGIN, _MARGIN + -length % _STRIDE) for length in image.shape]
    network = _network(kind)
    network.setInput(np.pad(network_input(image), margins)[None, None])
    planes = network.forward()[0]

    weights = cv2.resize(np.pad(valid, margins).astype(np.float32), planes.shape[:0:-1], interpolation=cv2.INTER_AREA)
    means = (planes * weights).sum(axis=(1, 2), keepdims=True) / weights.sum()
    size = [fft.next_fast_len(length, real=True) for length in weights.shape]
    spectra = fft.rfft2((planes - means) * weights, size)
    whitened = fft.irfft2(spectra * whitening_gain(spectra), size)

    enlarged = cv2.resize(cv2.merge(list(whitened)), None, fx=GRAIN, fy=GRAIN, interpolation=cv2.INTER_LINEAR)
    feature_map: Array = enlarged[_MARGIN:, _MARGIN:][: image.shape[0], : image.shape[1]] * valid[..., None]
    return feature_map / np.float32(np.sqrt(np.square(feature_map).sum(dtype=float) / valid.sum()) + 1e-6)


def whitening_gain(spectra: Array) -> Array:
    """What to multiply the real transforms of a field's channels by, to flatten the peaks of their power.

    A network marks whole slopes, woods and towns. Unflattened, those few large patches set the spread of chance.
    """
    power = fft.ifftshift(blur(fft.fftshift((spectra.real**2 + spectra.imag**2).sum(axis=0), axes=0), 1.5), axes=0)
    return 1 / np.sqrt(power / (power.mean() + np.float32(1e-30)) + np.float32(_WHITENING_FLOOR))


def joined_features(kind: str, image: Image) -> Array:
    """The tensor field's channels, then the learnt ones. Together they hold up on sensors that no network has seen."""
    x, y, width, height = cv2.boundingRect(np.isfinite(image).view(np.uint8))  # a chip's tile is mostly margin
    inner = image[y : y + height, x : x + width] if width else image
    inner, feature_map = inner.astype(np.float32, copy=False), np.zeros((*image.shape, 3 + CHANNELS), np.float32)
    within = feature_map[y:, x:][: inner.shape[0], : inner.shape[1]]
    within[..., :3] = tensor_features(inner) * np.float32(_TENSOR_WEIGHT / np.sqrt(POWER))
    within[..., 3:] = learnt_map(kind, inner)
    return feature_map


def _network(kind: str) -> cv2.dnn.Net:
    if not hasattr(_loaded, kind):
        weights = np.frombuffer((WEIGHTS / f"{kind}.onnx").read_bytes(), np.uint8)  # OpenCV opens only ASCII paths
        setattr(_loaded, kind, cv2.dnn.readNetFromONNX(weights))
    return getattr(_loaded, kind)
