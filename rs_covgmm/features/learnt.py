"""The learnt field: what a small network, one for optical images and one for SAR, has found the two to share.

The networks were trained so that the correlation of their outputs peaks at the true shift. docs/training.md gives the
data and the recipe. They are stored as ONNX, which holds layers and numbers but no code, and OpenCV runs them.
"""

import threading
from pathlib import Path

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.filters import blur, fill_gaps
from rs_covgmm.features.tensor import POWER, tensor_field

WEIGHTS = Path(__file__).parent / "weights"
"""The folder of optical.onnx and sar.onnx."""
CHANNELS = 16

_DETAIL_SIGMA = 8.0  # pixels: what varies more slowly is lighting, haze or incidence angle
_CALM = 0.3  # of the mean contrast: keeps the noise of water and bare fields from being raised to that of towns
_MOST_DEVIATIONS = 5.0  # a corner reflector would otherwise be all that its surroundings say
_STRIDE = 4  # a network halves its input twice
_MARGIN = 16  # pixels: a network responds to the edge of its input, and the edges of two images would match
_TENSOR_WEIGHT = 0.6  # against 1 for the learnt channels together
_loaded = threading.local()  # an OpenCV network holds its input and its activations, so no two threads can share one


def network_input(image: Image) -> Array:
    """An image's detail over its local contrast, and zero in its gaps. The image is in logarithms."""
    filled, valid = fill_gaps(image)
    detail = (filled - blur(filled, _DETAIL_SIGMA)) * valid
    spread = np.sqrt(blur(detail * detail, _DETAIL_SIGMA) / (blur(valid.astype(np.float32), _DETAIL_SIGMA) + 1e-6))
    spread += np.float32(_CALM * spread[valid].mean() + 1e-6)
    return np.clip(detail / spread, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)


def learnt_field(kind: str, image: Image) -> Array:
    """(rows, columns, CHANNELS) float32, of an "optical" or a "sar" image: zero-mean, of unit power, zero in gaps."""
    valid = np.isfinite(image)
    if not valid.any():
        return np.zeros((*image.shape, CHANNELS), np.float32)
    rows, columns = image.shape
    network = _network(kind)
    margins = [(_MARGIN, _MARGIN + -length % _STRIDE) for length in image.shape]
    network.setInput(np.pad(network_input(image), margins)[None, None])
    half_size = np.ascontiguousarray(np.moveaxis(network.forward()[0], 0, -1))
    enlarged = cv2.resize(half_size, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)
    field: Array = enlarged[_MARGIN : _MARGIN + rows, _MARGIN : _MARGIN + columns]
    field = (field - field[valid].mean(axis=0, dtype=float).astype(np.float32)) * valid[..., None]
    return field / np.float32(np.sqrt(np.square(field).sum(dtype=float) / valid.sum()) + 1e-6)


def joined_field(kind: str, image: Image) -> Array:
    """The tensor field's channels, then the learnt ones. Together they hold up on sensors that no network has seen."""
    tensor = tensor_field(image) * np.float32(_TENSOR_WEIGHT / np.sqrt(POWER))
    return np.concatenate([tensor, learnt_field(kind, image)], axis=2)


def _network(kind: str) -> cv2.dnn.Net:
    if not hasattr(_loaded, kind):
        weights = np.frombuffer((WEIGHTS / f"{kind}.onnx").read_bytes(), np.uint8)  # OpenCV opens only ASCII paths
        setattr(_loaded, kind, cv2.dnn.readNetFromONNX(weights))
    return getattr(_loaded, kind)
