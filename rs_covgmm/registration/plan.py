"""Plan a pair for one search mode: the matching grid, and the part of it that each image has to supply."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm._types import PointMap, Points
from rs_covgmm.errors import CovgmmError
from rs_covgmm.features.feature_maps import Features, learnt
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, lattice, ring
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.raster.orthorectify import Sampling
from rs_covgmm.raster.source import Source, drawn, inspect
from rs_covgmm.registration.layout import MOST_SHIFT, Layout, SearchMode, matched_part, near_reach
from rs_covgmm.settings import Role, Settings
from rs_covgmm.storage.names import is_remote

_LEAST_WIDE_REACH = 2048  # pixels
_MOST_SCALE = 8.0  # each way, in a global search
_GLOBAL_REACH = 100  # how many times the smaller image's side a global search covers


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
    mode: SearchMode
    reach: float
    """How far from its initial place the target is looked for, in grid pixels. Infinite in a global search."""
    settings: Settings
    site: Box | None = None
    """The part of the target that is matched, if that is not all of it."""

    @property
    def is_assumed(self) -> bool:
        return self.target.placement is not self.initial

    @property
    def reference_metres(self) -> float:
        return self.references[0].placement.pixel_metres

    @property
    def finest_decimation(self) -> float:
        """The grid pixels that the coarser image's true pixels are wide. It is over 1 where those were repeated."""
        sources = self.references[0], self.target
        widths = [each.repeats * each.placement.pixel_metres for each in sources if each.repeats > 1]
        return float(max(round(max(widths, default=0) / self.pixel_metres), 1))

    @property
    def footprint(self) -> Box:
        """What the model has to hold for: all of the target, or its site."""
        return self.site or Box.around(self.grid.outline(self.target.placement))

    @property
    def is_remote(self) -> bool:
        return any(is_remote(source.name) for source in (*self.references, self.target))

    @property
    def like_sensors(self) -> bool:
        return self.references[0].values.kind == self.target.values.kind

    @property
    def learnt_features(self) -> list[Features]:
        """One for each way round in which the pair may be an optical and a SAR image."""
        reference, target = self.references[0], self.target
        if not self.settings.learnt_field:
            return []
        if not self.like_sensors:
            return [learnt(reference.values.kind, target.values.kind)]
        ways = [("optical", "sar"), ("sar", "optical")]
        return [learnt(one, other) for one, other in ways if reference.may_be(one) and target.may_be(other)]

    @property
    def scales(self) -> tuple[float, float]:
        """The least and the most that a wide search scales the target by."""
        return (1 / _MOST_SCALE, _MOST_SCALE) if self.mode == "global" else (1.0, 1.0)

    @property
    def may_be_mirrored(self) -> bool:
        return self.mode != "near"

    @property
    def may_be_tilted(self) -> bool:
        """A view with no georeferencing may be oblique. A map-projected product is not, unless the user says so."""
        model = self.settings.model
        return model == "projective" or (model in ("auto", "nonrigid") and self.initial.georef.crs is None)

    def with_sampling(self, sampling: Sampling) -> "Pair":
        """The pair with its target sampled in another way."""
        return replace(self, target=replace(self.target, sampling=sampling))

    def placed(self, placement: Placement, grid: Grid, warp: PointMap, searched: Box) -> "Pair":
        """The pair on another grid, with only that part of the reference which ``warp`` lays the target on.

        ``warp`` and ``searched``, the box that the reference is cut from, are in the new grid's pixels.
        """
        target_box, site = Box.around(grid.outline(placement)), None
        if self.site:
            pixels = self.grid.pixels_of(self.target.placement, ring(self.site.low, self.site.high))
            target_box = site = target_box & Box.around(grid.locate(placement, pixels))
        on_reference = Box.around(warp(ring(target_box.low, target_box.high)))
        return replace(
            self,
            target=replace(self.target, placement=placement),
            grid=grid,
            pixel_metres=self.pixel_metres * grid.to_map.scale / self.grid.to_map.scale,
            reference_box=on_reference.grown(np.ceil(0.1 * on_reference.size.max())) & searched,
            target_box=target_box,
            mode="wide" if self.mode == "near" else self.mode,
            site=site,
        )


def plan_pair(layout: Layout, mode: SearchMode) -> Pair:
    """Lay the matching grid over the target, at the coarser image's resolution, and inspect the parts to be read."""
    settings, placements = layout.settings, layout.reference_placements
    metres = max(layout.placement.pixel_metres, placements[0].pixel_metres)
    grid = Grid.over(layout.placement, metres)
    site = matched_part(settings, grid, layout.placement, placements[0].georef.crs)
    target_box = site or Box.around(grid.outline(layout.placement))
    if mode == "global":
        reach, whole = np.inf, Box.around(np.concatenate([grid.outline(each) for each in placements]))
        reference_box = _within_reach(layout.references[0].name, whole, target_box, layout.is_assumed)
    else:
        reach = (
            near_reach(layout.target.name, settings, metres, target_box) if mode == "near" else _wide_reach(target_box)
        )
        reference_box = Box.around(
            np.concatenate([_extent(grid, each, target_box.grown(reach)) for each in placements])
        )
        target_box &= reference_box.grown(reach) if reference_box.area else reference_box

    def source(image: Scene | VectorFile, where: Placement, role: Role, area: Box) -> Source:
        if isinstance(image, VectorFile):
            return drawn(image.name, where, settings)
        wanted = Box.around(grid.pixels_of(where, lattice(area.low, area.high, 9))) if area.area else area
        return inspect(image, where, role, settings, wanted)

    references = [
        source(each, at, "reference", reference_box) for each, at in zip(layout.references, placements, strict=True)
    ]
    target = source(layout.target, layout.placement, "target", target_box)
    if not (target.bands.mark and any(each.bands.mark for each in references)):  # marks on one alone mislead nothing
        *references, target = (replace(each, bands=replace(each.bands, mark=None)) for each in (*references, target))
    return Pair(
        tuple(references), target, layout.initial, grid, metres, reference_box, target_box, mode, reach, settings, site
    )


def _wide_reach(target: Box) -> float:
    return float(np.clip(np.ceil(target.size.max() / 2), _LEAST_WIDE_REACH, MOST_SHIFT))


def _extent(grid: Grid, reference: Placement, near: Box) -> Points:
    """Points that uncertainty a reference on the grid.

    Only its part near the target is projected: far off, that fails.
    """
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
