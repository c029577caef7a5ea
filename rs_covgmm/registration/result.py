"""What ``register`` returns."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Points
from rs_covgmm.atomic import staging
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.parallel.tuning import single_threaded
from rs_covgmm.raster.environment import gdal_environment
from rs_covgmm.raster.files import open_raster
from rs_covgmm.raster.names import full_name, stem
from rs_covgmm.raster.source import Source
from rs_covgmm.report.page import Pictures, report_html
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.points import points_text
from rs_covgmm.results.record import Record
from rs_covgmm.results.stored import to_json
from rs_covgmm.settings import PathLike
from rs_covgmm.writeback.guard import check_outputs, inputs_of
from rs_covgmm.writeback.layover import write_layover
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.vrt import vrt_text

_SUFFIXES = (".vrt", ".json", ".gpkg", ".html", ".points", ".layover.tif")


def result_paths(target: str, folder: Path, write_points: bool) -> dict[str, Path]:
    """Every file that a result for this target may replace, by its suffix."""
    suffixes = [suffix for suffix in _SUFFIXES if write_points or suffix != ".points"]
    return {suffix: folder / (stem(full_name(target)) + suffix) for suffix in suffixes}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A registration or a rejection. Only ``register`` makes one; nothing is on disk until ``write``."""

    _record: Record
    _matches: MatchTable
    _target: Source
    _pictures: Callable[[], Pictures] = field(compare=False)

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

    def transform(self, points: ArrayLike) -> Points:
        """Move (N, 2) map points from where the target's file puts them to where they belong."""
        if not self.registered:
            raise CovgmmError(f"{self._record.target.path}: was rejected ({self.reason}); check `registered` first")
        return Correction.of(self._record).place(np.asarray(points, dtype=float))

    def to_dict(self) -> dict[str, Any]:
        """All that STEM.json holds: offset, accuracy, model, what was assumed, and more."""
        return json.loads(to_json(self._record))

    def write(
        self, folder: PathLike, *, overwrite: bool = False, report: bool = True, write_points: bool = False
    ) -> list[Path]:
        """Write STEM.vrt (unless rejected), STEM.json, STEM.gpkg, STEM.html and, if asked, STEM.points.

        A relief model adds STEM.layover.tif. All are written or none. Returns their paths.
        """
        from rs_covgmm.results.geopackage import write_geopackage

        record, name, folder = self._record, self._target.name, Path(folder)
        paths = result_paths(name, folder, write_points)
        check_outputs(list(paths.values()), inputs_of(record), overwrite)
        with gdal_environment(), single_threaded():
            texts = {".json": to_json(record)}
            if self.registered:
                georef = Correction.of(record).georef(self._target.placement)
                corrections = (*record.target.corrections, record.id)
                with open_raster(name) as dataset:
                    texts[".vrt"] = vrt_text(dataset, name, georef, corrections, folder)
            if report:
                texts[".html"] = report_html(record, self._matches, self._pictures())
            if write_points:
                texts[".points"] = points_text(record, self._matches, self._target.placement)
        over_relief = bool(record.model and record.model.relief)
        suffixes = {*texts, ".gpkg", *[".layover.tif"] * over_relief}
        written = [path for suffix, path in paths.items() if suffix in suffixes]
        with staging(folder, last=paths[".json"].name, stale=paths.values()) as stage:
            for suffix, text in texts.items():
                (stage / paths[suffix].name).write_text(text, encoding="utf-8", errors="replace")
            write_geopackage(stage / paths[".gpkg"].name, record, self._matches)
            if over_relief:
                write_layover(record, stage / paths[".layover.tif"].name)
            if self.registered:
                check_header(stage / paths[".vrt"].name, georef, corrections)
        return written

    def __repr__(self) -> str:
        return f"<Result for {redact(self._target.name)}: {self.reason or 'registered'}>"
