"""Fields: what is correlated in place of brightness, which optical and SAR images do not share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.learnt import GRAIN, joined_field
from rs_covgmm.features.structure import structure
from rs_covgmm.features.tensor import tensor_field

MakeMap = Callable[[Image], Array]
"""From an image in logarithms to (rows, columns, channels) float32, which is zero in and near the image's gaps.

The first two channels are an edge's direction with its angle doubled, and turn with the image. Any others do not. A
field that a search uses needs a third, since its extent is read from that.
"""


@dataclass(frozen=True)
class Features:
    """How each image of a pair becomes a field. The dot product of the two is high where they show the same ground."""

    name: str
    of_reference: MakeMap
    of_target: MakeMap
    grain: int = 1
    """The side, in pixels, of the blocks that it can be averaged over and still show its peak."""
    kinds: tuple[str, str] | None = None
    """What it takes the reference and the target to be, if that matters to it."""


def _structure_field(image: Image) -> Array:
    return np.moveaxis(structure(image), 0, -1)


STRUCTURE = Features("structure", _structure_field, _structure_field)
"""The cheapest. It serves the tiles of large scenes, which have matches to spare."""
TENSOR = Features("tensor", tensor_field, tensor_field)
"""It takes twice as long, and finds more."""


@cache  # so that it equals itself, which two partial functions never do
def learnt(reference_kind: str, target_kind: str) -> Features:
    """For an "optical" and a "sar" image, in either order. It takes ten times as long again, and finds most."""
    makers = partial(joined_field, reference_kind), partial(joined_field, target_kind)
    return Features("learnt", *makers, GRAIN, (reference_kind, target_kind))
