"""Lay a pair out from its metadata: where each image is taken to lie at first, and how far to search from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import is_geodetic, is_geographic, is_same_body
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.sites import site_box
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.raster.source import place
from rs_covgmm.registration.heights import on_dem
from rs_covgmm.settings import Settings, parse_distance
from rs_covgmm.transforms.linear import Linear

SearchMode = Literal["near", "wide", "global"]
"""How much of the target's georeferencing a search believes.

``near``: all, but for a shift within reach and a few degrees. ``wide``: its pixels' size, and its place to within some
thousand pixels. ``global``: nothing.
"""

MOST_SHIFT = 4096
"""Pixels of the matching grid."""
_LEAST_DEFAULT_SHIFT = 256  # pixels
_DEFAULT_SHIFT = 0.05  # of a large target's side
_SITE_MARGIN = 64  # pixels: a window's width, so that matches surround the site
_LEAST_SITE_SIDE = 512  # pixels: optical against SAR needs about this much ground to be sure of a match
_FAR_METRES = 500_000  # a projection is of no use further from its image


@dataclass(frozen=True)
class Layout:
    references: tuple[Scene | VectorFile, ...]
    reference_placements: tuple[Placement, ...]
    target: Scene
    initial: Placement
    """The target as its file places it."""
    placement: Placement
    """Where matching starts from: ``initial`` itself, or a place that is assumed where that is of no use."""
    modes: tuple[SearchMode, ...]
    """Each is tried if the one before finds nothing."""
    settings: Settings

    @property
    def is_assumed(self) -> bool:
        return self.placement is not self.initial


def lay_out(
    references: Sequence[Scene | VectorFile],
    target: Scene,
    settings: Settings,
    initial: Placement | None = None,
    reference_placements: Sequence[Placement] = (),
) -> Layout:
    """Refuses images whose coordinate systems cannot be related. No pixels of theirs are read.

    ``initial`` overrides where the target says it lies, and ``reference_placements`` where the references do.
    """
    initial = initial or place(target, settings.height)
    placements = list(reference_placements) or [
        _sheet(each.name, initial, settings) if isinstance(each, VectorFile) else place(each, settings.height)
        for each in references
    ]
    names, modes = [each.name for each in references], _modes(settings, initial, placements[0])
    is_assumed = "global" in modes or _are_plain(initial, placements[0])
    _check_crs(names, placements, target.name, initial, is_assumed)
    if not initial.georef.crs and settings.max_shift and parse_distance(settings.max_shift)[1] == "m":
        raise CovgmmError(f"{target.name}: has no CRS, and so no metres; give max_shift in pixels, such as 20px")
    placements = [on_dem(name, each, settings) for name, each in zip(names, placements, strict=True)]
    placement = _assume_place(initial, placements[0]) if is_assumed else initial
    ends = [(each, end) for each, at in zip(references, placements, strict=True) for end in _ends_under(placement, at)]
    return Layout(
        tuple(each for each, _ in ends), tuple(end for _, end in ends), target, initial, placement, modes, settings
    )


def _ends_under(target: Placement, reference: Placement) -> list[Placement]:
    """A reference as it is; or twice, if it spans the globe and the target lies where its two ends meet."""
    crs = reference.georef.crs
    if not (is_geographic(crs) and reference.georef.transform and is_geodetic(target.georef.crs)):
        return [reference]
    ends = reference.to_map(np.array([(0, 0), reference.size]), crs)[:, 0]
    longitudes = target.outline(crs, near=ends[0])[:, 0] - ends[0]
    room = max(np.ptp(longitudes), _LEAST_DEFAULT_SHIFT * 360 / reference.width)
    if np.ptp(ends) < 360 - room or np.abs(longitudes).min() > room or room > 60:
        return [reference]
    return [replace(reference, meridian=float(end)) for end in ends]


def _is_placed(target: Placement, reference: Placement) -> bool:
    """A local CRS says no more than none does, unless the reference shares it."""
    crs = target.georef.crs
    return bool(crs) and (is_geodetic(crs) or not is_geodetic(reference.georef.crs))


def _are_plain(target: Placement, reference: Placement) -> bool:
    """Two pictures with no georeferencing are laid on each other, pixel on pixel."""
    return target.georef.kind == reference.georef.kind == "none"


def _modes(settings: Settings, initial: Placement, reference: Placement) -> tuple[SearchMode, ...]:
    if settings.search == "global":
        return ("global",)
    if settings.search == "local" or settings.max_shift:
        return ("near",)
    if _are_plain(initial, reference) and (initial.size == reference.size).all():
        return ("near", "global")
    return ("near", "wide") if _is_placed(initial, reference) else ("global",)


def matched_part(settings: Settings, grid: Grid, target: Placement, reference_crs: str | None) -> Box | None:
    """The target's ``site`` and some ground round it, in grid pixels. It is empty if the target misses the site."""
    if not (settings.site and target.georef.crs):
        return None
    whole = Box.around(grid.outline(target))
    site = site_box(settings.site, grid, reference_crs, whole)
    if not (site & whole).area:
        return Box(whole.low, whole.low)
    margins = np.maximum(np.ceil((_LEAST_SITE_SIDE - site.size) / 2), _SITE_MARGIN)
    return Box(site.low - margins, site.high + margins) & whole


