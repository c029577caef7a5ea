"""The projective model: flat ground in an oblique view. Like every warp, it moves shapes by its Jacobian."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.transforms.linear import Linear, fit_linear
from rs_covgmm.transforms.warp import MStepStatistics, radius

_DEPTHS = 0.2, 5.0  # of any frame, over the origin's: past these the horizon is near, and nothing can be matched
_ITERATIONS = 8
_PROBE = 1e-5  # of the tilt across the set, for its finite differences


@dataclass(frozen=True, eq=False)
class Projective:
    """A homography, ``x -> linear(origin + u / (1 + tilt · u))``, with ``u = x - origin``.

    At the origin, it is ``linear``.
    """

    linear: Linear
    origin: Array
    tilt: Array

    @classmethod
    def from_matrix(cls, matrix: Array, origin: Array) -> Self:
        """The warp of a 3 × 3 homography."""
        about = matrix @ np.vstack([Linear.scaling(1, origin).matrix, (0, 0, 1)])
        about = about / about[2, 2]
        image, tilt = about[:2, 2], about[2, :2]
        return cls(Linear.about(about[:2, :2] - np.outer(image, tilt), origin, image), origin, tilt)

    @property
    def matrix(self) -> Array:
        """The 3 × 3 homography."""
        flat = np.vstack(
            [np.hstack([np.eye(2) + np.outer(self.origin, self.tilt), self.origin[:, None]]), (*self.tilt, 1)]
        )
        matrix = (
            np.vstack([self.linear.matrix, (0, 0, 1)])
            @ flat
            @ np.vstack([Linear.scaling(1, -self.origin).matrix, (0, 0, 1)])
        )
        return matrix / (matrix[2, 2] or 1)

    def between(self, before: Linear, after: Linear) -> "Projective":
        """The map ``after(self(before(x)))``."""
        return Projective(after @ self.linear @ before, before.inverse()(self.origin), before.linear_part.T @ self.tilt)

    def depths(self, points: Points) -> Array:
        return 1 + (np.asarray(points, dtype=float) - self.origin) @ self.tilt

    def is_clear_of_horizon(self, points: Points) -> bool:
        depths = self.depths(points)
        return bool(_DEPTHS[0] < depths.min() and depths.max() < _DEPTHS[1])

    def __call__(self, points: Points) -> Points:
        """NaN beyond the horizon."""
        depths = self.depths(points)[..., None]
        return self.linear(self.origin + (points - self.origin) / np.where(depths > 1e-9, depths, np.nan))

    def inverse(self) -> "Projective":
        back = self.linear.inverse()
        return Projective(back, self.linear(self.origin), -back.linear_part.T @ self.tilt)

    def move(self, frames: Frames) -> Frames:
        depths = np.maximum(self.depths(frames[:, :, 2]), 1e-9)[:, None]
        flattened = (frames[:, :, 2] - self.origin) / depths
        shapes = (frames[:, :, :2] - flattened[:, :, None] * (self.tilt @ frames[:, :, :2])[:, None]) / depths[:, None]
        return self.linear.move(np.concatenate([shapes, (self.origin + flattened)[:, :, None]], axis=2))


@dataclass(frozen=True)
class ProjectiveFamily:
    """Projective transforms, and their M-step.

    For any tilt, the best linear part has a closed form. So the M-step is Gauss-Newton on the tilt's two terms.
    """

    frames: Frames

    def fit(self, statistics: MStepStatistics, current: Projective) -> Projective:
        best, residual = self._at_tilt(current.tilt, statistics, current)
        probes, centres = np.eye(2) * _PROBE / radius(self.frames), self.frames[statistics.weight > 1e-6, :, 2]
        for _ in range(_ITERATIONS if len(centres) >= 4 else 0):
            slopes = np.column_stack(
                [self._at_tilt(best.tilt + probe, statistics, current)[1] - residual for probe in probes]
            )
            step = -probes @ np.linalg.lstsq(slopes, residual, rcond=1e-6)[0]
            trials = (self._at_tilt(best.tilt + step / 2**halvings, statistics, current) for halvings in range(6))
            better = (each for each in trials if each[1] @ each[1] < residual @ residual)
            if not (found := next((each for each in better if each[0].is_clear_of_horizon(centres)), None)):
                break
            best, residual = found
            if np.abs(step).max() < probes.max():
                break
        return best

    def _at_tilt(self, tilt: Array, statistics: MStepStatistics, current: Projective) -> tuple[Projective, Array]:
        """The best warp with this tilt, and its weighted residuals."""
        flattened = Projective(Linear.identity(), current.origin, tilt).move(self.frames)
        linear = fit_linear("affine", flattened, statistics, current.linear)
        residual = statistics.residuals(linear.move(flattened)) * np.sqrt(statistics.precision)
        return replace(current, linear=linear, tilt=tilt), residual.ravel()

    def penalty(self, warp: Projective) -> float:
        return 0.0
