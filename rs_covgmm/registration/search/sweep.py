"""Search everywhere by correlation: every shift and rotation, scale by scale. It finds what frames cannot, such as SAR.

The smaller image is reduced to a few dozen pixels, but its gradients are taken at two to four times that resolution,
where optical and SAR have far more in common. The likeliest scales come first, and a sure match ends the search.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from rs_covgmm.features.correlation import planes_of
from rs_covgmm.features.filters import blur, warp_image
from rs_covgmm.features.rotations import Canvas
from rs_covgmm.features.tensor import tensor_features, warp_tensor
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import Overview, overview_of
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.search.pyramid import side_of, trimmed
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.registration.search.verify import Hypothesis, Verifier
from rs_covgmm.transforms.linear import Linear, similarity

_FIRST_SIDE = 32  # pixels of the smaller image
_SECOND_SIDE = 64
_TRANSFORM_SPACING = 3.6  # over that side: neighbouring rotations and scales then move a typical point by 1.5 pixels
_POOLING = 0.45  # pixels of the sweep: the blur that lets a transform be that far off
_LEAST_DETAIL = 1.4  # times the side, in pixels of the coarser image: with less, chance wins
_MOST_WORK = {_FIRST_SIDE: 9e8, _SECOND_SIDE: 6e8}  # tries times pixels: about ten and seven seconds of one core
_VERIFYING_SIDES = (96, 160)  # pixels, at which proposals are weeded out in turn
_BATCH_WORK = 1.2e8  # after which the best transforms are looked at
_MIRROR_DOUBT = np.log(2)  # a mirror image is as likely as a scale of 2
_PROPOSALS = 36  # from each batch
_MIRROR = np.diag([-1.0, 1.0])


@dataclass(frozen=True)
class _Trial:
    """One scale of the target, as it is or mirrored."""

    scale: float
    mirror: bool
    side: int
    work: float


def search_by_sweep(verifier: Verifier, runner: Runner) -> Iterator[SearchResult | None]:
    """Yields the best transform of each batch of scales."""
    pair, overviews = verifier.pair, verifier.overviews
    sweeper = _Sweeper(trimmed(overviews.reference), trimmed(overviews.target))
    for side, most in _MOST_WORK.items():
        for batch in _batches(sweeper.trials(side, pair.scales, pair.may_be_mirrored), most):
            found = runner.on_threads.run("Sweeping", [partial(sweeper.sweep, trial) for trial in batch])
            ranked = sorted((each for proposals in found for each in proposals), key=lambda each: -each[0])
            proposals = verifier.distinct([proposal for _, proposal in ranked[: 2 * _PROPOSALS]])[:_PROPOSALS]
            yield verifier.best_of(proposals, _VERIFYING_SIDES, "sweep")


def _batches(trials: list[_Trial], most: float) -> Iterator[list[_Trial]]:
    """The trials that fit the budget, in groups. One that is too costly leaves room for cheaper ones after it."""
    batch: list[_Trial] = []
    for trial in trials:
        if trial.work <= most:
            most -= trial.work
            batch.append(trial)
        if sum(each.work for each in batch) > _BATCH_WORK:
            yield batch
            batch = []
    if batch:
        yield batch


class _Sweeper:
    def __init__(self, reference: Overview, target: Overview) -> None:
        self._reference, self._target = reference, target
        self._sides: tuple[float, float] = side_of(reference), side_of(target)
        self._field = lru_cache(maxsize=4)(_features_of)

    def trials(self, side: int, scales: tuple[float, float], mirrors: bool) -> list[_Trial]:
        """The likeliest first. The second round leaves out what is unlikely."""
        spacing, trials = _TRANSFORM_SPACING / side, []
        for index in range(round(np.log(scales[0]) / spacing), round(np.log(scales[1]) / spacing) + 1):
            scale = float(np.exp(index * spacing))
            small, large = sorted([self._sides[0], self._sides[1] * scale])
            if small / max(self._reference.decimation, self._target.decimation * scale) >= _LEAST_DETAIL * side:
                work = 2 * np.pi / spacing * (side * (large / small + 1.4)) ** 2
                trials.append(_Trial(scale, False, side, work))
                if mirrors:
                    trials.append(_Trial(scale, True, side, work))
        doubts = {trial: abs(np.log(trial.scale)) + (_MIRROR_DOUBT if trial.mirror else 0) for trial in trials}
        return sorted(
            (each for each in trials if side == _FIRST_SIDE or doubts[each] <= _MIRROR_DOUBT), key=doubts.__getitem__
        )

    def sweep(self, trial: _Trial) -> list[tuple[float, Hypothesis]]:
        """The best transforms at one scale, each with its score."""
        swapped = self._sides[1] * trial.scale > self._sides[0]  # turning the smaller image is cheaper
        large, small = (self._target, self._reference) if swapped else (self._reference, self._target)
        scale, mirror = 1 / trial.scale if swapped else trial.scale, _MIRROR if trial.mirror else np.eye(2)
        decimation = self._sides[0 if swapped else 1] * scale / trial.side  # in the large image, as the next is
        detail = large.decimation * 2 ** max(math.floor(math.log2(decimation / 2 / large.decimation)), 0)
        detail *= 2 ** max(round(math.log2(small.decimation * scale / detail)), 0)
        fixed, moving = self._field(large, detail), _features_of(small, detail / scale)
        pooled = [blur(each.image, _POOLING * decimation / detail) for each in (fixed, moving)]

        to_large = Linear.scaling(decimation, large.box.low)
        feature_map = warp_image(
            pooled[0], fixed.to_grid.inverse() @ to_large, Box(np.zeros(2), large.box.size / decimation).shape, 0.0
        )
        width = int(np.hypot(*small.box.size) * scale / decimation) | 1
        angles = np.linspace(0, np.pi, round(np.pi * trial.side / _TRANSFORM_SPACING), endpoint=False)

        def to_template(angle: float) -> Linear:
            return Linear.about(similarity(angle, scale / decimation) @ mirror, small.box.centre, np.full(2, width / 2))

        rotated = (
            warp_tensor(pooled[1], (to_template(each) @ moving.to_grid).inverse(), (width, width)) for each in angles
        )
        peaks = sorted(Canvas(feature_map, width, trial.side).peaks(np.stack([*map(planes_of, rotated)])), reverse=True)
        found = []
        for peak in peaks[:_PROPOSALS]:
            corner = np.array([peak.x, peak.y]) - width // 2
            transform = to_large @ Linear.scaling(1, corner) @ to_template(peak.turn * np.pi / len(angles))
            found.append((peak.score, Hypothesis(transform.inverse() if swapped else transform)))
        return found


def _features_of(overview: Overview, decimation: float) -> Overview:
    reduced = overview if decimation == overview.decimation else overview_of(overview.sample, overview.box, decimation)
    return Overview(tensor_features(reduced.image), reduced.low, reduced.decimation)
