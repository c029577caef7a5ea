"""``rs_covgmm.stack``: a job's registered scenes as one lazy Dataset by time."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray

from rs_covgmm.batch.deliveries import served_versions
from rs_covgmm.batch.ledger import Entry, read_ledger
from rs_covgmm.batch.task import file_state, with_version
from rs_covgmm.errors import CovgmmError, CovgmmWarning, PassingError
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Registered, require_registered
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import ring
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import name_of, open_scene
from rs_covgmm.inputs.scene import Layer
from rs_covgmm.inputs.stac_fields import Asset
from rs_covgmm.inputs.vectors.vector_files import is_vector
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.signing import Sign
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.labelled import grid_coordinates, own_storage
from rs_covgmm.writeback.lazy_resampling import LazyResampler, Storage
from rs_covgmm.writeback.resampling_plan import Canvas, output_grid, plan_warpings, with_assumed_fill
from rs_covgmm.writeback.subject import Subject

_BAND_IN_NAME = re.compile(
    r"(?<![a-z0-9])([vh]{2}|b\d\d?|b8a|scl|qa_pixel|red|green|blue|nir)(?![a-z0-9])", re.IGNORECASE
)


@dataclass(frozen=True)
class _Delivered:
    """One registered scene of the job."""

    entry: Entry
    record: Registered
    subjects: list[Subject]
    """Its target, and then its companions."""


@dataclass(frozen=True)
class _Plane:
    """One band of one date."""

    resampler: LazyResampler
    band: int

    @property
    def layer(self) -> Layer:
        return self.resampler.scene.layer(self.band)

    def pixels(self, storage: Storage) -> Any:
        return self.resampler.pixels([self.band], storage)[0]


@dataclass(frozen=True)
class _Date:
    time: np.datetime64
    facts: dict[str, Any]
    planes: dict[str, _Plane]


def open_stack(out: Path, settings: ApplySettings, sign: Sign | None) -> Any:
    """Only the scenes' metadata is read here."""
    with read_ledger(out) as ledger:
        entries = [entry for entry in ledger.current() if entry.outcome.verdict == "registered"]
    if not entries:
        raise CovgmmError(f"{out}: holds no registered scene; see rs-covgmm status")
    records = [_record(out, entry) for entry in entries]
    with signing(sign or records[0].settings.get("sign")), gdal_environment():
        scenes = list(map(_delivered, entries, _gates(out, entries, records, settings.force)))
        settings = replace(settings, crop=settings.crop or records[0].settings.get("site"))
        canvas = _canvas(scenes, settings)
        dates = sorted((date for scene in scenes for date in _dates(scene, settings, canvas)), key=_in_order)
    names = dict.fromkeys(name for date in dates for name in date.planes)
    variables = {name: _variable([date.planes.get(name) for date in dates], canvas) for name in names}
    coordinates = {key: ("time", [date.facts[key] for date in dates]) for key in dates[0].facts}
    times = np.array([date.time for date in dates], "M8[ns]")
    return xarray.Dataset(variables, {"time": times, **coordinates, **grid_coordinates(canvas[0], *canvas[1])})


def _in_order(date: _Date) -> tuple[bool, int]:
    return bool(np.isnat(date.time)), int(date.time.astype("M8[s]").astype(int))


def _record(out: Path, entry: Entry) -> Registered:
    path = out / next(name for name in entry.outcome.outputs if name.endswith(".json") and ".stac." not in name)
    return require_registered(read_record(path), path)


def _delivered(entry: Entry, gate: Gate) -> _Delivered:
    record = require_registered(gate.record, entry.key)
    target, *companions = (Asset(**each) if "key" in each else each["name"] for each in entry.outcome.facts["rasters"])
    subjects = [gate.admit(with_assumed_fill(record, open_scene(target)))]
    for given in (each for each in companions if not is_vector(name_of(each))):
        try:
            subjects.append(gate.admit(with_assumed_fill(record, open_scene(given)), compare_layers=not gate.quick))
        except PassingError:
            raise
        except CovgmmError as error:
            warnings.warn(CovgmmWarning("asset_left_out", f"The stack lacks a companion: {error}."), stacklevel=4)
    return _Delivered(entry, record, subjects)


def _gates(out: Path, entries: list[Entry], records: list[Registered], force: bool) -> list[Gate]:
    """No pixels are read of a target that is as the job left it."""
    names = [record.target.path for record in records]
    with read_ledger(out) as ledger:
        versions = served_versions(names, ledger)
    states = [with_version(file_state(name), versions.get(name)) for name in names]
    return [
        Gate(record, force, quick=entry.outcome.facts.get("state", state) == state)
        for entry, record, state in zip(entries, records, states, strict=True)
    ]


