"""One description of an input, whatever it came as. All that reads or writes pixels takes their meaning from it."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np
from rasterio.dtypes import in_dtype_range
from rasterio.enums import Resampling

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.acquisition import Acquisition
from rs_covgmm.transforms.linear import Linear

LayerRole = Literal["measurement", "classes", "flags", "alpha"]
Quantity = Literal["reflectance", "power", "amplitude", "db", "phase"]
"""The middle three are forms of backscatter, and the last is a phase that wraps, in radians."""
Measure = Literal["surface_reflectance", "toa_reflectance", "surface_temperature", "sigma0", "gamma0", "beta0"]
Merit = Literal["best", "usable", "bad"]
Tags = dict[str, dict[str, str]]
"""GDAL's metadata by domain. The default domain is the empty string."""
NO_UNIT = ("", "1", "none", "unitless")
"""What files call the unit of a plain number."""


class BandFile(Protocol):
    """An open file of bands. Boxes are in its own pixels, and a ``shape`` reduces what is read."""

    def read(self, band: int, box: Box, shape: tuple[int, int] | None, resampling: Resampling) -> Array: ...

    def read_mask(self, band: int, box: Box, shape: tuple[int, int] | None) -> Array:
        """True where the file's internal mask says that there is data."""


class CalibrationTable(NamedTuple):
    """What to divide a radar's counts by, for the amplitude of sigma nought. It is linear between its nodes."""

    lines: Array
    pixels: Array
    divisors: Array
    """(lines, pixels)."""


@dataclass(frozen=True)
class Exclusion:
    """Which pixels a mask leaves out. With neither classes nor bits, those that are not 0 in any of its bands."""

    classes: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()
    bands: tuple[int, ...] = (1,)

    @property
    def is_coded(self) -> bool:
        return bool(self.classes or self.bits)


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One two-dimensional array of a scene: a band, or one date of a cube's variable."""

    # Where its pixels are.
    file: str
    """As GDAL opens it; or else the store that xarray does."""
    band: int = 1
    variable: str | None = None
    """Set if xarray reads it. ``band`` then counts through the variable's other dimensions."""
    opener: Callable[[], AbstractContextManager[BandFile]] | None = field(default=None, compare=False, repr=False)
    """Opens that variable."""
    reader: BandFile | None = field(default=None, compare=False, repr=False)
    """Set for an array that is in no file."""
    shape: tuple[int, int]
    """Its own rows and columns."""
    extent: tuple[float, float, float, float] | None = None
    """Its left, top, right and bottom in the scene's pixels, if it has other pixels than those."""
    dtype: str
    """As rasterio names it."""

    # What it is called.
    name: str = ""
    date: str | None = None
    """In ISO 8601, with the time unless that is midnight."""
    position: str = ""
    """Along a cube's dimensions other than time, such as ``level 850``."""
    nanometres: float | None = None
    common_name: str = ""
    """The same for one kind of band from any provider, as in STAC: ``red``, ``nir08``, ``vv``."""

    # What its values mean.
    role: LayerRole = "measurement"
    quantity: Quantity | None = None
    measure: Measure | None = None
    """The physical quantity that its decoded values give, where its provider says so."""
    calibration: Callable[[], CalibrationTable | None] | None = field(default=None, compare=False, repr=False)
    """Reads the table that makes its counts a quantity."""
    nodata: float | None = None
    nodata_in_file: bool = True
    """False if only other metadata states it, so that GDAL takes the fill for data."""
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    colour: str = "undefined"
    """The name of one of rasterio's colour interpretations."""
    palette: tuple[tuple[int, ...], ...] = ()
    tags: Tags = field(default_factory=dict)

    # What matching makes of it.
    merit: Merit = "usable"
    exclusion: Exclusion | None = None
    """Set for the scene's own quality layer, which masks the layers of its date."""

    @property
    def label(self) -> str:
        """Such as ``red 2024-06-15``; empty if nothing is known."""
        return " ".join(filter(None, (self.name, self.date, self.position)))

    @property
    def is_coded(self) -> bool:
        """Whether its values are codes, between which no interpolation makes sense."""
        return self.role != "measurement"

    @property
    def is_scaled(self) -> bool:
        return (self.scale or 1, self.offset) != (1, 0)

    @property
    def numpy_type(self) -> np.dtype[np.generic]:
        """The type of the arrays that reading it gives."""
        return np.dtype(self.dtype.replace("complex_int16", "complex64"))

    @property
    def size(self) -> Array:
        """The layer's own width and height."""
        return np.array(self.shape[::-1], dtype=float)

    @property
    def from_scene(self) -> Linear:
        """The map from the scene's pixel coordinates to its own."""
        if self.extent is None:
            return Linear.identity()
        low, high = np.reshape(self.extent, (2, 2))
        step = self.size / (high - low)
        return Linear(np.diag(step), -low * step)

    def with_nodata(self, stated: float | None) -> Self:
        """The layer with a nodata value from other metadata, unless its file has one or its type cannot hold this."""
        if stated is None or self.nodata is not None:
            return self
        if self.numpy_type.kind in "iu" and not (float(stated).is_integer() and in_dtype_range(stated, self.dtype)):
            return self
        return replace(self, nodata=float(stated), nodata_in_file=False)


