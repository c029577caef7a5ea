"""cube.zarr: the stack as a store, brought up to date by each run.

Each run of dates that share chunks is a part of the cube's step, and stays while nothing in it changes. Dates that have
only moved along the time axis are copied, so a scene is resampled once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore

from rs_covgmm.batch.build.steps import Bench, Built
from rs_covgmm.batch.cube.arrangement import Variable
from rs_covgmm.batch.cube.contents import boxes_of, frame_of, step_reader
from rs_covgmm.batch.cube.earlier import (
    CUBE_NAME,
    DATES,
    DESCRIPTION,
    Description,
    EarlierCube,
    StoredVariable,
    read_description,
    stack_grid,
    stored_variable,
)
from rs_covgmm.batch.cube.members import CubeMember
from rs_covgmm.batch.cube.sources import Sources
from rs_covgmm.batch.rows import Row
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.record import StackGrid
from rs_covgmm.geometry.grid import Box
from rs_covgmm.parallel.runner import Progress, Runner
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.names import address_of
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.resampling_plan import Canvas

_SIDE = 256  # of a chunk


def build_cube(
    bench: Bench, rows: Mapping[str, Row], settings: ApplySettings | None, progress: Progress | None
) -> Built:
    """Build cube.zarr from a job's scenes and from the stored cube.

    ``rows`` are all of the job's, by their steps. With no ``settings``, the cube keeps its dates and gains none.
    """
    out, earlier = bench.store.out, _earlier(bench)
    members = {name: CubeMember(out, row, settings, None) for name, row in rows.items() if settings and row.is_at_hand}
    sources = Sources.of(out, rows, members, earlier, bool(settings and settings.crop))
    left_out = sources.left_out(rows) if sources else rows
    is_cut = (
        settings
        and settings.crop
        and sources
        and earlier
        and not _covers(sources.cube.canvas, earlier.description.grid)
    )
    _check_nothing_is_lost(bench, rows if is_cut else left_out)
    if sources is None:
        return Built()
    resample = settings.resample if settings else earlier and earlier.description.resample
    frame, folder = frame_of(sources.cube, left_out.values()), bench.stage / CUBE_NAME
    plain = {name: frame[name].encoding | {"compressors": None} for name in frame.coords}
    frame.reset_coords().to_zarr(LocalStore(folder), mode="a", zarr_format=2, consolidated=False, encoding=plain)
    variables: dict[str, StoredVariable] = {}
    for name, variable in sources.cube.variables.items():
        stored = _as_stored(sources, name, variable, resample or "bilinear", earlier)
        filler = _Filler(sources, name, stored, _create(folder / name, variable, frame), earlier, Runner(bench.workers))
        runs = range(-(-len(stored.planes) // DATES))
        chunks = []
        for run in runs:
            chunks.append(len(bench.make(stored.run_key(name, run), partial(filler.fill, folder / name, run))))
            if progress:
                progress("Cube", len(variables) * len(runs) + run + 1, len(sources.cube.variables) * len(runs))
        variables[name] = replace(stored, chunks=chunks)
    zarr.consolidate_metadata(folder)
    grid = stack_grid(sources.cube.canvas)
    description = Description(
        grid=grid, resample=resample or "bilinear", listings=sources.listings, variables=variables
    )
    (bench.stage / DESCRIPTION).write_bytes(description.encoded())
    return Built({"holds": {each.scene: each.result for each in sources.listings}})


def _earlier(bench: Bench) -> EarlierCube | None:
    if not (bench.earlier and (description := read_description(bench.store))):
        return None

    def is_whole(name: str, run: int) -> bool:
        variable = description.variables[name]
        files = bench.serving(variable.run_key(name, run))
        return (
            files is not None
            and len(files) == variable.chunks[run]
            and bench.is_unchanged(f"{CUBE_NAME}/{name}/.zarray")
        )

    return EarlierCube(bench.store, description, is_whole)


def _covers(canvas: Canvas, earlier: StackGrid) -> bool:
    """Whether a cube's new extent holds all of its earlier one."""
    corners = Linear.from_matrix(earlier.transform)(np.array([(0.5, 0.5), (earlier.width - 0.5, earlier.height - 0.5)]))
    return bool(Box(np.zeros(2), np.array(canvas[1][::-1])).holds(canvas[0].from_crs(corners, earlier.crs)).all())


