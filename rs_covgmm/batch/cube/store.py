"""cube.zarr: the stack as a store, brought up to date by each run.

A run builds what is new beside the old store, and then puts it in place. Chunks that have not changed stay, and dates
that have only moved along the time axis are copied, so a scene is resampled once.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from pydantic import TypeAdapter, ValidationError

from rs_covgmm.batch.cube.arrangement import Arrangement, Variable, arrange
from rs_covgmm.batch.cube.contents import block_task, boxes_of, frame_of
from rs_covgmm.batch.cube.homes import MANIFEST, BucketHome, FolderHome
from rs_covgmm.batch.cube.listing import Listing
from rs_covgmm.batch.cube.members import Member
from rs_covgmm.batch.ledger import Entry
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.stored import read_bytes
from rs_covgmm.geometry.grid import Box
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.guard import keep_private
from rs_covgmm.storage.lease import Lease
from rs_covgmm.storage.names import address_of

CUBE_NAME = "cube.zarr"
_DATES, _SIDE = 8, 256  # of a chunk: a date's picture reads 8 times its own bytes, and a pixel's decade some 90 chunks


@dataclass(frozen=True)
class _Manifest:
    """What a store was made from. One that cannot be read only costs the time of making the store anew."""

    listings: list[Listing]
    planes: dict[str, list[str]]
    """For each variable and step, a digest of all that its pixels depend on."""
    rejected: str
    entries: list[str]
    """The names in the store; none while it is unfinished."""


_STORED = TypeAdapter(_Manifest)


def update_cube(
    out: Path, settings: ApplySettings, entries: Sequence[Entry], runner: Runner, lease: Lease | None
) -> None:
    """``entries`` are all of the job's. If there are none, its disk may only be unmounted, so the store stays."""
    home = BucketHome(out / CUBE_NAME, lease) if lease else FolderHome(out / CUBE_NAME)
    earlier = _manifest(home)
    members = {each.key: Member(out, each, settings, None) for each in entries if each.outcome.verdict == "registered"}
    if not members:
        if entries and all(each.outcome.verdict == "rejected" for each in entries):
            home.remove()
        return
    known = {listing.stamp: listing for listing in earlier.listings}
    listings = [known.get(member.stamp) or member.listing() for member in members.values()]
    cube = arrange(address_of(out), listings, bool(settings.crop))
    frame = frame_of(cube, entries)
    planes = {name: _digests(members, cube, each) for name, each in cube.variables.items()}
    if (planes, frame.attrs["rejected"]) == (earlier.planes, earlier.rejected):
        return
    kept = {name: _unchanged_runs(own, earlier.planes.get(name, [])) for name, own in planes.items()}
    with home.replacing(kept, _STORED.dump_json(_only(earlier, kept))) as stage:
        keep_private([stage], (file for listing in listings for file in listing.files))
        plain = {name: frame[name].encoding | {"compressors": None} for name in frame.coords}
        frame.reset_coords().to_zarr(stage, mode="a", zarr_format=2, consolidated=False, encoding=plain)
        for name, variable in cube.variables.items():
            array, before = _create(stage / name, variable, frame), earlier.planes.get(name, [])
            _Filler(members, cube, variable, array, planes[name], home.array(name), before).fill(kept[name], runner)
        zarr.consolidate_metadata(stage)
        manifest = _Manifest(listings, planes, frame.attrs["rejected"], [*os.listdir(stage), MANIFEST])
        (stage / MANIFEST).write_bytes(_STORED.dump_json(manifest))


def _manifest(home: FolderHome | BucketHome) -> _Manifest:
    """Refuses a store that is not ours alone."""
    name, present = address_of(home.path), home.names()
    if present is not None and MANIFEST not in present:
        raise CovgmmError(f"{name}: exists, and this job did not write it; move it, or choose another out")
    with suppress(ValidationError):
        manifest = _STORED.validate_json(read_bytes(home.path / MANIFEST) if present else b"")
        names = {each for each in present or () if not each.endswith(".aux.xml") and not each.startswith(".")}
        if manifest.entries and (added := sorted(names - {*manifest.entries})):
            raise CovgmmError(f"{name}: holds {added[0]}, which this job did not write; give that a store of its own")
        return replace(manifest, planes={each: own for each, own in manifest.planes.items() if each in names})
    return _Manifest([], {}, "", [])


