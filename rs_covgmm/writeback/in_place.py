"""Change a raster's georeferencing where it lies, and take that back. Every change is one rename."""

import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as xml

import rasterio

from rs_covgmm.errors import CovgmmError, TransientError
from rs_covgmm.formats.stored import read_bytes, to_json
from rs_covgmm.formats.undo_record import FORMAT_VERSION, Method, State, UndoRecord
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.storage.atomic import alone_in, cannot_write, staging
from rs_covgmm.storage.guard import Guard, keep_private
from rs_covgmm.storage.names import is_local
from rs_covgmm.storage.rasters import open_raster
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.corrected_raster import CorrectedRaster
from rs_covgmm.writeback.gdal_xml import remove_georef, set_corrections, set_georef, to_text
from rs_covgmm.writeback.geotiff import drops_rpcs, edit_header, lay_out_as_cog
from rs_covgmm.writeback.history import (
    content_fingerprint,
    fitting_undo,
    read_undo,
    replaced_world_files,
    states,
    undo_path,
)
from rs_covgmm.writeback.in_place_methods import hidden_by_sidecar, method_for, world_file_text, world_files
from rs_covgmm.writeback.readback import check_header, misstored

_COPY_INSTEAD = "write a corrected copy with --out instead, or in a job leave in_place out"
_OR_FORCE = "write a corrected copy with --out instead, or give --force"


class Plan(NamedTuple):
    undo: UndoRecord
    """The record to add to."""
    fingerprint: str | None
    """The raster's, when this was decided."""


def plan_in_place(raster: CorrectedRaster) -> Plan:
    """Refuses a raster that cannot safely take its correction. Nothing is written."""
    scene, name, georef = raster.scene, raster.name, raster.georef
    if not is_local(name):
        raise CovgmmError(f"{name}: is not a local file; {_COPY_INSTEAD}")
    if not scene.is_one_file:
        raise CovgmmError(f"{name}: is a product as its provider made it, which is never changed; {_COPY_INSTEAD}")
    state, present = fingerprint(name), states(scene)[0]
    record = fitting_undo(name, scene.georef) or _first_record(name, present)
    if georef.gcps and (record.world_files or (record.method == "sidecar" and record.original.georef.transform)):
        raise CovgmmError(f"{name}: would need control points, and cannot take them safely; {_COPY_INSTEAD}")
    if record.world_files and (georef.rpcs or present.georef.crs not in (None, georef.crs)):
        raise CovgmmError(f"{name}: has a world file, which cannot hold this correction; {_COPY_INSTEAD}")
    if record.method != "vrt" and drops_rpcs(present.georef, georef):
        raise CovgmmError(f"{name}: has RPCs that put it elsewhere, and that cannot be taken out; {_COPY_INSTEAD}")
    if record.method in ("header", "cog") and drops_rpcs(georef, record.original.georef):
        raise CovgmmError(f"{name}: would need RPCs, which undo could not take out again; {_COPY_INSTEAD}")
    if record.method == "vrt" and "subClass=" in (record.original_text or "").partition("<VRTRasterBand")[0]:
        raise CovgmmError(f"{name}: is a VRT that computes its pixels from its georeferencing; {_COPY_INSTEAD}")
    if not raster.is_forced:
        _check_seen_by_all(raster, record)
    return Plan(record, state)


def _first_record(name: str, present: State) -> UndoRecord:
    method = method_for(name)
    return UndoRecord(
        format_version=FORMAT_VERSION,
        method=method,
        original_text=_text(_changed_file(name, method)) if method in ("sidecar", "vrt") else None,
        original=present,
        applied=(),
        world_files={} if method == "vrt" else {path.suffix: _text(path) or "" for path in world_files(name)},
    )


def _check_seen_by_all(raster: CorrectedRaster, record: UndoRecord) -> None:
    name, correction = raster.name, raster.correction
    if not isinstance(correction.warp, Linear) or (correction.topography and not raster.georef.rpcs):
        raise CovgmmError(f"{name}: would be bent, which most programs show only roughly; {_OR_FORCE}")
    if record.method != "sidecar":
        return
    reason = hidden_by_sidecar(name)
    if not reason and world_files(name) and not record.world_files:
        reason = "it was corrected without its world file before, which `rs-covgmm undo` takes back"
    if reason:
        raise CovgmmError(f"{name}: could be corrected only in a sidecar, which many ignore, as {reason}; {_OR_FORCE}")


def as_storable(name: str, record: UndoRecord, georef: Georef) -> Georef:
    """GDAL ignores a sidecar's RPCs where a GeoTIFF has its own. Beside another form, those stay as they are."""
    if record.method != "sidecar":
        return georef
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), open_raster(name) as dataset:
        own = next((form for form in Georef.of(dataset).forms if form.rpcs and dataset.driver == "GTiff"), None)
    return replace(georef, beside=tuple(own if own and form.rpcs else form for form in georef.beside))


