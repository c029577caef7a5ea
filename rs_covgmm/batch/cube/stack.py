"""``rs_covgmm.stack``: a job's registered scenes as one lazy Dataset by time."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array
import xarray
from dask.delayed import delayed

from rs_covgmm.batch.cube.arrangement import Variable, arrange
from rs_covgmm.batch.cube.contents import block_task, boxes_of, frame_of
from rs_covgmm.batch.cube.members import Member, record_of
from rs_covgmm.batch.deliveries import served_versions
from rs_covgmm.batch.ledger import read_ledger
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.listings import Listings
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.signing import Sign
from rs_covgmm.writeback.resampling_plan import Canvas


def open_stack(out: Path, settings: ApplySettings, sign: Sign | None) -> Any:
    """Only the scenes' metadata is read here."""
    with read_ledger(out) as ledger:
        entries = ledger.current()
        registered = [entry for entry in entries if entry.outcome.verdict == "registered"]
        if not registered:
            raise CovgmmError(f"{out}: holds no registered scene; see rs-covgmm status")
        asked = record_of(out, registered[0]).settings
        settings = replace(settings, crop=settings.crop or asked.get("site"))
        with signing(sign or asked.get("sign")), gdal_environment():
            versions = dict[str, str]()
            members = {entry.key: Member(out, entry, settings, versions) for entry in registered}
            versions |= served_versions([member.record.target.path for member in members.values()], ledger, Listings())
            cube = arrange(out, [member.listing() for member in members.values()], bool(settings.crop))
            variables = {name: _lazy(members, cube.canvas, each) for name, each in cube.variables.items()}
    return frame_of(cube, entries).assign(variables)


def _lazy(members: dict[str, Member], canvas: Canvas, variable: Variable) -> Any:
    storage, rows = variable.storage, boxes_of(canvas)

    def block(step: int, box: Box) -> Any:
        if task := block_task(members, canvas, variable, step, box):
            return dask.array.from_delayed(delayed(task, pure=False)(), box.shape, storage.dtype)
        return dask.array.full(box.shape, storage.fill, dtype=storage.dtype, chunks=box.shape)

    steps = [
        dask.array.block([[block(step, box) for box in row] for row in rows]) for step in range(len(variable.parts))
    ]
    return xarray.Variable(
        ("time", "y", "x"), dask.array.stack(steps), variable.attributes, {"grid_mapping": "spatial_ref"}
    )
