"""A correction as one matrix from the target's pixels to the reference's."""

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Registered
from rs_covgmm.geometry.crs import convert
from rs_covgmm.geometry.placement import best_affine, lattice
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective

_NEGLIGIBLE = 0.25  # of the uncertainty: a misfit that adds 3% to it


def pixel_matrix(record: Registered) -> Array:
    """(3, 3). Refuses a correction that no matrix holds, such as a spline, and images that no geotransform places."""
    target, reference, correction = record.target, record.references[0], Correction.of(record)
    own = record.assumed_transform or target.transform
    if not own or reference.georeferencing in ("gcps", "rpcs"):
        raise CovgmmError(
            f"{target.path}: it or its reference has no geotransform, so there is no matrix; use transform"
        )
    to_map, to_pixels = Linear.from_matrix(own), Linear.from_matrix(reference.transform or np.eye(3)).inverse()
    if isinstance(correction.warp, Projective) and reference.crs == record.crs:
        return correction.warp.between(to_map, to_pixels).matrix
    pixels = lattice((0, 0), (target.width, target.height), 9)
    placed = to_pixels(convert(correction.place(to_map(pixels)), record.crs, reference.crs or record.crs))
    affine, misfit = best_affine(pixels, placed)
    if not misfit <= _NEGLIGIBLE * (record.accuracy.uncertainty_px or 0) + 1e-6:
        raise CovgmmError(
            f"{target.path}: its correction ({record.model.kind}) lies {misfit:.1f} px from any matrix; "
            "use transform or resample, or register with model='affine'"
        )
    return np.vstack([affine.matrix, (0, 0, 1)])
