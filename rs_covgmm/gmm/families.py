"""The family of transforms that each model of the public API stands for, and the paper's three constants."""

from dataclasses import dataclass
from typing import Any, Literal

from rs_covgmm._types import Frames
from rs_covgmm.transforms.linear import Linear, LinearFamily
from rs_covgmm.transforms.projective import ProjectiveFamily
from rs_covgmm.transforms.spline import Lattice, SplineFamily
from rs_covgmm.transforms.warp import Family, radius

FrameModel = Literal["translation", "rigid", "affine", "projective", "nonrigid"]

LAMBDA, BETA = 3.0, 2.0
"""The paper's values."""
_CELLS = 10  # of a spline along the frames, at the paper's β
_BENDING = 20.0  # the weight of a spline's bending energy, at the paper's λ


@dataclass(frozen=True)
class Tuning:
    """The paper's ω, λ and β."""

    outlier_weight: float | None = None
    """None to have it learnt."""
    smoothness: float = LAMBDA
    kernel_width: float = BETA


PAPERS = Tuning()


def family_of(model: FrameModel, target: Frames, start: Any, tuning: Tuning) -> Family[Any]:
    """The family of transforms that a warp of this model belongs to."""
    if model == "nonrigid":
        return spline_family(target, start.linear, tuning)
    return ProjectiveFamily(target) if model == "projective" else LinearFamily(model, target, start)


def spline_family(target: Frames, affine: Linear, tuning: Tuning) -> SplineFamily:
    """The family of splines whose knots lie as far apart as the paper's kernel is wide. Its β is a variance."""
    low, high = target[:, :, 2].min(axis=0), target[:, :, 2].max(axis=0)
    cells = min(_CELLS * (BETA / tuning.kernel_width) ** 0.5, 4 * _CELLS)
    spacing, bending = max(float((high - low).max()), radius(target)) / cells, _BENDING * tuning.smoothness / LAMBDA
    # Second differences over the cell size in the reference approximate the bending energy, which has no units.
    return SplineFamily(target, Lattice.covering(low, high, spacing), bending / (spacing * affine.scale) ** 2)
