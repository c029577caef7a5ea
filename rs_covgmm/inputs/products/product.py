"""What a reader makes of a product."""

from dataclasses import dataclass, field

MATCHED_TAG = "RS_COVGMM_MATCHED"
"""Marks the bands of a product that are best to match."""
CLASSES_TAG = "RS_COVGMM_CLASSES"
"""Marks a band of classes or flags, which must not be interpolated."""


@dataclass(frozen=True)
class Layer:
    name: str
    file: str
    """As GDAL opens it."""
    matched: bool = False
    quality: bool = False
    nodata: float | None = None
    """Where the file does not declare it."""
    band: int = 1


@dataclass(frozen=True)
class Product:
    layers: tuple[Layer, ...]
    placed_by: str | None = None
    """The dataset that holds the georeferencing and the tags, if the first matched layer does not."""
    control_points: tuple[tuple[float, float, float, float], ...] = ()
    """(column, row, longitude, latitude), for layers that have no georeferencing."""
    crs: str | None = None
    """For layers that have a geotransform and no CRS."""
    pan: str | None = None
    """A band with finer pixels than the rest, which is kept apart."""
    tags: dict[str, str] = field(default_factory=dict, hash=False)

    @property
    def quality(self) -> tuple[str, ...]:
        return tuple(layer.file for layer in self.layers if layer.quality and layer.band == 1)
