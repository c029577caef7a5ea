"""A result's model as a map, and the georeferencing that it gives any raster."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.record import (
    FieldRecord,
    ModelKind,
    ModelRecord,
    Perspective,
    Record,
    ReliefRecord,
    TerrainRecord,
)
from rs_covgmm.geometry.crs import LON_LAT, convert, is_geographic, is_on_earth, metres_per_unit
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.placement import Placement, best_affine, lattice, meet_ground
from rs_covgmm.geometry.relief import Relief
from rs_covgmm.geometry.sensor import RpcSensor, blank_rpcs
from rs_covgmm.raster.dem import Dem
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.transforms.projective import Projective
from rs_covgmm.transforms.spline import Lattice, Spline
from rs_covgmm.transforms.warp import invert

_CLOSE_ENOUGH = 0.02  # pixels
_CONTROL_POINTS = (25, 100, 300, 650, 1200, 2400)  # GDAL's spline takes time with the cube of their number
_LEAST_RANGE = 100.0  # metres above and below the DEM's own heights, over which new RPCs hold


def model_record(kind: ModelKind, warp: Linear | Projective | Spline, to_map: Linear) -> ModelRecord:
    """State a warp of the matching grid in map coordinates."""
    if isinstance(warp, Projective):
        mapped_warp = warp.between(to_map.inverse(), to_map)
        perspective = Perspective(origin=tuple(mapped_warp.origin.tolist()), tilt=tuple(mapped_warp.tilt.tolist()))
        return ModelRecord(kind=kind, matrix=matrix_of(mapped_warp.linear), field=None, perspective=perspective)
    linear, field = warp.linear if isinstance(warp, Spline) else warp, None
    if isinstance(warp, Spline):
        step = np.diag(to_map.linear_part)
        (x, y), (across, down) = to_map(warp.lattice.origin).tolist(), (warp.lattice.spacing * step).tolist()
        dx, dy = (warp.coefficients * step).T.tolist()
        rows, columns = map(int, warp.lattice.shape)
        field = FieldRecord(origin=(x, y), spacing=(across, down), rows=rows, columns=columns, dx=(*dx,), dy=(*dy,))
    mapped = to_map @ linear @ to_map.inverse()
    if kind == "translation":  # exactly, so that the corrected raster keeps its pixel size to the last digit
        mapped = Linear.scaling(1, to_map.linear_part @ linear.shift)
    return ModelRecord(kind=kind, matrix=matrix_of(mapped), field=field)


def relief_record(relief: Relief, to_map: Linear) -> ReliefRecord:
    mapped = relief.through(to_map)
    (x, y), (across, down), (dx, dy) = mapped.origin.tolist(), mapped.scale.tolist(), mapped.coefficients.T.tolist()
    return ReliefRecord(origin=(x, y), scale=(across, down), level_m=relief.level, dx=(*dx,), dy=(*dy,))


def sample_heights(dem: Dem, relief: ReliefRecord, crs: str | None) -> Array:
    return dem.at(relief.origin + lattice((-0.6, -0.6), (0.6, 0.6), 4) * relief.scale, crs)


def relief_of(stored: ReliefRecord) -> Relief:
    return Relief(
        np.array(stored.origin), np.array(stored.scale), stored.level_m, np.column_stack([stored.dx, stored.dy])
    )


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
    return scale_at_middle(record, record.model)


def scale_at_middle(record: Record, model: ModelRecord | None) -> Array:
    """Metres in one map unit along x and y, where a model puts the target's middle."""
    middle = np.mean(record.footprint, axis=0, keepdims=True)
    return metres_per_unit(record.crs, (warp_of(model)(middle) if model else middle)[0])


def grid_pixel(record: Record) -> Array:
    """One pixel of the matching grid in corrected map units, along x and y."""
    step = np.abs(np.diag(Linear.from_matrix(record.grid.transform).linear_part))
    return step * (record.offset.scale if record.offset else 1.0)


def assumed_placement(record: Record, placement: Placement) -> Placement:
    """A raster's placement as the result's model expects it."""
    if record.assumed_transform is None:
        return placement
    to_target = Linear(np.diag((record.target.width, record.target.height) / placement.size), np.zeros(2))
    assumed = Linear.from_matrix(record.assumed_transform) @ to_target
    return replace(placement, georef=Georef(record.crs, matrix_of(assumed)))


@dataclass(frozen=True)
class Topography:
    """A result's relief, in map coordinates, with the DEM that it was fitted on."""

    relief: Relief
    stored: TerrainRecord
    crs: str | None

    @cached_property
    def dem(self) -> Dem:
        return stored_dem(self.stored, self.crs)

    def heights(self, points: Points) -> Array:
        """Metres. Where the DEM has none, the ground is taken to be level."""
        return np.nan_to_num(self.dem.at(points, self.crs), nan=self.relief.level)


def stored_dem(stored: TerrainRecord, crs: str | None) -> Dem:
    """Refuses a DEM whose heights have changed."""
    dem, then = Dem.open(stored.dem), np.array(stored.probe_m, float)
    if len(then) and not np.allclose(sample_heights(dem, stored.start, crs), then, rtol=0, atol=1, equal_nan=True):
        raise CovgmmError(f"{dem.names[0]}: has other heights than when the result was made; register the pair again")
    return dem


