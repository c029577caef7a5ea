"""What ``register`` returns."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError, WrongTypeError, redact
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.arrays import Labelled, Spool, is_xarray
from rs_covgmm.inputs.files import open_raster
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.products.recognise import product_at
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.report.page import Pictures, report_html
from rs_covgmm.results.correction import Correction, layer_shifts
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
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.subject import subject_of
from rs_covgmm.writeback.vrt import vrt_text

_SUFFIXES = (".vrt", ".json", ".gpkg", ".html", ".points", ".layover.tif", ".pan.vrt")


def result_paths(target: str, folder: Path, write_points: bool) -> dict[str, Path]:
    """Every file that a result for this target may replace, by its suffix."""
    suffixes = [suffix for suffix in _SUFFIXES if write_points or suffix != ".points"]
    return {suffix: folder / (stem(full_name(target)) + suffix) for suffix in suffixes}


def pan_of(name: str) -> str | None:
    """A product's panchromatic band, which gets a VRT of its own."""
    product = product_at(name)
    return product.pan if product else None


class Target(Protocol):
    @property
    def name(self) -> str: ...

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
        from rs_covgmm.writeback.lazy import lazily_resampled

        self._check_registered()
        given = self._target.name if raster is None else raster
        with gdal_environment():
            image = Labelled.of(given, "raster") if is_xarray(given) else self._spool.name_of(given, "raster")
            return lazily_resampled(self._record, image, method, self._spool)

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

        record, name, folder = self._record, self._target.name, as_path(folder, "folder")
        paths = result_paths(name, folder, write_points)
        if self._spool.holds(name):  # the VRT needs a file that lasts
            paths[".source.tif"] = kept = folder.absolute() / f"{stem(name)}.source.tif"
            record = replace(record, target=replace(record.target, path=str(kept), fingerprint=None))
        check_outputs(list(paths.values()), inputs_of(self._record), overwrite)
        with gdal_environment(), single_threaded():
            texts = self._texts(record, folder, report, write_points)
        over_relief = bool(record.model and record.model.relief)
        suffixes = {*texts, ".gpkg", ".source.tif", *[".layover.tif"] * over_relief}
        with staging(folder, last=paths[".json"].name, stale=paths.values()) as stage:
            for suffix, text in texts.items():
                (stage / paths[suffix].name).write_text(text, encoding="utf-8", errors="replace")
            write_geopackage(stage / paths[".gpkg"].name, record, self._matches)
            if ".source.tif" in paths:
                shutil.copyfile(name, stage / paths[".source.tif"].name)
            if over_relief:
                write_layover(record, stage / paths[".layover.tif"].name)
            if self.registered:
                check_header(stage / paths[".vrt"].name, self._georef, (*record.target.corrections, record.id))
        return [path for suffix, path in paths.items() if suffix in suffixes]

    @cached_property
    def _georef(self) -> Georef:
        return Correction.of(self._record).georef(self._target.placement)

    def _texts(self, record: Record, folder: Path, report: bool, write_points: bool) -> dict[str, str]:
        texts, name, corrections = (
            {".json": to_json(record)},
            self._target.name,
            (*record.target.corrections, record.id),
        )
        if self.registered:
            shown, shifts = (
                record.target.path if self._spool.holds(name) else name,
                layer_shifts(record, self._target.placement),
            )
            with open_raster(name) as dataset:
                texts[".vrt"] = vrt_text(dataset, shown, self._georef, corrections, folder, shifts=shifts)
        if self.registered and (pan := pan_of(name)):
            with open_raster(pan) as dataset:
                texts[".pan.vrt"] = vrt_text(dataset, pan, subject_of(record, pan).georef, corrections, folder)
        if report:
            texts[".html"] = report_html(record, self._matches, self._pictures(record, self._matches))
        if write_points:
            texts[".points"] = points_text(record, self._matches, self._target.placement)
        return texts

    def _repr_html_(self) -> str:
        """The report, in a frame of its own, so that its styles and a notebook's stay apart."""
        with gdal_environment():
            page = report_html(self._record, self._matches, self._pictures(self._record, self._matches))
        style = "width: 100%; height: 46rem; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{escape(page)}"></iframe>'

    def _revised(self, record: Record, matches: MatchTable) -> "Result":
        return replace(self, _record=record, _matches=matches)

    def __repr__(self) -> str:
        return f"<Result for {redact(self._target.name)}: {self.reason or 'registered'}>"