def near_reach(name: str, settings: Settings, metres: float, box: Box) -> float:
    """How far a near search looks, in grid pixels.

    ``metres`` is the side of such a pixel, and ``box`` the target's extent on the grid. ``name`` is for errors.
    """
    if not settings.max_shift:
        return float(np.clip(np.ceil(_DEFAULT_SHIFT * box.size.max()), _LEAST_DEFAULT_SHIFT, MOST_SHIFT))
    distance, unit = parse_distance(settings.max_shift)
    pixels = distance / metres if unit == "m" else distance
    if pixels > MOST_SHIFT:
        raise CovgmmError(
            f"{name}: a shift of {settings.max_shift} is {pixels:,.0f} px, over the limit of {MOST_SHIFT:,}; "
            "lower --max-shift, or use --search global"
        )
    return float(np.ceil(pixels))


def _sheet(name: str, target: Placement, settings: Settings) -> Placement:
    """The pixels that a vector reference is drawn on: the target's, and as far round it as a near search goes."""
    if not target.georef.crs:
        raise CovgmmError(f"{name}: is a vector file, which can correct only a target that has a CRS; assign one")
    grid = Grid.over(target, target.pixel_metres)
    box = Box.around(grid.outline(target))
    box = box.grown(near_reach(name, settings, target.pixel_metres, box))
    return Placement(Georef(grid.crs, matrix_of(grid.to_map @ Linear.scaling(1, box.low))), *box.shape[::-1])


def _check_crs(
    references: Sequence[str], placements: list[Placement], target: str, initial: Placement, is_assumed: bool
) -> None:
    for name, placement in ((target, initial), *zip(references, placements, strict=True)):
        crs, what = placement.georef.crs, "georeferencing" if placement.georef.kind == "none" else "CRS"
        if not crs and placement is not initial and (initial.georef.crs or len(references) > 1):
            raise CovgmmError(f"{name}: has no {what}, so it cannot correct an image that has; swap the two")
        if not crs and not is_assumed:
            raise CovgmmError(f"{name}: has no {what}; assign it, or use --search global to match by content alone")
        if not (crs and initial.georef.crs) or crs == initial.georef.crs:
            continue
        if is_assumed and is_geodetic(crs) and not is_geodetic(initial.georef.crs):
            continue
        if not (is_geodetic(crs) and is_geodetic(initial.georef.crs)):
            culprit = target if is_geodetic(crs) else name
            raise CovgmmError(f"{culprit}: has a local CRS that cannot be related to the other's; assign a map CRS")
        if not is_same_body(crs, initial.georef.crs):
            raise CovgmmError(f"{name}: its CRS is of another planet or moon than that of {target}; check both CRSs")


def _assume_place(initial: Placement, reference: Placement) -> Placement:
    """Put a target that has no usable place of its own in the middle of the reference."""
    crs, metres = reference.working_crs, reference.pixel_metres
    if _is_placed(initial, reference):
        own = Grid.over(initial, initial.pixel_metres)
        apart = own.locate(reference, reference.size[None] / 2) - own.locate(initial, initial.size[None] / 2)
        if np.hypot(*apart[0]) * initial.pixel_metres < _FAR_METRES:
            return initial
        metres = initial.pixel_metres
    to_map = Grid.over(reference, metres).to_map
    if crs:
        to_map = Linear.about(to_map.linear_part, initial.size / 2, reference.to_map(reference.size[None] / 2, crs)[0])
    return Placement(Georef(crs, matrix_of(to_map)), initial.width, initial.height)
