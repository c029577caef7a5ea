"""mosaic.vrt: a job's registered scenes as one image, with the best-known on top."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm.batch.keeping import Keeper, kept_copy
from rs_covgmm.batch.ledger import Entry
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.record import Record
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.storage.atomic import write_text
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.lease import Lease
from rs_covgmm.storage.versions import forget_downloads
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.vrt import Piece, mosaic_text

MOSAIC_NAME = "mosaic.vrt"


def piece_fact(path: Path, below_out: str, record: Record) -> dict[str, Any]:
    """All that a later run needs to know of a resampled scene, so that it need not open it."""
    scene, target = read_raster(str(path)), record.target
    bands = [(layer.dtype, layer.scale, layer.offset, layer.unit, layer.role) for layer in scene.layers]
    return {
        "name": below_out,
        "crs": scene.georef.crs,
        "transform": scene.georef.transform or (1, 0, 0, 0, 1, 0),
        "size": (scene.width, scene.height),
        "values": repr((target.kind, target.radiometry, bands)),
        "names": [layer.name.casefold() for layer in scene.layers],
    }


def update_mosaic(out: Path, entries: Sequence[Entry], lease: Lease | None) -> None:
    """Of the scenes that have a piece for it. With none, or with some that do not go together, there is none."""
    shown = [each for each in entries if each.outcome.verdict == "registered" and "mosaic" in each.outcome.facts]
    shown.sort(key=lambda each: each.outcome.facts.get("uncertainty_m") or each.outcome.facts["uncertainty_px"])
    misfit = next(filter(None, (_misfit(each, shown[0]) for each in shown)), None)
    with kept_copy(out, [MOSAIC_NAME], lease) as folder:
        if shown and not misfit:
            text = _text(out, [each.outcome.facts["mosaic"] for each in shown])
            write_text(folder / MOSAIC_NAME, text, Guard(Keeper(folder)))
        else:
            Keeper(folder).remove([folder / MOSAIC_NAME])
    if misfit:
        raise CovgmmError(f"{misfit}, so they make no mosaic; give each kind a job of its own")


def _misfit(entry: Entry, top: Entry) -> str | None:
    mine, theirs = (each.outcome.facts["mosaic"] for each in (entry, top))
    turn = (Linear.from_matrix(theirs["transform"]).inverse() @ Linear.from_matrix(mine["transform"])).part
    if mine["crs"] != theirs["crs"] or not np.allclose(turn, np.diag(np.abs(turn.diagonal())), atol=1e-9):
        return f"{entry.key}: its reference has another CRS or orientation than that of {top.key}"
    names = zip(mine["names"], theirs["names"], strict=False)
    if mine["values"] != theirs["values"] or any(one != other and one and other for one, other in names):
        return f"{entry.key}: has other bands or another kind of values than {top.key}"
    return None


def _text(out: Path, pieces: list[dict[str, Any]]) -> str:
    """``pieces`` come best first. The mosaic has the pixels of the finest."""
    to_map = min((Linear.from_matrix(each["transform"]) for each in pieces), key=lambda each: each.scale)
    corners = [
        (to_map.inverse() @ Linear.from_matrix(each["transform"]))(np.array([(0, 0), each["size"]])).round(6)
        for each in pieces
    ]
    whole = Box.around(np.concatenate(corners))
    placed = [
        Piece(each["name"], Box(np.zeros(2), np.array(each["size"])), Box(*at - whole.low))
        for each, at in zip(pieces, corners, strict=True)
    ]
    forget_downloads([name := (out / pieces[0]["name"]).as_posix()])
    top = read_raster(name)
    georef = Georef(top.georef.crs, matrix_of(to_map @ Linear.scaling(1, whole.low)))
    height, width = whole.shape
    return mosaic_text(replace(top, width=width, height=height, georef=georef), placed[::-1])
