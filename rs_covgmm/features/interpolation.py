"""Interpolate an image at any places, exactly, and quickly where OpenCV's own bilinear warp is exact."""

from functools import cache
from itertools import product

import cv2
import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from rs_covgmm._types import Array

_POLE = np.sqrt(3) - 2
_TAPS = _POLE ** np.abs(np.arange(-8, 9))  # from samples to B-spline coefficients, to 1e-5
_PREFILTER = (_TAPS / _TAPS.sum()).astype(np.float32)
_RIM = 2  # pixels round an image, which a spline at its edge takes in
_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # taps, by powers of a fraction
_NEAR_A_SHIFT = 0.06  # pixels: a slope then gives the spline to 0.2% of its curvature, and moves nothing
_LEAST_PATCH = 96  # pixels: on smaller ones, the calls cost more than they save
_ROUNDING = 1e-4  # pixels: that of a place in float32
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
    padded = cv2.copyMakeBorder(image, _RIM, _RIM, _RIM, _RIM, cv2.BORDER_REPLICATE)
    coefficients = cv2.sepFilter2D(padded, -1, _PREFILTER, _PREFILTER, borderType=cv2.BORDER_REPLICATE)
    x, y = (np.add(each, np.float32(_RIM - 0.5), out=each) for each in cv2.split(places))
    out, side = np.empty_like(x), _side_of_a_shift(places)
    down, across = (side, side) if side else (_ROWS, len(x[0]))
    for top, left in product(range(0, len(x), down), range(0, len(x[0]), across)):
        patch = np.s_[top : top + down, left : left + across]
        shifted = _spline_near_a_shift(coefficients, x[patch], y[patch]) if side else None
        out[patch] = _spline(coefficients, x[patch].copy(), y[patch].copy()) if shifted is None else shifted
    return out


def area_means(image: Array, valid: Array, places: Array, sides: Array) -> Array:
    """The mean of the valid pixels under a box of these (across, down) ``sides`` round each place, each by its area.

    Each way, a box is some whole pixels and a remainder. The sum over either is a bilinear sample of a running sum.
    """
    rim = int(sides.max()) + 2  # of pixels that are not valid, so that what lies past the edge counts for nothing
    across, down = (_spans(each + np.float32(rim), side) for each, side in zip(cv2.split(places), sides, strict=True))
    level = np.median(image[::8, ::8])  # small sums lose fewer digits
    totals = np.zeros((2, *places.shape[:2]), image.dtype)
    layers = [np.pad(each, rim) for each in ((image - level) * valid, valid.astype(image.dtype))]
    for (width, x, along_x), (height, y, along_y) in product(across, down):
        at = cv2.merge([x, y])
        for total, layer in zip(totals, layers, strict=True):
            sums = cv2.boxFilter(layer, -1, (width, height), anchor=(0, 0), normalize=False)
            total += along_x * along_y * interpolate(sums, at, cubic=False)
    return level + totals[0] / np.maximum(totals[1], 1e-9)


def _spans(middles: Array, side: float) -> list[tuple[int, Array, float]]:
    """The parts of an interval round each place: a running sum's length, where to sample that, and its weight."""
    whole, remainder = int(side), float(side % 1)
    start = middles - np.float32(side / 2)
    spans = [(whole, start + np.float32(0.5), 1.0)] if whole else []
    if remainder > _ROUNDING or not whole:
        first = np.floor(start)
        in_next = np.clip((start - first - 1) / np.float32(remainder) + 1, 0, 1)
        spans.append((1, first + in_next + np.float32(whole + 0.5), remainder))
    return spans


@cache
def _opencv_is_exact() -> bool:
    """Whether OpenCV's bilinear warp is exact. Before version 5, it rounds a place to 1/32 px."""
    place = np.full((1, 1), 0.01, np.float32)
    return bool(abs(_bilinear(np.array([[0, 1], [0, 1]], np.float32), place, place)[0, 0] - 0.01) < 1e-5)


def _bilinear(image: Array, x: Array, y: Array) -> Array:
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _side_of_a_shift(places: Array) -> int | None:
    """The side of the patches in which the places are nearly a plain shift, by their corners; None if too small."""
    corner, steps = places[0, 0], np.maximum(np.subtract(places.shape[1::-1], 1), 1)
    drift = np.abs(np.column_stack([places[0, -1] - corner, places[-1, 0] - corner]) / steps - np.eye(2)).sum(axis=1)
    longest = max(places.shape[:2])
    side = -(-longest // (int(drift.max() * longest / (1.8 * _NEAR_A_SHIFT)) + 1))
    return side if side >= min(_LEAST_PATCH, longest) else None


def _spline_near_a_shift(coefficients: Array, x: Array, y: Array) -> Array | None:
    """The spline at one shift is a separable filter. Its slopes there give the little that each place differs by.

    None if the places differ by more, or reach past the coefficients.
    """
    rows, columns = x.shape
    shifts = x - np.arange(columns, dtype=np.float32), y - np.arange(rows, dtype=np.float32)[:, None]
    ranges = np.array([cv2.minMaxLoc(each)[:2] for each in shifts])
    middle, spread = ranges.mean(axis=1), np.ptp(ranges, axis=1) / 2
    (left, top), fractions = np.floor(middle).astype(int) - 1, middle % 1
    window = coefficients[top : top + rows + 3, left : left + columns + 3]
    if not spread.max() <= _NEAR_A_SHIFT or min(left, top) < 0 or window.shape != (rows + 3, columns + 3):
        return None
    taps, slopes = ([polyval(each, basis) for each in fractions] for basis in (_B_SPLINE, polyder(_B_SPLINE)))

    def filtered(across: Array, down: Array) -> Array:
        return cv2.sepFilter2D(window, -1, across, down, anchor=(0, 0))[:rows, :columns]

    out = filtered(*taps)
    for axis, kernels in enumerate([(slopes[0], taps[1]), (taps[0], slopes[1])]):
        if spread[axis] > _ROUNDING:
            rest = np.subtract(shifts[axis], np.float32(middle[axis]), out=shifts[axis])
            out = cv2.accumulateProduct(rest, filtered(*kernels), out)
    return out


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
