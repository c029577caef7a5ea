"""The correlation volume: for each square cell of the target, its correlation with the reference at every shift.

Correlation adds up over pixels, and so does its variance by chance. So the score of a window, of a rotated image or of
any part of one is a sum over cells, and no question needs the pixels again. A score is such a sum in standard
deviations of chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cv2
import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view
from scipy import sparse

from rs_covgmm._types import Array, Points
from rs_covgmm.features.filters import erode
from rs_covgmm.features.tensor import energy_of
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import Warp, frames_at

SURE_SCORE = 5.5
"""A window's score that chance hardly ever reaches."""

_LEAST_OVERLAP = 0.25  # of a cell's best shift: one that slides into a gap must not win by being divided by little
_GAP_MARGIN = 2  # pixels round the reference's gaps that are left out, so that small shifts all compare the same pixels
_USUAL_POWER = 0.5  # the weight of the usual power in a cell's own, which its few independent shifts measure roughly
_CHANCE_PEAK = 3.0  # the usual score of the best shift, in a window that matches nowhere
_WIDTHS = (1, 2, 3, 4, 6, 8, 12)  # of a window, in cells
_SAMPLED_WINDOWS = 150  # that tell a width's usual score


@dataclass(frozen=True, eq=False)
class Volume:
    """N cells by shifts.

    At shift d, the target at p is set against the reference at ``initial_transform(p + d × decimation)``.
    """

    value: Array
    """(N, shifts down, shifts across), with no shift in the middle."""
    variance: Array
    """The variance of ``value`` by chance: of its shape, or (N, 1, 1) if it is the same at every shift."""
    ceiling: Array
    """(N,): the value that a cell would reach if the two images were the same."""
    cells: Array
    """(N, 2): each one's column and row."""
    centres: Points
    """The centre of each cell's valid pixels. These and all other lengths are in grid pixels."""
    lattice: Linear
    """From columns and rows to the grid."""
    decimation: float
    initial_transform: Warp

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The cells of volumes that share one lattice and one initial transform."""
        names = "value", "variance", "ceiling", "cells", "centres"
        joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined)

    @property
    def radius(self) -> int:
        """The furthest shift each way, in steps."""
        return self.value.shape[1] // 2

    @property
    def cell_side(self) -> float:
        return float(abs(self.lattice.linear_part[0, 0]))

    def select(self, kept: Array) -> Self:
        """The volume of those cells that an (N,) mask keeps."""
        columns = {name: getattr(self, name)[kept] for name in ("value", "variance", "ceiling", "cells", "centres")}
        return replace(self, **columns)

    def within(self, radius: int) -> Self:
        """The volume with only the shifts of up to ``radius`` steps."""
        inner = max(self.radius - radius, 0)
        near = np.s_[:, inner : self.value.shape[1] - inner, inner : self.value.shape[2] - inner]
        variance = self.variance if self.variance.shape[1] == 1 else self.variance[near]
        return replace(self, value=np.ascontiguousarray(self.value[near]), variance=variance)

    def shifts_under(self, model: Warp) -> Points:
        """(N, 2): the shift, in steps, at which a model from the target to the reference expects each cell."""
        initially = self.initial_transform.move(frames_at(self.centres))
        missing = np.nan_to_num(model(self.centres) - initially[:, :, 2], nan=1e6)
        return np.linalg.solve(initially[:, :, :2], missing[:, :, None])[:, :, 0] / self.decimation

    def recentred(self, shifts: Array) -> Self:
        """The volume with each cell's own whole (x, y) shift in the middle.

        Shifts that were not measured have no value.
        """
        if not shifts.any():
            return self
        lags, reach = self.value.shape[1], min(int(np.abs(shifts).max()), self.value.shape[1])
        x, y = (np.clip(shifts, -reach, reach) + reach).T

        def moved(cells: Array) -> Array:
            padded = np.pad(cells, ((0, 0), (reach, reach), (reach, reach)))
            return sliding_window_view(padded, (lags, lags), (1, 2))[np.arange(len(x)), y, x]

        variance = self.variance if self.variance.shape[1] == 1 else moved(self.variance)
        return replace(self, value=moved(self.value), variance=variance)

    def along(self, model: Warp) -> Self:
        """The volume with the shift at which a model expects each cell in its middle, to the nearest step."""
        return self.recentred(np.round(self.shifts_under(model)).astype(int))

    def without_peak(self, model: Warp, radius: float) -> Self:
        """The volume with no value at the shifts within ``radius`` steps of where a model expects each cell."""
        x, y = (np.arange(-self.radius, self.radius + 1) - self.shifts_under(model).T[:, :, None]).astype(np.float32)
        return replace(self, value=self.value * (x[:, None] ** 2 + y[:, :, None] ** 2 > radius**2))

    def windows(self, corners: Array, size: int | tuple[int, int]) -> Any:
        """A sparse (K, N) matrix of the cells in each window, from the (K, 2) column and row of its first.

        ``size`` is in cells: the side of a square, or across and down.
        """
        low, index = self._index
        offsets = [np.arange(length) for length in np.broadcast_to(size, 2)]
        x, y = (
            np.clip((corners - low)[:, axis, None] + offsets[axis], 0, index.shape[1 - axis] - 1) for axis in range(2)
        )
        members = index[y[:, :, None], x[:, None]].reshape(len(corners), x.shape[1] * y.shape[1])
        present = members >= 0
        layout = np.ones(present.sum(), np.float32), members[present], np.r_[0, present.sum(axis=1).cumsum()]
        return sparse.csr_array(layout, shape=(len(corners), len(self.cells)))

    def corners_round(self, places: Points, width: int) -> Array:
        """The first cell of the window that is most nearly centred on each place."""
        return np.round(self.lattice.inverse()(places) - width / 2).astype(int)

    def scores(self, groups: Any) -> Array:
        """(K, shifts, shifts): the score of each of K groups of cells, from a matrix of their weights."""
        count, lags = len(self.cells), self.value.shape[1]
        value = (groups @ self.value.reshape(count, -1)).reshape(-1, lags, lags)
        variance = ((groups * groups) @ self.variance.reshape(count, -1)).reshape(-1, *self.variance.shape[1:])
        floor = _LEAST_OVERLAP * variance.max(axis=(1, 2), keepdims=True) + np.float32(1e-20)
        value /= np.sqrt(np.maximum(variance, floor))
        return value

    def total(self) -> Array:
        """(shifts, shifts): the score of all cells together."""
        return self.scores(np.ones((1, len(self.cells)), np.float32))[0]

    def width_for(self, score: float, least: int = 1, most: float = np.inf) -> int:
        """The side in cells of the narrowest window, within these limits, that usually reaches a score."""
        places, width = self.centres[:: len(self.cells) // _SAMPLED_WINDOWS + 1], least
        for width in (each for each in _WIDTHS if least <= each <= max(most, least)):
            peaks = self.scores(self.windows(self.corners_round(places, width), width)).max(axis=(1, 2))
            weights = np.maximum(peaks - _CHANCE_PEAK, 1e-6)  # so that water and cloud have no say
            if np.quantile(peaks, 0.5, weights=weights, method="inverted_cdf") >= score:
                break
        return width

    @cached_property
    def _index(self) -> tuple[Array, Array]:
        """An image of the cells' numbers, with -1 where there is none and all round; and its first column and row."""
        low = self.cells.min(axis=0) - 1
        index = np.full((self.cells.max(axis=0) - low + 2)[::-1], -1, np.int32)
        index[tuple((self.cells - low).T[::-1])] = np.arange(len(self.cells))
        return low, index


