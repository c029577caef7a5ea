"""Plan a pair from its metadata: the matching grid, and the part of it that each image has to supply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import PointMap, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import is_geodetic, is_same_body
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, lattice, ring
from rs_covgmm.geometry.relief import Relief
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vector_files import VectorFile
from rs_covgmm.raster.orthorectify import Orthorectifier
from rs_covgmm.raster.source import Source, drawn, inspect, place
from rs_covgmm.registration.terrain import Terrain, ground_under, terrain_of, wants_relief
from rs_covgmm.settings import Model, Role, Settings, parse_distance
from rs_covgmm.storage.names import is_remote

MOST_SHIFT = 4096
"""Pixels of the matching grid."""
_LEAST_DEFAULT_SHIFT = 256
_LEAST_WIDER_REACH = 2048
_MOST_SCALE = 8.0
_GLOBAL_REACH = 100  # how many times the smaller image's side a global search covers
_FAR_METRES = 500_000


@dataclass(frozen=True)
class Pair:
    """Two inputs on one matching grid. Boxes are in that grid's pixels."""

    references: tuple[Source, ...]
    target: Source
    initial: Placement
    """The target as its file places it. ``target.placement`` differs if we had to assume a place for it."""
    grid: Grid
    pixel_metres: float
    reference_box: Box
    """The part of the reference that is searched."""
    target_box: Box
    """The part of the target that may lie on it."""
    max_shift: float | None
    """None in a wide search."""
    settings: Settings
    terrain: Terrain | None = None

    @property
    def assumed(self) -> bool:
        return self.target.placement is not self.initial

    @property
    def reference_metres(self) -> float:
        return self.references[0].placement.pixel_metres

    @property
    def shift_limit(self) -> float | None:
        """The user's own ``max_shift``, in grid pixels."""
        if self.settings.max_shift is None:
            return None
        distance, unit = parse_distance(self.settings.max_shift)
        return distance / self.pixel_metres if unit == "m" else distance

    @property
    def footprint(self) -> Box:
        """All of the target."""
        return Box.around(self.grid.outline(self.target.placement))

    @property
    def is_remote(self) -> bool:
        return any(is_remote(source.name) for source in (*self.references, self.target))

    @property
    def like_sensors(self) -> bool:
        return self.references[0].values.kind == self.target.values.kind

    @property
    def is_ungeoreferenced(self) -> bool:
        """Whether the target's georeferencing says nothing, not even of its pixels' size."""
        return self.settings.search == "global" or self.assumed

    @property
    def scales(self) -> tuple[float, float]:
        """The least and the most that a wide search scales the target by."""
        return (1 / _MOST_SCALE, _MOST_SCALE) if self.is_ungeoreferenced else (1.0, 1.0)

    @property
    def may_be_mirrored(self) -> bool:
        return self.is_ungeoreferenced

    @property
    def may_be_tilted(self) -> bool:
        return may_tilt(self.settings.model, self.initial.georef.crs)

    def orthorectified(self, relief: Relief, linear: Linear) -> "Pair":
        """The pair with this relief taken out of its target, which ``linear`` lays on the reference."""
        assert self.terrain
        radar = self.target.values.kind == "sar"
        orthorectifier = Orthorectifier(self.terrain.ground.dem, self.grid, self.pixel_metres, relief, linear, radar)
        return replace(self, target=replace(self.target, orthorectifier=orthorectifier if relief else None))

    def placed(self, placement: Placement, grid: Grid, warp: PointMap, searched: Box) -> "Pair":
        """The pair on another grid, with only that part of the reference which ``warp`` lays the target on."""
        target_box = Box.around(grid.outline(placement))
        on_reference = Box.around(warp(ring(target_box.low, target_box.high)))
        return replace(
            self,
            target=replace(self.target, placement=placement),
            grid=grid,
            pixel_metres=self.pixel_metres * grid.to_map.scale / self.grid.to_map.scale,
            reference_box=on_reference.grown(np.ceil(0.1 * on_reference.size.max())) & searched,
            target_box=target_box,
            max_shift=None,
            terrain=self.terrain and terrain_of(self.terrain.ground, placement, grid),
        )


