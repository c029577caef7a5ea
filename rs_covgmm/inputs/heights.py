"""The unit of a DEM's heights."""

import re

from rs_covgmm.errors import redact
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


def height_unit(dem: Scene) -> tuple[float, str | None]:
    """The metres in one unit of the first layer, and a warning if that is a guess.

    The layer's own unit comes first, and then that of the CRS's vertical axis. With neither, heights are in metres.
    """
    import pyproj

    stated, name = dem.layer(1).unit.strip().lower(), redact(dem.name)
    for pattern, metres in _METRES_IN.items():
        if re.match(rf"(?:{pattern})(?![a-z])", stated):
            return metres, None
    axes = pyproj.CRS(dem.georef.crs).axis_info
    for axis in axes:
        if axis.direction == "up":
            return axis.unit_conversion_factor, None
    remedy = "set its band's unit to m or ft"
    if stated:
        return 1.0, f"The DEM {name} has heights in {stated!r}, which are taken as metres; {remedy}."
    if "foot" in axes[0].unit_name:
        return (
            1.0,
            f"The DEM {name} has a CRS in feet, and heights with no unit, which are taken as metres; {remedy}.",
        )
    return 1.0, None
