"""From two images to the flow between them, with its uncertainty."""

from dataclasses import dataclass

import cv2
import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.correlation import planes_of
from rs_covgmm.features.feature_maps import Features
from rs_covgmm.features.filters import blur, fill_gaps
from rs_covgmm.features.flow.cells import WINDOWS, halved
from rs_covgmm.features.flow.coarse import search_flow
from rs_covgmm.features.flow.known_cells import is_known
from rs_covgmm.features.flow.refine import Channels, places_of, refine_flow
from rs_covgmm.tolerances import TO_90_PERCENT

BLOCK = 8
"""Pixels: the images' sides are multiples of this."""
MARGIN = int(2 * WINDOWS[-1])
"""Pixels: how far round a place the images still have a say in its flow, beyond the reach."""

_ROUNDS = 2  # more gain nothing
_RESAMPLING = 0.03  # pixels: what interpolating the images leaves
_UNLIKE = 0.25  # pixels: how far apart a camera and a radar see the edges in one window
_WORST = 3.0  # pixels: a place that is known no better, as along a straight shore, is not known
_DETAIL_SIGMAS = (0.6, 2.5)  # pixels: finer is aliasing, and coarser is lighting and season


@dataclass(frozen=True)
class Flow:
    """The displacement of each cell, with its uncertainty. NaN where there is no evidence."""

    shift: Array
    """(rows, columns, 2): the (x, y) pixels from where the reference shows the ground to where the target does."""
    uncertainty: Array
    """(rows, columns): the radius, in pixels, that holds 90% of the errors."""


def measure_flow(reference: Image, target: Image, field: Features, like_sensors: bool, reach: int, cell: int) -> Flow:
    """The images are in logarithms, on one grid. ``cell`` is 4 or 8 pixels, and ``reach`` the longest shift sought.

    The ``field`` finds the flow. Between ``like_sensors``, brightness then adds to its precision and its evidence.
    """
    fixed, moving = planes_of(field.of_reference(reference)), planes_of(field.of_target(target))
    groups = [Channels(fixed, moving, cell, may_invert=False)]
    if like_sensors:
        groups.append(Channels(_detail(reference, fixed), _detail(target, moving), cell, may_invert=True))
    flow = cv2.resize(search_flow(fixed, moving, reach), None, fx=BLOCK / cell, fy=BLOCK / cell)
    for _ in range(_ROUNDS):
        places = places_of(flow, cell)
        moved = [group.moved(places) for group in groups]
        refined = refine_flow(groups, moved, flow, cell)
        flow = refined.flow
    uncertainty = TO_90_PERCENT * np.hypot(refined.error, np.float32(_RESAMPLING if like_sensors else _UNLIKE))
    has_data = halved((np.isfinite(reference) & moved[0].any(axis=0)).astype(np.float32), cell) > 0.5
    known = is_known(np.concatenate([group.fixed for group in groups]), np.concatenate(moved), cell)
    unknown = ~(known & has_data & (uncertainty < _WORST))
    flow[unknown] = uncertainty[unknown] = np.nan
    return Flow(flow, uncertainty)


def _detail(image: Image, field: Array) -> Array:
    """(1, rows, columns): fine detail over the local contrast, as strong as the ``field``, and zero in gaps."""
    whole, valid = fill_gaps(image)
    fine = blur(whole, _DETAIL_SIGMAS[0])
    detail = (fine - blur(fine, _DETAIL_SIGMAS[1])) * valid
    contrast = blur(halved(np.abs(detail), 4), 1.0)
    contrast += np.float32(0.3 * contrast.mean() + 1e-6)
    detail /= cv2.resize(contrast, image.shape[::-1], interpolation=cv2.INTER_LINEAR)
    return (detail * np.float32(np.sqrt(np.vdot(field, field) / (np.vdot(detail, detail) + 1e-12))))[None]
