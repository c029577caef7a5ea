"""Starts for EM from the votes of frame pairs, each of which implies a whole transform (the paper's eq. 7)."""

from collections.abc import Iterator

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.warp import radius, sizes

_TURNS = 36  # cells of 10°, about the error of a frame's orientation
_SCALES = 21
_SCALE_STEP = 0.14  # in the logarithm, about the error of a frame's size; 21 of them span 1/4 to 4
_SHIFTS = 48  # cells each way: one cell's error of rotation then moves the farthest frames by about one cell of shift
_SHIFT_SPAN = 3.2  # times the sum of both sets' radii: every shift at which they overlap much
_MOST_SHEAR = 0.4  # of a pair's implied transform, over its rigid part: past this, the two shapes are unlike
_PEAK_SIGMA = 0.7  # cells of shift: a true peak's width
_BACKGROUND_SIGMA = 2.0  # and that of what it stands on
_MOST_PAIRS = 4_000_000  # about a second's voting
_CHUNK = 250_000
_THUMBNAIL = 250


def glance(reference: Frames, target: Frames) -> Iterator[Array]:
    """The pairs among a few of the largest frames, which tend to be the same ones in both images."""
    return _product(largest_first(reference)[:_THUMBNAIL], largest_first(target)[:_THUMBNAIL])


def ballots(reference: Frames, target: Frames) -> Iterator[Iterator[Array]]:
    """Ever wider sets of pairs to take a vote among, each as chunks of (K, 2) indices.

    Large sets first try their largest frames, and then a few reference frames against every target frame.
    """
    rows, columns, side = largest_first(reference), largest_first(target), int(_MOST_PAIRS**0.5)
    if len(rows) * len(columns) <= _MOST_PAIRS:
        yield _product(rows, columns)
        return
    yield _product(rows[:side], columns[:side])
    yield _product(rows[: max(500, _MOST_PAIRS // len(target))], columns)


def largest_first(frames: Frames) -> Array:
    return np.argsort(-sizes(frames), kind="stable")


def _product(rows: Array, columns: Array) -> Iterator[Array]:
    for part in np.array_split(rows, min(len(rows), len(rows) * len(columns) // _CHUNK + 1)):
        yield np.column_stack([np.repeat(part, len(columns)), np.tile(columns, len(part))])


def _complex_form(frames: Frames) -> tuple[Array, Array, Array]:
    """Each frame as ``z -> p z + q conj(z)``, scaled to unit area, and its centre less the mean centre."""
    (a, b, x), (c, d, y) = frames.transpose(1, 2, 0)
    size = 2 * sizes(frames)
    return (a + d + 1j * (c - b)) / size, (a - d + 1j * (c + b)) / size, x - x.mean() + 1j * (y - y.mean())


def vote(reference: Frames, target: Frames, ballot: Iterator[Array], count: int) -> list[tuple[Linear, float]]:
    """The ``count`` best-supported rigid transforms, each with the distance to which it is known.

    A pair's own rotation and scale are too noisy to carry across an image. So they only choose cells, and the pair
    votes for the shift that each cell's exact turn and scale imply.
    """
    cells, votes = _Cells(reference, target), np.zeros(_SCALES * _TURNS * _SHIFTS**2, np.float32)
    for pairs in ballot:
        votes += np.bincount(cells.chosen_by(pairs), minlength=len(votes))
    return [cells.transform(*peak) for peak in _peaks(votes.reshape(_SCALES, _TURNS, _SHIFTS, _SHIFTS), count)]


class _Cells:
    """The accumulator's axes: scale, rotation, and the (y, x) shift between the two sets' means."""

    def __init__(self, reference: Frames, target: Frames) -> None:
        self._reference, self._target = _complex_form(reference), _complex_form(target)
        self._log_sizes = np.log(sizes(reference)), np.log(sizes(target))
        self._means = reference[:, :, 2].mean(axis=0), target[:, :, 2].mean(axis=0)
        self._middle = float(np.median(self._log_sizes[0]) - np.median(self._log_sizes[1]))
        self._scales = np.exp(self._middle + _SCALE_STEP * (np.arange(_SCALES) - _SCALES // 2))
        self._factors = self._scales[:, None] * np.exp(2j * np.pi * np.arange(_TURNS) / _TURNS)
        self._widths = _SHIFT_SPAN * (radius(reference) + self._scales * radius(target)) / _SHIFTS

    def chosen_by(self, pairs: Array) -> Array:
        """Flat indices: each pair votes in the two scales and the two turns that its own lie between."""
        (n, m), level, sector = self._scale_and_rotation(*pairs.T)
        here, there, chosen = self._reference[2][n], self._target[2][m], []
        for row, column in ((level + i, (sector + j) % _TURNS) for i in (0, 1) for j in (0, 1)):
            shift = (here - self._factors[row, column] * there) / self._widths[row] + _SHIFTS / 2 * (1 + 1j)
            x, y = np.floor(shift.real).astype(int), np.floor(shift.imag).astype(int)
            inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < _SHIFTS)
            chosen.append((((row * _TURNS + column) * _SHIFTS + y) * _SHIFTS + x)[inside])
        return np.concatenate(chosen)

    def _scale_and_rotation(self, n: Array, m: Array) -> tuple[tuple[Array, Array], Array, Array]:
        """The pairs whose implied transform, one frame times the other's inverse, is nearly rigid; and its cells."""
        p, q, r, s = self._reference[0][n], self._reference[1][n], self._target[0][m], self._target[1][m]
        rigid, shear = np.sign(np.abs(r) - np.abs(s)) * (p * r.conj() - q * s.conj()), q * r - p * s
        level = (self._log_sizes[0][n] - self._log_sizes[1][m] - self._middle) / _SCALE_STEP + _SCALES // 2
        kept = (np.abs(shear) < _MOST_SHEAR * np.abs(rigid)) & (level >= 0) & (level < _SCALES - 1)
        sector = np.floor(np.angle(rigid[kept]) * _TURNS / (2 * np.pi))
        return (n[kept], m[kept]), level[kept].astype(int), sector.astype(int)

    def transform(self, row: int, column: int, y: int, x: int) -> tuple[Linear, float]:
        """The transform of one cell, and the cell's width."""
        shift = (np.array([x, y]) + 0.5 - _SHIFTS / 2) * self._widths[row]
        part = similarity(2 * np.pi * column / _TURNS, self._scales[row])
        return Linear.about(part, self._means[1], self._means[0] + shift), float(self._widths[row])


def _blurred(votes: Array, sigma: float) -> Array:
    """Over the shifts. Two matrix products are quicker than filtering each small plane."""
    kernel = np.exp(-(np.subtract.outer(*[np.arange(_SHIFTS)] * 2) ** 2) / (2 * sigma**2)).round(6)
    kernel = (kernel / kernel.sum(axis=0)).astype(np.float32)
    return kernel.T @ (votes.reshape(-1, _SHIFTS) @ kernel).reshape(votes.shape)


def _peaks(votes: Array, count: int) -> Iterator[tuple[int, ...]]:
    """The cells that stand highest above their surroundings, in Poisson deviations."""
    near, around = _blurred(votes, _PEAK_SIGMA), _blurred(votes, _BACKGROUND_SIGMA)
    score = (near - around) / np.sqrt(around + np.float32(0.5))
    for _ in range(count):
        row, column, y, x = map(int, np.unravel_index(score.argmax(), score.shape))
        if score[row, column, y, x] <= 0:
            return
        yield row, column, y, x
        columns = np.arange(column - 1, column + 2) % _TURNS
        score[max(row - 1, 0) : row + 2, columns, max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3] = 0
