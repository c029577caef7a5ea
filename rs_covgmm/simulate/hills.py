"""Hills, and a radar scene of them that is placed on the ellipsoid, with no terrain correction."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.simulate.scenes import GROUND, Pose, Sensor, write_scene

_MEAN_HEIGHT = 600.0  # metres
_RIDGES = ((95, 150, 0.4), (60, 110, 1.9), (25, 55, 2.7), (12, 37, 0.9))  # metres high, pixels long, radians
_DEM_PIXEL = 3


def height_at(ground: Points) -> Array:
    waves = (
        rise * np.sin(2 * np.pi / length * ground @ (np.cos(way), np.sin(way)) + way) for rise, length, way in _RIDGES
    )
    return _MEAN_HEIGHT + 0.45 * sum(waves, np.zeros(ground.shape[:-1]))


@dataclass(frozen=True)
class SidePose(Pose):
    """Seen by a radar that looks towards ``azimuth`` degrees from north."""

    azimuth: float = 80.0
    incidence: float = 40.0

    @property
    def parallax(self) -> Array:
        """Pixels for each metre of height."""
        way = np.radians(self.azimuth)
        return -np.array([np.sin(way), -np.cos(way)]) / np.tan(np.radians(self.incidence)) / GROUND.a

    def ground(self, pixels: Points) -> Points:
        apparent = ground = super().ground(pixels)
        for _ in range(20):
            ground = ground + 0.6 * (apparent - (height_at(ground) - _MEAN_HEIGHT)[..., None] * self.parallax - ground)
        return ground

    def shaded(self, radar: Sensor, ground: Points, rng: np.random.Generator) -> Array:
        """Slopes that face the radar are squeezed, and so brighter."""
        squeeze = 1 + height_at(ground + self.parallax / 2) - height_at(ground - self.parallax / 2)
        pixels = radar(ground, rng)
        return np.clip(pixels / np.sqrt(np.maximum(squeeze, 0.2)), 1, 65535).astype(pixels.dtype)


def write_dem(path: Path, shape: tuple[int, int]) -> Path:
    """Write a DEM of this much ground, in whole metres."""

    def heights(pixels: Points, rng: np.random.Generator) -> Array:
        return np.round(height_at(pixels * _DEM_PIXEL))[None].astype(np.int16)

    pose = Pose((-(-shape[0] // _DEM_PIXEL), -(-shape[1] // _DEM_PIXEL)))
    return write_scene(path, heights, pose, 0, transform=GROUND * GROUND.scale(_DEM_PIXEL))