def may_tilt(model: Model, target_crs: str | None) -> bool:
    """A view with no georeferencing may be oblique. A map-projected product is not, unless the user says so."""
    return model == "projective" or (model in ("auto", "nonrigid") and target_crs is None)


def plan_pair(
    references: Sequence[Scene | VectorFile],
    target: Scene,
    settings: Settings,
    initial: Placement | None = None,
    reference_placements: Sequence[Placement] = (),
    wider: bool = False,
) -> Pair:
    """Lay out the matching grid, inspect both images, and refuse what cannot be matched.

    ``initial`` overrides where the target says it lies, and ``reference_placements`` where the references do.
    ``wider`` plans the second step of ``--search auto``.
    """
    initial = initial or place(target, settings.height)
    placements = [*reference_placements] or [
        _sheet(each.name, initial, settings) if isinstance(each, VectorFile) else place(each, settings.height)
        for each in references
    ]
    ungeoreferenced = settings.search == "global" or (widens(settings) and not initial.georef.crs)
    names = [each.name for each in references]
    _check_crs(names, placements, target.name, initial, ungeoreferenced)
    placements = [_on_dem(name, each, settings) for name, each in zip(names, placements, strict=True)]
    placement, ground = _assume_place(initial, placements[0]) if ungeoreferenced else initial, None
    if wants_relief(settings) and placement.georef.crs:
        ground = ground_under(
            *((target.name, initial) if placement is initial else (names[0], placements[0])), settings
        )
        if placement is initial:
            placement = initial = replace(initial, ground_height=ground.level, dem=None, levelled=True)
    elif placement is initial:
        placement = initial = _on_dem(target.name, initial, settings)
    metres = max(placement.pixel_metres, placements[0].pixel_metres)
    grid = Grid.over(placement, metres)
    target_box = Box.around(grid.outline(placement))
    reach = (
        None
        if ungeoreferenced
        else _wider_reach(target_box)
        if wider
        else _max_shift(target.name, settings, metres, target_box)
    )
    near = None if reach is None else target_box.grown(reach)
    reference_box = Box.around(np.concatenate([_extent(grid, each, near) for each in placements]))
    if reach is None:
        reference_box = _within_reach(names[0], reference_box, target_box, placement is not initial)
    else:
        target_box &= reference_box.grown(reach) if reference_box.area else reference_box

    def source(image: Scene | VectorFile, where: Placement, role: Role, area: Box) -> Source:
        if isinstance(image, VectorFile):
            return drawn(image.name, where)
        wanted = Box.around(grid.pixels_of(where, lattice(area.low, area.high, 9))) if area.area else area
        return inspect(image, where, role, settings, wanted)

    sources = [source(each, at, "reference", reference_box) for each, at in zip(references, placements, strict=True)]
    moving, max_shift = source(target, placement, "target", target_box), None if wider else reach
    terrain = terrain_of(ground, placement, grid) if ground else None
    return Pair(tuple(sources), moving, initial, grid, metres, reference_box, target_box, max_shift, settings, terrain)


def _sheet(name: str, target: Placement, settings: Settings) -> Placement:
    """The pixels that a vector reference is drawn on: the target's, and as far round it as a near search goes."""
    if not target.georef.crs:
        raise CovgmmError(f"{name}: is a vector file, which can correct only a target that has a CRS; assign one")
    grid = Grid.over(target, target.pixel_metres)
    box = Box.around(grid.outline(target))
    box = box.grown(_max_shift(name, settings, target.pixel_metres, box))
    return Placement(Georef(grid.crs, matrix_of(grid.to_map @ Linear.scaling(1, box.low))), *box.shape[::-1])


def _on_dem(name: str, placement: Placement, settings: Settings) -> Placement:
    """RPCs follow a DEM as they are."""
    if not (placement.georef.rpcs and settings.dem):
        return placement
    ground = ground_under(name, replace(placement, dem=None), settings)
    return replace(placement, dem=ground.dem, ground_height=ground.level)


def widens(settings: Settings) -> bool:
    """Whether the search goes on past the target's surroundings, if it finds nothing there."""
    return settings.search == "auto" and settings.max_shift is None


