"""An affine for each of many tiles, so that one run of EM estimates them all."""

from dataclasses import dataclass

import numpy as np

from rs_covgmm._types import Array, Frames, Points
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.warp import MStepStatistics, frames_at


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A warp of one particular set of M frames, each by the affine of its own tile."""

    tile: Array
    """(M,): each frame's."""
    origins: Points
    """(T, 2): a point in each tile."""
    matrices: Array
    """(T, 2, 3): each tile's linear part, and where its origin goes."""

    def of_tile(self, number: int) -> Linear:
        return Linear.about(self.matrices[number, :, :2], self.origins[number], self.matrices[number, :, 2])

    def local(self, frames: Frames) -> Array:
        """(M, 3, 3): the frames in homogeneous coordinates, from their tiles' origins."""
        local = np.concatenate([frames, np.broadcast_to(np.eye(3)[2], (len(frames), 1, 3))], axis=1)
        local[:, :2, 2] -= self.origins[self.tile]
        return local

    def move(self, frames: Frames) -> Frames:
        return self.matrices[self.tile] @ self.local(frames)

    def __call__(self, points: Points) -> Points:
        return self.move(frames_at(points))[:, :, 2]


@dataclass(frozen=True)
class PiecewiseFamily:
    """Under a Gaussian prior round ``start``, which settles whatever a tile's few frames leave open."""

    frames: Frames
    start: Piecewise
    precision: Array
    """(3,): the prior's, for each column of a tile's matrix."""

    def fit(self, statistics: MStepStatistics, current: Piecewise) -> Piecewise:
        local, count = self.start.local(self.frames), len(self.start.origins)
        metric = np.tile(np.eye(2), (len(local), 3, 1, 1))
        if statistics.whitening is not None:
            metric[:, 2] = statistics.whitening.swapaxes(1, 2) @ statistics.whitening
        metric *= (statistics.weight[:, None] * statistics.precision)[:, :, None, None]
        wanted = statistics.goal - self.start.move(self.frames)
        columns = local.swapaxes(1, 2)
        outer = (columns[:, :, :, None] * columns[:, :, None]).reshape(-1, 3, 9)
        normal, pulled = np.zeros((count, 4, 9)), np.zeros((count, 2, 3))
        np.add.at(normal, self.start.tile, metric.reshape(-1, 3, 4).swapaxes(1, 2) @ outer)
        np.add.at(pulled, self.start.tile, np.einsum("mbij,mjb->mib", metric, wanted) @ columns)
        normal = normal.reshape(count, 2, 2, 3, 3).swapaxes(2, 3).reshape(count, 6, 6)
        change = np.linalg.solve(normal + np.diag(np.tile(self.precision, 2)), pulled.reshape(count, 6, 1))
        return Piecewise(self.start.tile, self.start.origins, self.start.matrices + change.reshape(count, 2, 3))

    def penalty(self, warp: Piecewise) -> float:
        return float(((warp.matrices - self.start.matrices) ** 2 * self.precision).sum() / 2)
