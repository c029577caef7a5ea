"""Work out where a fitted result is valid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from rs_covgmm._types import Array
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Registered
from rs_covgmm.formats.validity import Area, area_of_part, lies_far_off, lies_in, unvouched_parts, validity
from rs_covgmm.geometry.grid import Box
from rs_covgmm.raster.dem import Dem
from rs_covgmm.registration.verdict.cautions import disagrees_much
from rs_covgmm.settings import as_tuple
from rs_covgmm.transforms.linear import Linear

_DEM_CELLS = 96  # along the target


def with_validity(record: Registered, table: MatchTable) -> Registered:
    doubt = "many of its strong matches disagree" if disagrees_much(record, table) else None
    return replace(record, valid=validity(record, [*_off_the_rest(record, table), *_beyond_dem(record)], doubt))


def _off_the_rest(record: Registered, table: MatchTable) -> Iterator[Area]:
    allowed = record.accuracy.budget_px.relief  # hills that the bound has been widened for stay
    far = [part for part in unvouched_parts(record) if lies_far_off(part) and np.hypot(part.x_px, part.y_px) > allowed]
    if not far:
        return
    whole, inside = shapely.Polygon(record.matched_outline).buffer(0), lies_in(far, table.target)
    areas = [area for part in far for area in shapely.get_parts(area_of_part(part))]
    if inside[table.use].sum() > table.use.sum() / 2:  # a refit has sided with the parts
        yield whole - shapely.union_all(areas)
        return
    # A part is outlined by whole windows, so its edge may lie anywhere in the last of them.
    window = (record.grid.window_px or 0) * Linear.from_matrix(record.grid.transform).scale
    yield from (area.buffer(window / 2, join_style="mitre") for area in areas)


def _beyond_dem(record: Registered) -> Iterator[Area]:
    """Where the model, or the target's RPCs, need a height that the DEM lacks."""
    correction, names = Correction.of(record), record.settings.get("dem")
    if correction.topography:
        dem = correction.topography.dem
    elif names and record.target.georeferencing == "rpcs" and not (record.terrain or record.assumed_transform):
        dem = Dem.open(as_tuple(names), np.array(record.footprint), record.crs)
    else:
        return
    grid = Linear.from_matrix(record.grid.transform)
    box = Box.around(grid.inverse()(np.array(record.matched_outline)))
    to_map = grid @ Linear(np.diag(box.size / _DEM_CELLS), box.low)
    corners = np.indices((_DEM_CELLS, _DEM_CELLS)).reshape(2, -1).T
    lacking: Array = corners[np.isnan(dem.at(correction.place(to_map(corners + 0.5)), record.crs))]
    if len(lacking):
        yield shapely.transform(shapely.union_all(shapely.box(*lacking.T, *(lacking + 1).T)).simplify(0), to_map)