def _wider_reach(target: Box) -> float:
    return float(np.clip(np.ceil(target.size.max() / 2), _LEAST_WIDER_REACH, MOST_SHIFT))


def _check_crs(
    references: Sequence[str], placements: list[Placement], target: str, initial: Placement, ungeoreferenced: bool
) -> None:
    for name, placement in ((target, initial), *zip(references, placements, strict=True)):
        crs, what = placement.georef.crs, "georeferencing" if placement.georef.kind == "none" else "CRS"
        if not crs and placement is not initial and (initial.georef.crs or len(references) > 1):
            raise CovgmmError(f"{name}: has no {what}, so it cannot correct an image that has; swap the two")
        if not crs and not ungeoreferenced:
            raise CovgmmError(f"{name}: has no {what}; assign it, or use --search global to match by content alone")
        if not (crs and initial.georef.crs) or crs == initial.georef.crs:
            continue
        if not (is_geodetic(crs) and is_geodetic(initial.georef.crs)):
            culprit = target if is_geodetic(crs) else name
            raise CovgmmError(f"{culprit}: has a local CRS that cannot be related to the other's; assign a map CRS")
        if not is_same_body(crs, initial.georef.crs):
            raise CovgmmError(f"{name}: its CRS is of another planet or moon than that of {target}; check both CRSs")


def _assume_place(initial: Placement, reference: Placement) -> Placement:
    """Put a target that has no usable place of its own in the middle of the reference."""
    crs, metres = reference.working_crs, reference.pixel_metres
    if initial.georef.crs:
        own = Grid.over(initial, initial.pixel_metres)
        apart = own.locate(reference, reference.size[None] / 2) - own.locate(initial, initial.size[None] / 2)
        if np.hypot(*apart[0]) * initial.pixel_metres < _FAR_METRES:
            return initial
        metres = initial.pixel_metres
    to_map = Grid.over(reference, metres).to_map
    if crs:
        to_map = Linear.about(to_map.part, initial.size / 2, reference.to_map(reference.size[None] / 2, crs)[0])
    return Placement(Georef(crs, matrix_of(to_map)), initial.width, initial.height)


def _max_shift(target: str, settings: Settings, metres: float, box: Box) -> float:
    if settings.max_shift is None:
        return float(np.clip(np.ceil(0.05 * box.size.max()), _LEAST_DEFAULT_SHIFT, MOST_SHIFT))
    distance, unit = parse_distance(settings.max_shift)
    pixels = distance / metres if unit == "m" else distance
    if pixels > MOST_SHIFT:
        raise CovgmmError(
            f"{target}: a shift of {settings.max_shift} is {pixels:,.0f} px, over the limit of {MOST_SHIFT:,}; "
            "lower --max-shift, or use --search global"
        )
    return float(np.ceil(pixels))


def _extent(grid: Grid, reference: Placement, near: Box | None) -> Points:
    """Points that bound a reference on the grid. Only its part near the target is projected: far off, that fails."""
    if near is None:
        return grid.outline(reference)
    part = Box.around(grid.pixels_of(reference, lattice(near.low, near.high, 17))) & Box(np.zeros(2), reference.size)
    if not part.area:
        return np.zeros((0, 2))
    box = Box.around(grid.locate(reference, lattice(part.low, part.high, 17))) & near
    return np.array([box.low, box.high]) if box.area else np.zeros((0, 2))


def _within_reach(name: str, reference: Box, target: Box, assumed: bool) -> Box:
    """The whole reference if a global search can cover it, and otherwise its part round the target's initial place."""
    small, large = sorted((reference, target), key=lambda box: box.area)
    if large.area <= _reach(small).area:
        return reference
    if assumed or large is target or not (reference & target).area:
        raise CovgmmError(
            f"{name}: a global search needs the two images' sides within a factor of {_GLOBAL_REACH}; "
            "crop the larger to where the smaller lies"
        )
    return reference & _reach(target)


def _reach(box: Box) -> Box:
    half = _GLOBAL_REACH / 2 * float(box.size.max())
    return Box(np.floor(box.centre - half), np.ceil(box.centre + half))
