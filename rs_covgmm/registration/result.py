"""What ``register`` returns."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError, WrongTypeError
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.spool import Spool, is_xarray
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.report.page import Pictures, report_html
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.layer_corrections import layer_shifts
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.points import points_text
from rs_covgmm.results.record import Record
from rs_covgmm.results.stored import to_json
from rs_covgmm.settings import PathLike, Resampling, as_path
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.environment import gdal_environment
from rs_covgmm.storage.names import full_name
from rs_covgmm.writeback.guard import check_outputs, inputs_of
from rs_covgmm.writeback.layover import write_layover
from rs_covgmm.writeback.outputs import SOURCE_SUFFIX, lasting
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.subject import subject_of
from rs_covgmm.writeback.vrt import vrt_text

_SUFFIXES = (".vrt", ".json", ".gpkg", ".html", ".points", ".layover.tif", ".pan.vrt")


def result_paths(target: str, folder: Path, write_points: bool) -> dict[str, Path]:
    """Every file that a result for this target may replace, by its suffix."""
    suffixes = [suffix for suffix in _SUFFIXES if write_points or suffix != ".points"]
    return {suffix: folder / (stem(full_name(target)) + suffix) for suffix in suffixes}


class Target(Protocol):
    @property
    def scene(self) -> Scene: ...

    @property
    def placement(self) -> Placement: ...


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A registration or a rejection, from ``register``, ``refit`` or ``load``. Nothing is on disk until ``write``."""

    _record: Record
    _matches: MatchTable
    _target: Target
    _pictures: Callable[[Record, MatchTable], Pictures] = field(compare=False)
    _spool: Spool = field(default_factory=Spool)

    @property
    def registered(self) -> bool:
        """Whether the correction can be trusted. If not, ``reason`` says why."""
        return self._record.model is not None

    @property
    def reason(self) -> str | None:
        """A rejection's code, such as ``"no_match"``."""
        return self._record.reason

    @property
    def message(self) -> str:
        """The verdict in a sentence."""
        return self._record.message

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._record.warnings

    @property
    def crs(self) -> str | None:
        """The CRS of ``transform``, as an authority code or WKT. None for plain images, matched in pixels."""
        return self._record.crs

    @property
    def matches(self) -> Any:
        """A GeoDataFrame with a row for each match, as the ``matches`` layer of STEM.gpkg has."""
        return self._layer("matches")

    @property
    def tiles(self) -> Any:
        """A GeoDataFrame with a row for each tile, as the ``tiles`` layer of STEM.gpkg has."""
        return self._layer("tiles")

    def _layer(self, name: str) -> Any:
        from rs_covgmm.results.geopackage import result_layers

        return result_layers(self._record, self._matches)[name].frame(self.crs)

    def resample(self, raster: Any = None, method: Resampling = "bilinear") -> Any:
        """The target, or another raster that shares its error, on the reference's grid.

        ``raster`` is a path, an open dataset or an xarray object. Returns a DataArray whose Dask chunks read and warp
        only when they are computed.
        """
        from rs_covgmm.writeback.labelled import resample_arrays, resample_scene

        self._check_registered()
        with gdal_environment():
            if is_xarray(raster):
                return resample_arrays(self._record, raster, method)
            scene = self._target.scene if raster is None else open_scene(self._spool.input_of(raster, "raster"))
            return resample_scene(self._record, scene, method, self._spool)

    def _check_registered(self) -> None:
        if not self.registered:
            raise CovgmmError(f"{self._record.target.path}: was rejected ({self.reason}); check `registered` first")

    def transform(self, points: ArrayLike) -> Points:
        """Move (N, 2) map points from where the target's file puts them to where they belong."""
        self._check_registered()
        try:
            places = np.asarray(points, dtype=float)
            return Correction.of(self._record).place(places.reshape(-1, places.shape[-1])).reshape(places.shape)
        except (TypeError, ValueError, IndexError):
            raise WrongTypeError("points are not an (N, 2) array of numbers; give x and y for each") from None

    def to_dict(self) -> dict[str, Any]:
        """All that STEM.json holds: offset, accuracy, model, what was assumed, and more."""
        return json.loads(to_json(self._record))

    def write(
        self, folder: PathLike, *, overwrite: bool = False, report: bool = True, write_points: bool = False
    ) -> list[Path]:
        """Write STEM.vrt (unless rejected), STEM.json, STEM.gpkg, STEM.html and, if asked, STEM.points.

        docs/outputs.md lists what some targets add. All are written or none. Returns their paths.
        """
        from rs_covgmm.results.geopackage import write_geopackage

        record, folder = self._record, as_path(folder, "folder")
        with gdal_environment(), single_threaded():
            scene = self._target.scene
            paths = result_paths(scene.name, folder, write_points)
            if scene.is_temporary or (self.registered and not scene.suits_a_vrt):
                paths[SOURCE_SUFFIX] = folder / (stem(scene.name) + SOURCE_SUFFIX)
            if scene.is_temporary:  # the copy is all that will be left of it
                kept = str(paths[SOURCE_SUFFIX].absolute())
                record = replace(record, target=replace(record.target, path=kept, fingerprint=None))
            check_outputs(list(paths.values()), inputs_of(self._record), overwrite)
            texts = {".json": to_json(record)}
            if report:
                texts[".html"] = report_html(record, self._matches, self._pictures(record, self._matches))
            if write_points:
                texts[".points"] = points_text(record, self._matches, self._target.placement)
            with staging(folder, last=paths[".json"].name, stale=paths.values()) as stage:
                for suffix, text in texts.items():
                    _write_text(stage / paths[suffix].name, text)
                write_geopackage(stage / paths[".gpkg"].name, record, self._matches)
                if SOURCE_SUFFIX in paths:
                    scene = lasting(scene, stage, folder)
                if self.registered:
                    self._write_vrts(scene, paths, stage)
                if record.model and record.model.relief:
                    write_layover(record, stage / paths[".layover.tif"].name)
                return [path for path in paths.values() if (stage / path.name).exists()]

    def _write_vrts(self, scene: Scene, paths: dict[str, Path], stage: Path) -> None:
        """``scene`` is the target with pixels that a VRT can point at."""
        record, placement = self._record, self._target.placement
        corrected = scene.corrected(Correction.of(record).georef(placement), (*record.target.corrections, record.id))
        views = {".vrt": (corrected, layer_shifts(record, scene, placement))}
        if scene.pan:
            views[".pan.vrt"] = subject_of(record, scene.pan).corrected, {}
        for suffix, (view, shifts) in views.items():
            _write_text(stage / paths[suffix].name, vrt_text(view, paths[suffix].parent, shifts=shifts))
            check_header(stage / paths[suffix].name, view.georef, view.corrections)

    def _repr_html_(self) -> str:
        """The report, in a frame of its own, so that its styles and a notebook's stay apart."""
        with gdal_environment():
            page = report_html(self._record, self._matches, self._pictures(self._record, self._matches))
        style = "width: 100%; height: 46rem; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{escape(page)}"></iframe>'

    def _revised(self, record: Record, matches: MatchTable) -> "Result":
        return replace(self, _record=record, _matches=matches)

    def __repr__(self) -> str:
        return f"<Result for {self._record.target.path}: {self.reason or 'registered'}>"


def _write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", errors="replace")
