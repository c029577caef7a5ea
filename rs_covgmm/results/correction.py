"""A result's model as a map, and the georeferencing that it gives any raster."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from rasterio.rpc import RPC

from rs_covgmm._types import Array, Points
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.gmm.projective import Projective
from rs_covgmm.gmm.spline import Lattice, Spline
from rs_covgmm.gmm.warp import invert
from rs_covgmm.raster.crs import LON_LAT, convert, is_geographic, metres_per_unit
from rs_covgmm.raster.georef import Georef, matrix_of
from rs_covgmm.raster.placement import Placement, best_affine, lattice
from rs_covgmm.results.record import FieldRecord, ModelKind, ModelRecord, Perspective, Record

_CLOSE_ENOUGH = 0.02  # pixels
_CONTROL_POINTS = (25, 100, 300, 650, 1200, 2400)  # GDAL's spline takes time with the cube of their number
# The powers of (longitude, latitude, height) in the 20 terms of an RPC polynomial.
_RPC_TERMS = "000 100 010 001 110 101 011 200 020 002 111 300 120 102 210 030 012 201 021 003"


def model_record(kind: ModelKind, warp: Linear | Projective | Spline, to_map: Linear) -> ModelRecord:
    """State a warp of the matching grid in map coordinates."""
    if isinstance(warp, Projective):
        mapped_warp = warp.between(to_map.inverse(), to_map)
        perspective = Perspective(origin=tuple(mapped_warp.origin.tolist()), tilt=tuple(mapped_warp.tilt.tolist()))
        return ModelRecord(kind=kind, matrix=matrix_of(mapped_warp.linear), field=None, perspective=perspective)
    linear, field = warp.linear if isinstance(warp, Spline) else warp, None
    if isinstance(warp, Spline):
        step = np.diag(to_map.part)
        (x, y), (across, down) = to_map(warp.lattice.origin).tolist(), (warp.lattice.spacing * step).tolist()
        dx, dy = (warp.coefficients * step).T.tolist()
        rows, columns = map(int, warp.lattice.shape)
        field = FieldRecord(origin=(x, y), spacing=(across, down), rows=rows, columns=columns, dx=(*dx,), dy=(*dy,))
    mapped = to_map @ linear @ to_map.inverse()
    if kind == "translation":  # exactly, so that the corrected raster keeps its pixel size to the last digit
        mapped = Linear.scaling(1, to_map.part @ linear.shift)
    return ModelRecord(kind=kind, matrix=matrix_of(mapped), field=field)


def warp_of(model: ModelRecord) -> Linear | Projective | Spline:
    linear, field = Linear.from_matrix(model.matrix), model.field
    if model.perspective:
        return Projective(linear, np.array(model.perspective.origin), np.array(model.perspective.tilt))
    if field is None:
        return linear
    knots = Lattice(np.array(field.origin), np.array(field.spacing), (field.rows, field.columns))
    return Spline(linear, knots, np.column_stack([field.dx, field.dy]))


def ground_scale(record: Record) -> Array:
    """Metres in one map unit along x and y, at the target's corrected middle."""
    middle = np.mean(record.footprint, axis=0, keepdims=True)
    return metres_per_unit(record.crs, (warp_of(record.model)(middle) if record.model else middle)[0])


def grid_pixel(record: Record) -> Array:
    """One pixel of the matching grid in corrected map units, along x and y."""
    step = np.abs(np.diag(Linear.from_matrix(record.grid.transform).part))
    return step * (record.offset.scale if record.offset else 1.0)


def assumed_placement(record: Record, placement: Placement) -> Placement:
    """A raster's placement as the result's model expects it."""
    if record.assumed_transform is None:
        return placement
    to_target = Linear(np.diag((record.target.width, record.target.height) / placement.size), np.zeros(2))
    assumed = Linear.from_matrix(record.assumed_transform) @ to_target
    return replace(placement, georef=Georef(record.crs, matrix_of(assumed)))


