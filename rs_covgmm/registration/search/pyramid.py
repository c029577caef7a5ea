"""An overview's feature maps at any level, each made once."""

from dataclasses import replace

import cv2
import numpy as np

from rs_covgmm.features.feature_maps import MakeMap
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.resample import Overview, overview_of

LEAST_SIDE = 24
"""Pixels: a smaller image cannot be scored."""


def trimmed(overview: Overview) -> Overview:
    """An overview without its empty rim."""
    x, y, width, height = cv2.boundingRect(np.isfinite(overview.image).view(np.uint8))
    return Overview(
        overview.image[y : y + height, x : x + width],
        overview.low + overview.decimation * np.array([x, y]),
        overview.decimation,
    )


def side_of(overview: Overview) -> float:
    """The side, in grid pixels, of the square with the overview's valid area."""
    return float(np.sqrt(np.count_nonzero(np.isfinite(overview.image))) * overview.decimation)


def reduced(overview: Overview, decimation: float, box: Box | None = None) -> Overview:
    """An overview or its part round a box, in whole blocks of its pixels that are ``decimation`` grid pixels wide."""
    part = box & overview.box if box else overview.box
    part = Box(overview.low + np.floor((part.low - overview.low) / decimation) * decimation, part.high)
    return (
        overview.within(part)
        if decimation == overview.decimation and part.area
        else overview_of(overview.sample, part, decimation)
    )


def in_blocks(features: Overview, side: int) -> Overview:
    """A feature map averaged over square blocks of its pixels."""
    if side == 1:
        return features
    whole = padded_to(features.image, side)
    blocks = cv2.resize(whole, (whole.shape[1] // side, whole.shape[0] // side), interpolation=cv2.INTER_AREA)
    return Overview(blocks, features.low, side * features.decimation)


def padded_to(features: np.ndarray, multiple: int) -> np.ndarray:
    """A feature map with zeros below and to its right, up to a whole number of blocks."""
    rows, columns = (-side % multiple for side in features.shape[:2])
    return np.pad(features, ((0, rows), (0, columns), (0, 0))) if rows or columns else features


class Pyramid:
    """An overview, with the feature maps that have been asked of it."""

    def __init__(self, overview: Overview) -> None:
        self.overview, self.side = overview, side_of(overview)
        self._made: dict[tuple[MakeMap, float], tuple[Box, Overview]] = {}

    def features(self, make: MakeMap, decimation: float, box: Box | None = None) -> Overview:
        """A feature map at a ``decimation``, which covers the overview or at least a box of it."""
        wanted = box & self.overview.box if box else self.overview.box
        covered, made = self._made.get((make, decimation), (None, None))
        if made is None or covered is None or (covered & wanted).area < wanted.area:
            image = reduced(self.overview, decimation, wanted)
            self._made[make, decimation] = wanted, (made := replace(image, image=make(image.image)))
        return made
