"""One type and one nodata value for all the layers of a scene, which is all that a GeoTIFF has room for."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from rs_covgmm.errors import CovgmmWarning, Warn
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene, common_nodata
from rs_covgmm.inputs.tiff import holds_palette

_SCANNED_SIDE = 2048
_PROVIDERS_FILL = {"scl": 0, "qa_pixel": 1}


@dataclass(frozen=True)
class BandFormat:
    """How values are stored."""

    dtype: np.dtype[Any]
    nodata: float | None
    """If there is none, gaps are NaN; or among integers, 0 under a mask."""

    @classmethod
    def of(cls, dtype: np.dtype[Any], nodata: float | None, name: str) -> "BandFormat":
        """A layer's own type. Integers with no nodata value get the one that their data are least likely to hold."""
        if nodata is not None or dtype.kind not in "iu":
            return cls(dtype, nodata)
        unlikely = np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min
        return cls(dtype, _PROVIDERS_FILL.get(name.lower(), unlikely))

    @classmethod
    def common_to(cls, scene: Scene) -> "BandFormat":
        """The layers' own nodata, if they share one. Otherwise gaps are NaN, for which integers become floats."""
        agree, nodata = common_nodata(scene.layers)
        if agree and nodata is not None:
            return cls(scene.common_type, nodata)
        return cls(np.result_type(scene.common_type, np.float32), None)

    @property
    def fill(self) -> float:
        return self.nodata if self.nodata is not None else np.nan if self.dtype.kind in "fc" else 0


def geotiff_format(scene: Scene, warn: Warn, has_empty_bands: bool = False) -> BandFormat:
    """The layers' own, if they agree. Otherwise fill stays fill and data stay data, and ``warn`` hears what changed."""
    agree, nodata = common_nodata(scene.layers)
    serves = agree and not (has_empty_bands and nodata is None)  # a mask is for all bands, and cannot hide one
    found = BandFormat(scene.common_type, nodata) if serves else _with_unused_value(scene)
    if not agree:
        own = ", ".join(dict.fromkeys("none" if each.nodata is None else f"{each.nodata:g}" for each in scene.layers))
        said = (
            f"A GeoTIFF has one nodata value, and the layers of {stem(scene.name)} have several ({own}). "
            f"All now use {found.nodata:.10g}, as {found.dtype}; a VRT keeps each one's own."
        )
        warn(CovgmmWarning("meaning_changed", said))
    if any(layer.palette for layer in scene.layers) and not holds_palette(scene):
        warn(
            CovgmmWarning(
                "meaning_changed",
                f"A GeoTIFF of several layers loses the colour table of {stem(scene.name)}; a VRT keeps it.",
            )
        )
    return found


def _with_unused_value(scene: Scene) -> BandFormat:
    """A value that no layer has as data: one of their own if possible, and else one that only a wider type holds."""
    dtype = scene.common_type
    if dtype.kind in "fc":
        return BandFormat(dtype, np.nan)
    declared = Counter(layer.nodata for layer in scene.layers if layer.nodata is not None)
    limits = np.iinfo(dtype.name)
    unused = [fill for fill, _ in declared.most_common() if limits.min <= fill <= limits.max]
    unused += [float(limits.max if dtype.kind == "u" else limits.min)]
    with open_pixels(scene) as pixels:
        for band, layer in enumerate(scene.layers, 1):
            for box in (box for row in Box(np.zeros(2), layer.size).split(_SCANNED_SIDE) for box in row):
                if any(fill != layer.nodata for fill in unused):
                    values = pixels.read_own(band, box)
                    unused = [fill for fill in unused if fill == layer.nodata or not (values == fill).any()]
    if unused and dtype.itemsize < 8:
        return BandFormat(dtype, unused[0])
    if dtype.itemsize < 4:
        wider = np.dtype(f"i{2 * dtype.itemsize}")
        return BandFormat(wider, float(np.iinfo(wider.name).min))
    return BandFormat(np.dtype(float), np.nan)
