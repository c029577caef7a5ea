"""What the residual fields of all levels say of a model: the parts that lie off it, and the distortion it leaves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm._types import Array, Points
from rs_covgmm.features.residuals import ResidualField
from rs_covgmm.features.volume import SURE_SCORE, Volume
from rs_covgmm.geometry.grid import Box
from rs_covgmm.registration.estimation.budget import unlikeness
from rs_covgmm.registration.matching.levels import Level
from rs_covgmm.registration.matching.tie_points import TiePoints
from rs_covgmm.tolerances import WITHHELD_SHIFT
from rs_covgmm.transforms.warp import Warp

_LEAST_MOVE = 0.6  # grid pixels: less is left to the stated uncertainty
_UNLIKENESSES = 7.0  # a part that lies nearer may be a forest or a town, which two sensors see in different places
_UNSURE = 0.1, 0.3  # of the ground: a 90% uncertainty may leave out the first; more may be just the worst distorted
_CONFIRMED = 0.8  # of a part's windows: those astride a narrow strip match at the model too
_LEAST_NEAR_SHARE = 0.03  # of the target: a smaller part that lies too near to be withheld is within a 90% uncertainty


@dataclass(frozen=True)
class Displaced:
    """Ground that matches elsewhere than the model puts it, in grid pixels."""

    boxes: tuple[Box, ...]
    """Where it lies in the target."""
    share: float
    shift: Array
    """From where the model puts it to where it matches."""
    margin: float
    """How far it may reach past its boxes: a cell that lies astride its edge goes with the better textured side."""

    def holds(self, places: Points) -> Array:
        return np.any([box.holds(places) for box in self.boxes], axis=0)


class Residuals(NamedTuple):
    displaced: tuple[Displaced, ...]
    distortion: float
    """The RMS of what is left outside those parts, in grid pixels."""
    volumes: list[Volume]
    """Each without their cells."""


def residuals_of(volumes: Sequence[Volume], model: Warp, level: Level, ties: TiePoints) -> Residuals:
    """Displaced parts and distortion, from volumes, finest first.

    Each coarser one reaches further, and needs a larger part.

    ``level`` and ``ties`` are the finest's. If it covers only a core of each tile, it cannot outline anything.
    """
    parts, fields, overlap = list[Displaced](), [], level.box
    least = max(_LEAST_MOVE, _UNLIKENESSES * unlikeness(ties.score[ties.use], ties.window))
    for number, whole in enumerate(volumes):
        fields.append(field := ResidualField.of(volume := _without(whole, parts), model))
        pieces = [] if number == 0 and level.core else field.displaced_parts(least)
        found = [part for piece in pieces if (part := _outlined(volume, piece.cells, piece.shift, overlap)).boxes]
        if number and not level.core:  # cores are put where the images agree, and say nothing of the ground between
            found = [part for part in found if not _is_confirmed(part, ties)]
        near = [part for part in found if np.hypot(*part.shift) <= WITHHELD_SHIFT]
        is_slight = sum(part.share for part in near) < _LEAST_NEAR_SHARE
        parts += [part for part in found if np.hypot(*part.shift) > WITHHELD_SHIFT or not is_slight]
    rest = [_without(volume, parts) for volume in volumes]
    if parts:
        fields = [ResidualField.of(volume, model) for volume in rest]
    return Residuals(_merged(parts), max(_distortions(rest, fields, model, ties)), rest)


def _distortions(
    volumes: Sequence[Volume], fields: Sequence[ResidualField], model: Warp, ties: TiePoints
) -> Iterator[float]:
    """What each level shows, in grid pixels. It speaks only for the ground that finer ones have left unchecked.

    Half a step of chance at the coarsest level of a large scene would otherwise be stated as a hundred pixels.
    """
    yield fields[0].distortion()
    unsure = 1 - np.count_nonzero(ties.use & (ties.score > SURE_SCORE)) / max(len(ties.use), 1)
    if len(fields) < 2 or not _weight(unsure):
        return
    yield _weight(unsure) * fields[1].distortion()  # the finest may cover only cores, so it cannot say which ground
    unchecked = ~fields[1].checked
    for finer, volume, field in zip(volumes[1:], volumes[2:], fields[2:], strict=False):
        _, owners = KDTree(volume.centres).query(finer.centres)
        unchecked = np.bincount(owners, np.where(unchecked, 1, -1), len(volume.cells)) >= 0
        if not (weight := _weight(min(unsure, unchecked.mean()))):
            return
        yield weight * ResidualField.of(volume.select(unchecked), model).distortion()
        unchecked &= ~field.checked


def _weight(share: float) -> float:
    """How much a distortion counts that is seen on this share of the ground."""
    return float(np.sqrt(np.interp(share, _UNSURE, (0, 1))))


def _is_confirmed(part: Displaced, ties: TiePoints) -> bool:
    """Whether the finest level surely matches at the model, over most of a part that a coarser one puts elsewhere."""
    inside = part.holds(ties.target[:, :, 2])
    return bool(np.count_nonzero(inside & ties.use & (ties.score > SURE_SCORE)) > _CONFIRMED * max(inside.sum(), 1))


def _without(volume: Volume, parts: Sequence[Displaced]) -> Volume:
    """Less the cells in these parts, or beside them; whole, if that would leave none."""
    if not parts:
        return volume
    grown = (box.grown(volume.cell_side) for part in parts for box in part.boxes)
    kept = ~np.any([box.holds(volume.centres) for box in grown], axis=0)
    return volume.select(kept) if kept.any() else volume


def _outlined(volume: Volume, cells: Array, shift: Array, overlap: Box) -> Displaced:
    """A displaced part, outlined as each row's runs of cells.

    Gaps in the images go with the nearest cell that has data.
    """
    on_lattice = Box.around(volume.lattice.inverse()(np.array([overlap.low, overlap.high])))
    every = np.indices(on_lattice.shape)[::-1].reshape(2, -1).T + on_lattice.low
    apart, nearest = KDTree(volume.cells).query(every)
    inside = (cells[nearest] & (apart < 2)).reshape(on_lattice.shape)
    runs = (
        Box.around(volume.lattice(on_lattice.low + np.array([(left, row), (right, row + 1)]))) & overlap
        for row, in_row in enumerate(inside)
        for left, right in np.flatnonzero(np.diff(in_row, prepend=False, append=False)).reshape(-1, 2)
    )
    boxes = tuple(box for box in runs if box.area)
    return Displaced(boxes, sum(box.area for box in boxes) / overlap.area, shift, volume.cell_side)


def _merged(parts: Sequence[Displaced]) -> tuple[Displaced, ...]:
    """Parts that have the same shift are pieces of one, on either side of water or cloud. The largest comes first."""
    merged: list[Displaced] = []
    for part in sorted(parts, key=lambda each: -each.share):
        limit = max(_LEAST_MOVE, np.hypot(*part.shift) / 5)
        same = next((at for at, each in enumerate(merged) if np.hypot(*(each.shift - part.shift)) < limit), None)
        if same is None:
            merged.append(part)
        else:
            first = merged[same]
            margin = max(first.margin, part.margin)
            merged[same] = Displaced(first.boxes + part.boxes, first.share + part.share, first.shift, margin)
    return tuple(merged)
