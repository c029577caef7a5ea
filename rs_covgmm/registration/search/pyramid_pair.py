"""A pair's two image pyramids, whose feature maps are correlated at one level and round one shift at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.correlation import LEAST_OVERLAP, Spectrum, fast_size, score_offsets
from rs_covgmm.features.feature_maps import Features
from rs_covgmm.features.tensor import warp_tensor
from rs_covgmm.features.volume import search_volume
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import ring
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.registration.search.cloud import NO_CLOUDS, Clouds
from rs_covgmm.registration.search.coarse_transform import PEAK_RADIUS, likeliest
from rs_covgmm.registration.search.odds import NearPrior, log_odds
from rs_covgmm.registration.search.overview import Overviews, without
from rs_covgmm.registration.search.pyramid import LEAST_SIDE, Pyramid, in_blocks, padded_to
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.warp import Warp

COARSE_SIDE, USUAL_SIDE, FINE_SIDE = 128, 256, 512
"""Pixels that the smaller image is reduced to, at the levels that are searched."""

_CELL = 16  # pixels: a rotation of 6° moves a cell's edge by under a pixel
_MOST_CELLS = 24  # along an image, past which they are twice as wide
_RADIUS = 0.3  # of the target's side; half of that on the costlier feature maps, which have a grain of two
_RADII = 14, 24  # steps: the least that shows chance's spread, and the most that is quicker than a Fourier transform
_FAR_ROTATION = 6.5  # over the side in pixels: a whole image still correlates at half of this from its true rotation
_FAR_PEAKS = 3
_WORTH_CORRELATING = -3.5  # log odds: what a far peak can gain from its own rotation and from the weights of cells


@dataclass(frozen=True)
class PyramidPair:
    """The two overviews of a near search, with their feature maps. Lengths are in grid pixels."""

    reference: Pyramid
    target: Pyramid
    prior: NearPrior
    finest: float
    """The least step that shows anything new."""
    log_share: float = 0.0
    """The logarithm of their share of the prior, if these overviews are one of several ways to look at the pair."""
    clouds: Clouds = NO_CLOUDS

    @classmethod
    def of(cls, overviews: Overviews, reach: float, finest_decimation: float) -> Self:
        finest = max(finest_decimation, overviews.target.decimation, overviews.reference.decimation)
        return cls(Pyramid(overviews.reference), Pyramid(overviews.target), NearPrior(reach), finest)

    @property
    def overviews(self) -> Overviews:
        return Overviews(self.reference.overview, self.target.overview)

    @property
    def side(self) -> float:
        """The side of the smaller image's valid area."""
        return min(self.reference.side, self.target.side)

    @property
    def is_scorable(self) -> bool:
        """Whether both overviews are large enough for a score to mean something."""
        return self.side >= LEAST_SIDE * max(self.reference.overview.decimation, self.target.overview.decimation)

    def decimation_for(self, pixels: float) -> float:
        """The level at which the smaller image is about so many pixels wide."""
        return self.finest * 2 ** max(round(np.log2(self.side / self.finest / pixels)), 0)

    def with_share(self, share: float) -> Self:
        return replace(self, log_share=self.log_share + float(np.log(share)))

    def without(self, clouds: Clouds) -> Self:
        """The pyramids with cloud masked before the feature maps are made, since it would have a say in them."""
        reference, target = (
            Pyramid(without(each.overview, cloud)) if cloud else each
            for each, cloud in zip((self.reference, self.target), clouds, strict=True)
        )
        return replace(self, reference=reference, target=target, clouds=clouds)

    def radius_at(self, features: Features, decimation: float) -> float:
        """How far one volume reaches, in grid pixels."""
        sample = features.grain * decimation
        return sample * int(np.clip(_RADIUS * self.side / sample / features.grain, *_RADII))

    def search(
        self, features: Features, decimation: float, shift: Array | None = None, but: Warp | None = None
    ) -> SearchResult | None:
        """The likeliest transform near a shift, or near none, ``but`` for one. None if the images share no data."""
        shift, radius = np.zeros(2) if shift is None else shift, self.radius_at(features, decimation)
        box = self.target.overview.box.moved(shift).grown(radius)
        if not (box & self.reference.overview.box).area:
            return None
        maps = (
            self.reference.features(features.of_reference, decimation, box),
            self.target.features(features.of_target, decimation),
        )
        fixed, moving = (in_blocks(each, features.grain) for each in maps)
        cell = _CELL * (2 if self.side > _MOST_CELLS * _CELL * decimation else 1) // features.grain
        cells, lags = padded_to(moving.image, cell), round(radius / moving.decimation)
        # The initial transform is the nearest shift that lays the one map's pixels on the other's.
        corner = np.round((moving.low + shift - fixed.low) / fixed.decimation)
        initial_transform = Linear.scaling(1, fixed.to_grid(corner) - moving.low)
        under = _cut(fixed.image, Box(corner, corner + cells.shape[1::-1]).grown(lags))
        volume = search_volume(cells, under, cell, moving.to_grid, initial_transform)
        if not len(volume.cells):
            return None
        volume = volume.without_peak(but, PEAK_RADIUS * decimation / volume.decimation) if but else volume
        coarse = likeliest(volume, self.prior, decimation, self.log_share)
        return SearchResult(coarse, decimation, features, volume, clouds=self.clouds, maps=maps)

    def further(self, features: Features, decimation: float) -> Iterator[SearchResult | None]:
        """Search results round the best few shifts within reach, beyond the volume round no shift."""
        radius = self.radius_at(features, decimation)
        if self.prior.reach < radius:
            return
        fixed = in_blocks(self.reference.features(features.of_reference, decimation), features.grain)
        moving, peaks = in_blocks(self.target.features(features.of_target, decimation), features.grain), []
        rotation, middle = _FAR_ROTATION * decimation / self.side, moving.box.centre
        for angle in (0, -rotation, rotation) if rotation < np.radians(4) else (0,):
            scores, shifts = score_shifts(
                fixed, moving, Linear.about(similarity(angle), middle, middle), self.prior.reach
            )
            odds = log_odds(scores, self.prior.of_shifts(shifts, decimation) + self.log_share)
            odds[np.abs(shifts).max(axis=2) < radius - PEAK_RADIUS * decimation] = -np.inf
            for _ in range(_FAR_PEAKS if odds.size else 0):
                peak = np.unravel_index(odds.argmax(), odds.shape)
                peaks.append((float(odds[peak]), shifts[peak]))
                odds[np.abs(shifts - shifts[peak]).max(axis=2) < radius / 2] = -np.inf
        tried: list[Array] = []
        for height, shift in sorted(peaks, key=lambda each: -each[0])[:_FAR_PEAKS]:
            if height > _WORTH_CORRELATING and all(np.abs(shift - each).max() > radius / 2 for each in tried):
                tried.append(shift)
                yield self.search(features, decimation, shift)


