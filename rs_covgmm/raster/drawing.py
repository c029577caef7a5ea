"""Vector files: reading the shapes near an image, and drawing them as an image to match against."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
import shapely

from rs_covgmm._types import Array, Image
from rs_covgmm.errors import CovgmmError
from rs_covgmm.features.filters import blur
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.identity import PixelSample, digest_of
from rs_covgmm.inputs.vectors.vector_layers import layers_with_shapes

_FINE = 3  # lines are drawn this many times finer, and averaged down
_FRACTION_BITS = 4
_SOFTNESS = 0.6  # pixels: about as sharp as an edge in an image


def cut_to_image(shapes: Any, crs: str | None, geographic: bool, image: Placement) -> list[Any]:
    """Shapes in an image's pixels. They are cut to its surroundings first, since far off a projection fails."""
    outline, found = image.outline(crs), list[Any]()
    for turn in (-360, 0, 360) if crs and geographic else (0,):
        low, high = outline.min(axis=0) + np.array([turn, 0]), outline.max(axis=0) + np.array([turn, 0])
        margin = 0.05 * float((high - low).max())
        near = shapely.intersection(shapes, shapely.box(*(low - margin), *(high + margin)))
        near = shapely.segmentize(near[shapely.length(near) > 0], margin)
        found.extend(shapely.transform(near, lambda points: image.to_pixels(points, crs)))
    return found


@dataclass(frozen=True)
class Drawing:
    """A vector file's lines and outlines, in the pixels of a grid."""

    lines: tuple[Array, ...]
    bounds: Array
    """(N, 2, 2): each one's low and high corner."""

    def sample(self, sheet: Placement) -> PixelSample:
        """What stands for its pixels in a result: its lines, in whatever order the file has them."""
        digests = sorted(digest_of([line.round(2) + 0.0]) for line in self.lines)
        return PixelSample(window=(0, 0, sheet.width, sheet.height), digest=digest_of([np.array(digests, "S")]))

    def read(self, window: Box, factors: tuple[int, int]) -> Image:
        """A line matches both a road and the edge of a field, since only its direction and place are compared."""
        rows, columns = Box(np.zeros(2), window.size / factors).shape
        canvas = np.zeros((rows * _FINE, columns * _FINE), np.uint8)
        near = np.flatnonzero(
            ((self.bounds[:, 1] >= window.low - 2) & (self.bounds[:, 0] <= window.high + 2)).all(axis=1)
        )
        fine = [
            (((self.lines[index] - window.low) / factors * _FINE - 0.5) * 2**_FRACTION_BITS).round().astype(np.int32)
            for index in near
        ]
        cv2.polylines(canvas, fine, False, (255,), 1, cv2.LINE_AA, _FRACTION_BITS)
        return blur(cv2.resize(canvas.astype(np.float32), (columns, rows), interpolation=cv2.INTER_AREA), _SOFTNESS) * (
            _FINE / 255
        )


def read_drawing(name: str, sheet: Placement) -> Drawing:
    found = []
    for layer in layers_with_shapes(name):
        if not (crs := layer.facts["crs"]):
            raise CovgmmError(f"{name}: has no CRS; assign one")
        outline = sheet.outline(crs)
        frame = layer.read(columns=[], bbox=(*outline.min(axis=0), *outline.max(axis=0)))
        shapes = frame.geometry.dropna().explode().to_numpy()
        lines = np.where(shapely.get_dimensions(shapes) == 2, shapely.boundary(shapes), shapes)
        found += cut_to_image(lines, crs, frame.crs.is_geographic, sheet)
    parts = shapely.get_parts(found)
    if not len(parts):
        raise CovgmmError(f"{name}: has no lines or polygons near the target; give a layer that covers it")
    return Drawing(tuple(map(shapely.get_coordinates, parts)), shapely.bounds(parts).reshape(-1, 2, 2))
