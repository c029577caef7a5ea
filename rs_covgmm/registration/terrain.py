"""The ground under a target: its DEM, and how the target's own metadata says that relief displaces it."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.geometry.relief import TERMS, Relief
from rs_covgmm.geometry.sensor import RpcSensor
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.dem import Dem
from rs_covgmm.results.record import Record
from rs_covgmm.settings import Settings, dems_of

_LEAST_RANGE = 200.0  # metres each way: the heights over which a sensor model is followed, however flat the ground
_NEGLIGIBLE = 1e-3  # pixels
_HARMLESS_GUESS = 0.5  # pixels, by which a guessed height may move the image


@dataclass(frozen=True)
class Ground:
    """A DEM, and what it says of the ground under one image."""

    dem: Dem
    level: float
    """The mean height."""
    span: tuple[float, float]
    """The least and the greatest."""
    cover: float
    """The share of the image that has heights."""


@dataclass(frozen=True)
class Terrain:
    ground: Ground
    start: Relief
    """On the matching grid; zero unless the target has a sensor model."""


def wants_relief(settings: Settings) -> bool:
    return bool(dems_of(settings)) and settings.model in ("auto", "relief")


def ground_under(name: str, placement: Placement, settings: Settings) -> Ground:
    """Refuses a DEM that lies elsewhere."""
    crs = placement.working_crs
    dem, pixels = Dem.open(dems_of(settings)).near(placement.outline(crs), crs), lattice((0, 0), placement.size, 48)
    for _ in range(2 if placement.georef.rpcs else 1):  # RPCs place the image better once its height is known
        heights = dem.at(placement.to_map(pixels, crs), crs)
        if np.isnan(heights).all():
            given = redact(str(dems_of(settings)[0]))
            raise CovgmmError(f"{given}: has no heights under {name}; give a DEM that covers it, or check its CRS")
        placement = replace(placement, ground_height=float(np.nanmean(heights)))
    span = float(np.nanmin(heights)), float(np.nanmax(heights))
    return Ground(dem, float(np.nanmean(heights)), span, float(np.isfinite(heights).mean()))


def terrain_of(ground: Ground, placement: Placement, grid: Grid) -> Terrain:
    """Follow the target's sensor model, if it has one, with a polynomial."""
    box = Box.around(grid.outline(placement))
    start = Relief(box.centre, np.full(2, box.size.max() / 2), ground.level, np.zeros((len(TERMS), 2)))
    if not placement.sensor:
        return Terrain(ground, start)
    pixels, reach = lattice((0, 0), placement.size, 7), max(np.ptp(ground.span), _LEAST_RANGE)
    heights = ground.level + reach * np.linspace(-1, 1, 5)
    places = np.stack([grid.locate(replace(placement, ground_height=height), pixels) for height in heights])
    shifts = (grid.locate(placement, pixels) - places).reshape(-1, 2)
    terms, known = start.terms(places.reshape(-1, 2), heights.repeat(len(pixels))), np.isfinite(shifts).all(axis=1)
    if np.abs(shifts[known]).max() < _NEGLIGIBLE:
        return Terrain(ground, start)
    return Terrain(ground, replace(start, coefficients=np.linalg.lstsq(terms[known], shifts[known])[0]))


def height_that_fits(record: Record, placement: Placement) -> float | None:
    """For RPCs that were followed to a guessed height: the one at which they need the least correction.

    None if the guess is as good, or if no height that the RPCs provide for would do.
    """
    guessed = isinstance(placement.sensor, RpcSensor) and placement.ground_height is None
    if not (guessed and record.model and record.offset and record.grid.pixel_m) or record.assumed_transform:
        return None
    assert isinstance(placement.sensor, RpcSensor)
    grid, middle = Grid(record.crs, Linear.from_matrix(record.grid.transform)), placement.size[None] / 2
    parallax = (
        grid.locate(replace(placement, ground_height=placement.level + 1), middle) - grid.locate(placement, middle)
    )[0]
    along = float(parallax @ (record.offset.x_px, record.offset.y_px))
    if (
        abs(along) <= _HARMLESS_GUESS * np.hypot(*parallax)
        or abs(along) > placement.sensor.model.height_scale * parallax @ parallax
    ):
        return None
    return round(placement.level + along / float(parallax @ parallax), 1)