def search_volume(moving: Array, fixed: Array, cell: int, to_grid: Linear, initial_transform: Warp) -> Volume:
    """The volume for shifts so far that cells leave the reference. Its variance follows their overlap.

    ``moving`` is the target's (rows, columns, channels) feature map, of whole cells ``cell`` pixels wide, and
    ``to_grid`` places its pixels. ``fixed`` is the reference's under the ``initial_transform``, with the radius as its
    margin.
    """
    own = energy_of(moving)
    energies = _cell_sums(own, cell)[:, None, None] * _box_sums(energy_of(fixed), cell, own.shape)
    overlaps = energies.sum(axis=0) > _LEAST_OVERLAP * energies.sum(axis=0).max()
    volume = _volume(
        correlate_cells(moving, fixed, cell), energies, overlaps, own > 0, cell, to_grid, initial_transform
    )
    # A cell along a road or in an orchard correlates at many shifts, and so says less at any one of them.
    excess = np.einsum("nyx,nyx->n", volume.value, volume.value) / volume.variance.sum(axis=(1, 2))
    weight = 1 / (_USUAL_POWER + (1 - _USUAL_POWER) * excess[:, None, None])
    return replace(volume, value=volume.value * weight, variance=volume.variance * weight)


def matching_volume(moving: Array, fixed: Array, cell: int, to_grid: Linear, initial_transform: Warp) -> Volume:
    """The volume for small shifts, from the same arguments as a search's. Each cell is normalised at each shift.

    Between identical images its peaks then lie exactly at the true shift, beside gaps too.
    """
    radius, other = (len(fixed) - len(moving)) // 2, energy_of(fixed)
    own = energy_of(moving)
    shared = erode(other > 0, _GAP_MARGIN)[radius:-radius, radius:-radius] & (own > 0)
    if shared.all():
        under = _box_sums(other, cell, own.shape)
    else:
        moving, own = moving * shared[..., None], own * shared
        under = correlate_cells(shared[..., None].astype(np.float32), other[..., None], cell)
    usual = under[:, radius, radius, None, None].copy()
    overlaps = under.sum(axis=0) > _LEAST_OVERLAP * usual.sum()
    np.maximum(under, _LEAST_OVERLAP * usual + np.float32(1e-20), out=under)
    value = correlate_cells(moving, fixed, cell)
    value *= np.sqrt(np.divide(usual, under, out=under), out=under)
    return _volume(
        value, _cell_sums(own, cell)[:, None, None] * usual, overlaps, shared, cell, to_grid, initial_transform
    )


