"""The unit of a DEM's heights."""

import re

import pyproj

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.scene import Scene

_US_SURVEY_FOOT = 1200 / 3937
_METRES_IN = {
    r"m|met(er|re)s?": 1.0,
    r"us[ _-]?(survey)?[ _-]?(ft|foot|feet)|(ft|foot|feet)[ _-]?\(?us\)?": _US_SURVEY_FOOT,
    r"(international[ _])?(ft|foot|feet)": 0.3048,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"km|kilomet(er|re)s?": 1000.0,
}


def height_unit(dem: Scene) -> float:
    """The metres in one unit of the first layer. Refuses a DEM for which that would be a guess.

    The layer's own unit comes first, and then that of the CRS's vertical axis. With neither, heights are in metres.
    """
    stated = dem.layer(1).unit.strip().lower()
    for pattern, metres in _METRES_IN.items():
        if re.match(rf"(?:{pattern})(?![a-z])", stated):
            return metres
    axes = pyproj.CRS(dem.georef.crs).axis_info
    for axis in axes:
        if axis.direction == "up":
            return axis.unit_conversion_factor
    if stated or "foot" in axes[0].unit_name:
        said = f"heights in {stated!r}, which is no known unit" if stated else "a CRS in feet, and heights with no unit"
        raise CovgmmError(f"{dem.name}: has {said}; set its band's unit to m or ft, as `rio edit-info --units` does")
    return 1.0
