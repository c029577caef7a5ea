"""Starts for EM from the votes of frame pairs, each of which implies a whole transform (the paper's eq. 7)."""

from collections.abc import Iterator

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.gmm.linear import Linear, similarity
from rs_covgmm.gmm.warp import radius, sizes

_TURNS = 36
_SCALES = 21
_SCALE_STEP = 0.14
_SHIFTS = 48
_MOST_PAIRS = 4_000_000
_CHUNK = 250_000
_GLANCE = 250


def glance(reference: Frames, target: Frames) -> Iterator[Array]:
    """The pairs among a few of the largest frames, which tend to be the same ones in both images."""
    return _product(largest_first(reference)[:_GLANCE], largest_first(target)[:_GLANCE])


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

    A pair's own turn and scale are too noisy to carry across an image. So they only choose cells, and the pair
    votes for the shift that each cell's exact turn and scale imply.
    """
    (p, q, here), (r, s, there) = _complex_form(reference), _complex_form(target)
    log_here, log_there = np.log(sizes(reference)), np.log(sizes(target))
    middle = float(np.median(log_here) - np.median(log_there))
    scales = np.exp(middle + _SCALE_STEP * (np.arange(_SCALES) - _SCALES // 2))
    factors = scales[:, None] * np.exp(2j * np.pi * np.arange(_TURNS) / _TURNS)
    widths = 3.2 * (radius(reference) + scales * radius(target)) / _SHIFTS
    handed = np.sign(np.abs(r) - np.abs(s))
    votes = np.zeros(_SCALES * _TURNS * _SHIFTS**2, np.float32)
    for pairs in ballot:
        n, m = pairs.T
        turn = handed[m] * (p[n] * r[m].conj() - q[n] * s[m].conj())
        level = (log_here[n] - log_there[m] - middle) / _SCALE_STEP + _SCALES // 2
        kept = (np.abs(q[n] * r[m] - p[n] * s[m]) < 0.4 * np.abs(turn)) & (level >= 0) & (level < _SCALES - 1)
        level, sector = level[kept].astype(int), np.floor(np.angle(turn[kept]) * _TURNS / (2 * np.pi)).astype(int)
        first, second, slots = here[n[kept]], there[m[kept]], []
        for row, column in ((level + i, (sector + j) % _TURNS) for i in (0, 1) for j in (0, 1)):
            shift = (first - factors[row, column] * second) / widths[row] + _SHIFTS / 2 * (1 + 1j)
            x, y = np.floor(shift.real).astype(int), np.floor(shift.imag).astype(int)
            inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < _SHIFTS)
            slots.append((((row * _TURNS + column) * _SHIFTS + y) * _SHIFTS + x)[inside])
        votes += np.bincount(np.concatenate(slots), minlength=len(votes))

    means = target[:, :, 2].mean(axis=0), reference[:, :, 2].mean(axis=0)
    starts = []
    for row, column, y, x in _peaks(votes.reshape(_SCALES, _TURNS, _SHIFTS, _SHIFTS), count):
        shift = (np.array([x, y]) + 0.5 - _SHIFTS / 2) * widths[row]
        part = similarity(2 * np.pi * column / _TURNS, scales[row])
        starts.append((Linear.about(part, means[0], means[1] + shift), float(widths[row])))
    return starts


def _blurred(votes: Array, sigma: float) -> Array:
    """Over the shifts. Two matrix products are quicker than filtering each small plane."""
    kernel = np.exp(-(np.subtract.outer(*[np.arange(_SHIFTS)] * 2) ** 2) / (2 * sigma**2)).round(6)
    kernel = (kernel / kernel.sum(axis=0)).astype(np.float32)
    return kernel.T @ (votes.reshape(-1, _SHIFTS) @ kernel).reshape(votes.shape)


def _peaks(votes: Array, count: int) -> Iterator[tuple[int, ...]]:
    """The cells that stand highest above their surroundings, in Poisson deviations."""
    near, around = _blurred(votes, 0.7), _blurred(votes, 2.0)
    score = (near - around) / np.sqrt(around + np.float32(0.5))
    for _ in range(count):
        row, column, y, x = map(int, np.unravel_index(score.argmax(), score.shape))
        if score[row, column, y, x] <= 0:
            return
        yield row, column, y, x
        columns = np.arange(column - 1, column + 2) % _TURNS
        score[max(row - 1, 0) : row + 2, columns, max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3] = 0
