"""mosaic.vrt: a job's registered scenes as one image, with the best-known on top."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rs_covgmm.batch.build.steps import Bench, Built
from rs_covgmm.batch.rows import Row
from rs_covgmm.formats.record import Registered
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.storage.versions import forget_downloads
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.vrt import MosaicPiece, mosaic_text

MOSAIC_NAME = "mosaic.vrt"


def piece_of(path: Path, below_out: str, record: Registered) -> dict[str, Any]:
    """All that a later run needs to know of a resampled scene, so that it need not open it."""
    scene, target = read_raster(str(path)), record.target
    bands = [(layer.dtype, layer.scale, layer.offset, layer.unit, layer.role) for layer in scene.layers]
    return {
        "name": below_out,
        "crs": scene.georef.crs,
        "transform": scene.georef.transform or (1, 0, 0, 0, 1, 0),
        "size": (scene.width, scene.height),
        "values": repr((target.kind, target.radiometry, bands)),
        "is_sar": target.kind == "sar",
        "gaps": repr((scene.has_mask, [layer.nodata for layer in scene.layers])),
        "bound": record.accuracy.uncertainty_m or record.accuracy.uncertainty_px,
        "names": [layer.name.casefold() for layer in scene.layers],
    }


def build_mosaic(bench: Bench, rows: Iterable[Row]) -> Built:
    """Build mosaic.vrt of the scenes that have a piece for it.

    With none, or with some that do not go together, there is none.
    """
    shown = sorted(((row.scene, row.piece) for row in rows if row.piece), key=lambda each: each[1].get("bound", 0))
    present = bench.store.stamps(piece["name"] for _, piece in shown)
    shown = [(scene, piece) for scene, piece in shown if piece["name"] in present]
    if misfit := next(filter(None, (_misfit(*each, *shown[0]) for each in shown)), None):
        return Built(failure=Failure("error", f"{misfit}, so they make no mosaic; give each kind a job of its own"))
    if shown:
        text = _text(bench.store.out, [piece for _, piece in shown])
        (bench.stage / MOSAIC_NAME).write_text(text, encoding="utf-8", errors="replace", newline="")
    return Built()


def _misfit(scene: str, mine: Mapping[str, Any], top: str, theirs: Mapping[str, Any]) -> str | None:
    turn = (Linear.from_matrix(theirs["transform"]).inverse() @ Linear.from_matrix(mine["transform"])).linear_part
    if mine["crs"] != theirs["crs"] or not np.allclose(turn, np.diag(np.abs(turn.diagonal())), atol=1e-9):
        return f"{scene}: its reference has another CRS or orientation than that of {top}"
    names = zip(mine["names"], theirs["names"], strict=False)
    if mine["values"] != theirs["values"] or any(one != other and one and other for one, other in names):
        return f"{scene}: has other bands or another kind of values than {top}"
    return None


def _text(out: Path, pieces: list[Mapping[str, Any]]) -> str:
    """The XML of mosaic.vrt. ``pieces`` come best first. The mosaic has the pixels of the finest."""
    to_map = min((Linear.from_matrix(each["transform"]) for each in pieces), key=lambda each: each.scale)
    corners = [
        (to_map.inverse() @ Linear.from_matrix(each["transform"]))(np.array([(0, 0), each["size"]])).round(6)
        for each in pieces
    ]
    whole = Box.around(np.concatenate(corners))
    placed = [
        MosaicPiece(each["name"], Box(np.zeros(2), np.array(each["size"])), Box(*at - whole.low))
        for each, at in zip(pieces, corners, strict=True)
    ]
    forget_downloads([name := (out / pieces[0]["name"]).as_posix()])
    top = read_raster(name)
    georef = Georef(top.georef.crs, matrix_of(to_map @ Linear.scaling(1, whole.low)))
    height, width = whole.shape
    if len({each.get("gaps") for each in pieces}) > 1:  # one scene's nodata value may be another's data
        top = replace(top, layers=tuple(replace(layer, nodata=None) for layer in top.layers), has_mask=True)
    return mosaic_text(
        replace(top, width=width, height=height, georef=georef), placed[::-1], bool(pieces[0].get("is_sar"))
    )
