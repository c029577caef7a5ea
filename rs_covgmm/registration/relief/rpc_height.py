"""The ground's height as a term of the model, for a target whose RPCs were followed to a guessed one.

With no DEM, a shift along the line of sight and a change of that height predict every match alike. RPCs are seldom
far off and a guess often is, so the height takes all of it. The matches are the same, seen from the new height.
"""

from dataclasses import replace

import numpy as np

from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.geometry.crs import convert
from rs_covgmm.geometry.sensor import RpcSensor
from rs_covgmm.registration.estimation.fits import Fit
from rs_covgmm.registration.plan import Pair

_HARMLESS_GUESS = 0.5  # pixels, by which a guessed height may move the image


def height_that_fits(pair: Pair, fit: Fit) -> float | None:
    """The one, in metres, at which the RPCs need the least correction.

    None if the target has no such RPCs, if the guess is as good, or if no height that they provide for would do.
    """
    placement, sensor = pair.target.placement, pair.target.placement.sensor
    if pair.is_assumed or not isinstance(sensor, RpcSensor) or placement.ground_height is not None:
        return None
    middle, higher = placement.size[None] / 2, replace(placement, ground_height=placement.level + 1)
    place = pair.grid.locate(placement, middle)
    (parallax,), (shift,) = pair.grid.locate(higher, middle) - place, fit.warp(place) - place
    along = float(parallax @ shift)
    if not _HARMLESS_GUESS * np.hypot(*parallax) < abs(along) <= sensor.model.height_scale * parallax @ parallax:
        return None
    return round(placement.level + along / float(parallax @ parallax), 1)


def at_height(table: MatchTable, guessed: Pair, fitted: Pair) -> MatchTable:
    """The matches of a pair, as those of the same pair with its target placed at another height."""
    pixels = guessed.target.placement.to_pixels(table.target, guessed.grid.crs)
    target = fitted.target.placement.to_map(pixels, fitted.grid.crs)
    return replace(table, target=target, reference=convert(table.reference, guessed.grid.crs, fitted.grid.crs))
