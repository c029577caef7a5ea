"""What a pass over the tiles has found, and what the next one starts from."""

from dataclasses import dataclass
from typing import Protocol

from rs_covgmm._types import Points
from rs_covgmm.geometry.grid import Box
from rs_covgmm.registration.matching.model_choice import Fit
from rs_covgmm.registration.matching.pooling import Correspondences
from rs_covgmm.registration.matching.tiles import Pass, Tile
from rs_covgmm.registration.plan import Pair
from rs_covgmm.transforms.warp import Warp


@dataclass(frozen=True)
class Matching:
    """A pass's findings. If they are enough for a model, it is a ``FittedMatching``."""

    pair: Pair
    """As it was matched. Over relief, all the rest is of the orthorectified target."""
    overlap: Box
    """The part of the target that lies on the reference."""
    plan: Pass
    tiles: list[Tile]
    found: Correspondences


@dataclass(frozen=True)
class FittedMatching(Matching):
    fit: Fit
    """Non-rigid if that was asked for, and otherwise the simplest model that is supported."""


class Guiding(Protocol):
    """What the passes ask of the ground."""

    @property
    def has_relief(self) -> bool:
        """Whether relief displacement is modelled."""

    def next_guide(self, matching: FittedMatching) -> tuple[Pair, Warp, Points]:
        """The pair and the guide for another pass, and the (N, 2) residuals of the matches in use under them."""
