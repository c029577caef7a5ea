"""Whether a scene, as it was delivered, lay on its reference."""

from collections.abc import Mapping
from typing import Any, Literal

from rs_covgmm.settings import parse_distance

Alignment = Literal["aligned", "misaligned", "unknown"]


def alignment_of(facts: Mapping[str, Any], tolerance: str) -> Alignment:
    """Whether a scene lay on its reference, from a registered scene's figures.

    One of which a part lies elsewhere is not all aligned.
    """
    move, uncertainty = facts.get("offset_rmse_px"), facts.get("uncertainty_px")
    most, unit = parse_distance(tolerance)
    if move is None or not uncertainty or (unit == "m" and not facts.get("uncertainty_m")):
        return "unknown"
    most *= uncertainty / facts["uncertainty_m"] if unit == "m" else 1
    if move > max(uncertainty, most):
        return "misaligned"
    return "aligned" if max(move, uncertainty) <= most and not facts.get("is_torn") else "unknown"
