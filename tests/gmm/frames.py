"""Random frames under a known warp."""

import numpy as np

from rs_covgmm.transforms.linear import Linear, similarity

TRUTHS = {
    "translation": Linear.scaling(1, (31, -17)),
    "rigid": Linear(similarity(0.3, 1.1), np.array([31.0, -17])),
    "affine": Linear(similarity(0.3) @ np.array([[1.1, 0.08], [0, 0.95]]), np.array([31.0, -17])),
}


def random_frames(count, rng):
    shapes = [
        similarity(rng.uniform(0, 7), rng.uniform(2, 9)) @ np.diag(rng.uniform(0.8, 1.2, 2)) for _ in range(count)
    ]
    return np.concatenate([shapes, rng.uniform(0, 500, (count, 2, 1))], axis=2)


class Wave:
    """A smooth distortion, which moves shapes by finite differences."""

    def __call__(self, points):
        return TRUTHS["rigid"](points + 6 * np.sin(points[:, ::-1] / 120))

    def move(self, frames):
        centres = self(frames[:, :, 2])
        columns = [(self(frames[:, :, 2] + 1e-4 * frames[:, :, k]) - centres) / 1e-4 for k in range(2)]
        return np.stack([*columns, centres], axis=2)


def two_sets(truth, true=80, outliers=20, seed=0, noise=0.3):
    """Reference and target frames, of which the first ``true`` are each other's partners."""
    rng = np.random.default_rng(seed)
    target = random_frames(true + outliers, rng)
    reference = truth.move(np.concatenate([target[:true], random_frames(true + outliers, rng)[true:]]))
    return reference + rng.normal(0, noise, reference.shape), target


def f1(match, true):
    right = np.count_nonzero((match.pairs[:, 0] == match.pairs[:, 1]) & (match.pairs[:, 0] < true))
    return 2 * right / (true + len(match.pairs))
