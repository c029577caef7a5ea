"""The undo record: a raster's original georeferencing, and each state that ``apply --in-place`` has given it.

It is written before the raster changes. Which state the raster is in is never stored but read from the raster,
so that a kill between the two writes leaves nothing to repair.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import rasterio

from rs_covgmm.errors import CovgmmError
from rs_covgmm.raster.files import Dataset, fingerprint, full_name, is_local, open_raster
from rs_covgmm.raster.georef import Georef
from rs_covgmm.results.record import InputRecord, Record
from rs_covgmm.results.stored import from_json, read_bytes
from rs_covgmm.settings import Role, Settings, aids_of
from rs_covgmm.writeback.vrt import CORRECTIONS_TAG

FORMAT_VERSION = 1
UNDO_SUFFIX = ".covgmm-undo.json"

Method = Literal["header", "sidecar", "vrt"]


@dataclass(frozen=True, kw_only=True)
class State:
    corrections: tuple[str, ...]
    """The ids of the results that lead to it, in order."""
    georef: Georef
    fingerprint: str | None
    content: str | None
    """The raster's fingerprint but for our own changes."""


@dataclass(frozen=True, kw_only=True)
class UndoRecord:
    format_version: Literal[1]
    method: Method
    original_text: str | None
    """The VRT or sidecar as it was; None if there was none."""
    original: State
    applied: tuple[State, ...]

    def state_of(self, georef: Georef) -> State | None:
        """None if something else has changed the raster since."""
        return next((state for state in (*self.applied[::-1], self.original) if state.georef.resembles(georef)), None)


def undo_path(name: str) -> Path:
    return Path(name + UNDO_SUFFIX)


def read_undo(name: str) -> UndoRecord | None:
    path = undo_path(name)
    if not is_local(name) or not path.exists():
        return None
    return from_json(UndoRecord, read_bytes(path), path, FORMAT_VERSION, "an undo record", "restore it from a backup")


def states(name: str, dataset: Dataset) -> list[State]:
    """A raster's present state, then every other that it can be given back."""
    georef, undo = Georef.of(dataset), read_undo(name)
    if undo and (present := undo.state_of(georef)):
        _check_same_file(name, undo)
        return [present, *undo.applied, undo.original]
    now = fingerprint(name)
    tagged = tuple(filter(None, dataset.tags().get(CORRECTIONS_TAG, "").split(",")))
    return [State(corrections=tagged, georef=georef, fingerprint=now, content=now)]


def _check_same_file(name: str, undo: UndoRecord) -> None:
    """Our sidecar would go on placing whatever file is delivered under the same name."""
    if undo.method == "sidecar" and undo.original_text is None:
        with rasterio.Env(GDAL_PAM_ENABLED="NO"), open_raster(name) as dataset:
            if not Georef.of(dataset).resembles(undo.original.georef):
                raise CovgmmError(f"{name}: was replaced after it was corrected in place; run `rs-covgmm undo` on it")


def own_fingerprint(image: InputRecord) -> str | None:
    """Of the image alone, without the masks and DEM that ``input_fingerprint`` adds."""
    return image.fingerprint and image.fingerprint.partition("+")[0]


def modified_since(record: Record) -> str | None:
    """A warning, if the target's file is no longer the one that was measured. It may only have been touched."""
    name, measured = record.target.path, own_fingerprint(record.target)
    if measured and content_fingerprint(name) not in (None, measured):
        return f"{name} was modified after it was registered; if it holds other pixels now, register it again."
    return None


def content_fingerprint(name: str) -> str | None:
    """A fingerprint that our own in-place corrections leave unchanged."""
    present, undo = fingerprint(name), read_undo(name)
    return next((state.content for state in undo.applied if state.fingerprint == present), present) if undo else present


def input_fingerprint(name: str, settings: Settings, role: Role) -> str | None:
    """Of an image together with its masks and the DEM. Correcting a reference in place does change it."""
    of = content_fingerprint if role == "target" else fingerprint
    own, aids = of(name), [of(full_name(aid)) for aid in aids_of(settings, role)]
    return own and "+".join(filter(None, [own, *aids]))