@dataclass(frozen=True)
class Correction:
    """Moves map points in ``crs`` from where the target's file puts them to where they belong."""

    crs: str | None
    warp: Linear | Projective | Spline
    near: float
    """The target's middle x, which says on which side of the antimeridian longitudes are meant."""

    @classmethod
    def of(cls, record: Record) -> Self:
        warp = warp_of(record.model) if record.model else Linear.identity()
        return cls(record.crs, warp, float(np.mean(record.footprint, axis=0)[0]))

    def forward(self, points: Points, crs: str | None) -> Points:
        """Correct points of any CRS. Longitudes stay on their own side of the antimeridian."""
        moved = self.warp(convert(points, crs, self.crs, self.near))
        return convert(moved, self.crs, crs, near=points[:, :1])

    def backward(self, points: Points, crs: str | None) -> Points:
        """Where the target's file puts true points, in the correction's own CRS."""
        points = convert(points, crs, self.crs, self.near)
        known = np.isfinite(points).all(axis=1)
        claimed = np.full(points.shape, np.nan)
        claimed[known] = invert(self.warp, points[known])
        return claimed

    def georef(self, placement: Placement) -> Georef:
        """A raster's corrected georeferencing, in every form that it carries."""
        first = self._form_in_use(placement)
        # Control points that stand in for a geotransform replace it, and any that lay beside it.
        others = [form for form in placement.georef.forms if not form.transform and form.kind != first.kind]
        return replace(first, beside=tuple(self._moved(replace(placement, georef=form)) for form in others))

    def _moved(self, placement: Placement) -> Georef:
        """Control points or RPCs, moved as the ground under them is. Those that place nothing stay as they are."""
        own = placement.georef
        if own.rpcs:
            return self._rpcs(placement)
        table = np.array(own.gcps)
        table[:, 2:4] = self.forward(table[:, 2:4], own.crs)
        return Georef.from_table(own.crs, table) if np.isfinite(table).all() else own

    def _form_in_use(self, placement: Placement) -> Georef:
        """Of its own kind if that can hold the model, else control points."""
        own = placement.georef
        if not isinstance(self.warp, Linear):
            return self._control_points(placement)
        if own.rpcs or own.gcps:
            return self._moved(placement)
        assert own.transform
        if own.crs == self.crs and not (is_geographic(own.crs) and abs(placement.centre[0] - self.near) > 180):
            return Georef(own.crs, matrix_of(self.warp @ Linear.from_matrix(own.transform)))
        pixels = lattice((0, 0), placement.size, 9)
        moved = self.forward(placement.to_map(pixels, own.crs), own.crs)
        affine, _ = best_affine(pixels, moved)
        exact = np.abs(affine.inverse()(moved) - pixels).max() < _CLOSE_ENOUGH
        return Georef(own.crs, matrix_of(affine)) if exact else self._control_points(placement)

    def _control_points(self, placement: Placement) -> Georef:
        """The sparsest lattice through which a thin-plate spline is the model. The raster's own points are kept."""
        from scipy.interpolate import RBFInterpolator

        crs, size = placement.georef.crs, placement.size
        own = np.array(placement.georef.gcps).reshape(-1, 5)

        def corrected(pixels: Points) -> Points:
            return self.forward(placement.to_map(pixels, crs), crs)

        checks = lattice(0.013 * size, 0.991 * size, 41)
        truth = corrected(checks)
        to_pixels = best_affine(checks, truth)[0].inverse()
        for count in _CONTROL_POINTS:
            x, y = (np.linspace(0, side, max(round(side * np.sqrt(count / size.prod())), 3)) for side in size)
            pixels = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
            if len(own):
                clear = np.linalg.norm(pixels[:, None] - own[:, :2], axis=2).min(axis=1) > (x[1] + y[1]) / 6
                pixels = np.concatenate([own[:, :2], pixels[clear]])
            ground = corrected(pixels)
            misfit = RBFInterpolator(pixels, to_pixels(ground))(checks) - to_pixels(truth)
            if np.sqrt((misfit**2).sum(axis=1).mean()) < _CLOSE_ENOUGH:
                break
        return Georef.from_table(
            crs, np.column_stack([pixels, ground, np.r_[own[:, 4], np.zeros(len(pixels) - len(own))]])
        )

    def _rpcs(self, placement: Placement) -> Georef:
        """Refit the numerators, so that at every height each true place leads to the pixel that shows it."""
        assert placement.georef.rpcs
        rpc = RPC.from_gdal(placement.georef.rpcs)
        pixels = lattice(-0.2 * placement.size, 1.2 * placement.size, 9)
        heights = np.linspace(-1, 1, 5)
        layers = [replace(placement, dem=None, ground_height=rpc.height_off + h * rpc.height_scale) for h in heights]
        claimed = np.concatenate([layer.to_map(pixels, LON_LAT, near=rpc.long_off) for layer in layers])
        offset, scale = np.array([rpc.long_off, rpc.lat_off]), np.array([rpc.long_scale, rpc.lat_scale])
        powers = np.array([[int(digit) for digit in term] for term in _RPC_TERMS.split()])
        before, after = (
            (np.column_stack([(points - offset) / scale, np.repeat(heights, len(pixels))])[:, None] ** powers).prod(2)
            for points in (claimed, self.forward(claimed, LON_LAT))
        )
        placed = np.isfinite(after).all(axis=1)
        before, after, changed = before[placed], after[placed], {}
        for axis in ("line", "samp"):
            top, bottom = (np.array(getattr(rpc, f"{axis}_{part}_coeff")) for part in ("num", "den"))
            wanted = before @ top / (before @ bottom) * (after @ bottom)
            top += np.linalg.lstsq(after, wanted - after @ top, rcond=1e-9)[0]
            changed[f"{axis.upper()}_NUM_COEFF"] = " ".join(map(repr, top.tolist()))
        return replace(placement.georef, rpcs=placement.georef.rpcs | changed)
