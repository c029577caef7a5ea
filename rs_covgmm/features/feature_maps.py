"""Feature maps: what is correlated in place of brightness, which optical and SAR images do not share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import cv2

from rs_covgmm._types import Array, Image
from rs_covgmm.features.learnt import GRAIN, joined_features
from rs_covgmm.features.structure import structure
from rs_covgmm.features.tensor import tensor_features

MakeMap = Callable[[Image], Array]
"""From an image in logarithms to (rows, columns, channels) float32, which is zero in and near the image's gaps.

The first two channels are an edge's direction with its angle doubled, and turn with the image. Any others do not.
"""


@dataclass(frozen=True)
class Features:
    """How each image of a pair becomes a feature map. Their dot product is high where they show the same ground."""

    name: str
    of_reference: MakeMap
    of_target: MakeMap
    grain: int = 1
    """The side, in pixels, of the blocks that a search can average them over and still see their peak."""
    kinds: tuple[str, str] | None = None
    """What it takes the reference and the target to be, if that matters to it."""


def _structure_map(image: Image) -> Array:
    return cv2.merge(list(structure(image)))


STRUCTURE = Features("structure", _structure_map, _structure_map)
"""The cheapest. They serve large scenes, which have matches to spare."""
TENSOR = Features("tensor", tensor_features, tensor_features)
"""Whitened structure tensors. They take several times as long as ``STRUCTURE``, and find more."""


@cache  # so that it equals itself, which two partial functions never do
def learnt(reference_kind: str, target_kind: str) -> Features:
    """The learnt features for an "optical" and a "sar" image, in either order.

    They take ten times as long again, and find most.
    """
    makers = partial(joined_features, reference_kind), partial(joined_features, target_kind)
    return Features("learnt", *makers, GRAIN, (reference_kind, target_kind))
