"""After a wide search, plan the pair again round the place that was found."""

from dataclasses import replace

import numpy as np

from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, best_affine, lattice
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.transforms.linear import Linear

_SAME_RESOLUTION = 0.15  # of the pixel size: closer than this, a new grid would only resample the target for nothing


def replanned(pair: Pair, found: Finding) -> tuple[Pair, Finding]:
    """The pair on a new grid, and the finding in that grid's pixels.

    A mirrored target is assumed to lie the other way round, and the grid takes the coarser image's true pixels.
    """
    placement, before = pair.target.placement, Linear.identity()
    if np.linalg.det(found.pose.transform.part) < 0:
        before = Linear.about(np.diag([-1.0, 1.0]), pair.footprint.centre, pair.footprint.centre)
        pixels = lattice((0, 0), placement.size, 3)
        flipped = pair.grid.to_map @ before @ best_affine(pixels, pair.grid.locate(placement, pixels))[0]
        placement = Placement(Georef(pair.grid.crs, matrix_of(flipped)), placement.width, placement.height)
    factor = (
        max(pair.target.placement.pixel_metres, pair.reference_metres / found.pose.transform.scale) / pair.pixel_metres
    )
    factor = 1.0 if abs(factor - 1) < _SAME_RESOLUTION else factor
    before, after = before @ Linear.scaling(factor), Linear.scaling(1 / factor)
    pose = replace(found.pose, transform=after @ found.pose.transform @ before, step=found.pose.step / factor)
    found = replace(found, pose=pose, tilted=found.tilted and found.tilted.between(before, after))
    grid = Grid(pair.grid.crs, pair.grid.to_map @ Linear.scaling(factor))
    searched = Box.around(after(np.array([pair.reference_box.low, pair.reference_box.high])))
    return pair.placed(placement, grid, found.warp, searched), found
