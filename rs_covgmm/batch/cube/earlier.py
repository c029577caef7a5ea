"""What a stored cube says of itself, and how a date is taken from it when its scene cannot be read any more."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
from pydantic import TypeAdapter, ValidationError

from rs_covgmm._types import Array
from rs_covgmm.batch.build.manifests import key_of
from rs_covgmm.batch.cube.arrangement import Arrangement, Variable
from rs_covgmm.batch.cube.listing import Listing, Plane
from rs_covgmm.formats.record import StackGrid
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import is_data
from rs_covgmm.settings import Resampling
from rs_covgmm.storage.stores import Store
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.resampling_plan import Canvas

CUBE_NAME = "cube.zarr"
DESCRIPTION = f"{CUBE_NAME}/.rs-covgmm.json"
DATES = 8
"""The dates in a chunk: a date's picture reads 8 times its own bytes, and a pixel's decade some 90 chunks."""


@dataclass(frozen=True, kw_only=True)
class StoredVariable:
    planes: list[str]
    """For each step, a digest of all that its pixels depend on."""
    parts: list[list[tuple[str, int, int]]]
    """For each step: the ``Listing.pixels``, the file and the band of each scene in it."""
    nodata: str | None
    is_decoded: bool
    as_power: bool
    chunks: list[int]
    """How many there are for each run of dates."""

    def run_key(self, name: str, run: int) -> str:
        """The key of the part of the cube's step that makes one run of its dates."""
        return key_of(name, run, self.planes[run * DATES : (run + 1) * DATES])


@dataclass(frozen=True, kw_only=True)
class Description:
    format_version: Literal[2] = 2
    grid: StackGrid
    resample: Resampling
    listings: list[Listing]
    variables: dict[str, StoredVariable]

    def encoded(self) -> bytes:
        return _DESCRIPTION.dump_json(self)


_DESCRIPTION = TypeAdapter(Description)


def read_description(store: Store) -> Description | None:
    """The stored cube's description of itself. None if there is no cube, or it cannot be understood."""
    with suppress(ValidationError):
        return _DESCRIPTION.validate_json(store.read(DESCRIPTION) or b"")
    return None


def stack_grid(canvas: Canvas) -> StackGrid:
    grid, (height, width) = canvas
    return StackGrid(crs=grid.crs, transform=matrix_of(grid.to_map), width=width, height=height)


def stored_variable(
    cube: Arrangement, variable: Variable, resample: str, carried: Callable[[str], bool]
) -> StoredVariable:
    """A variable as it will be stored, with no chunks yet.

    A ``carried`` scene is not quite what reading it would give.
    """
    form = (
        stack_grid(cube.canvas),
        str(variable.storage.dtype),
        repr(variable.storage.nodata),
        variable.is_decoded,
        variable.as_power,
    )
    planes = [
        key_of(form, resample, [(each.pixels, each.plane, carried(each.pixels)) for each in step])
        for step in variable.parts
    ]
    return StoredVariable(
        planes=planes,
        parts=[[(each.pixels, each.plane.file, each.plane.band) for each in step] for step in variable.parts],
        nodata=None if variable.storage.nodata is None else repr(float(variable.storage.nodata)),
        is_decoded=variable.is_decoded,
        as_power=variable.as_power,
        chunks=[],
    )


@dataclass(frozen=True)
class StoredPlane:
    """One band of one scene, read back from a cube as its resampler would have given it."""

    array: Any
    """A store of the variable."""
    variable: StoredVariable
    step: int
    plane: Plane
    covers: Box
    """The stored cube's extent, in the new one's pixels."""

    def reaches(self, band: int, box: Box) -> bool:
        return bool((self.covers & box).area)

    def block(self, band: int, storage: BandFormat, box: Box) -> Array:
        import zarr

        shared, block = self.covers & box, np.full(box.shape, storage.fill, storage.dtype)
        array: Any = zarr.open_array(self.array, mode="r", zarr_format=2)
        values = array[self.step, *shared.moved(-self.covers.low).slices]
        valid = is_data(values, self.variable.nodata and float(self.variable.nodata))  # type: ignore[arg-type]
        with np.errstate(divide="ignore", invalid="ignore"):
            values = 10 * np.log10(values) if self.variable.as_power and self.plane.quantity == "db" else values
        values = np.sqrt(values) if self.variable.as_power and self.plane.quantity == "amplitude" else values
        if self.variable.is_decoded:
            values = (values - self.plane.offset) / self.plane.scale
            values = np.round(np.nan_to_num(values)) if storage.dtype.kind in "iu" else values
        np.copyto(block[shared.moved(-box.low).slices], values, where=valid, casting="unsafe")
        return block


class EarlierCube:
    """The stored cube, as far as a run of its dates ``is_whole``."""

    def __init__(self, store: Store, description: Description, is_whole: Callable[[str, int], bool]) -> None:
        self._store, self.description, self._is_whole = store, description, cache(is_whole)
        self._steps = {
            part: (name, step)
            for name, variable in description.variables.items()
            for step, parts in enumerate(variable.parts)
            for part in parts
        }

    def step_with(self, name: str, digest: str) -> int | None:
        """The number of the stored step of a variable that has these very pixels, if any does."""
        planes = self.description.variables[name].planes if name in self.description.variables else []
        step = planes.index(digest) if digest in planes else None
        return step if step is not None and self._is_whole(name, step // DATES) else None

    def array(self, name: str) -> Any:
        return self._store.array(f"{CUBE_NAME}/{name}")

    def plane(self, pixels: str, plane: Plane, canvas: Canvas, wanted: Mapping[str, object]) -> StoredPlane | None:
        """A stored plane that can stand in for a scene's band.

        None if it is damaged, lies on other pixels, or is joined with a scene that is not among the ``wanted``.
        """
        name, step = self._steps.get((pixels, plane.file, plane.band), ("", 0))
        if not (name and self._is_whole(name, step // DATES)):
            return None
        variable, grid = self.description.variables[name], self.description.grid
        to_new = canvas[0].to_map.inverse() @ Linear.from_matrix(grid.transform)
        is_on_lattice = np.allclose(to_new.matrix, np.column_stack([np.eye(2), np.round(to_new.shift)]), atol=1e-6)
        if (
            grid.crs != canvas[0].crs
            or not is_on_lattice
            or any(each[0] not in wanted for each in variable.parts[step])
        ):
            return None
        covers = Box(low := np.round(to_new.shift), low + np.array([grid.width, grid.height]))
        return StoredPlane(self.array(name), variable, step, plane, covers)