def _check_nothing_is_lost(bench: Bench, left_out: Mapping[str, Row]) -> None:
    """A date whose scene has gone is nowhere but in the stored cube."""
    holds = bench.earlier.row.get("holds", {}) if bench.earlier else {}
    for row in (row for name, row in left_out.items() if row.result_id and holds.get(name) == row.result_id):
        if row.is_gone and bench.store.below(CUBE_NAME):
            raise CovgmmError(
                f"{address_of(bench.store.out / CUBE_NAME)}: cannot be made anew with all of {row.scene}, "
                "whose file has gone; put that back, reject it, or move this cube away"
            )


def _as_stored(
    sources: Sources, name: str, variable: Variable, resample: str, earlier: EarlierCube | None
) -> StoredVariable:
    """A step is not counted as carried if the stored cube has it just as its scenes would give it."""
    exact = stored_variable(sources.cube, variable, resample, lambda _: False)
    carried = stored_variable(sources.cube, variable, resample, lambda pixels: pixels not in sources.members)
    both = zip(exact.planes, carried.planes, strict=True)
    return replace(
        exact, planes=[own if earlier and earlier.step_with(name, own) is not None else other for own, other in both]
    )


def _create(path: Path, variable: Variable, frame: Any) -> Any:
    """Create a variable's Zarr array, in version 2 of the format, with zlib, which every build of GDAL reads."""
    attributes = {key: np.asarray(value).tolist() for key, value in variable.attributes.items() if key != "_FillValue"}
    attributes = {key: value for key, value in attributes.items() if value == value}  # JSON has no NaN
    attributes |= {"_ARRAY_DIMENSIONS": ["time", "y", "x"], "grid_mapping": "spatial_ref"}
    attributes["coordinates"] = " ".join(name for name in frame.coords if name not in frame.dims)
    if wkt := frame["spatial_ref"].attrs.get("crs_wkt"):
        attributes["_CRS"] = {"wkt": wkt}  # as GDAL looks for it
    shape = tuple(frame.sizes[name] for name in ("time", "y", "x"))
    return zarr.create_array(
        path,
        shape=shape,
        chunks=(DATES, min(_SIDE, shape[1]), min(_SIDE, shape[2])),
        dtype=variable.storage.dtype,
        fill_value=variable.storage.fill,
        compressors=numcodecs.Zlib(level=1),
        zarr_format=2,
        attributes=attributes,
    )


@dataclass(frozen=True)
class _Filler:
    """Fills one variable's new array from its earlier one, and from the scenes."""

    sources: Sources
    name: str
    stored: StoredVariable
    array: Any
    earlier: EarlierCube | None
    runner: Runner

    def fill(self, folder: Path, run: int) -> list[Path]:
        """Write one run of dates, and return its chunks."""
        steps = range(len(self.stored.planes))[run * DATES : (run + 1) * DATES]
        found = {
            step: self.earlier.step_with(self.name, self.stored.planes[step]) if self.earlier else None
            for step in steps
        }
        copied = {step: before for step, before in found.items() if before is not None}
        tasks = (self._task(steps, copied, box) for row in boxes_of(self.sources.cube.canvas) for box in row)
        self.runner.run("Stacking", list(filter(None, tasks)))
        return list(folder.glob(f"{run}.*"))

    def _task(self, steps: range, copied: dict[int, int], box: Box) -> Callable[[], None] | None:
        """A task that writes one box of a run of dates.

        None for a box that nothing reaches. Scenes are opened here, on the caller's thread.
        """
        variable = self.sources.cube.variables[self.name]
        readers = {step: step_reader(self.sources, variable, step) for step in steps if step not in copied}
        new = {step: reader for step, reader in readers.items() if reader.reaches(box)}

        def write() -> None:
            block = np.full((len(steps), *box.shape), variable.storage.fill, self.array.dtype)
            if copied and self.earlier:
                earlier: Any = zarr.open_array(self.earlier.array(self.name), mode="r", zarr_format=2)
                block[[step - steps.start for step in copied]] = earlier.oindex[list(copied.values()), *box.slices]
            for step, compute in new.items():
                block[step - steps.start] = compute(box)[0]
            self.array[steps.start : steps.stop, *box.slices] = block

        return write if new or copied else None
