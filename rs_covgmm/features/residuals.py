"""The residual field: for every window of a correlation volume, where it matches against where a model says.

A window that matches at the model is confirmed, and one that matches clearly elsewhere, with its neighbours, is
displaced. One that matches nowhere, as under cloud, is unchecked.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import cv2
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.features.candidates import Peaks
from rs_covgmm.features.volume import SURE_SCORE, Volume
from rs_covgmm.transforms.warp import Warp

_WINDOW_SCORE = 6.5  # what a window's width is chosen to give
_FAINT_SCORE = 3.3  # from which a window's peak near the model is more often true than not
_FAINT_RADIUS = 6.0  # steps: further out there are so many shifts that chance reaches that score at one of them
_SEED_SCORE = 4.7  # from which a window's peak elsewhere is followed up
_CONFIRMING_SCORE = 3.0  # at one shift that is known beforehand, which chance reaches once in some hundreds
_DECIDING_LEAD = 3.0  # of a window's score at one known shift over that at another: two standard deviations
_CONFIRMING_LEAD = 1.5  # likewise for the model, in every shape of window: one astride a seam has it in some
_PIECE_SCORE = 5.0  # of one connected piece of a part, at the part's shift
_ELONGATION = 0.75  # a power of a region's variance along each axis: four times as long reaches eight times as far
_PART_SCORE = 7.5  # of all a part's cells together: more than chance gives any region that was grown in this way
_MOST_FAILURES = 25  # seeds that grow into no part, after which the weaker ones are not tried
_ASTRAY = 5.0  # times the scatter of the windows that fit best: no smooth distortion stands out so far from its median
_BEST_FITTING = 0.2  # of the windows: those whose scatter is the model's own, even where most ground has moved
_RAYLEIGH_QUANTILE = np.sqrt(-2 * np.log1p(-_BEST_FITTING))
_MEDIAN_DEVIATION = 0.6745  # of a Gaussian
_INTERPOLATION = 0.25  # steps: what a parabola through three samples may misplace a peak by, alike in all windows
_PEAK_RADIUS = 2.5  # steps: a shift nearer than this is on the flank of the model's own peak
_SAMPLED_WINDOWS = 200  # that tell the spread of scores by chance
_WINDOWS_AT_ONCE = 4096  # whose surfaces are held: all of a large scene's would take gigabytes
_FEWEST_CELLS = 4  # of a part
_FEWEST_PAIRS = 20  # of neighbouring windows, whose covariance is worth stating
_STANDARD_ERRORS = 2.0  # that are taken off it, so that noise alone gives nothing


@dataclass(frozen=True)
class DisplacedCells:
    """Ground that matches elsewhere than the model puts it. Lengths are in grid pixels."""

    cells: Array
    """(N,): which of the volume's cells it holds, with the unchecked ones that lie nearer to it than to the rest."""
    shift: Array
    scatter: float
    """The median distance of its windows' shifts from its own. A seam has none to speak of, and a bend has much."""


class _Windows(NamedTuple):
    """Windows of one shape that overlap by half. Their images are (rows, columns), and shifts are in steps."""

    residual: Array
    """From the model to the best peak."""
    score: Array
    """The score of that peak."""
    at_model: Array
    """The best score within a step of the model."""
    spread: float
    """The spread of their scores by chance, which these have been divided by."""

    @property
    def checked(self) -> Array:
        """Which of them match somewhere."""
        return (self.score > SURE_SCORE) | (self.at_model > _CONFIRMING_SCORE)


