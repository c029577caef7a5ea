"""Where a raster has lain, as its undo record tells.

That is written before the raster changes. Which state the raster is in is never stored but read from the raster,
so that a kill between the two writes leaves nothing to repair.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio

from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.migrations import migrated_undo
from rs_covgmm.formats.stored import from_json, read_bytes
from rs_covgmm.formats.undo_record import FORMAT_VERSION, State, UndoRecord
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.fingerprint import fingerprint, of_parts
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.storage.names import UNDO_SUFFIX, export_parts, is_local
from rs_covgmm.storage.rasters import open_raster
from rs_covgmm.writeback.in_place_methods import world_file_text


def undo_path(name: str) -> Path:
    return Path(name + UNDO_SUFFIX)


def read_undo(name: str) -> UndoRecord | None:
    path = undo_path(name)
    if not is_local(name) or not os.path.exists(path):
        return None
    return from_json(UndoRecord, read_bytes(path), path, FORMAT_VERSION, "an undo record", "restore it from a backup")


def fitting_undo(name: str, present: Georef) -> UndoRecord | None:
    """A raster's undo record, if it has one that still describes it."""
    undo = read_undo(name)
    undo = undo and migrated_undo(undo, present)
    return undo if undo and undo.state_of(present) else None


def states(scene: Scene) -> list[State]:
    """A scene's present state, then every other that it can be given back."""
    for first, place in export_parts(scene.name).items():  # its files lie, and have lain, side by side
        own = states(read_raster(first))
        return [replace(each, georef=each.georef.cropped(-np.array(place))) for each in own]
    undo = fitting_undo(scene.name, scene.georef)
    if undo and (present := undo.state_of(scene.georef)):
        _check_same_file(scene.name, undo)
        return [present, *undo.applied, undo.original]
    now = fingerprint(scene.name)
    return [State(corrections=scene.corrections, georef=scene.georef, fingerprint=now, content=now)]


def original_georef(scene: Scene) -> Georef:
    """A raster's georeferencing as it was delivered, before any correction in place."""
    return states(scene)[-1].georef


def replaced_world_files(name: str, undo: UndoRecord) -> list[Path]:
    """A raster's world files that hold neither what they first did nor anything that we have written."""
    ours = [
        world_file_text(state.georef.transform) for state in (undo.original, *undo.applied) if state.georef.transform
    ]
    first = {Path(name).with_suffix(suffix): text for suffix, text in undo.world_files.items()}
    present = {path: read_bytes(path).decode(errors="surrogateescape") for path in first if path.exists()}
    return [path for path, text in present.items() if text not in (first[path], *ours)]


def _check_same_file(name: str, undo: UndoRecord) -> None:
    """Our sidecar would go on placing whatever file is delivered under the same name, and overrule a new world file."""
    for path in replaced_world_files(name, undo):
        raise CovgmmError(f"{path}: was replaced after {name} was corrected in place; run `rs-covgmm undo` on that")
    if undo.method == "sidecar" and undo.original_text is None:
        with rasterio.Env(GDAL_PAM_ENABLED="NO"), open_raster(name) as dataset:
            if not undo.state_of(Georef.of(dataset)):
                raise CovgmmError(f"{name}: was replaced after it was corrected in place; run `rs-covgmm undo` on it")


def content_fingerprint(name: str) -> str | None:
    """A fingerprint that our own in-place corrections leave unchanged."""
    if parts := export_parts(name):
        return of_parts(map(content_fingerprint, parts))
    present, undo = fingerprint(name), read_undo(name)
    return next((state.content for state in undo.applied if state.fingerprint == present), present) if undo else present


def stat_of(name: str, is_trusted: bool) -> str | None:
    """The fingerprint of an input's local files. Only for one that ``is_trusted``, as a reference is, does a correction
    in place change it. An input with a damaged undo record has one too: processing it will say what is wrong.
    """
    try:
        return fingerprint(name) if is_trusted else content_fingerprint(name)
    except (CovgmmError, OSError):
        return "unreadable"
