"""Which bands to match, and which of their pixels hold data."""

import re
from dataclasses import dataclass

import cv2
import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmError
from rs_covgmm.raster.files import Dataset
from rs_covgmm.raster.grid import Box

_SHARP_OPTICAL = re.compile(r"blue|green|red|nir|b0?[2348]", re.IGNORECASE)
_POLARISATION = re.compile(r"(?<![a-z])(vv|vh|hh|hv)(?![a-z])", re.IGNORECASE)
_SENTINEL_2_STACKS = (12, 13)
_FILL_VALUES = (-9999, -32768, -32767, -99999, 65535, -3.4028234663852886e38, 3.4028234663852886e38)


def named_band(name: str, dataset: Dataset, wanted: int | str) -> int:
    """A band's number, from its number or its description."""
    descriptions = [(text or "").casefold() for text in dataset.descriptions]
    text = str(wanted).strip().casefold()
    if text.isdecimal() and 1 <= int(text) <= dataset.count:
        return int(text)
    if text and text in descriptions:
        return descriptions.index(text) + 1
    named = ", ".join(text for text in dataset.descriptions[:20] if text)
    choices = ("1" if dataset.count == 1 else f"1 to {dataset.count}") + (f", or {named}" if named else "")
    raise CovgmmError(f"{name}: has no band {wanted!r}; choose {choices}")


def default_bands(dataset: Dataset) -> tuple[int, ...]:
    """The polarisations of SAR, the visible and near-infrared bands of an optical stack, or else the first few."""
    bands = [band for band in dataset.indexes if dataset.colorinterp[band - 1] != ColorInterp.alpha] or [1]
    for recognise in (_POLARISATION.search, _SHARP_OPTICAL.fullmatch):
        if chosen := [band for band in bands if recognise(dataset.descriptions[band - 1] or "")]:
            return tuple(chosen[:4])
    return (2, 3, 4, 8) if len(bands) in _SENTINEL_2_STACKS else tuple(bands[:4])


def as_window(box: Box) -> Window:
    return Window(int(box.low[0]), int(box.low[1]), box.shape[1], box.shape[0])


@dataclass(frozen=True)
class Bands:
    """Some bands of a raster, and the values that mean "no data" in them."""

    indexes: tuple[int, ...]
    nodata: tuple[float, ...] = ()
    guessed: tuple[float, ...] = ()
    """The fill values seen that neither the file nor the user declares."""
    solid_zeros: bool = False
    """Zero is nodata only where it fills an area: alone, it is a dark pixel."""

    def read(self, dataset: Dataset, box: Box) -> Array:
        """(bands, rows, columns) float32: magnitudes if complex, and NaN for each kind of missing pixel."""
        window = as_window(box)
        layers = [dataset.read(band, window=window) for band in self.indexes]  # a VRT's bands may differ in type
        raw = layers[0][None] if len(layers) == 1 else np.stack(layers)
        with np.errstate(over="ignore"):
            values = (np.abs(raw) if raw.dtype.kind == "c" else raw).astype(np.float32, copy=False)
            gaps = [values == np.float32(fill) for fill in self.nodata]
        if raw.dtype.kind in "fc":
            gaps.append(np.isinf(values))
        if self.solid_zeros and not raw.all():
            gaps.append(_solid_zeros(raw))
        if ColorInterp.alpha in dataset.colorinterp:
            gaps.append(dataset.read(dataset.colorinterp.index(ColorInterp.alpha) + 1, window=window) == 0)
        if dataset.mask_flag_enums[self.indexes[0] - 1] == [MaskFlags.per_dataset]:
            gaps.append(dataset.read_masks(self.indexes[0], window=window) == 0)
        for gap in gaps:
            if gap.any():
                np.copyto(values, np.nan, where=gap)
        return values


def _solid_zeros(bands: Array) -> Array:
    zero = np.asarray(~bands.any(axis=0))
    return cv2.morphologyEx(zero.view(np.uint8), cv2.MORPH_OPEN, np.ones((5, 5), np.uint8)).view(bool)


def guess_nodata(bands: Bands, samples: list[Array]) -> Bands:
    """Add the fill values that the samples show but the file does not declare."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    fills: list[float] = [fill for fill in _FILL_VALUES if (values == np.float32(fill)).any()]
    rest = values[~np.isin(values, np.array([0, *fills], np.float32))]
    if len(rest):  # a fill value lies far outside the data
        low, high = np.quantile(rest, [0.001, 0.999])
        fills = [fill for fill in fills if not 2 * low - high <= fill <= 2 * high - low]
    # Clipped dark pixels come with nearly dark ones. Zeros that do not are fill, even in one-pixel stripes.
    nearly = np.count_nonzero(np.abs(rest) < 0.1 * np.median(np.abs(rest))) if len(rest) else 0
    if np.count_nonzero(values == 0) > 20 * (nearly + 1):
        fills.append(0.0)
    solid = not (bands.nodata or 0 in fills)
    seen = [0.0] if solid and any(_solid_zeros(sample).any() for sample in samples) else []
    return Bands(bands.indexes, (*bands.nodata, *fills), (*fills, *seen), solid)
