"""What a reader makes of a product."""

from collections.abc import Callable
from dataclasses import dataclass, field

from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.scene import CalibrationTable, Exclusion, LayerRole, Measure, Quantity


@dataclass(frozen=True)
class ProductFile:
    """One file of a product, and what the product's metadata says of it. None leaves that to the file."""

    name: str
    file: str
    """As GDAL opens it."""
    best: bool = False
    """Whether it is among the best to match."""
    role: LayerRole = "measurement"
    is_quality: bool = False
    """Whether it masks the others."""
    exclusion: Exclusion | None = None
    """What it masks, if its name does not say."""
    quantity: Quantity | None = None
    measure: Measure | None = None
    calibration: Callable[[], CalibrationTable | None] | None = None
    common_name: str = ""
    nodata: float | None = None
    scale: float | None = None
    offset: float | None = None
    unit: str | None = None
    nanometres: float | None = None
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Product:
    entries: tuple[ProductFile, ...]
    control_points: Georef | None = None
    """From the metadata. A geotransform in the files comes first."""
    pan: ProductFile | None = None
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class PackedRaster(Product):
    """An archive of one image, which is that image with all its bands."""
