"""Interpolate an image at any places, exactly: OpenCV's own warps round a place to 1/32 px in most of its versions."""

import cv2
import numpy as np

from rs_covgmm._types import Array

_POLE = np.sqrt(3) - 2
_PREFILTER = np.sqrt(3) * _POLE ** np.abs(np.arange(-12, 13))  # from samples to B-spline coefficients, to 1e-7
_RUN = 32_768  # places at a time, so that every temporary stays in the processor's cache
_RIM = 3


def interpolate(image: Array, places: Array, cubic: bool) -> Array:
    """Bilinearly, or by a cubic spline through the samples. Past the edge, the edge's values go on.

    ``places`` is (rows, columns, 2), with the first pixel's centre at (0.5, 0.5). ``image`` is float32 or float64.
    """
    padded = cv2.copyMakeBorder(image, _RIM, _RIM, _RIM, _RIM, cv2.BORDER_REPLICATE)
    if cubic:
        kernel = _PREFILTER / _PREFILTER.sum()
        padded = cv2.sepFilter2D(padded, -1, kernel, kernel, borderType=cv2.BORDER_REPLICATE)
    flat, width, weigh = padded.ravel(), padded.shape[1], _cubic if cubic else _linear
    columns, rows = (
        np.clip(along.ravel() + np.float32(_RIM - 0.5 - cubic), 1, side + 2)
        for along, side in zip(cv2.split(places), image.shape[::-1], strict=True)
    )
    values = np.zeros(len(rows), image.dtype)
    for run in (slice(start, start + _RUN) for start in range(0, len(rows), _RUN)):
        left, top = np.floor(columns[run]), np.floor(rows[run])
        index = top.astype(np.intp) * width + left.astype(np.intp)
        across, down = (
            weigh((along[run] - whole).astype(image.dtype, copy=False))
            for along, whole in ((columns, left), (rows, top))
        )
        for j, row_weight in enumerate(down):
            row = np.zeros_like(row_weight)
            for i, weight in enumerate(across):
                cv2.accumulateProduct(flat[j * width + i :].take(index, mode="wrap"), weight, row)
            cv2.accumulateProduct(row, row_weight, values[run])
    return values.reshape(places.shape[:2])


def _linear(fraction: Array) -> list[Array]:
    return [1 - fraction, fraction]


def _cubic(fraction: Array) -> list[Array]:
    """The B-spline's four weights."""
    rest, square = 1 - fraction, fraction * fraction
    first, last = rest * rest * rest / 6, square * fraction / 6
    second = 3 * last - square + 2 / 3
    return [first, second, 1 - first - second - last, last]
