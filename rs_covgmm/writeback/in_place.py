"""Change a raster's georeferencing where it lies, and take that back. Every change is one rename."""

import os
import shutil
import stat
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree as xml

import rasterio

from rs_covgmm._types import Dataset
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.results.stored import read_bytes, to_json
from rs_covgmm.storage.atomic import cannot_write, staging, write_text
from rs_covgmm.storage.names import is_local
from rs_covgmm.storage.rasters import open_raster
from rs_covgmm.writeback.gdal_xml import remove_georef, set_corrections, set_georef, to_text
from rs_covgmm.writeback.geotiff import drops_rpcs, edit_header, is_cog
from rs_covgmm.writeback.history import (
    Method,
    State,
    UndoRecord,
    content_fingerprint,
    fitting_undo,
    read_undo,
    states,
    undo_path,
)
from rs_covgmm.writeback.readback import misstored

_COPY_INSTEAD = "write a corrected copy with --out instead, or in a job leave in_place out"


def plan_in_place(scene: Scene, georef: Georef) -> UndoRecord:
    """The undo record to add to, if the raster can safely take this georeferencing. Nothing is written."""
    name = scene.name
    if not is_local(name):
        raise CovgmmError(f"{name}: is not a local file; {_COPY_INSTEAD}")
    if not scene.is_one_file:
        raise CovgmmError(f"{name}: is a product as its provider made it, which is never changed; {_COPY_INSTEAD}")
    present, record = states(scene)[0], fitting_undo(name, scene.georef)
    if not record:
        with open_raster(name) as dataset:
            method = _method(name, dataset)
        text = None if method == "header" else _text(_changed_file(name, method))
        record = UndoRecord(format_version=2, method=method, original_text=text, original=present, applied=())
    if record.method == "sidecar" and georef.gcps and record.original.georef.transform:
        raise CovgmmError(f"{name}: would need control points, and cannot take them safely; {_COPY_INSTEAD}")
    if record.method != "vrt" and drops_rpcs(present.georef, georef):
        raise CovgmmError(f"{name}: has RPCs that put it elsewhere, and that cannot be taken out; {_COPY_INSTEAD}")
    if record.method == "header" and drops_rpcs(georef, record.original.georef):
        raise CovgmmError(f"{name}: would need RPCs, which undo could not take out again; {_COPY_INSTEAD}")
    if record.method == "vrt" and "subClass=" in (record.original_text or "").partition("<VRTRasterBand")[0]:
        raise CovgmmError(f"{name}: is a VRT that computes its pixels from its georeferencing; {_COPY_INSTEAD}")
    return record


def as_storable(name: str, record: UndoRecord, georef: Georef) -> Georef:
    """GDAL ignores a sidecar's RPCs where a GeoTIFF has its own. Beside another form, those stay as they are."""
    if record.method != "sidecar":
        return georef
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), open_raster(name) as dataset:
        own = next((form for form in Georef.of(dataset).forms if form.rpcs and dataset.driver == "GTiff"), None)
    return replace(georef, beside=tuple(own if own and form.rpcs else form for form in georef.beside))


def correct_in_place(name: str, record: UndoRecord, georef: Georef, corrections: tuple[str, ...]) -> Path:
    """Store the original georeferencing, then replace it. Returns the file that changed."""
    changed = _changed_file(name, record.method)
    with staging(changed.parent) as stage:
        state = State(corrections=corrections, georef=georef, fingerprint=None, content=content_fingerprint(name))
        _stage(name, record.method, state, stage / changed.name)
        state = replace(state, fingerprint=fingerprint(name, {str(changed): stage / changed.name}))
        write_text(undo_path(name), to_json(replace(record, applied=(*record.applied, state))))
    with open_raster(name) as dataset:
        missing = misstored(dataset, georef, corrections)
    if missing:
        restore(name, record)
        raise CovgmmError(f"{name}: GDAL ignores {missing} in its sidecar, so it is as delivered; {_COPY_INSTEAD}")
    return changed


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
        correct_in_place(name, record, record.original.georef, record.original.corrections)


def restore(name: str, record: UndoRecord) -> None:
    """Give a raster back the georeferencing that it had before any ``apply --in-place``."""
    changed = _changed_file(name, record.method)
    try:
        if record.method == "header":
            if not _georef(name).resembles(record.original.georef):
                with staging(changed.parent) as stage:
                    _stage(name, record.method, record.original, stage / changed.name)
        elif (text := _restored_text(changed, record)) is None:
            changed.unlink(missing_ok=True)
        else:
            with staging(changed.parent) as stage:
                (stage / changed.name).write_bytes(text.encode(errors="surrogateescape"))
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
    return read_bytes(path).decode(errors="surrogateescape") if path.exists() else None


def _changed_file(name: str, method: Method) -> Path:
    return Path(f"{name}.aux.xml" if method == "sidecar" else name)


def _method(name: str, dataset: Dataset) -> Method:
    """A plain GeoTIFF takes the correction itself. Editing would re-encode a JP2, unmake a COG, or cut a link."""
    path = Path(name)
    if dataset.driver == "VRT":
        return "vrt"
    sidecar = _text(Path(f"{name}.aux.xml")) or ""
    plain = (
        dataset.driver == "GTiff"
        and not is_cog(dataset)
        and all(file.endswith((".aux.xml", ".ovr", ".msk")) for file in dataset.files[1:])
        and not any(mark in sidecar for mark in ("<GeoTransform", "<GCPList", "<SRS", 'domain="RPC"'))
    )
    own = not path.is_symlink() and path.stat().st_nlink == 1 and path.stat().st_mode & stat.S_IWUSR
    return "header" if plain and own else "sidecar"


def _stage(name: str, method: Method, state: State, staged: Path) -> None:
    """Prepare the changed file under another name. libtiff unlinks a header before it writes the new one."""
    changed = _changed_file(name, method)
    if method == "header":
        shutil.copyfile(changed, staged)
        edit_header(staged, state.georef, state.corrections)
    else:
        root = _parse(changed, _text(changed))
        set_georef(root, state.georef)
        set_corrections(root, state.corrections)
        staged.write_text(to_text(root), encoding="utf-8")
    if changed.exists():
        _copy_ownership(changed, staged)


def _copy_ownership(source: Path, copy: Path) -> None:
    shutil.copymode(source, copy)
    with suppress(OSError, AttributeError):  # only root may give a file away, and Windows has no such call
        os.chown(copy, source.stat().st_uid, source.stat().st_gid)
