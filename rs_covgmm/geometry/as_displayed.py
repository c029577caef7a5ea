"""Where QGIS shows a raster with no geotransform: by a polynomial of its control points, or by its RPCs at 0 m."""

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer

from rs_covgmm._types import Points
from rs_covgmm.geometry.placement import Placement, best_affine, lattice
from rs_covgmm.geometry.sensor import RpcSensor


def pixels_displayed_at(placement: Placement, points: Points) -> Points:
    """The pixels that a GIS shows at these map points. ``points`` are in the raster's own CRS."""
    georef = placement.georef
    if georef.rpcs:
        return RpcSensor(georef.rpcs).to_pixels(points, float(georef.rpcs.get("HEIGHT_DEFAULT", 0)))
    with GCPTransformer([GroundControlPoint(row, column, x, y) for column, row, x, y, _ in georef.gcps]) as polynomial:
        return np.column_stack(polynomial.rowcol(*points.T, op=lambda value: value)[::-1]).reshape(-1, 2)


def where_displayed(placement: Placement, pixels: Points) -> Points:
    marks = lattice((0, 0), placement.size, 3)
    rough = best_affine(marks, placement.to_map(marks, placement.georef.crs))[0]
    points = rough(pixels)
    for _ in range(12 if len(pixels) else 0):
        points = points + (pixels - pixels_displayed_at(placement, points)) @ rough.linear_part.T
    return points