def correlate_cells(moving: Array, fixed: Array, cell: int) -> Array:
    """(cells, shifts, shifts), row by row: the sum of products over each cell's pixels and channels.

    For one shift across, a matrix product gives every row of a cell against every row of the reference near it. Each
    shift down is then the sum of one diagonal. That is several times as fast as a Fourier transform for each cell.
    """
    rows, columns, depth = moving.shape[0] // cell, moving.shape[1] // cell, cell * moving.shape[2]
    lags, fixed = len(fixed) - len(moving) + 1, np.ascontiguousarray(fixed)
    down, across, each = *fixed.strides[:2], fixed.itemsize
    volume = np.empty((rows, columns, lags, lags), np.float32)
    for row in range(rows):
        cells = moving[row * cell : (row + 1) * cell].reshape(cell, columns, 1, depth).transpose(1, 2, 3, 0)
        near = as_strided(
            fixed[row * cell :], (columns, lags, cell + lags - 1, depth), (cell * across, across, down, each)
        )
        products = near @ np.ascontiguousarray(cells)
        by_cell, by_x, by_row, by_own_row = products.strides
        diagonals = as_strided(products, (columns, lags, lags, cell), (by_cell, by_row, by_x, by_row + by_own_row))
        np.einsum("nyxr->nyx", diagonals, out=volume[row])
    return volume.reshape(-1, lags, lags)


def _cell_sums(image: Array, cell: int) -> Array:
    size = image.shape[1] // cell, image.shape[0] // cell
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA).ravel() * np.float32(cell**2)


def _box_sums(image: Array, cell: int, inner: tuple[int, ...]) -> Array:
    """(cells, shifts, shifts): the sum of an image under each cell of a smaller one, at each shift."""
    lags = len(image) - inner[0] + 1
    sums = np.maximum(cv2.boxFilter(image, -1, (cell, cell), anchor=(0, 0), normalize=False), 0)
    each = sliding_window_view(sums, (lags, lags))[: inner[0] : cell, : inner[1] : cell]
    return np.array(each).reshape(-1, lags, lags)


def _volume(
    value: Array, energies: Array, overlaps: Array, valid: Array, cell: int, to_grid: Linear, initial_transform: Warp
) -> Volume:
    """The volume of the cells that have data. ``energies`` is the product of the two feature maps' sums of squares.

    ``overlaps`` are the shifts at which enough of the cells lie on the reference to show what chance gives.
    """
    mask, lags = valid.astype(np.float32), value.shape[1]
    pixels = _cell_sums(mask, cell)
    y, x = np.ogrid[0.5 : len(mask), 0.5 : mask.shape[1]]
    moments = np.column_stack([_cell_sums(mask * axis.astype(np.float32), cell) for axis in (x, y)])
    cells = np.indices((len(mask) // cell, mask.shape[1] // cell))[::-1].reshape(2, -1).T
    if not (kept := (pixels > 0.5) & (energies.max(axis=(1, 2)) > 1e-12)).all():
        value, energies, pixels, moments, cells = (each[kept] for each in (value, energies, pixels, moments, cells))
    ceiling = np.sqrt(energies.max(axis=(1, 2), initial=0))
    variance = energies / pixels[:, None, None]
    if len(value) and overlaps.any():
        # The true peak lifts the power at a few shifts, so the median over shifts is that of chance.
        power, expected = np.einsum("nyx,nyx->yx", value, value), np.broadcast_to(variance.sum(axis=0), (lags, lags))
        variance *= np.float32(np.median(power[overlaps] / expected[overlaps]) + 1e-12)
    lattice = to_grid @ Linear.scaling(cell)
    return Volume(
        value, variance, ceiling, cells, to_grid(moments / pixels[:, None]), lattice, to_grid.scale, initial_transform
    )
