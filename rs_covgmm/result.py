"""What ``register`` returns."""

import json
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from rs_covgmm._types import Array, Points
from rs_covgmm.errors import CovgmmError, WarningCode, WrongTypeError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.pixel_matrix import pixel_matrix
from rs_covgmm.formats.record import Accuracy, Finished, ModelRecord, Offset, Registered
from rs_covgmm.formats.stored import to_json
from rs_covgmm.formats.validity import is_withheld
from rs_covgmm.inputs.memory import bands_of, is_array
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.spool import Spool, is_xarray
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.writing import publish_registration
from rs_covgmm.settings import ApplySettings, DisplacementSettings, PathLike, Resampling, as_path
from rs_covgmm.storage.environment import gdal_environment, signing
from rs_covgmm.storage.signing import Sign
from rs_covgmm.writeback.arrays import resample_in_memory, scene_on_target
from rs_covgmm.writeback.gate import Gate

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from xarray import DataArray, Dataset


_Masked = np.ma.MaskedArray[Any, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A registration or a rejection, from ``register``, ``refit`` or ``load``. Nothing is on disk until ``write``."""

    _outcome: Registration | Failure
    _spool: Spool = field(default_factory=Spool)
    """Keeps the copies of images that were in memory."""
    _sign: Sign | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle its record and its matches, and the images that were in memory.

        Files are opened again if they are needed.
        """
        if isinstance(self._outcome, Failure):
            return failed, (self._outcome,)
        return _unpickled, (self._record, self._outcome.matches, self._spool, self._sign)

    @property
    def _registration(self) -> Registration:
        if isinstance(self._outcome, Failure):
            raise self._outcome.error()
        return self._outcome

    @property
    def _registered(self) -> Registered | None:
        record = None if isinstance(self._outcome, Failure) else self._outcome.record
        return record if isinstance(record, Registered) else None

    @property
    def _record(self) -> Finished:
        return self._registration.record

    @property
    def registered(self) -> bool:
        """Whether the correction can be trusted. If not, ``reason`` says why."""
        return self._registered is not None

    @property
    def reason(self) -> str | None:
        """A rejection's code, such as ``"no_match"``; or ``"error"`` for a sample that could not be used."""
        return self._outcome.reason if isinstance(self._outcome, Failure) else self._record.reason

    @property
    def message(self) -> str:
        """The verdict in a sentence."""
        return self._outcome.message if isinstance(self._outcome, Failure) else self._record.message

    @property
    def offset(self) -> Offset | None:
        """How far off the target was, with the keys of STEM.json's ``offset``. None if it was rejected."""
        return self._registered.offset if self._registered else None

    @property
    def accuracy(self) -> Accuracy | None:
        """How well the correction is known, with the keys of STEM.json's ``accuracy``. None if it was rejected."""
        return self._registered.accuracy if self._registered else None

    @property
    def model(self) -> ModelRecord | None:
        """The correction in map coordinates, with the keys of STEM.json's ``model``. None if it was rejected."""
        return self._registered.model if self._registered else None

    @property
    def matrix(self) -> Array:
        """(3, 3): from the target's pixels (x, y, 1) to the first reference's. A first pixel's centre is (0.5, 0.5).

        Raises ``CovgmmError`` if the pair was rejected, or if no matrix holds its correction, as none holds a spline.
        """
        return pixel_matrix(self._check_registered())

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what was done about the images, or should be known of them."""
        return self._registered.warnings if self._registered else ()

    @property
    def warning_codes(self) -> tuple[WarningCode, ...]:
        """One for each of the ``warnings``. Unlike the sentences, they stay the same between releases."""
        return self._registered.warning_codes if self._registered else ()

    @property
    def crs(self) -> str | None:
        """The CRS of ``transform``, as an authority code or WKT.

        None for images with no georeferencing, matched in pixels.
        """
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
    def resample(self, raster: Array, method: Resampling = ..., *, force: bool = ...) -> _Masked: ...  # type: ignore[overload-overlap]

    @overload
    def resample(self, raster: object = ..., method: Resampling = ..., *, force: bool = ...) -> "DataArray": ...

    def resample(self, raster: Any = None, method: Resampling = "bilinear", *, force: bool = False) -> Any:
        """Resample the target, or another image that shares its error, onto the reference's grid.

        Parameters
        ----------
        raster
            A path, an open dataset, an xarray object, or an array with the target's rows and columns.
        method
            How measurements are interpolated. Classes, flags and labels never are.
        force
            Fill the ground for which the result is not valid, and take a raster that it is not valid for.

        Returns
        -------
        numpy.ma.MaskedArray, xarray.Dataset or xarray.DataArray
            For an array, one of the same layout and type that is masked in its gaps. For a Dataset, a Dataset, and
            for anything else a DataArray. Their Dask chunks read and warp only when they are computed.
        """
        record, target = self._check_registered(), self._registration.target
        ApplySettings(resample=method, force=force)
        with signing(signer_of(self)), gdal_environment():
            if is_array(raster) and not is_xarray(raster):
                return resample_in_memory(record, *scene_on_target(record, raster), target.placement, method, force)
            if raster is None and bands_of(scene := target.scene):
                return resample_in_memory(record, scene, scene.common_type, target.placement, method, force)
            from rs_covgmm.writeback.labelled import resample_array, resample_dataset, resample_scene

            gate = Gate(record, force)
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
        """Measure how far the corrected target shows the ground from where the reference does.

        Parameters
        ----------
        step, reach
            A cell's side, and the longest displacement that is looked for, in pixels. By default they suit the pair.
        force
            Go on though an image has changed since it was matched.

        Returns
        -------
        xarray.Dataset
            ``east_m``, ``north_m`` and ``uncertainty_m``, measured only when they are computed. NaN is no evidence.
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

        Parameters
        ----------
        points
            In ``crs``; in pixels for images with no georeferencing.
        force
            Also move the points on ground for which the result is not valid, which otherwise become NaN.

        Returns
        -------
        numpy.ndarray
            Of the same shape.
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

        Parameters
        ----------
        folder
            On a disk or in a bucket.
        overwrite
            Replace an earlier result's files.
        report, write_points
            Whether to write STEM.html, and STEM.points.

        Returns
        -------
        list of Path
            All are written or none. docs/outputs.md lists what some targets add.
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
        if isinstance(self._outcome, Failure):
            return f"<Result: {self.message}>"
        return f"<Result for {self._record.target.path}: {self.reason or 'registered'}>"


def failed(failure: Failure) -> Result:
    """The result of a sample which could not be used. Whatever needs its record raises its error."""
    return Result(failure)


def _unpickled(record: Finished, matches: MatchTable, spool: Spool, sign: Sign | None) -> Result:
    return Result(Reopened(Path(record.target.path), record, in_memory=spool.scenes).registration(matches), spool, sign)


def registration_of(result: Result) -> Registration:
    """A result's registration, for the API's own functions."""
    return result._registration


def reopened(result: Result, force: bool = False) -> Reopened:
    return Reopened(Path(result._record.target.path), result._record, force, result._spool.scenes)


def signer_of(result: Result) -> Sign | None:
    """What signs the addresses of its images."""
    return result._sign or result._record.settings.get("sign")


def with_registration(result: Result, registration: Registration) -> Result:
    """Another result of the same images."""
    return replace(result, _outcome=registration)
