"""How the shift between two matched windows changes across them: one Gauss-Newton step of an affine fit.

With template T, its slopes S = (∂T/∂x, ∂T/∂y), the found window F and the basis b = (1, x, y), the six terms p of
the shift solve (Σ S Sᵀ ⊗ b bᵀ) p = -Σ S (F - gain T) ⊗ b, over pixels and channels.
This is the method of Lucas and Kanade (1981). Every second pixel each way is used.
"""

import numpy as np

from rs_covgmm._types import Array

_MOST_DISTORTION = 0.1  # one step is valid only while the window's edge moves by a few pixels
_DAMPING = 1e-3  # of the shift's own information: keeps a window that shows one straight edge solvable
_SAMPLED_SHARE = 1 / 4  # of the pixels


def measure_distortion(templates: Array, found: Array, sharpness: Array) -> Array:
    """(K, 2, 2): the shift's derivatives. ``found`` holds every second pixel of each partner's window.

    Unlike sensors share only part of their gradients. The peak's ``sharpness`` says how much, and scales the step.
    """
    count, channels, side, _ = templates.shape
    slopes, basis = _slopes(templates), _basis(side)
    unexplained = _unexplained(templates[:, :, 2::2, 2::2].reshape(count, -1), found[:, :, 1:, 1:].reshape(count, -1))
    gradient = np.einsum("kacp,kcp->kap", slopes, unexplained.reshape(count, channels, -1)) @ basis
    normal = _normal_matrix(slopes, basis) * (sharpness * _SAMPLED_SHARE + 1e-12)[:, None, None]
    step = -np.linalg.solve(normal, gradient.reshape(count, 6, 1)).reshape(count, 2, 3)
    return np.clip(step[:, :, 1:] / side, -_MOST_DISTORTION, _MOST_DISTORTION)


def _slopes(templates: Array) -> Array:
    """(K, 2, channels, pixels): central differences along x and y."""
    across = templates[:, :, 2::2, 3::2] - templates[:, :, 2::2, 1:-1:2]
    down = templates[:, :, 3::2, 2::2] - templates[:, :, 1:-1:2, 2::2]
    return np.stack([across, down], axis=1).reshape(len(templates), 2, templates.shape[1], -1) / 2


def _basis(side: int) -> Array:
    """(pixels, 3): 1, x and y, in window sides from the middle."""
    y, x = (np.mgrid[2:side:2, 2:side:2].reshape(2, -1) + 0.5) / side - 0.5
    return np.stack([np.ones_like(x), x, y], axis=1).astype(np.float32)


def _unexplained(templates: Array, found: Array) -> Array:
    """Each found window, less the multiple of its template that fits it best."""
    gain = np.vecdot(templates, found) / (np.vecdot(templates, templates) + np.float32(1e-12))
    return found - gain[:, None] * templates


def _normal_matrix(slopes: Array, basis: Array) -> Array:
    """(K, 6, 6), scaled so that the two terms of a plain shift sum to 1."""
    count = len(slopes)
    products = np.einsum("kacp,kbcp->kabp", slopes, slopes).reshape(count * 4, -1)
    normal = (products @ (basis[:, :, None] * basis[:, None]).reshape(-1, 9)).reshape(count, 2, 2, 3, 3)
    normal = normal.transpose(0, 1, 3, 2, 4).reshape(count, 6, 6).astype(float)
    of_shift = normal[:, 0, 0] + normal[:, 3, 3] + 1e-12
    return normal / of_shift[:, None, None] + _DAMPING * np.eye(6)