def correct_in_place(name: str, plan: Plan, georef: Georef, corrections: tuple[str, ...]) -> Path:
    """Store the original georeferencing, then replace it. Returns the file that changed."""
    record, guard = plan.undo, Guard(overwrite=True)
    changed = _changed_file(name, record.method)
    with alone_in(changed.parent):
        if fingerprint(name) != plan.fingerprint:
            raise TransientError(f"{name}: another program has just changed it; run this again")
        with staging(changed.parent, guard) as stage:
            state = State(corrections=corrections, georef=georef, fingerprint=None, content=content_fingerprint(name))
            _stage(name, record.method, state, stage / changed.name)
            # World files move first: until the file that GDAL goes by has followed, the next run does it all again.
            with staging(changed.parent, guard) as first:
                worlds = [Path(name).with_suffix(suffix) for suffix in record.world_files]
                for path in worlds:
                    own = record.world_files[path.suffix]
                    _stage_text(path, world_file_text(georef.transform) if georef.transform else own, first)
                staged = {str(changed): stage / changed.name} | {str(path): first / path.name for path in worlds}
                _add_state(name, record, replace(state, fingerprint=fingerprint(name, staged)))
        with open_raster(name) as dataset:
            missing = misstored(dataset, georef, corrections)
        if missing:
            restore(name, record)
            raise CovgmmError(f"{name}: GDAL ignores {missing} in its sidecar, so it is as delivered; {_COPY_INSTEAD}")
    return changed


def _add_state(name: str, record: UndoRecord, state: State) -> None:
    """The record holds the text of the files that it restores, and so is as private as they are."""
    path, added = undo_path(name), replace(record, format_version=FORMAT_VERSION, applied=(*record.applied, state))
    with staging(path.parent, Guard(overwrite=True)) as stage:
        (stage / path.name).write_text(to_json(added), encoding="utf-8")
        keep_private([stage / path.name], [name, f"{name}.aux.xml", *map(str, world_files(name))])


def undo_record(name: str) -> UndoRecord:
    """A raster's undo record, if it still describes the raster."""
    if record := fitting_undo(name, _georef(name)):
        return record
    if read_undo(name):
        raise CovgmmError(f"{name}: something else has moved it since; delete {undo_path(name).name} to keep it so")
    raise CovgmmError(f"{name}: has no undo record beside it; only `apply --in-place` can be undone")


def withdraw(name: str) -> None:
    """Give a raster back its original georeferencing, but keep the record, by which the change is known as ours."""
    present = _georef(name)
    if (record := fitting_undo(name, present)) and not record.original.georef.resembles(present):
        correct_in_place(name, Plan(record, fingerprint(name)), record.original.georef, record.original.corrections)


def restore(name: str, record: UndoRecord) -> None:
    """Give a raster back the georeferencing that it had before any ``apply --in-place``."""
    changed = _changed_file(name, record.method)
    try:
        with alone_in(changed.parent):
            with staging(changed.parent, Guard(overwrite=True)) as stage:
                for suffix, original in record.world_files.items():
                    if (path := Path(name).with_suffix(suffix)) not in replaced_world_files(name, record):
                        _stage_text(path, original, stage)
                if record.method in ("header", "cog"):
                    if not _georef(name).resembles(record.original.georef):
                        _stage(name, record.method, record.original, stage / changed.name)
                elif (text := _restored_text(changed, record)) is None:
                    changed.unlink(missing_ok=True)
                else:
                    _stage_text(changed, text, stage)
            undo_path(name).unlink()
    except OSError as error:
        raise cannot_write(changed, error) from None


def _restored_text(changed: Path, record: UndoRecord) -> str | None:
    """A VRT or sidecar as it was. If others have added to it since, only its georeferencing goes back."""
    present, original = _parse(changed, _text(changed)), _parse(changed, record.original_text)
    for root in (present, original):
        set_corrections(root, record.original.corrections)
    remove_georef(present)
    georeferencing = remove_georef(original)
    if len({xml.canonicalize(xml.tostring(root), strip_text=True) for root in (present, original)}) == 1:
        return record.original_text
    present.extend(georeferencing)
    return to_text(present)


def _parse(path: Path, text: str | None) -> xml.Element:
    try:
        return xml.fromstring((text or "<PAMDataset/>").encode(errors="surrogateescape"))
    except xml.ParseError as error:
        raise CovgmmError(f"{path}: is not XML ({error}); repair or delete it") from None


def _georef(name: str) -> Georef:
    with open_raster(name) as dataset:
        return Georef.of(dataset)


def _text(path: Path) -> str | None:
    return read_bytes(path).decode(errors="surrogateescape") if os.path.exists(path) else None


def _changed_file(name: str, method: Method) -> Path:
    return Path(f"{name}.aux.xml" if method == "sidecar" else name)


def _stage(name: str, method: Method, state: State, staged: Path) -> None:
    """Prepare the changed file under another name. libtiff unlinks a header before it writes the new one."""
    changed = _changed_file(name, method)
    if method in ("header", "cog"):
        shutil.copyfile(changed, staged)
        edit_header(staged, state.georef, state.corrections)
        if method == "cog":
            lay_out_as_cog(staged, like=changed)
            check_header(staged, state.georef, state.corrections)
        _copy_ownership(changed, staged)
    else:
        root = _parse(changed, _text(changed))
        set_georef(root, state.georef)
        set_corrections(root, state.corrections)
        _stage_text(changed, to_text(root), staged.parent)
        keep_private([] if os.path.exists(changed) else [staged], [name])


def _stage_text(path: Path, text: str, stage: Path) -> None:
    (stage / path.name).write_bytes(text.encode(errors="surrogateescape"))
    if os.path.exists(path):
        _copy_ownership(path, stage / path.name)


def _copy_ownership(source: Path, copy: Path) -> None:
    shutil.copymode(source, copy)
    with suppress(OSError, AttributeError):  # only root may give a file away, and Windows has no such call
        os.chown(copy, source.stat().st_uid, source.stat().st_gid)
