"""Where a result is valid: as an outline on the map, and as the pixels of a raster that have to be left empty."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely
from rasterio.features import geometry_mask
from rasterio.transform import Affine

from rs_covgmm._types import Array, PointMap, Points
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import DisplacedPart, Record, Registered, Validity
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.tolerances import POORLY_KNOWN, WITHHELD_SHIFT
from rs_covgmm.transforms.linear import Linear

Area = Any
"""A shapely polygon, or several as one."""

_NEGLIGIBLE = 1e-4  # of the target
_RIM = 0.1  # of the target's side: so far may a band or mask reach past it, as one in another CRS does at its corners


def lies_far_off(part: DisplacedPart) -> bool:
    return bool(np.hypot(part.x_px, part.y_px) > WITHHELD_SHIFT)


def unvouched_parts(record: Record) -> tuple[DisplacedPart, ...]:
    """The displaced parts that count against a result. With ``stable`` none do, since the rest may move."""
    return () if record.settings.get("stable") else record.displaced


def lies_in(parts: Iterable[DisplacedPart], points: Points) -> Array:
    """(N,): which points of the uncorrected target, in map coordinates, lie in any of these parts."""
    areas = [area_of_part(part) for part in parts]
    return shapely.intersects_xy(shapely.union_all(areas), *points.T) if areas else np.zeros(len(points), bool)


def area_of_part(part: DisplacedPart) -> Area:
    return shapely.union_all(shapely.box(*np.transpose(part.boxes)))


def area_of(valid: Validity) -> Area:
    return shapely.make_valid(shapely.MultiPolygon([(rings[0], rings[1:]) for rings in valid.outline]))


def mapped(area: Area, move: PointMap) -> Area:
    """Each place is moved once, since a ring whose two ends differ in their last digit is refused."""

    def move_once(points: Points) -> Points:
        distinct, order = np.unique(points, axis=0, return_inverse=True)
        return move(distinct)[order.ravel()]

    return shapely.transform(area, move_once)


def validity(record: Registered, withheld: Iterable[Area], doubt: str | None = None) -> Validity:
    """The target or its site, less the ``withheld`` areas of the uncorrected map."""
    if unvouched_parts(record):
        doubt = "its parts disagree, and either may be the one that lies right"
    elif (record.accuracy.uncertainty_px or 0) > POORLY_KNOWN:
        doubt = f"it is known only to within {record.accuracy.uncertainty_px:.1f} px"
    elif hides_motion(record):
        doubt = "its spline may follow ground that has moved"
    everywhere, withheld = Validity(outline=((record.footprint,),), share=1.0, doubt=doubt), list(withheld)
    if not (withheld or record.site):
        return everywhere
    whole = shapely.Polygon(record.footprint).buffer(0)
    kept = (whole & shapely.Polygon(record.matched_outline).buffer(0)) - shapely.union_all(withheld)
    polygons = [part for part in shapely.get_parts(kept) if part.area > _NEGLIGIBLE * whole.area]
    share = sum(part.area for part in polygons) / whole.area
    outline = tuple(tuple(tuple(ring.coords) for ring in shapely.get_rings(part)) for part in polygons)
    return everywhere if share > 1 - _NEGLIGIBLE else Validity(outline=outline, share=share, doubt=doubt)


def withheld_ground(record: Record) -> list[Area]:
    """The parts of the uncorrected target that a result is not valid for. A rejected one says nothing of any."""
    if not isinstance(record, Registered) or record.valid.share == 1:
        return []
    return [shapely.Polygon(record.footprint).buffer(0) - area_of(record.valid)]


def hides_motion(record: Registered) -> bool:
    """Whether "auto" has taken a spline, though nothing says whether the image is distorted or the ground has moved."""
    settings = record.settings
    return record.model.kind == "nonrigid" and settings.get("model") == "auto" and not settings.get("stable")


def usable_ground(record: Registered) -> Area:
    """Where the correction may be used: what is valid, and the rim beside that."""
    whole = shapely.Polygon(record.footprint).buffer(0)
    rim = _RIM * np.sqrt(whole.area)
    surroundings = whole.buffer(rim, join_style="mitre")
    if record.valid.share == 1:
        return surroundings
    valid = area_of(record.valid)
    invalid = (whole - valid).buffer(-_NEGLIGIBLE * rim)  # without the slivers that rounding leaves
    return (surroundings - invalid.buffer(2 * rim, join_style="mitre")) | valid


def is_withheld(record: Registered, points: Points) -> Array:
    """(N,): which points of the uncorrected map a result gives no place for. None, if it is valid all over."""
    if record.valid.share == 1:
        return np.zeros(len(points), bool)
    return ~shapely.intersects_xy(usable_ground(record), *points.T)


def withheld_pixels(record: Registered, placement: Placement) -> Area | None:
    """The part of an uncorrected raster that the result says nothing true of, in its pixels. None if there is none."""
    outline = shapely.Polygon(placement.outline(record.crs, Correction.of(record).near)).buffer(0)
    side = np.sqrt(outline.area)
    reach = outline.buffer(_RIM * side / 4, join_style="mitre")  # an outline's straight edges cut corners
    on_map = shapely.segmentize(reach - usable_ground(record), side / 32)
    if on_map.is_empty:
        return None
    pixels = mapped(on_map, lambda points: np.nan_to_num(placement.to_pixels(points, record.crs)))
    inside = shapely.make_valid(pixels) & shapely.box(0, 0, *placement.size)
    solid = inside.buffer(-0.5, join_style="mitre").buffer(0.5, join_style="mitre")
    return None if solid.is_empty else solid


def pixels_in(area: Area, shape: tuple[int, int], to_area: Linear, touched: bool = False) -> Array:
    """Which pixels of a window have their centres in an area, or are ``touched`` by it at all."""
    return geometry_mask([area], shape, Affine(*to_area.matrix.ravel()), all_touched=touched, invert=True)
