"""Whether a scene, as it was delivered, lay on its reference."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from rs_covgmm.formats.correction import Correction, grid_pixel
from rs_covgmm.formats.record import Registered
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.settings import parse_distance
from rs_covgmm.transforms.linear import Linear

Alignment = Literal["aligned", "misaligned", "unknown"]


def whole_move(record: Registered) -> float | None:
    """The RMS over the target, in grid pixels, since a turn leaves the middle in place. None if it had no place."""
    target, reference = record.target, record.references[0]
    if record.assumed_transform is None:
        outline = np.array(record.matched_outline)
        low, size = outline.min(axis=0), np.ptp(outline, axis=0)
        start = places = lattice(low + size / 16, low + size * 15 / 16, 8)
    elif record.is_of_pictures and (target.width, target.height) == (reference.width, reference.height):
        places = lattice((1 / 16, 1 / 16), (15 / 16, 15 / 16), 8) * (target.width, target.height)
        start = Linear.from_matrix(record.assumed_transform)(places)
    else:
        return None
    moves = (Correction.of(record).place(start) - places) / grid_pixel(record)
    return float(np.sqrt(np.nanmean((moves**2).sum(axis=1))))


def alignment_of(facts: Mapping[str, Any], tolerance: str) -> Alignment:
    """From a registered scene's facts. One of which a part lies elsewhere is not all aligned."""
    move, bound = facts.get("move_px", facts.get("distance_px")), facts.get("uncertainty_px")
    most, unit = parse_distance(tolerance)
    if move is None or not bound or (unit == "m" and not facts.get("uncertainty_m")):
        return "unknown"
    most *= bound / facts["uncertainty_m"] if unit == "m" else 1
    if move > max(bound, most):
        return "misaligned"
    return "aligned" if max(move, bound) <= most and not facts.get("is_torn") else "unknown"
