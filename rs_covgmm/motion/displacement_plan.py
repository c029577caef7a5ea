"""Plan the measuring of a result's displacement: its cells, and how each tile of them is read."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import Array, Image, PointMap, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.features.feature_maps import STRUCTURE, TENSOR, Features
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Registered
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.geometry.resample import Mapping, ReadWindow, sample_mapped
from rs_covgmm.raster.orthorectify import AS_DELIVERED, AsDelivered
from rs_covgmm.raster.source import Source
from rs_covgmm.registration.matching.levels import THOROUGH_AREA
from rs_covgmm.registration.plan import Pair
from rs_covgmm.settings import MOST_REACH, DisplacementSettings
from rs_covgmm.transforms.linear import Linear

MOST_CELLS = 40_000_000
"""Their three bands take half a gigabyte."""
_CELLS_ACROSS = 500  # what the default step aims for
_DEFAULT_STEPS = (2, 16)
_USUAL_REACH = 8  # pixels
_SPARE_REACH = 1.5  # times the shift of a displaced part, whose fastest ground is ahead of its mean
_TILE = 1024  # pixels


@dataclass(frozen=True)
class DisplacementPlan:
    """All that a worker needs to measure any tile."""

    references: tuple[Source, ...]
    target: Source
    """The target, which is sampled through its correction."""
    grid: Grid
    """In the reference's CRS, at the resolution of matching, from the corner of the first cell."""
    shape: tuple[int, int]
    """In cells."""
    step: int
    """A cell's side, in the grid's pixels."""
    reach: int
    field: Features
    like_sensors: bool
    uncertainty_m: float
    """The correction's own, which every cell shares."""
    pixel_on_pixel: Source | None
    """The target with its stored pixels on the reference's, if the two may be frames of one camera."""

    @property
    def cells(self) -> Grid:
        return Grid(self.grid.crs, self.grid.to_map @ Linear.scaling(self.step))

    @property
    def tiles(self) -> list[list[Box]]:
        """Rows of boxes of cells."""
        return Box(np.zeros(2), np.array(self.shape[::-1], float)).split(max(_TILE // self.step, 1))


def plan_displacement(record: Registered, pair: Pair, settings: DisplacementSettings) -> DisplacementPlan:
    """Choose the cells, the reach and the tiles of a displacement field.

    ``pair`` is the result's own, with no ground left out for being unstable.
    """
    name, reference, correction = record.target.path, pair.references[0].placement, Correction.of(record)
    if not record.crs:
        raise CovgmmError(f"{name}: was matched in pixels, with no CRS, so it has no displacement in metres")
    grid = Grid.over(reference, max(record.grid.pixel_m or 0, reference.pixel_metres))
    corrected = Box.around(grid.from_crs(correction.place(np.array(record.matched_outline)), record.crs))
    box = corrected & Box.around(np.concatenate([grid.outline(each.placement) for each in pair.references]))
    if not box.area:
        raise CovgmmError(f"{name}: does not overlap its reference once it is corrected; register it again")
    step = settings.step or int(np.clip(2 ** round(np.log2(box.size.max() / _CELLS_ACROSS)), *_DEFAULT_STEPS))
    cells = Box(np.floor(box.low / step), np.ceil(box.high / step))  # so that all dates on one reference stack
    if cells.area > MOST_CELLS:
        raise CovgmmError(
            f"{name}: a step of {step} gives {cells.area:,.0f} cells, over the limit of {MOST_CELLS:,}; raise --step"
        )
    furthest = max((float(np.hypot(part.x_px, part.y_px)) for part in record.displaced), default=0)
    *references, target = (_unfiltered(each) if pair.like_sensors else each for each in (*pair.references, pair.target))
    return DisplacementPlan(
        references=tuple(references),
        target=replace(target, sampling=_Corrected(correction)),
        grid=Grid(grid.crs, grid.to_map @ Linear.scaling(1, cells.low * step)),
        shape=cells.shape,
        step=step,
        reach=settings.reach or int(np.clip(_SPARE_REACH * furthest, _USUAL_REACH, MOST_REACH)),
        field=_field(record, pair) if box.area <= THOROUGH_AREA and not pair.like_sensors else STRUCTURE,
        like_sensors=pair.like_sensors,
        uncertainty_m=record.accuracy.uncertainty_m or 0.0,
        pixel_on_pixel=replace(target, placement=reference, sampling=AS_DELIVERED)
        if _may_share_a_camera(pair)
        else None,
    )


def _may_share_a_camera(pair: Pair) -> bool:
    """Two dates of one radar share white speckle too, but that is the ground's."""
    first, target = pair.references[0], pair.target
    is_optical = pair.like_sensors and target.values.kind == "optical" and not first.drawing
    return is_optical and np.array_equal(first.placement.size, target.placement.size)


def _unfiltered(source: Source) -> Source:
    """Two dates of one radar share part of their speckle, which is then the finest texture that they have."""
    return replace(source, values=replace(source.values, speckle_filter="none"))


def _field(record: Registered, pair: Pair) -> Features:
    """The one that the matches were measured with."""
    is_learnt = record.evidence and record.evidence.field == "learnt"
    return pair.learnt_features[0] if is_learnt else TENSOR


@dataclass(frozen=True)
class _Corrected(AsDelivered):
    """Samples a target where its correction puts it."""

    correction: Correction

    def patch(self, read: ReadWindow, image: Placement, grid: Grid, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        correction = self.correction

        def to_image(patch: Points, height: float | None = None) -> Points:
            return image.to_pixels(correction.backward(grid.to_map(to_grid(patch)), grid.crs, height), correction.crs)

        if topography := correction.topography:
            heights: Array = topography.dem.sample(lambda patch: grid.to_map(to_grid(patch)), shape, grid.crs)
            patch = sample_mapped(read, image.size, Mapping.over_relief(to_image, heights), shape)
            return np.where(np.isnan(heights), np.float32(np.nan), patch)
        return sample_mapped(read, image.size, Mapping.trace(to_image, shape), shape)