@dataclass(frozen=True)
class Correction:
    """Moves map points in ``crs`` from where the target's file puts them to where they belong."""

    crs: str | None
    warp: Linear | Projective | Spline
    near: float
    """The target's middle x, which says on which side of the antimeridian longitudes are meant."""
    topography: Topography | None = None
    """With it, ``warp`` leads to where ground appears, and so holds as it is only at the relief's level."""

    @classmethod
    def of(cls, record: Record) -> Self:
        warp = warp_of(record.model) if record.model else Linear.identity()
        topography = None
        if record.model and record.model.relief and record.terrain:
            topography = Topography(relief_of(record.model.relief), record.terrain, record.crs)
        return cls(record.crs, warp, float(np.mean(record.footprint, axis=0)[0]), topography)

    def place(self, points: Points) -> Points:
        """The whole correction, relief included."""
        apparent, topography = self.warp(points), self.topography
        if not topography:
            return apparent
        placed = np.empty_like(apparent)
        for rows in topography.dem.neighbourhoods(apparent, self.crs):
            along_ray = partial(topography.relief.ground, apparent[rows])
            placed[rows] = meet_ground(along_ray, topography.heights, len(rows), self.crs)
        return placed

    def forward(self, points: Points, crs: str | None, heights: Array | None = None) -> Points:
        """Correct points of any CRS. Longitudes stay on their own side of the antimeridian."""
        moved = self.warp(convert(points, crs, self.crs, self.near))
        if self.topography and heights is not None:
            moved = self.topography.relief.ground(moved, heights)
        return convert(moved, self.crs, crs, near=points[:, :1])

    def backward(self, points: Points, crs: str | None, height: float | None = None) -> Points:
        """Where the target's file puts true points, in the correction's own CRS."""
        points = convert(points, crs, self.crs, self.near)
        points = self.topography.relief(points, height) if self.topography and height is not None else points
        known = np.isfinite(points).all(axis=1)
        uncorrected = np.full(points.shape, np.nan)
        uncorrected[known] = invert(self.warp, points[known])
        return uncorrected

    def georef(self, placement: Placement) -> Georef:
        """A raster's corrected georeferencing, in every form that it carries."""
        first, added = self._form_in_use(placement), []
        # Control points that stand in for a geotransform replace it, and any that lay beside it.
        others = [form for form in placement.georef.forms if not form.transform and form.kind != first.kind]
        if self.topography and not first.rpcs and is_on_earth(self.crs):  # GDAL takes RPCs to be in WGS 84
            others = [form for form in others if not form.rpcs]
            added = [Georef(LON_LAT, rpcs=self.rpcs(placement)[0].rpcs)]
        return replace(first, beside=(*(self._moved(replace(placement, georef=form)) for form in others), *added))

    def _moved(self, placement: Placement) -> Georef:
        """Control points or RPCs, moved as the ground under them is. Those that place nothing stay as they are."""
        own = placement.georef
        if own.rpcs:
            return replace(own, rpcs=self.rpcs(placement)[0].rpcs)
        table = np.array(own.gcps)
        uncorrected = placement.to_map(table[:, :2], own.crs) if placement.levelled else table[:, 2:4]
        table[:, 2:4] = self.forward(uncorrected, own.crs, table[:, 4] if table[:, 4].any() else None)
        return Georef.from_table(own.crs, table) if np.isfinite(table).all() else own

    def _form_in_use(self, placement: Placement) -> Georef:
        """A raster's corrected georeferencing: of its own kind if that can hold the model, else control points."""
        own = placement.georef
        if not isinstance(self.warp, Linear):
            return self._control_points(placement)
        if not own.transform:
            return self._moved(placement)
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

    def rpcs(self, placement: Placement) -> tuple[RpcSensor, float]:
        """RPCs that lead each true place, at every height, to the pixel that shows it; and their RMS misfit in pixels.

        A raster's own keep all but their numerators.
        """
        own = placement.sensor if isinstance(placement.sensor, RpcSensor) else None
        if own:
            middle, reach = own.model.height_off, own.model.height_scale
        else:
            span = self.topography.stored.span_m if self.topography else (placement.level, placement.level)
            middle, reach = np.mean(span), np.ptp(span) / 2 + _LEAST_RANGE
        pixels, levels = (
            lattice(-0.1 * placement.size, 1.1 * placement.size, 13),
            middle + reach * np.linspace(-1, 1, 5),
        )
        near = own.model.long_off if own else placement.to_map(placement.size[None] / 2, LON_LAT)[0, 0]
        layers = [
            placement if self.topography else replace(placement, dem=None, ground_height=level) for level in levels
        ]
        uncorrected = np.concatenate([layer.to_map(pixels, LON_LAT, near) for layer in layers])
        heights, pixels = levels.repeat(len(pixels)), np.tile(pixels, (len(levels), 1))
        true = self.forward(uncorrected, LON_LAT, heights)
        sensor = (own or blank_rpcs(true, heights, placement.size)).refitted(true, heights, pixels)
        return sensor, float(np.sqrt(np.nanmean(((sensor.to_pixels(true, heights) - pixels) ** 2).sum(axis=1))))