@dataclass(frozen=True, eq=False)
class ResidualField:
    volume: Volume
    """With the shift that the model expects in the middle of each cell, to the nearest step."""
    fractions: Points
    """(N, 2): what that rounding has left."""
    width: int
    """The side of a square window, in cells."""

    @classmethod
    def of(cls, volume: Volume, model: Warp) -> Self:
        """The residual field of a volume under a model, in windows as narrow as will match."""
        expected = volume.shifts_under(model)
        volume = volume.recentred(np.round(expected).astype(int))
        width = volume.width_for(_WINDOW_SCORE, most=np.sqrt(np.prod(np.ptp(volume.cells, axis=0) + 1)) / 3)
        return cls(volume, expected - np.round(expected), width)

    def displaced_parts(self, least: float) -> list[DisplacedCells]:
        """The connected parts that match over ``least`` grid pixels from the model, and stand out from its scatter."""
        squares = self._squares
        distance, sure = np.linalg.norm(squares.residual, axis=2), squares.score > SURE_SCORE
        checked = squares.checked
        if not checked.any():
            return []
        scatter = np.quantile(distance[checked], _BEST_FITTING) / _RAYLEIGH_QUANTILE
        limit = max(least / self.volume.decimation, _ASTRAY * scatter, 2 * _INTERPOLATION)
        is_astray = sure & _lies_off(squares, limit)
        astray, confirmed = (self._on_cells(each) for each in (is_astray, checked & ~is_astray))
        residual = self._on_cells(squares.residual)

        owner, found, failures = np.zeros(self._shape, int), list[tuple[Array, float]](), 0
        for shift in self._seeds(limit):
            is_far, free = np.hypot(*shift) > _PEAK_RADIUS, owner == 0
            if is_far:
                leads = self._leads(shift)
                agrees, rest = leads.max(axis=0) > _DECIDING_LEAD, leads.max(axis=0) < -_CONFIRMING_LEAD
                agrees &= leads.max(axis=0) > -leads.min(axis=0)
            else:
                agrees, rest = np.zeros_like(free), confirmed
            region = self._matching(shift, (agrees | astray) & free)
            if region.any():
                shifts = residual[region & astray] if (region & astray).any() else shift[None]
                usual = shift if is_far else np.median(shifts, axis=0)
                if not is_far:  # only a part's surest windows stand out by themselves
                    leaning = self._on_cells(_leans_to(squares, usual)) & free
                    region = ndimage.binary_propagation(region, np.ones((3, 3)), region | leaning)
                found.append((usual, float(np.median(np.linalg.norm(shifts - usual, axis=1)))))
                owner[_drawn_out(region, (rest & ~region) | ~free)] = len(found)
            elif (failures := failures + 1) > _MOST_FAILURES:
                break
        of_cells, decimation = owner[self._at], self.volume.decimation
        return [
            DisplacedCells(of_cells == number, shift * decimation, spread * decimation)
            for number, (shift, spread) in enumerate(found, 1)
        ]

    def distortion(self) -> float:
        """The RMS, in grid pixels, of the distortion that the model leaves, without the windows' own noise.

        Windows that share no cells have independent noise. So what neighbours among them have in common is distortion.
        Narrower ones are tried too, which a distortion that is shorter than a window does not blur.
        """
        variance, half = 0.0, self.width // 2
        for width, windows in ((self.width, self._squares), *([(half, self._windows((half, half)))] if half else [])):
            is_near = np.linalg.norm(windows.residual, axis=2) < _FAINT_RADIUS
            counts = windows.score > np.where(is_near, _FAINT_SCORE, SURE_SCORE)
            residual = np.where(counts[..., None], windows.residual, np.nan)
            apart = -(-width // _stride(width))
            products = residual[apart:] * residual[:-apart], residual[:, apart:] * residual[:, :-apart]
            variance = max(variance, *(_mean_at_least(each.sum(axis=2), apart**2) for each in products))
        return self.volume.decimation * float(np.sqrt(max(variance - _INTERPOLATION**2, 0)))

    @property
    def checked(self) -> Array:
        """(N,): which cells lie in a window that matches somewhere."""
        return self._on_cells(self._squares.checked)[self._at]

    @cached_property
    def _at(self) -> tuple[Array, Array]:
        """Each cell's row and column in an image of them all."""
        columns, rows = (self.volume.cells - self.volume.cells.min(axis=0)).T
        return rows, columns

    @cached_property
    def _shape(self) -> tuple[int, int]:
        return int(self._at[0].max()) + 1, int(self._at[1].max()) + 1

    @cached_property
    def _sizes(self) -> list[tuple[int, int]]:
        """The sizes of the windows, across and down. Long ones fit into a strip that is too narrow for wide squares."""
        thin, long = self.width // 2, 3 * self.width
        return [(self.width, self.width), *([(thin, long), (long, thin)] if self.width > 2 else [])]

    @cached_property
    def _squares(self) -> _Windows:
        return self._windows(self._sizes[0])

    def _windows(self, size: tuple[int, int]) -> _Windows:
        volume, strides = self.volume, np.array([_stride(each) for each in size])
        shape = tuple(-(-np.array(self._shape) // strides[::-1]))
        corners = strides * np.moveaxis(np.indices(shape)[::-1], 0, -1) - (size - strides) // 2
        windows = volume.windows(corners.reshape(-1, 2) + volume.cells.min(axis=0), size)
        filled = np.flatnonzero(np.diff(windows.indptr))  # few are, where only a core of each tile has been correlated
        spread = _spread(volume.scores(windows[filled[:: len(filled) // _SAMPLED_WINDOWS + 1]]))
        found = _Windows(np.zeros((*shape, 2)), np.zeros(shape), np.zeros(shape), spread)
        middle = slice(volume.radius - 1, volume.radius + 2)
        for numbers in np.array_split(filled, len(filled) // _WINDOWS_AT_ONCE + 1):
            batch, at = windows[numbers], np.unravel_index(numbers, shape)
            peaks = Peaks.of(surfaces := volume.scores(batch), 1)
            found.residual[at] = peaks.shift[:, 0] - batch @ self.fractions / batch.sum(axis=1)[:, None]
            found.score[at] = peaks.score[:, 0] / spread
            found.at_model[at] = surfaces[:, middle, middle].max(axis=(1, 2)) / spread
        return found

    def _seeds(self, limit: float) -> list[Array]:
        """The distinct shifts at which windows match over ``limit`` steps from the model, strongest first.

        Where windows have to be wide, whole strips are tried too, since a seam runs from edge to edge.
        """
        thin, (rows, columns) = max(self.width // 2, 1), self._shape
        sizes = self._sizes[1:] + [(thin, 2 * rows), (2 * columns, thin)] * (self.width > 2)
        scores, shifts = [], []
        for windows in (self._squares, *map(self._windows, sizes)):
            off = (windows.score > _SEED_SCORE) & _lies_off(windows, limit)
            scores.append(windows.score[off])
            shifts.append(windows.residual[off])
        ranked, seeds = np.concatenate(shifts)[np.argsort(-np.concatenate(scores), kind="stable")], []
        while len(ranked):
            seeds.append(ranked[0])
            ranked = ranked[np.linalg.norm(ranked - ranked[0], axis=1) > 1]
        return seeds

    def _on_cells(self, of_squares: Array) -> Array:
        """An image of the square windows as one of the cells, each of which takes the window centred nearest to it."""
        rows, columns = (np.arange(length) // _stride(self.width) for length in self._shape)
        return of_squares[rows[:, None], columns]

    def _images(self, shift: Array) -> Array:
        """(rows, columns, 3): each cell's value at a shift and at the model, and its variance."""
        volume, middle = self.volume, self.volume.radius
        x, y = np.clip(np.round(shift).astype(int) + middle, 0, 2 * middle)
        variance = volume.variance.max(axis=(1, 2)) * self._squares.spread**2
        images = np.zeros((*self._shape, 3), np.float32)
        images[self._at] = np.column_stack([volume.value[:, y, x], volume.value[:, middle, middle], variance])
        return images

    def _leads(self, shift: Array) -> Array:
        """For each shape of window round each cell, its score at a shift less that at the model."""
        images = self._images(shift)
        odd = (tuple(length | 1 for length in size) for size in self._sizes)
        sums = np.array(
            [cv2.boxFilter(images, -1, size, normalize=False, borderType=cv2.BORDER_CONSTANT) for size in odd]
        )
        return (sums[..., 0] - sums[..., 1]) / np.sqrt(np.maximum(sums[..., 2], 1e-3 * images[..., 2].max()))

    def _matching(self, shift: Array, cells: Array) -> Array:
        """The connected regions of these cells that match at a shift; none, unless together they are beyond doubt.

        If the shift is far, each must also match much less at the model.
        """
        labels, count = ndimage.label(cells, np.ones((3, 3)))
        images = self._images(shift).reshape(-1, 3)
        there, here, variance = (np.bincount(labels.ravel(), each, count + 1) for each in images.T)
        kept = (there > _PIECE_SCORE * np.sqrt(variance)) & (np.bincount(labels.ravel()) >= _FEWEST_CELLS)
        kept &= (np.arange(count + 1) > 0) & ((here < there / 2) | (np.hypot(*shift) <= _PEAK_RADIUS))
        # Each piece has been picked from many, which is worth about as much score as it has had to reach.
        squared = (there[kept] ** 2 / variance[kept] - _PIECE_SCORE**2).sum() + _PIECE_SCORE**2
        return kept[labels] & (squared > _PART_SCORE**2)


def _drawn_out(region: Array, rest: Array) -> Array:
    """A region with the cells that lie nearer to it than to the ``rest``, where a step along its length counts less.

    Only a part's textured stretch is found, but a seam runs on through water and bare fields.
    """
    every = np.argwhere(np.ones_like(region))
    variances, axes = np.linalg.eigh(np.cov(np.argwhere(region).T) + np.eye(2) / 12)
    places, known = every @ axes / variances**_ELONGATION, (region | rest).ravel()
    drawn = region.ravel().copy()
    drawn[~known] = drawn[known][KDTree(places[known]).query(places[~known])[1]]
    return drawn.reshape(region.shape)


def _spread(surfaces: Array) -> float:
    """The standard deviation of windows' scores by chance, which is at least 1.

    What they have in common is the true peak. Between like images its flanks lift most shifts, and are no chance.
    """
    chance = np.abs(surfaces - np.median(surfaces, axis=0))[surfaces != 0]
    return max(float(np.median(chance)) / _MEDIAN_DEVIATION, 1.0) if len(chance) else 1.0


def _stride(length: int) -> int:
    return max(length // 2, 1)


def _lies_off(windows: _Windows, limit: float) -> Array:
    """Which windows peak further from the model than this, and clearly so."""
    distance = np.linalg.norm(windows.residual, axis=2)
    return (distance > limit) & ((distance < _PEAK_RADIUS) | (windows.at_model < windows.score - 1))


def _leans_to(windows: _Windows, shift: Array) -> Array:
    """Which windows peak round a shift that is near the model, and nearer to it than to the model."""
    from_shift = np.linalg.norm(windows.residual - shift, axis=2)
    return (windows.score > _CONFIRMING_SCORE) & (
        from_shift < np.linalg.norm(windows.residual, axis=2).clip(max=np.hypot(*shift))
    )


def _mean_at_least(values: Array, overlap: int) -> float:
    """What the mean of the finite values surely exceeds. Each shares its noise with about ``overlap`` of them."""
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_PAIRS:
        return 0.0
    return float(values.mean() - _STANDARD_ERRORS * values.std() * np.sqrt(overlap / len(values)))