def _canvas(scenes: list[_Delivered], settings: ApplySettings) -> Canvas:
    """The first scene's lattice, as far as any scene's own output would reach."""
    own, refusals = [], []
    for scene in scenes:
        try:
            own.append(output_grid(scene.record, scene.subjects[0], settings))
        except CovgmmError as error:  # a crop need not touch every scene
            refusals.append(error)
    if not own:
        raise refusals[0]
    grid = own[0][0]
    outlines = [grid.from_crs(each.to_map(ring((0, 0), shape[::-1])), each.crs) for each, shape in own]
    box = Box.around(outlines[0] if settings.crop else np.concatenate(outlines))
    return Grid(grid.crs, grid.to_map @ Linear.scaling(1, box.low)), box.shape


def _dates(scene: _Delivered, settings: ApplySettings, canvas: Canvas) -> Iterator[_Date]:
    """One, unless the scene is a cube."""
    record, by_date = scene.record, dict[str | None, dict[str, _Plane]]()
    stems = [stem(subject.name) for subject in scene.subjects]
    for subject in scene.subjects:
        ways = plan_warpings(record, subject, settings, canvas)
        resampler = LazyResampler(subject.scene, ways, settings.resample or "bilinear", None)
        for band in (band for band in subject.scene.bands if band != subject.scene.alpha_band):
            planes = by_date.setdefault(subject.scene.layer(band).date, {})
            name = _name(subject, band, stems)
            planes[name if name not in planes else f"{name}_{len(planes) + 1}"] = _Plane(resampler, band)
    timeless = by_date.pop(None, {}) if len(by_date) > 1 else {}
    for date, planes in by_date.items():
        time = date or scene.subjects[0].scene.acquisition.time or scene.entry.outcome.facts.get("date") or "NaT"
        yield _Date(np.datetime64(time, "s"), _facts(scene, date), planes | timeless)


def _name(subject: Subject, band: int, stems: list[str]) -> str:
    """The same on every date: the layer's own; or what its file's name says, or has that the others lack."""
    layer, own = subject.scene.layer(band), stem(subject.name)
    if layer.name:
        return "_".join(filter(None, (layer.name, layer.position.replace(" ", "_"))))
    shared = set.intersection(*(set(re.split(r"[\W_]+", each)) for each in stems))
    said = _BAND_IN_NAME.findall(own)[-1:] or [word for word in re.split(r"[\W_]+", own) if word not in shared]
    return "_".join(said) if said and len(subject.scene.layers) == 1 else "_".join([*said, "band", str(band)])


def _facts(scene: _Delivered, date: str | None) -> dict[str, Any]:
    record = scene.record
    figures = record.offset.east_m, record.offset.north_m, record.accuracy.uncertainty_m
    if own := next((layer for layer in record.layers if date and layer.date == date), None):
        figures = own.east_m, own.north_m, own.uncertainty_px and own.uncertainty_px * (record.grid.pixel_m or np.nan)
    named = zip(("east_m", "north_m", "uncertainty_m"), figures, strict=True)
    return {"scene": scene.entry.key} | {name: np.nan if value is None else value for name, value in named}


def _variable(planes: list[_Plane | None], canvas: Canvas) -> Any:
    """Stored values, with their meaning in attributes. If that differs between dates, they are decoded to floats."""
    layers = [plane.layer for plane in planes if plane]
    first = layers[0]
    is_alike = len({(each.dtype, repr(each.nodata), each.scale, each.offset) for each in layers}) == 1
    keeps_type = is_alike and (first.nodata is not None or first.is_coded)
    floats = Storage(np.result_type(*(each.numpy_type for each in layers), np.float32), None)
    storage = own_storage(first) if keeps_type else floats

    def values(plane: _Plane | None) -> Any:
        if plane is None:
            return dask.array.full(canvas[1], storage.fill, dtype=storage.dtype)
        stored = plane.pixels(storage)
        return stored if is_alike else stored * np.float32(plane.layer.scale) + np.float32(plane.layer.offset)

    attributes: dict[str, Any] = {
        key: value for key, value in first.tags.get("", {}).items() if key.startswith("flag_")
    }
    attributes |= {"units": first.unit} if first.unit else {}
    attributes |= {"scale_factor": first.scale, "add_offset": first.offset} if is_alike and first.is_scaled else {}
    attributes |= {} if storage.nodata is None else dict.fromkeys(("_FillValue", "nodata"), storage.nodata)
    pixels = dask.array.stack([values(plane) for plane in planes])
    return xarray.Variable(("time", "y", "x"), pixels, attributes, {"grid_mapping": "spatial_ref"})
