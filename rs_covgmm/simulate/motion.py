"""Ground that moves between two dates: a glacier, or a fault."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.simulate.scenes import Pose

_SHEAR_MARGIN = 0.35  # of a glacier's half width, over which its speed falls to nothing


@dataclass(frozen=True)
class MovingPose(Pose):
    """Part of the ground has moved south by up to ``slip`` pixels.

    A glacier runs down the scene's middle, and takes a ``share`` of its width. Past a fault, that share has slipped.
    """

    kind: Literal["glacier", "fault"] = "glacier"
    slip: float = 3.0
    share: float = 0.5

    def motion(self, ground: Points) -> Points:
        """The (x, y) pixels by which each place of the ground has moved."""
        across = (ground[..., 0] - self.corner[0] - self.shift[0]) / self.shape[1]
        if self.kind == "fault":
            speed = (across > 1 - self.share).astype(float)
        else:
            inward = np.clip((1 - np.abs(2 * across - 1) / self.share) / _SHEAR_MARGIN, 0, 1)
            speed = inward**2 * (3 - 2 * inward)
        return np.stack([np.zeros_like(speed), self.slip * speed], axis=-1)

    def ground(self, pixels: Points) -> Points:
        seen = super().ground(pixels)
        return seen - self.motion(seen)

    def stable_strips(self) -> list[tuple[float, float, float, float]]:
        """The left, top, right and bottom of the ground that has not moved."""
        left, top = np.add(self.corner, self.shift).tolist()
        spans = (
            [(0.0, 1 - self.share)] if self.kind == "fault" else [(0, (1 - self.share) / 2), ((1 + self.share) / 2, 1)]
        )
        return [(left + a * self.shape[1], top, left + b * self.shape[1], top + self.shape[0]) for a, b in spans]
