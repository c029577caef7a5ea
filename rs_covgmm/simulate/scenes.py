"""Write simulated scenes as GeoTIFFs, a strip at a time, so that they can be of any size."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import rasterio
from rasterio.transform import Affine
from rasterio.windows import Window

from rs_covgmm._types import Array, Points

CRS = "EPSG:32633"
GROUND = Affine(10, 0, 500_000, 0, -10, 5_000_000)
"""From ground coordinates to the map."""

Sensor = Callable[[Array, np.random.Generator], Array]
"""Makes (bands, rows, columns) pixels from their ground coordinates."""

_STRIP = 512


def through(transform: Any, points: Points) -> Points:
    matrix = np.reshape(transform[:6], (2, 3))
    return points @ matrix[:, :2].T + matrix[:, 2]


@dataclass(frozen=True)
class Pose:
    """Where a scene's pixels truly lie, against where its file will put them: upright, from ``corner``."""

    shape: tuple[int, int]
    corner: tuple[float, float] = (0, 0)
    shift: tuple[float, float] = (0, 0)
    degrees: float = 0.0
    scale: float = 1.0
    waves: float = 0.0
    """The amplitude, in pixels, of a smooth distortion."""

    @property
    def stated(self) -> Any:
        """The file's geotransform."""
        west, north = through(GROUND, np.array(self.corner, dtype=float))
        return Affine(GROUND.a, 0, west, 0, GROUND.e, north)

    def ground(self, pixels: Points) -> Points:
        """The true ground coordinates of points in the scene."""
        middle, turn = np.array(self.shape[::-1]) / 2, np.radians(self.degrees)
        cos, sin = self.scale * np.cos(turn), self.scale * np.sin(turn)
        places = (pixels - middle) @ np.array([[cos, sin], [-sin, cos]]) + (middle + self.corner + self.shift)
        return places + self.waves * np.sin(pixels[..., ::-1] / (90, 110)) if self.waves else places

    def check_points(self, count: int = 5) -> tuple[Points, Points]:
        """A lattice of pixels, and their true map coordinates."""
        x, y = (np.linspace(0.1, 0.9, count) * side for side in self.shape[::-1])
        pixels = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        return pixels, through(GROUND, self.ground(pixels))


def write_scene(path: Path, sensor: Sensor, pose: Pose, seed: int, **layout: Any) -> Path:
    """Render a scene. ``layout`` overrides the GeoTIFF's creation options."""
    (height, width), rng = pose.shape, np.random.default_rng(seed)
    sample = sensor(np.zeros((1, 1, 2)), rng)
    profile = {"driver": "GTiff", "crs": CRS, "transform": pose.stated, "count": len(sample), "dtype": sample.dtype}
    profile |= {"tiled": True, "compress": "deflate", "predictor": 2} | layout
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", width=width, height=height, **profile) as sink:
        for top in range(0, height, _STRIP):
            rows = np.arange(top, min(top + _STRIP, height))
            pixels = np.stack(np.meshgrid(np.arange(width) + 0.5, rows + 0.5), axis=-1)
            sink.write(sensor(pose.ground(pixels), rng), window=Window(0, top, width, len(rows)))
    return path


def write_picture(path: Path, pixels: Array) -> None:
    """One or three bands as a PNG or a JPEG of 8 bits."""
    path.parent.mkdir(parents=True, exist_ok=True)
    stretched = (pixels * (255 / np.quantile(pixels, 0.995))).clip(1, 255).astype(np.uint8)
    path.write_bytes(cv2.imencode(path.suffix, stretched[::-1].transpose(1, 2, 0))[1].tobytes())
