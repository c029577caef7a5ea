"""Earth Search says whether it has taken Sentinel-2's offset off an item's COGs, and sometimes denies that in error."""

from typing import Any

import numpy as np

from rs_covgmm.errors import CovgmmError, TransientError
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.pixels import is_data, open_pixels
from rs_covgmm.inputs.stac_fields import OFFSET_APPLIED, Asset
from rs_covgmm.storage.names import full_name

# Vegetation is dark in the first two, and water in the others.
_DARK_BANDS = (("red", "b04"), ("blue", "b02"), ("swir22", "b12"), ("nir", "b08"), ("green", "b03"), ("swir16", "b11"))
_MOST_BANDS = 4
_TOO_DARK = -0.03  # a reflectance that no error of atmospheric correction explains
_THUMBNAIL = 256  # pixels


def with_true_flag(item: dict[str, Any]) -> dict[str, Any]:
    """The item, with its flag set if any of its bands shows that it should be. One processing made them all."""
    if item["properties"].get(OFFSET_APPLIED) is not False:
        return item
    keys = {key.lower(): key for key in item["assets"]}
    dark = [keys[name] for names in _DARK_BANDS for name in names if name in keys] or list(item["assets"])
    listed = ((key, item["assets"][key]) for key in dark[:_MOST_BANDS])
    if any(_is_too_dark(Asset(full_name(each["href"]), key, each, item["properties"])) for key, each in listed):
        return item | {"properties": item["properties"] | {OFFSET_APPLIED: True}}
    return item


def _is_too_dark(asset: Asset) -> bool:
    """Whether one pixel in a thousand would be, under the stated offset. A band that is not there says nothing."""
    try:
        with open_pixels(scene := open_scene(asset)) as pixels:
            layer, stored = scene.layer(1), pixels.glance(1, _THUMBNAIL)
    except TransientError:
        raise
    except CovgmmError:
        return False
    known = stored[is_data(stored, layer.nodata)]
    return bool(len(known) and np.quantile(known, 0.001) * layer.scale + layer.offset < _TOO_DARK)