@dataclass(frozen=True, kw_only=True)
class Scene:
    """An image and what is known of it. It holds no pixels and no open file, so it can be sent to a worker."""

    name: str
    """What the user called it, made absolute."""
    width: int
    height: int
    """The rows of its finest layers."""
    georef: Georef
    layers: tuple[Layer, ...]
    """Band numbers count through these, from 1."""
    acquisition: Acquisition = field(default_factory=Acquisition)
    tags: Tags = field(default_factory=dict)
    corrections: tuple[str, ...] = ()
    """The ids of the results that it already carries."""
    has_mask: bool = False
    """Whether the file of its layers has an internal mask."""
    fill: tuple[float, tuple[int, ...]] | None = None
    """A value, and some bands. Where all of those hold it, the acquisition has no data in any band."""
    side_masks: tuple[str, ...] = ()
    """Its provider's masks that are files beside it."""
    pan: "Scene | None" = None
    """A panchromatic band, which has outputs of its own so that the other bands keep their pixels."""
    geolocation: "Scene | None" = None
    """For a swath: two layers, with the longitudes and the latitudes that its control points were taken from.

    Its geotransform leads from its own pixels to the swath's."""
    misfit_px: float = 0.0
    """For a swath: the RMS by which its control points miss those longitudes and latitudes."""
    notes: tuple[CovgmmWarning, ...] = ()
    """What the input holds and this description lacks. Whatever writes the scene passes them on as warnings."""

    is_one_file: bool = False
    """Whether GDAL opens ``name`` as these very bands under this georeferencing. Products and cubes are not."""
    is_temporary: bool = False
    """Whether its pixels are in a file that goes when the program ends."""
    files: tuple[str, ...] = ()
    """All that hold its pixels."""
    in_strips: bool = False
    """Whether reading any window decodes whole rows."""
    prefers_overviews: bool = False
    """Whether it has overviews, and full pixels that are slow to get."""

    @property
    def bands(self) -> range:
        return range(1, len(self.layers) + 1)

    def layer(self, band: int) -> Layer:
        return self.layers[band - 1]

    @property
    def is_lazy(self) -> bool:
        """Whether its pixels are arrays that this process computes."""
        return any(layer.reader for layer in self.layers)

    @property
    def dates(self) -> tuple[str, ...]:
        """The dates of its layers that show the ground."""
        return tuple(dict.fromkeys(filter(None, (self.layer(band).date for band in self.image_bands))))

    @property
    def image_bands(self) -> list[int]:
        """The bands that may show the ground: the measurements, or in a map of classes, those."""
        measurements = [band for band in self.bands if self.layer(band).role == "measurement"]
        return measurements or [band for band in self.bands if self.layer(band).role != "alpha"] or [1]

    @property
    def alpha_band(self) -> int | None:
        return next((band for band in self.bands if self.layer(band).role == "alpha"), None)

    @property
    def common_type(self) -> np.dtype[np.generic]:
        """The narrowest that holds the values of every layer."""
        return np.result_type(*(layer.numpy_type for layer in self.layers))

    @property
    def suits_a_vrt(self) -> bool:
        """Whether its pixels are in lasting files that GDAL reads."""
        return not (self.is_temporary or any(layer.variable for layer in self.layers))

    def read_by(self, readers: Mapping[str, BandFile]) -> Self:
        """The scene with its layers read from arrays, by their variables."""
        return replace(self, layers=tuple(replace(each, reader=readers[each.variable or ""]) for each in self.layers))

    def corrected(self, georef: Georef, corrections: tuple[str, ...]) -> Self:
        """The same pixels under the georeferencing that these results give."""
        return replace(self, georef=georef, corrections=corrections)


def common_nodata(layers: tuple[Layer, ...]) -> tuple[bool, float | None]:
    """Whether the layers agree on their nodata value, or on having none; and the first one's."""
    fills = [layer.nodata for layer in layers if layer.role != "alpha"] or [None]
    return len(set(map(repr, fills))) == 1, fills[0]  # NaN equals nothing, but its repr does
