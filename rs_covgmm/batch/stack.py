"""``rs_covgmm.stack``: a job's registered scenes as one lazy Dataset by time."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array
import xarray

from rs_covgmm.batch.cube.arrangement import Variable
from rs_covgmm.batch.cube.contents import boxes_of, frame_of, step_reader
from rs_covgmm.batch.cube.earlier import EarlierCube, read_description
from rs_covgmm.batch.cube.members import CubeMember
from rs_covgmm.batch.cube.sources import Sources
from rs_covgmm.batch.opening import open_out
from rs_covgmm.batch.versions import Versions
from rs_covgmm.errors import CovgmmError
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.names import address_of
from rs_covgmm.storage.signing import Sign
from rs_covgmm.writeback.lazy_blocks import lazy_blocks

_PATIENCE = 20  # seconds for a server to say which version it holds


def open_stack(out: Path, settings: ApplySettings, sign: Sign | None) -> Any:
    """Open a job's registered scenes as a lazy Dataset.

    Only the scenes' metadata is read here. A scene whose file has gone comes from cube.zarr, if that has it.
    """
    with open_out(out, may_write=False) as state:
        rows, served = state.rows(), dict[str, str]()
        delivered = [row for row in rows.values() if row.verdict == "registered"]
        if not delivered:
            raise CovgmmError(f"{address_of(out)}: holds no registered scene; see rs-covgmm status")
        asked = CubeMember(state.out, delivered[0], settings, None).record.settings
        settings = replace(settings, crop=settings.crop or asked.get("site"))
        with signing(sign or asked.get("sign")), gdal_environment():
            members = {
                name: CubeMember(state.out, row, settings, served) for name, row in rows.items() if row.is_at_hand
            }
            targets = [member.row.rasters[0]["name"] for member in members.values()]
            served |= Versions(state.ledger, Runner(1), _PATIENCE).served(targets)
            description = read_description(state.store) if len(members) < len(rows) else None
            earlier = EarlierCube(state.store, description, lambda *_: True) if description else None
            if not (sources := Sources.of(out, rows, members, earlier, bool(settings.crop))):
                raise CovgmmError(f"{address_of(out)}: its scenes' files have all gone; put them back")
            variables = {name: _lazy(sources, each) for name, each in sources.cube.variables.items()}
    return frame_of(sources.cube, sources.left_out(rows).values()).assign(variables)


def _lazy(sources: Sources, variable: Variable) -> Any:
    boxes, steps = boxes_of(sources.cube.canvas), range(len(variable.parts))
    planes = [lazy_blocks(step_reader(sources, variable, step), boxes, variable.storage.dtype, 1) for step in steps]
    return xarray.Variable(
        ("time", "y", "x"), dask.array.concatenate(planes), variable.attributes, {"grid_mapping": "spatial_ref"}
    )
