"""After a wide search, plan the pair again round the place that was found."""

from dataclasses import replace

import numpy as np

from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, best_affine, lattice
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective
from rs_covgmm.transforms.warp import Warp

_SAME_RESOLUTION = 0.15  # of the pixel size: closer than this, a new grid would only resample the target for nothing


def replanned(pair: Pair, found: SearchResult) -> tuple[Pair, SearchResult]:
    """The pair on a new grid, and the search result in that grid's pixels.

    A mirrored target is assumed to lie the other way round, and the grid takes the coarser image's true pixels.
    """
    placement, before = pair.target.placement, Linear.identity()
    if np.linalg.det(found.coarse.linear.linear_part) < 0:
        before = Linear.about(np.diag([-1.0, 1.0]), pair.footprint.centre, pair.footprint.centre)
        pixels = lattice((0, 0), placement.size, 3)
        flipped = pair.grid.to_map @ before @ best_affine(pixels, pair.grid.locate(placement, pixels))[0]
        placement = Placement(Georef(pair.grid.crs, matrix_of(flipped)), placement.width, placement.height)
    factor = (
        max(pair.target.placement.pixel_metres, pair.reference_metres / found.coarse.linear.scale) / pair.pixel_metres
    )
    factor = 1.0 if abs(factor - 1) < _SAME_RESOLUTION else factor
    before, after = before @ Linear.scaling(factor), Linear.scaling(1 / factor)
    coarse = replace(found.coarse, warp=_between(found.coarse.warp, before, after))
    back, volume = before.inverse(), found.volume
    volume = replace(
        volume, centres=back(volume.centres), lattice=back @ volume.lattice, decimation=volume.decimation / factor
    )
    volume = replace(volume, initial_transform=_between(found.volume.initial_transform, before, after))
    if np.linalg.det(before.linear_part) < 0:
        volume = replace(volume, value=volume.value[:, :, ::-1], variance=volume.variance[:, :, ::-1])
    second_peaks = tuple(each._replace(distance=each.distance / factor) for each in coarse.second_peaks)
    found = replace(
        found, coarse=replace(coarse, second_peaks=second_peaks), decimation=found.decimation / factor, volume=volume
    )
    grid = Grid(pair.grid.crs, pair.grid.to_map @ Linear.scaling(factor))
    searched = Box.around(after(np.array([pair.reference_box.low, pair.reference_box.high])))
    return pair.placed(placement, grid, coarse.warp, searched), found


def _between(warp: Warp, before: Linear, after: Linear) -> Linear | Projective:
    assert isinstance(warp, Linear | Projective)
    return after @ warp @ before if isinstance(warp, Linear) else warp.between(before, after)
