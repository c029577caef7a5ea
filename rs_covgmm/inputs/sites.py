"""A site: the part of a scene that a user cares for, given as a file or as four bounds."""

import numpy as np
import shapely

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import is_geodetic, is_geographic, lon_lat_of, metres_per_unit
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, ring
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.vectors.vector_files import is_vector
from rs_covgmm.inputs.vectors.vector_layers import layers_with_shapes
from rs_covgmm.settings import Site, parse_site
from rs_covgmm.storage.names import full_name

_FULL_TURN = 360
_WIDEST = 5_000_000  # metres


def site_box(site: Site, grid: Grid, crs: str | None, scene: Box) -> Box:
    """The whole pixels of a grid that hold a site.

    Bounds are in ``crs``, unless they miss the ``scene``, a box of the grid, and can be longitudes and latitudes.
    """
    given = parse_site(site, "site")
    if not isinstance(given, tuple):
        return _of_file(full_name(str(given)), grid)
    box = _of_bounds(given, crs, grid)
    may_be_degrees = is_geodetic(crs) and (np.abs(given) <= (180, 90, 180, 90)).all()
    return _of_bounds(given, lon_lat_of(crs), grid) if may_be_degrees and not (box & scene).area else box


def _of_bounds(bounds: tuple[float, ...], crs: str | None, grid: Grid) -> Box:
    west, south, east, north = bounds
    if east < west and is_geographic(crs):  # across the antimeridian
        east += _FULL_TURN
    _check_span(f"the site {' '.join(f'{each:g}' for each in bounds)}", ring((west, south), (east, north)), crs, grid)
    return Box.around(grid.from_crs(ring((west, south), (east, north)), crs))


def _check_span(name: str, points: Points, crs: str | None, grid: Grid) -> None:
    """So far from its middle, a map projection has no place for a site's edge."""
    if not (len(points) and is_geodetic(crs)) or is_geographic(grid.crs):
        return
    if is_geographic(crs):  # a site across the antimeridian has longitudes of both signs
        points = np.column_stack([min(points[:, 0], points[:, 0] % _FULL_TURN, key=np.ptp), points[:, 1]])
    if (np.ptp(points, axis=0) * metres_per_unit(crs, points.mean(axis=0))).max() > _WIDEST:
        raise CovgmmError(
            f"{name}: is over the limit of {_WIDEST // 1000:,} km across; give the part that you need, or none"
        )


def _of_file(name: str, grid: Grid) -> Box:
    if not is_vector(name):
        scene = open_scene(name)
        _check_crs(name, scene.georef.crs, grid)
        placement = Placement(scene.georef, scene.width, scene.height)
        _check_span(name, placement.outline(scene.georef.crs), scene.georef.crs, grid)
        return Box.around(grid.outline(placement))
    points = [np.zeros((0, 2))]
    for layer in layers_with_shapes(name):
        _check_crs(name, layer.facts["crs"], grid)
        shapes = layer.read(columns=[]).geometry.dropna().to_numpy()
        if len(shapes):  # a straight edge bends in another CRS
            longest = max(float(shapely.length(shapes).max()) / 32, 1e-9)
            vertices = shapely.get_coordinates(shapely.segmentize(shapes, longest))
            _check_span(name, vertices, layer.facts["crs"], grid)
            points.append(grid.from_crs(vertices, layer.facts["crs"] if grid.crs else None))
    if not sum(map(len, points)):
        raise CovgmmError(f"{name}: holds no shapes; give a layer with the site's outline")
    return Box.around(np.concatenate(points))


def _check_crs(name: str, crs: str | None, grid: Grid) -> None:
    if grid.crs and not crs:
        raise CovgmmError(f"{name}: has no CRS; assign one")