def _runs(planes: list[str]) -> list[slice]:
    """The steps that share chunks."""
    return [slice(first, first + _DATES) for first in range(0, len(planes), _DATES)]


def _unchanged_runs(planes: list[str], earlier: list[str]) -> set[int]:
    return {number for number, run in enumerate(_runs(planes)) if planes[run] == earlier[run]}


def _only(manifest: _Manifest, kept: Mapping[str, set[int]]) -> _Manifest:
    """What can be trusted of a store while all but these runs are being replaced."""
    planes = {
        name: [plane if step // _DATES in kept.get(name, ()) else "" for step, plane in enumerate(own)]
        for name, own in manifest.planes.items()
    }
    return _Manifest(manifest.listings, planes, "unfinished", [])


def _digests(members: Mapping[str, Member], cube: Arrangement, variable: Variable) -> list[str]:
    grid, shape = cube.canvas
    form = grid.crs, grid.to_map.matrix.tolist(), shape, variable.storage, variable.is_decoded, variable.as_power
    made_of = ((form, [(members[scene].stamp, plane) for scene, plane in parts]) for parts in variable.parts)
    return [sha256(repr(each).encode(errors="replace")).hexdigest()[:16] for each in made_of]


def _create(path: Path, variable: Variable, frame: Any) -> Any:
    """In version 2 of the format, with zlib, which every build of GDAL reads."""
    attributes = {key: value for key, value in variable.attributes.items() if key != "_FillValue" and value == value}
    attributes |= {"_ARRAY_DIMENSIONS": ["time", "y", "x"], "grid_mapping": "spatial_ref"}
    attributes["coordinates"] = " ".join(name for name in frame.coords if name not in frame.dims)
    if wkt := frame["spatial_ref"].attrs.get("crs_wkt"):
        attributes["_CRS"] = {"wkt": wkt}  # as GDAL looks for it
    shape = tuple(frame.sizes[name] for name in ("time", "y", "x"))
    return zarr.create_array(
        path,
        shape=shape,
        chunks=(_DATES, min(_SIDE, shape[1]), min(_SIDE, shape[2])),
        dtype=variable.storage.dtype,
        fill_value=variable.storage.fill,
        compressors=numcodecs.Zlib(level=1),
        zarr_format=2,
        attributes=attributes,
    )


@dataclass(frozen=True)
class _Filler:
    """Fills one variable's new array from its earlier one, and from the scenes."""

    members: Mapping[str, Member]
    cube: Arrangement
    variable: Variable
    array: Any
    planes: list[str]
    earlier: Any
    """A store of the earlier array."""
    earlier_planes: list[str]

    def fill(self, kept: set[int], runner: Runner) -> None:
        boxes = [box for row in boxes_of(self.cube.canvas) for box in row]
        for run in (run for number, run in enumerate(_runs(self.planes)) if number not in kept):
            runner.run("Stacking", [self._task(run, box) for box in boxes])

    def _task(self, run: slice, box: Box) -> Callable[[], None]:
        """Scenes are opened here, on the caller's thread."""
        steps = dict(enumerate(range(len(self.planes))[run]))
        copied = {
            at: self.earlier_planes.index(self.planes[step])
            for at, step in steps.items()
            if self.planes[step] in self.earlier_planes
        }
        canvas = self.cube.canvas
        new = {
            at: block_task(self.members, canvas, self.variable, step, box)
            for at, step in steps.items()
            if at not in copied
        }

        def write() -> None:
            block = np.full((len(steps), *box.shape), self.variable.storage.fill, self.array.dtype)
            if copied:
                earlier: Any = zarr.open_array(self.earlier, mode="r", zarr_format=2)
                block[list(copied)] = earlier.oindex[list(copied.values()), *box.slices]
            for at, compute in new.items():
                if compute:
                    block[at] = compute()
            self.array[run, *box.slices] = block

        return write
