"""A raster's georeferencing as a plain value: a geotransform, control points, RPCs, or nothing."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import Affine

from rs_covgmm._types import Array
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.raster.crs import crs_text
from rs_covgmm.raster.files import Dataset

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

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        points, points_crs = dataset.gcps
        if not dataset.transform.is_identity:
            return cls(crs_text(dataset.crs), matrix_of(Linear.from_matrix(dataset.transform)))
        if points:
            return cls(crs_text(points_crs), gcps=tuple((p.col, p.row, p.x, p.y, p.z or 0.0) for p in points))
        return cls("EPSG:4326", rpcs=dataset.tags(ns="RPC")) if dataset.tags(ns="RPC") else cls()

    @classmethod
    def from_table(cls, crs: str | None, table: Array) -> Self:
        """From an (N, 5) array of control points."""
        return cls(crs, gcps=tuple((column, row, x, y, z) for column, row, x, y, z in table.tolist()))

    @property
    def kind(self) -> GeorefKind:
        return "geotransform" if self.transform else "gcps" if self.gcps else "rpcs" if self.rpcs else "none"

    def cropped(self, corner: Array) -> "Georef":
        """The georeferencing of a window that starts at this (x, y) pixel."""
        if self.rpcs:
            rpcs = RPC.from_gdal(self.rpcs)
            moved = {"SAMP_OFF": str(rpcs.samp_off - corner[0]), "LINE_OFF": str(rpcs.line_off - corner[1])}
            return Georef(self.crs, rpcs=self.rpcs | moved)
        if self.transform:
            return Georef(self.crs, matrix_of(Linear.from_matrix(self.transform) @ Linear.scaling(1, corner)))
        return Georef.from_table(self.crs, np.array(self.gcps).reshape(-1, 5) - (*corner, 0, 0, 0))

    def resembles(self, other: "Georef") -> bool:
        """Equal but for the digits that a file format drops."""
        mine, theirs = self._numbers(), other._numbers()
        return self.kind == other.kind and mine.shape == theirs.shape and np.allclose(mine, theirs, 1e-11, 1e-12)

    def _numbers(self) -> Array:
        if self.rpcs:
            terms = RPC.from_gdal(self.rpcs).to_dict()
            return np.hstack([terms[key] for key in sorted(terms) if not key.startswith("err")])
        return np.array(self.gcps)[:, 2:4].ravel() if self.gcps else np.array(self.transform or ())

    def write_to(self, dataset: Dataset) -> None:
        """Set this georeferencing on a GeoTIFF that is open for update."""
        crs = CRS.from_user_input(self.crs) if self.crs else CRS()
        if self.rpcs:
            dataset.update_tags(ns="RPC", **self.rpcs)
        elif self.gcps:
            dataset.gcps = [GroundControlPoint(row, column, x, y, z) for column, row, x, y, z in self.gcps], crs
        else:
            dataset.transform = Affine(*self.transform) if self.transform else Affine.identity()
            if crs_text(dataset.crs) != self.crs:
                dataset.crs = crs
