"""STEM.layover.tif: the ground that a relief model says the target cannot show."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine

from rs_covgmm.features.layover import LAYOVER, SHADOW, hidden_ground
from rs_covgmm.formats.correction import Correction, Topography
from rs_covgmm.formats.record import Record
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import as_window
from rs_covgmm.storage.blocks import check_blocks
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.geotiff import LOSSLESS

NO_HEIGHT = 255
_CHUNK = 1536
_MOST_MARGIN = 512
_COLOURS = {0: (0, 0, 0, 0), LAYOVER: (255, 190, 0, 255), SHADOW: (60, 60, 200, 255)}


def write_layover(record: Record, topography: Topography, path: Path) -> None:
    """Write layover and shadow on true ground, with the matching grid's pixels or the DEM's if those are coarser."""
    correction, grid = Correction.of(record), Linear.from_matrix(record.grid.transform)
    pixel_metres = record.grid.pixel_m or topography.dem.pixel_metres
    step = max(topography.dem.pixel_metres // pixel_metres, 1)
    box = Box.around(grid.inverse()(correction.place(np.array(record.footprint))) / step)
    to_map, metres = grid @ Linear.scaling(step, box.low * step), step * pixel_metres
    relief, whole = topography.relief.through(to_map.inverse()), Box(np.zeros(2), box.size)
    margin = int(min(np.hypot(*relief.parallax()) * np.ptp(topography.stored.span_m) + 2, _MOST_MARGIN))
    profile = {"height": box.shape[0], "width": box.shape[1], "count": 1, "dtype": "uint8", "nodata": NO_HEIGHT}
    placed = {"crs": record.crs, "transform": Affine(*to_map.matrix.ravel())}
    with rasterio.open(path, "w", driver="GTiff", tiled=True, **profile, **placed, **LOSSLESS) as sink:
        sink.write_colormap(1, _COLOURS)
        for chunk in (chunk for row in whole.split(_CHUNK) for chunk in row):
            wide = chunk.grown(margin)
            heights = topography.dem.sample(to_map @ Linear.scaling(1, wide.low), wide.shape, record.crs)
            hidden = hidden_ground(heights, relief.parallax(chunk.centre), metres, record.target.kind == "sar")
            hidden[np.isnan(heights)] = NO_HEIGHT
            sink.write(hidden[margin:-margin, margin:-margin], 1, window=as_window(chunk))
    check_blocks(path)
