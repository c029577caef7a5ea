"""What is known of the height of the ground under one image."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.geometry.sensor import RpcSensor
from rs_covgmm.raster.dem import Dem
from rs_covgmm.settings import Settings, dems_of

_GEOID = 30.0  # metres: the RMS of its height over the ellipsoid, from which RPCs count


@dataclass(frozen=True)
class HeightsUnderTarget:
    """A DEM's heights under the target, in metres."""

    dem: Dem
    level: float
    """The mean."""
    span: tuple[float, float]
    """The least and the greatest."""
    cover: float
    """The share of the image that has heights."""


def heights_under(name: str, placement: Placement, settings: Settings) -> HeightsUnderTarget:
    """Sample the settings' DEM under the image of this name and placement. Refuses a DEM that lies elsewhere."""
    crs = placement.working_crs
    outline, pixels = placement.outline(crs), lattice((0, 0), placement.size, 48)
    dem = Dem.open(dems_of(settings), outline, crs).near(outline, crs)
    for _ in range(2 if placement.georef.rpcs else 1):  # RPCs place the image better once its height is known
        heights = dem.at(placement.to_map(pixels, crs), crs)
        if np.isnan(heights).all():
            given = redact(str(dems_of(settings)[0]))
            raise CovgmmError(f"{given}: has no heights under {name}; give a DEM that covers it, or check its CRS")
        placement = replace(placement, ground_height=float(np.nanmean(heights)))
    span = float(np.nanmin(heights)), float(np.nanmax(heights))
    return HeightsUnderTarget(dem, float(np.nanmean(heights)), span, float(np.isfinite(heights).mean()))


def on_dem(name: str, placement: Placement, settings: Settings) -> Placement:
    """A placement by RPCs that follows the settings' DEM. Any other is returned as it is."""
    if not (placement.georef.rpcs and settings.dem):
        return placement
    heights = heights_under(name, replace(placement, dem=None), settings)
    return replace(placement, dem=heights.dem, ground_height=heights.level)


def height_error(placement: Placement, settings: Settings, is_target: bool) -> float:
    """The RMS, in metres, by which RPCs may misplace an image because the ground's height is not well known.

    With no DEM and no ``height``, the ground may lie anywhere in the range that the RPCs provide for. A target's
    correction takes in the geoid under its DEM, but nothing corrects a reference for that.
    """
    sensor = placement.sensor
    if not isinstance(sensor, RpcSensor):
        return 0.0
    if settings.dem:
        crs = placement.working_crs
        needs_geoid = not is_target and not Dem.open(dems_of(settings), placement.outline(crs), crs).is_ellipsoidal
        return placement.parallax * _GEOID * needs_geoid
    if settings.height is not None and not placement.is_height_fitted:
        return 0.0
    uniform = sensor.model.height_scale / np.sqrt(3)
    return placement.parallax * float(np.hypot(placement.level - sensor.model.height_off, uniform))
