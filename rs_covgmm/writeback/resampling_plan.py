"""Plan a resampling from metadata: the output's grid, and each layer's way onto it."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import shapely

from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.layer_corrections import layer_corrections
from rs_covgmm.formats.record import InputRecord, Record
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, ring
from rs_covgmm.inputs.sites import site_box
from rs_covgmm.settings import ApplySettings
from rs_covgmm.storage.rasters import MOST_PIXELS
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.corrected_raster import CorrectedRaster
from rs_covgmm.writeback.warping import Warping

Canvas = tuple[Grid, tuple[int, int]]
"""An output's grid, and its rows and columns."""

_ALWAYS_WHOLE = 2**27  # pixels: a Sentinel-2 tile and more, so that all that is resampled onto one stacks
_MOST_GROWTH = 16  # times a raster's own pixels: an oblique view spreads without end towards its horizon
_STACKED = 0.95  # of a date, that lies on its series' grid; a strip of a block reaches further
_MOST_EMPTY = 16  # past that, the reference's area over the raster's at which the whole is out of proportion


class OutsideCropError(CovgmmError):
    """A raster does not reach the site that it is to be cropped to."""


def plan_warpings(
    record: Record, raster: CorrectedRaster, settings: ApplySettings, onto: Canvas | None = None
) -> list[Warping]:
    """Each band is in one of them, unless its layer was rejected. All end on one grid, which ``onto`` may give."""
    topography, rpcs = Correction.of(record).topography, [form for form in raster.georef.forms if form.rpcs]
    if raster.done and topography and rpcs:  # its geotransform holds only on level ground
        size = raster.placement.width, raster.placement.height
        raster = replace(raster, placement=Placement(rpcs[0], *size, topography.relief.level, topography.dem))
    scene, (grid, shape) = raster.scene, onto or output_grid(record, raster, settings)
    own = {} if raster.done else layer_corrections(record, scene)
    groups: dict[object, list[int]] = defaultdict(list)
    for band, layer in enumerate(scene.layers, 1):
        groups[band if band in own else (layer.shape, layer.extent)].append(band)
    corrections = {tuple(bands): own.get(bands[0], raster.correction) for bands in groups.values()}
    if not any(corrections.values()):
        raise CovgmmError(f"{scene.name}: all its layers were rejected; give those that the result has corrected")
    return [
        Warping(bands, scene.layer(bands[0]), raster, correction, grid, shape)
        for bands, correction in corrections.items()
        if correction
    ]


def output_grid(record: Record, raster: CorrectedRaster, settings: ApplySettings) -> Canvas:
    """The reference's grid, or the part of it that the raster reaches; or a north-up one at the raster's resolution."""
    corrected = replace(raster.placement, georef=raster.georef)
    correction = raster.correction

    def reached(grid: Grid) -> Box:
        if not correction.topography:
            return Box.around(grid.outline(corrected))
        edge = raster.placement.to_map(ring((0, 0), raster.placement.size, 200), correction.crs, correction.near)
        return Box.around(grid.from_crs(correction.place(edge), correction.crs))

    if settings.grid == "own":
        grid = Grid.over(corrected, corrected.pixel_metres)
        if (growth := reached(grid).area / raster.placement.size.prod()) > _MOST_GROWTH:
            grid = Grid.over(corrected, corrected.pixel_metres * np.sqrt(growth / _MOST_GROWTH))
        box = reached(grid)
    else:
        first = (record.series and record.series.stack) or record.references[0]
        if isinstance(first, InputRecord) and first.georeferencing in ("gcps", "rpcs"):
            raise CovgmmError(f"{first.path}: has no geotransform, and so no grid to resample onto; use --grid own")
        grid = Grid(first.crs, Linear.from_matrix(first.transform or np.eye(3)))
        whole = Box(np.zeros(2), np.array([first.width, first.height]))
        box = reached(grid)
        if settings.extent == "reference":
            box = whole
        elif not settings.extent and _is_for_stacking(record, grid, box, whole):
            is_in_proportion = whole.area <= min(max(_ALWAYS_WHOLE, _MOST_EMPTY * box.area), MOST_PIXELS)
            box = whole if is_in_proportion else box & whole if (box & whole).area else box
    if settings.crop:  # all of the site, so that dates stack though they cover different parts of it
        scene = reached(grid)
        box = site_box(settings.crop, grid, grid.crs, scene)
        if not (box & scene).area:
            raise OutsideCropError(
                f"{raster.name}: lies outside the crop; give bounds in the reference's CRS or in degrees"
            )
    if box.area > MOST_PIXELS:
        raise CovgmmError(
            f"{raster.name}: its output would have {box.area:,.0f} pixels, over the limit of {MOST_PIXELS:,}; "
            + ("give a smaller crop" if settings.crop else "use --grid own, or crop it")
        )
    return Grid(grid.crs, grid.to_map @ Linear.scaling(1, box.low)), box.shape


def _is_for_stacking(record: Record, grid: Grid, reached: Box, whole: Box) -> bool:
    """A strip reaches past the image that lends the grid, and is not cut to it. A date does only by its error."""
    if not (record.series and record.series.stack):
        return len(record.references) == 1
    delivered = Box.around(grid.from_crs(np.array(record.footprint), record.crs))
    return any((box & whole).area >= _STACKED * box.area for box in (reached, delivered))


def share_cut_off(raster: CorrectedRaster, canvas: Canvas) -> float:
    """The share of a corrected raster that lies outside an output."""
    grid, shape = canvas
    outline = shapely.Polygon(grid.outline(replace(raster.placement, georef=raster.georef))).buffer(0)
    return float(1 - (outline & shapely.box(0, 0, *shape[::-1])).area / outline.area) if outline.area else 0.0
