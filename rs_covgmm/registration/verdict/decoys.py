"""Refuse a match that rests on what is fixed to the pixels of both images, and not on the ground."""

import numpy as np

from rs_covgmm.features.fixed_pattern import shares_only_a_pattern
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.raster.source import open_reader
from rs_covgmm.registration.matching.refinement import Matched
from rs_covgmm.registration.verdict.rejections import Rejection

_ON_PIXELS = 0.3  # pixels: how far the ground's own, weaker peak can draw a pattern's from its place
_HALF_SIDE = 96  # pixels, of the patch that is tested
_PATTERN = "The images match in a sensor's pattern or a watermark, and not in their ground. Remove or mask that."


def judge_pattern(best: Matched) -> Rejection | None:
    """Reject a match of a sensor's pattern or a watermark, in a pair with a model.

    Only one that lays stored pixels on stored pixels can have followed such a pattern.
    """
    pair, ties = best.pair, best.ties
    if not pair.like_sensors or pair.references[0].drawing:
        return None
    middle = ties.target[ties.use, :, 2][ties.score[ties.use].argmax()]
    box = Box.around(middle[None]).grown(_HALF_SIDE) & best.measured.level.box
    marks, (reference, target) = lattice(box.low, box.high, 2), (pair.references[0].placement, pair.target.placement)
    own = pair.grid.pixels_of(target, marks)
    moves = pair.grid.pixels_of(reference, best.model(marks)) - own
    missed = np.abs(moves - (whole := np.round(moves.mean(axis=0)))).max(axis=0)
    if not (missed.min() < _ON_PIXELS and missed.max() < 1):  # stripes hold one axis only
        return None
    stored = Box.around(own) & Box(np.zeros(2), target.size) & Box(-whole, reference.size - whole)
    if not stored.area:
        return None
    images = []
    for source, low in ((pair.references[0], stored.low + whole), (pair.target, stored.low)):
        with open_reader([source], pair.grid) as reader:
            ((_, read),) = reader.opened
            images.append(read(Box(low, low + stored.size), (1, 1)))
    return Rejection("ambiguous", _PATTERN) if shares_only_a_pattern(*images) else None
