"""Interpolate an image at any places, exactly, and quickly where OpenCV's own bilinear warp is exact."""

from functools import cache
from itertools import product

import cv2
import numpy as np

from rs_covgmm._types import Array

_POLE = np.sqrt(3) - 2
_TAPS = _POLE ** np.abs(np.arange(-10, 11))  # from samples to B-spline coefficients, to 1e-6
_ROWS = 128  # at a time: more would leave the processor's cache, and with fewer, threads wait for Python's lock


def interpolate(image: Array, places: Array, cubic: bool) -> Array:
    """Bilinearly, or by a cubic spline through the samples. Past the edge, the edge's values go on.

    ``places`` is float32 (rows, columns, 2), with the first pixel's centre at (0.5, 0.5).
    """
    if image.dtype != np.float32 or not _opencv_is_exact():
        from scipy.ndimage import map_coordinates

        at = (places.transpose(2, 0, 1)[::-1] - 0.5).clip(-1, max(image.shape))
        return map_coordinates(image, at, order=3 if cubic else 1, mode="nearest")
    if not cubic:
        return _bilinear(image, *cv2.split(places - np.float32(0.5)))
    kernel = _TAPS / _TAPS.sum()
    padded = cv2.copyMakeBorder(image, 2, 2, 2, 2, cv2.BORDER_REPLICATE)
    coefficients = cv2.sepFilter2D(padded, -1, kernel, kernel, borderType=cv2.BORDER_REPLICATE)
    strips = (places[top : top + _ROWS] + np.float32(1.5) for top in range(0, len(places), _ROWS))
    return np.concatenate([_spline(coefficients, *cv2.split(strip)) for strip in strips])


def area_means(image: Array, valid: Array, places: Array, sides: Array) -> Array:
    """The mean of the valid pixels under a box of these (across, down) ``sides`` round each place, each by its area.

    A summed-area table is bilinear between its nodes, so sampling it at a box's corners is exact.
    """
    from scipy.ndimage import map_coordinates

    def sums(values: Array) -> Array:
        table, total = cv2.integral(values.astype(float)), np.zeros(places.shape[:2])
        for right, down in product((-1, 1), repeat=2):
            corners = places + sides / 2 * (right, down)
            total += right * down * map_coordinates(table, corners.transpose(2, 0, 1)[::-1], order=1, mode="nearest")
        return total

    level = np.median(image[::8, ::8])  # small sums lose fewer digits
    return (level + sums((image - level) * valid) / np.maximum(sums(valid), 1e-9)).astype(image.dtype)


@cache
def _opencv_is_exact() -> bool:
    """Before version 5, it rounds a place to 1/32 px."""
    place = np.full((1, 1), 0.01, np.float32)
    return bool(abs(_bilinear(np.array([[0, 1], [0, 1]], np.float32), place, place)[0, 0] - 0.01) < 1e-5)


def _bilinear(image: Array, x: Array, y: Array) -> Array:
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _spline(coefficients: Array, x: Array, y: Array) -> Array:
    """A B-spline's sixteen taps are four bilinear samples, as graphics cards take them."""
    (left, right, across), (top, bottom, down) = _paired_taps(x), _paired_taps(y)
    upper, lower = (
        _blend(_bilinear(coefficients, left, row), _bilinear(coefficients, right, row), across) for row in (top, bottom)
    )
    return _blend(upper, lower, down)


def _paired_taps(along: Array) -> tuple[Array, Array, Array]:
    """The places that stand for the first two taps and for the last two, and the weight of the last two.

    This is most of the work, so arrays are reused.
    """
    whole = np.floor(along)
    fraction = np.subtract(along, whole, out=along)
    first, last = cv2.pow(1 - fraction, 3), cv2.pow(fraction, 3)  # six times the outer taps' weights
    later = cv2.addWeighted(first, 1 / 6, last, -1 / 6, 0)
    later += fraction  # since the four weights have their mean there
    before = np.subtract(whole, cv2.divide(first, 1 - later, first, 1 / 6), out=first)
    whole += 1
    return before, np.add(whole, cv2.divide(last, later, last, 1 / 6), out=last), later


def _blend(one: Array, other: Array, share: Array) -> Array:
    other -= one
    other *= share
    other += one
    return other