def score_shifts(fixed: Overview, moving: Overview, transform: Linear, reach: float) -> tuple[Array, Array]:
    """The scores of two whole feature maps at each shift within reach after a transform; and those (x, y) shifts."""
    outline = Box.around(moving.to_grid.inverse()(transform.inverse()(ring(fixed.box.low, fixed.box.high, 1))))
    size, steps = np.array(moving.image.shape[1::-1]), np.ceil(reach / moving.decimation)
    box = Box(np.zeros(2), size).grown(steps) & outline
    offsets = Box(box.low - size + 1, box.high - 1) & Box(np.zeros(2), np.zeros(2)).grown(steps)
    if not (box.area and offsets.area):
        return np.zeros((0, 0)), np.zeros((0, 0, 2))
    to_fixed = fixed.to_grid.inverse() @ transform @ moving.to_grid @ Linear.scaling(1, box.low)
    low, high = offsets.low - box.low, offsets.high - box.low
    padded = fast_size(np.maximum.reduce([box.size - low, high + size, box.size, size]))  # so that no shift wraps round
    spectra = Spectrum.of(warp_tensor(fixed.image, to_fixed, box.shape), padded), Spectrum.of(moving.image, padded)
    scores, overlap, _ = score_offsets(*spectra, low, high)
    shifts = (np.moveaxis(np.indices(scores.shape)[::-1], 0, -1) + offsets.low) * moving.decimation
    return scores * (overlap > LEAST_OVERLAP * overlap.max()), shifts @ transform.linear_part.T


def _cut(features: Array, box: Box) -> Array:
    """A box of a feature map, with zeros where it reaches past the edge."""
    patch = np.zeros((*box.shape, features.shape[2]), np.float32)
    if (part := box & Box(np.zeros(2), np.array(features.shape[1::-1]))).area:
        patch[part.moved(-box.low).slices] = features[part.slices]
    return patch
