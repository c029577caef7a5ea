"""``Result.resample`` of a NumPy array: an array of the same layout and type, masked in its gaps."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from rs_covgmm.formats.record import Registered
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.memory import as_array, bands_of, scene_of_array
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.settings import ApplySettings, Resampling
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.corrected_raster import corrected_at
from rs_covgmm.writeback.meaning import with_meaning
from rs_covgmm.writeback.resampling_plan import plan_warpings
from rs_covgmm.writeback.warping import BLOCK, read_band


def scene_on_target(record: Registered, image: Any) -> tuple[Scene, np.dtype[Any]]:
    """An array that has the target's rows and columns, and its type. Booleans and wide integers are labels."""
    array = as_array(image, "raster")
    scene = scene_of_array(array, "raster", (record.target.height, record.target.width))
    if array.dtype.kind == "b" or (array.dtype.kind in "iu" and array.dtype.itemsize > 2):
        scene = replace(scene, layers=tuple(replace(layer, role="classes") for layer in scene.layers))
    return scene, array.dtype


def resample_in_memory(
    record: Registered, scene: Scene, dtype: np.dtype[Any], placement: Placement, method: Resampling, force: bool
) -> np.ma.MaskedArray[Any, Any]:
    """A scene of ``scene_of_array``, which lies where the target did."""
    bands, scene = bands_of(scene), with_meaning(record, scene)
    ways = plan_warpings(record, corrected_at(record, scene, placement, force), ApplySettings(resample=method))
    storage, layers = BandFormat(scene.common_type, None), dict(enumerate(scene.layers, 1))
    values = np.full((len(layers), *ways[0].shape), storage.fill, storage.dtype)
    is_gap = np.ones(values.shape, bool)
    with open_pixels(scene) as pixels:
        for box in chain(*Box(np.zeros(2), np.array(ways[0].shape[::-1])).split(BLOCK)):
            for way in ways:
                for part in way.resampled(box, layers, partial(read_band, pixels), method, storage):
                    at = part.band - 1, *part.box.slices
                    values[at], is_gap[at] = part.pixels, ~part.has_data
    masked: Any = np.ma.MaskedArray(values.astype(dtype, copy=False), is_gap)
    return masked[0] if bands is None or bands.band_axis is None else np.moveaxis(masked, 0, bands.band_axis)
