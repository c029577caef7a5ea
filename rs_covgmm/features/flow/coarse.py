"""Find each cell's shift to about a pixel, by trying every one within reach at half the resolution."""

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.flow.cells import Chance, cell_products, filled, halved, pooled

_CELL = 4  # pixels at half the resolution
_WINDOWS = {4.0: 4.0, 2.0: 5.5, 1.0: 6.5}  # by its sigma in cells, the score at which a window overrules wider ones
_USUAL_SHIFT = 2.0  # pixels: the scale of a Cauchy prior, since most ground has hardly moved
_PRIOR_WEIGHT = 0.3  # of the prior's logarithm: one over the score at which it is meant to tell


def search_flow(fixed: Array, moving: Array, reach: int) -> Array:
    """(rows / 8, columns / 8, 2): the (x, y) in pixels from each cell of ``fixed`` to where ``moving`` shows it.

    The fields are (channels, rows, columns). A cell in which nothing matches takes after its neighbours.
    """
    fixed, moving = (np.stack([halved(plane, 2) for plane in field]) for field in (fixed, moving))
    lags, (_, rows, columns) = -(-reach // 2), fixed.shape
    chance = Chance(fixed, moving, _CELL, far=2 * lags + 5)
    gains = {sigma: 1 / chance.spread(sigma) for sigma in _WINDOWS}
    best = {sigma: np.full_like(gains[sigma], -np.inf) for sigma in _WINDOWS}
    chosen = {sigma: np.zeros(gains[sigma].shape, np.int32) for sigma in _WINDOWS}
    padded = np.pad(moving, ((0, 0), (lags, lags), (lags, lags)))
    shifts = [(x, y) for y in range(-lags, lags + 1) for x in range(-lags, lags + 1) if np.hypot(x, y) <= lags + 0.5]
    for number, (x, y) in enumerate(shifts):
        shifted = padded[:, lags + y : lags + y + rows, lags + x : lags + x + columns]
        products = cell_products(fixed, shifted, _CELL)
        penalty = np.float32(_PRIOR_WEIGHT * 1.5 * np.log1p(4 * (x * x + y * y) / _USUAL_SHIFT**2))
        for sigma in _WINDOWS:
            score = pooled(products, sigma) * gains[sigma] - penalty
            np.putmask(chosen[sigma], score > best[sigma], number)
            np.maximum(score, best[sigma], out=best[sigma])

    table = 2 * np.array(shifts, np.float32)
    flow, known = np.zeros((*products.shape, 2), np.float32), np.zeros(products.shape, bool)
    for sigma, needed in _WINDOWS.items():
        sure = best[sigma] > needed
        flow[sure], known = table[chosen[sigma][sure]], known | sure
    flow = np.where(known[..., None], flow, filled(flow, known.astype(np.float32), 2.0))
    return cv2.merge([cv2.medianBlur(plane, 3) for plane in cv2.split(flow)])
