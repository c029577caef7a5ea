"""A raster's georeferencing as a plain value: a geotransform, control points, RPCs, or nothing."""

import hashlib
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import Affine

from rs_covgmm._types import Array, Dataset
from rs_covgmm.geometry.crs import crs_text
from rs_covgmm.transforms.linear import Linear

GeorefKind = Literal["geotransform", "gcps", "rpcs", "none"]
Matrix = tuple[float, float, float, float, float, float]
"""(a, b, c, d, e, f), in rasterio's order: x' = a x + b y + c and y' = d x + e y + f."""


def matrix_of(linear: Linear) -> Matrix:
    a, b, c, d, e, f = linear.matrix.ravel().tolist()
    return a, b, c, d, e, f


@dataclass(frozen=True)
class Georef:
    """At most one of ``transform``, ``gcps`` and ``rpcs`` is set: the one that GDAL would use."""

    crs: str | None = None
    transform: Matrix | None = None
    gcps: tuple[tuple[float, float, float, float, float], ...] = ()
    """(column, row, x, y, z)."""
    rpcs: dict[str, str] | None = None
    """GDAL's RPC metadata."""
    beside: tuple["Georef", ...] = ()
    """The other forms that the file carries, which other software may use instead."""

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        (points, points_crs), rpcs, forms = dataset.gcps, dataset.tags(ns="RPC"), []
        if not dataset.transform.is_identity:
            forms.append(cls(crs_text(dataset.crs), matrix_of(Linear.from_matrix(dataset.transform))))
        if points:
            forms.append(cls(crs_text(points_crs), gcps=tuple((p.col, p.row, p.x, p.y, p.z or 0.0) for p in points)))
        if _is_whole(rpcs):
            forms.append(cls("EPSG:4326", rpcs=rpcs))
        return replace(forms[0], beside=tuple(forms[1:])) if forms else cls()

    @classmethod
    def from_table(cls, crs: str | None, table: Array) -> Self:
        """Georeferencing from an (N, 5) array of control points."""
        return cls(crs, gcps=tuple((column, row, x, y, z) for column, row, x, y, z in table.tolist()))

    @property
    def kind(self) -> GeorefKind:
        return "geotransform" if self.transform else "gcps" if self.gcps else "rpcs" if self.rpcs else "none"

    @property
    def forms(self) -> tuple["Georef", ...]:
        """Each form on its own, the one in use first."""
        return replace(self, beside=()), *self.beside

    def cropped(self, corner: Array) -> "Georef":
        """The georeferencing of a window that starts at this (x, y) pixel."""
        beside = tuple(form.cropped(corner) for form in self.beside)
        if self.rpcs:
            rpcs = RPC.from_gdal(self.rpcs)
            moved = {"SAMP_OFF": str(rpcs.samp_off - corner[0]), "LINE_OFF": str(rpcs.line_off - corner[1])}
            return replace(self, rpcs=self.rpcs | moved, beside=beside)
        if self.transform:
            transform = matrix_of(Linear.from_matrix(self.transform) @ Linear.scaling(1, corner))
            return replace(self, transform=transform, beside=beside)
        table = np.array(self.gcps).reshape(-1, 5) - (*corner, 0, 0, 0)
        return replace(Georef.from_table(self.crs, table), beside=beside)

    def resembles(self, other: "Georef", slack: float = 0.0) -> bool:
        """Whether the forms in use are equal, but for the digits that a file format drops.

        Control points may lie ``slack`` pixels apart too.
        """
        mine, theirs = self._numbers(), other._numbers()
        if self.kind != other.kind or mine.shape != theirs.shape:
            return False
        # An .aux.xml file keeps four decimals of a control point's column and row.
        tolerance = np.array([1e-4 + slack, 1e-4 + slack, 1e-12, 1e-12, 1e-4]) if self.gcps else 1e-12
        return bool(np.allclose(mine, theirs, 1e-11, tolerance))

    @property
    def digest(self) -> str:
        """A digest of the form in use, to fewer digits than any file format keeps."""
        numbers = self._numbers().astype(float)
        if self.gcps:
            numbers[:, :2] = numbers[:, :2].round(3)
        stated = " ".join(f"{number + 0.0:.10g}" for number in numbers.ravel())
        return hashlib.sha256(f"{self.kind} {stated}".encode()).hexdigest()[:20]

    def _numbers(self) -> Array:
        if self.rpcs:
            terms = RPC.from_gdal(self.rpcs).to_dict()
            return np.hstack([terms[key] for key in sorted(terms) if not key.startswith("err")])
        return np.array(self.gcps or self.transform or ())

    def write_to(self, dataset: Dataset) -> None:
        """Set this georeferencing on a GeoTIFF that is open for update."""
        crs = CRS.from_user_input(self.crs) if self.crs else CRS()
        if self.gcps:
            dataset.gcps = [GroundControlPoint(row, column, x, y, z) for column, row, x, y, z in self.gcps], crs
        elif dataset.gcps[0]:
            dataset.gcps = [], CRS()
        if not (self.gcps or self.rpcs):
            dataset.transform = Affine(*self.transform) if self.transform else Affine.identity()
            if crs_text(dataset.crs) != self.crs:
                dataset.crs = crs
        for form in self.forms:
            if form.rpcs:
                dataset.update_tags(ns="RPC", **form.rpcs)


def _is_whole(rpcs: dict[str, str]) -> bool:
    try:
        model = RPC.from_gdal(rpcs)
    except (KeyError, ValueError, IndexError, TypeError):
        return False
    return len(model.line_num_coeff or ()) == len(model.samp_num_coeff or ()) == 20
