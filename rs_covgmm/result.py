"""What ``register`` returns."""

import json
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Points
from rs_covgmm.errors import CovgmmError, WarningCode, WrongTypeError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Finished, Registered
from rs_covgmm.formats.stored import to_json
from rs_covgmm.formats.validity import is_withheld
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.spool import Spool, is_xarray
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.writing import publish_registration
from rs_covgmm.settings import DisplacementSettings, PathLike, Resampling, as_path
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.signing import Sign
from rs_covgmm.writeback.gate import Gate

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from xarray import DataArray, Dataset


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A registration or a rejection, from ``register``, ``refit`` or ``load``. Nothing is on disk until ``write``."""

    _registration: Registration
    _spool: Spool = field(default_factory=Spool)
    """Keeps the copies of images that were in memory."""
    _sign: Sign | None = None

    @property
    def _record(self) -> Finished:
        return self._registration.record

    @property
    def registered(self) -> bool:
        """Whether the correction can be trusted. If not, ``reason`` says why."""
        return isinstance(self._record, Registered)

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
    def warning_codes(self) -> tuple[WarningCode, ...]:
        """One for each of the ``warnings``. Unlike the sentences, they stay the same between releases."""
        return self._record.warning_codes

    @property
    def crs(self) -> str | None:
        """The CRS of ``transform``, as an authority code or WKT. None for plain images, matched in pixels."""
        return self._record.crs

    @property
    def matches(self) -> "GeoDataFrame":
        """A GeoDataFrame with a row for each match, as the ``matches`` layer of STEM.gpkg has."""
        return self._layer("matches")

    @property
    def tiles(self) -> "GeoDataFrame":
        """A GeoDataFrame with a row for each tile, as the ``tiles`` layer of STEM.gpkg has."""
        return self._layer("tiles")

    def _layer(self, name: str) -> Any:
        from rs_covgmm.formats.geopackage import result_layers

        return result_layers(self._record, self._registration.matches)[name].frame(self.crs)

    @overload
    def resample(self, raster: "Dataset", method: Resampling = ..., *, force: bool = ...) -> "Dataset": ...  # type: ignore[overload-overlap]

    @overload
    def resample(self, raster: object = ..., method: Resampling = ..., *, force: bool = ...) -> "DataArray": ...

    def resample(self, raster: Any = None, method: Resampling = "bilinear", *, force: bool = False) -> Any:
        """The target, or another raster that shares its error, on the reference's grid.

        ``raster`` is a path, an open dataset or an xarray object. Returns a Dataset for a Dataset, and otherwise a
        DataArray. Its Dask chunks read and warp only when they are computed. Where the result is not valid, it is
        empty; a raster that the result is not valid for is refused. ``force`` turns both off.
        """
        from rs_covgmm.writeback.labelled import resample_array, resample_dataset, resample_scene

        gate = Gate(self._check_registered(), force)
        with signing(signer_of(self)), gdal_environment():
            if is_xarray(raster):
                resample = resample_dataset if hasattr(raster, "data_vars") else resample_array
                return resample(gate, raster, method)
            scene = (
                self._registration.target.scene
                if raster is None
                else open_scene(self._spool.input_of(raster, "raster"))
            )
            return resample_scene(gate, scene, method, self._spool)

    def displacement(self, *, step: int | None = None, reach: int | None = None, force: bool = False) -> "Dataset":
        """What the correction leaves: where the corrected target shows the ground, less where the reference does.

        Returns a Dataset of ``east_m``, ``north_m`` and ``uncertainty_m``, whose Dask chunks are measured only when
        they are computed. NaN is no evidence. ``step`` is a cell's side and ``reach`` the longest displacement that
        is looked for, both in pixels. ``force`` goes on though an image has changed since it was matched.
        """
        from rs_covgmm.motion.lazy_field import lazy_displacement

        self._check_registered()
        settings = DisplacementSettings(step=step, reach=reach)
        with signing(signer_of(self)), gdal_environment():
            return lazy_displacement(reopened(self, force), settings, self._spool)

    def _check_registered(self) -> Registered:
        if not isinstance(self._record, Registered):
            raise CovgmmError(f"{self._record.target.path}: was rejected ({self.reason}); check `registered` first")
        return self._record

    def transform(self, points: ArrayLike, *, force: bool = False) -> Points:
        """Move (N, 2) map points from where the target's file puts them to where they belong.

        A point on ground for which the result is not valid becomes NaN, unless you give ``force``.
        """
        record = self._check_registered()
        try:
            places = np.asarray(points, dtype=float)
            given = places.reshape(-1, places.shape[-1])
            placed = Correction.of(record).place(given)
        except (TypeError, ValueError, IndexError):
            raise WrongTypeError("points are not an (N, 2) array of numbers; give x and y for each") from None
        return (placed if force else np.where(is_withheld(record, given)[:, None], np.nan, placed)).reshape(
            places.shape
        )

    def to_dict(self) -> dict[str, Any]:
        """All that STEM.json holds: offset, accuracy, model, what was assumed, and more."""
        return json.loads(to_json(self._record))

    def write(
        self, folder: PathLike, *, overwrite: bool = False, report: bool = True, write_points: bool = False
    ) -> list[Path]:
        """Write STEM.vrt (unless rejected), STEM.json, STEM.gpkg, STEM.html and, if asked, STEM.points.

        docs/outputs.md lists what some targets add. All are written or none. Returns their paths.
        """
        with signing(signer_of(self)):
            return publish_registration(self._registration, as_path(folder, "folder"), overwrite, report, write_points)

    def _repr_html_(self) -> str:
        """The report, in a frame of its own, so that its styles and a notebook's stay apart."""
        with signing(signer_of(self)), gdal_environment():
            page = self._registration.report()
        style = "width: 100%; height: 46rem; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{escape(page)}"></iframe>'

    def __repr__(self) -> str:
        return f"<Result for {self._record.target.path}: {self.reason or 'registered'}>"


def registration_of(result: Result) -> Registration:
    """For the API's own functions, which take a result and hand on what is in it."""
    return result._registration


def reopened(result: Result, force: bool = False) -> Reopened:
    return Reopened(Path(result._record.target.path), result._record, force, result._spool.scenes)


def signer_of(result: Result) -> Sign | None:
    """What signs the addresses of its images."""
    return result._sign or result._record.settings.get("sign")


def with_registration(result: Result, registration: Registration) -> Result:
    """Another result of the same images."""
    return replace(result, _registration=registration)
