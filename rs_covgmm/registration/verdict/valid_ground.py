"""Work out where a fitted result is valid."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import shapely

from rs_covgmm._types import Array, Points
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Registered
from rs_covgmm.formats.validity import Area, area_of_part, lies_far_off, lies_in, unvouched_parts, validity
from rs_covgmm.raster.dem import Dem
from rs_covgmm.registration.estimation.scope import Scope
from rs_covgmm.registration.verdict.result_warnings import disagrees_much
from rs_covgmm.settings import as_tuple
from rs_covgmm.transforms.linear import Linear

_CELLS = 96  # along the target, in which withheld ground is outlined


def with_validity(record: Registered, table: MatchTable, unvouched: Iterable[Area]) -> Registered:
    """The record, valid but for displaced parts, ground that its DEM lacks, and the ``unvouched`` areas of the map."""
    doubt = "many of its strong matches disagree" if disagrees_much(record, table) else None
    withheld = [*_off_the_rest(record, table), *_beyond_dem(record), *unvouched]
    return replace(record, valid=validity(record, withheld, doubt))


def _off_the_rest(record: Registered, table: MatchTable) -> Iterator[Area]:
    allowed = record.accuracy.budget_px.relief  # hills that the uncertainty has been widened for stay
    far = [part for part in unvouched_parts(record) if lies_far_off(part) and np.hypot(part.x_px, part.y_px) > allowed]
    if not far:
        return
    whole, inside = shapely.Polygon(record.matched_outline).buffer(0), lies_in(far, table.target)
    if inside[table.use].sum() > table.use.sum() / 2:  # a refit has sided with the parts
        yield whole - shapely.union_all(list(map(area_of_part, far)))
        return
    # A part is outlined by whole cells, and its edge may lie anywhere in the last window that matches at the model.
    pixel, window = Linear.from_matrix(record.grid.transform).scale, record.grid.window_px or 0
    for part in far:
        margin = pixel * max(window / 2, part.margin_px or 0)
        yield from (area.buffer(margin, join_style="mitre") for area in shapely.get_parts(area_of_part(part)))


def _beyond_dem(record: Registered) -> Iterator[Area]:
    """Where the model, or the target's RPCs, need a height that the DEM lacks."""
    correction, names = Correction.of(record), record.settings.get("dem")
    if correction.topography:
        dem = correction.topography.dem
    elif names and record.target.georeferencing == "rpcs" and not (record.terrain or record.assumed_transform):
        dem = Dem.open(as_tuple(names), np.array(record.footprint), record.crs)
    else:
        return
    if lacking := area_where(lambda points: np.isnan(dem.at(correction.place(points), record.crs)), Scope.of(record)):
        yield lacking


def area_where(holds: Callable[[Points], Array], scope: Scope) -> Area | None:
    """The part of the target, on the map, at whose points a test holds; None if there is none."""
    to_map = scope.grid.to_map @ Linear(np.diag(scope.box.size / _CELLS), scope.box.low)
    corners = np.indices((_CELLS, _CELLS)).reshape(2, -1).T
    if not len(found := corners[holds(to_map(corners + 0.5))]):
        return None
    return shapely.transform(shapely.union_all(shapely.box(*found.T, *(found + 1).T)).simplify(0), to_map)
