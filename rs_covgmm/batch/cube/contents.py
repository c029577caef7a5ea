"""A cube's pixels and coordinates, which the stack and the store both take from here."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyproj
import xarray

from rs_covgmm._types import Array
from rs_covgmm.batch.cube.arrangement import Arrangement, Variable, facts_of
from rs_covgmm.batch.cube.earlier import StoredPlane
from rs_covgmm.batch.cube.listing import Plane
from rs_covgmm.batch.cube.sources import Sources
from rs_covgmm.batch.rows import Row
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import is_data
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.blending import as_power
from rs_covgmm.writeback.labelled import grid_coordinates
from rs_covgmm.writeback.lazy_resampling import CHUNK, LazyResampler
from rs_covgmm.writeback.resampling_plan import Canvas

_TIME_UNITS = {"units": "seconds since 1970-01-01", "dtype": "float64"}  # a float can say that a time is unknown
_ABOUT = {
    "Conventions": "CF-1.9",
    "title": "Co-registered scenes",
    "history": "Made by rs-covgmm",
}  # 1.9 has unsigned types


def boxes_of(canvas: Canvas) -> list[list[Box]]:
    """Rows of the boxes that are computed at once."""
    (height, width), whole = canvas[1], Box(np.zeros(2), np.array(canvas[1][::-1]))
    return [
        [Box(np.array([x, y]), np.array([x, y]) + CHUNK) & whole for x in range(0, width, CHUNK)]
        for y in range(0, height, CHUNK)
    ]


@dataclass(frozen=True)
class StepReader:
    """Computes any box of one step of a variable. Where several of its scenes have data, the first counts."""

    readers: list[tuple[LazyResampler | StoredPlane, Plane]]
    storage: BandFormat
    is_decoded: bool
    as_power: bool

    def reaches(self, box: Box) -> bool:
        return any(reader.reaches(plane.band, box) for reader, plane in self.readers)

    def __call__(self, box: Box) -> Array:
        """The box's values, as (1, rows, columns)."""
        block = np.full(box.shape, self.storage.fill, self.storage.dtype)
        for reader, plane in self.readers:
            if not (reader.reaches(plane.band, box) and (gaps := ~is_data(block, self.storage.nodata)).any()):
                continue
            values = reader.block(plane.band, self.storage, box)
            if self.is_decoded:
                values = values * np.float32(plane.scale) + np.float32(plane.offset)
            if self.as_power and plane.quantity != "power":
                values = as_power(values) if plane.quantity == "db" else values**2
            np.copyto(block, values, where=gaps)
        return block[None]


def step_reader(sources: Sources, variable: Variable, step: int) -> StepReader:
    """The reader of one step of a variable. Its scenes are opened now, on the caller's thread."""
    readers = [(sources.reader(part), part.plane) for part in variable.parts[step]]
    return StepReader(readers, variable.storage, variable.is_decoded, variable.as_power)


def frame_of(cube: Arrangement, left_out: Iterable[Row]) -> Any:
    """A Dataset with the cube's coordinates and no variables yet. It names the scenes that are ``left_out``."""
    facts, (grid, shape) = [asdict(facts_of(step)) for step in cube.steps], cube.canvas
    times = [min(filter(None, (date.time for date in step)), default="NaT") for step in cube.steps]
    coordinates = {"time": np.array(times, "M8[ns]"), **grid_coordinates(grid, *shape)}
    for name, first in facts[0].items():
        values = np.array([each[name] for each in facts], str if isinstance(first, str) else float)
        coordinates[name] = (
            "time",
            values,
            {"long_name": name.replace("_", " ")} | ({"units": "m"} if name.endswith("_m") else {}),
        )
    absent = (
        " ".join(filter(None, (row.date, row.scene, f"({row.reason or ('gone' if row.is_gone else 'pending')})")))
        for row in left_out
    )
    frame = xarray.Dataset(coords=coordinates, attrs={**_ABOUT, "rejected": "; ".join(absent)})
    frame["time"].encoding |= _TIME_UNITS
    frame["time"].attrs = {"standard_name": "time", "axis": "T"}
    for axis_name in ("x", "y", *["time"] * ("NaT" not in times)):  # CF allows an axis no missing values
        frame[axis_name].encoding["_FillValue"] = None
    frame["spatial_ref"].attrs["long_name"] = "grid mapping"
    if grid.crs:
        crs = pyproj.CRS(grid.crs)
        frame["spatial_ref"].attrs = crs.to_cf() | frame["spatial_ref"].attrs
        for axis in (each for each in crs.cs_to_cf() if each.get("axis") in ("X", "Y")):
            coordinate = frame[axis["axis"].lower()]
            coordinate.attrs = coordinate.attrs if coordinate.attrs["units"] == "pixel" else axis
    return frame
