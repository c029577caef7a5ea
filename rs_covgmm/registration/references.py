"""Open a reference for one target. A basemap has no extent or pixels of its own until a target gives them."""

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import convert, is_on_earth
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import ring
from rs_covgmm.inputs.basemaps import WEB_MERCATOR, basemap_for, is_basemap
from rs_covgmm.inputs.opening import Input, open_scene, open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.raster.source import place
from rs_covgmm.registration.layout import matched_part, near_reach
from rs_covgmm.settings import Settings
from rs_covgmm.storage.names import is_local


def open_reference(given: Input, target: Scene, settings: Settings) -> Scene | VectorFile:
    """A basemap is opened at the target's resolution, and as far round it as a near search goes."""
    if not (isinstance(given, str) and is_basemap(given)):
        return open_scene_or_vectors(given)
    placement = place(target, settings.height)
    if not (placement.georef.crs and is_on_earth(placement.georef.crs)):
        if is_local(given):
            return open_scene(given)
        raise CovgmmError(f"{given}: is a basemap, which can correct only a target that is roughly in place")
    grid = Grid.over(placement, placement.pixel_metres)
    site = matched_part(settings, grid, placement, WEB_MERCATOR)
    box = site if site and site.area else Box.around(grid.outline(placement))
    box = box.grown(near_reach(target.name, settings, placement.pixel_metres, box))
    outline = convert(grid.to_map(ring(box.low, box.high)), grid.crs, WEB_MERCATOR)
    here, beside = convert(grid.to_map(box.centre + np.array([(0, 0), (1, 0)])), grid.crs, WEB_MERCATOR)
    return open_scene(basemap_for(given, outline, float(np.hypot(*(beside - here)))))
