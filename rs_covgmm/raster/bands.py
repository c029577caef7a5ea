"""Reading bands: which of their pixels hold data, and what the stored numbers stand for."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.windows import Window

from rs_covgmm._types import Array, Dataset
from rs_covgmm.geometry.grid import Box

_SPRINKLED = 0.005  # of the pixels: far more than a sensor's own dropouts
_FILL_VALUES = (-9999, -32768, -32767, -99999, 65535, -3.4028234663852886e38, 3.4028234663852886e38)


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
    decoded: bool = False
    """Stored numbers become what they stand for, by the file's scale and offset or its colour table."""

    def read(self, dataset: Dataset, box: Box, shape: tuple[int, int] | None = None) -> Array:
        """(bands, rows, columns) float32: magnitudes if complex, and NaN for each kind of missing pixel.

        With a smaller ``shape``, GDAL averages them from the file's overviews.
        """
        where = {"window": as_window(box)} | ({"out_shape": shape, "resampling": Resampling.average} if shape else {})
        layers = [dataset.read(band, **where) for band in self.indexes]  # a VRT's bands may differ in type
        raw = layers[0][None] if len(layers) == 1 else np.stack(layers)
        with np.errstate(over="ignore"):
            values = (np.abs(raw) if raw.dtype.kind == "c" else raw).astype(np.float32, copy=False)
            gaps = [values == np.float32(fill) for fill in self.nodata]
        if raw.dtype.kind in "fc":
            gaps.append(np.isinf(values))
        if self.solid_zeros and not raw.all():
            gaps.append(_solid_zeros(raw))
        if ColorInterp.alpha in dataset.colorinterp:
            gaps.append(dataset.read(dataset.colorinterp.index(ColorInterp.alpha) + 1, **where) == 0)
        if dataset.mask_flag_enums[self.indexes[0] - 1] == [MaskFlags.per_dataset]:
            gaps.append(dataset.read_masks(self.indexes[0], **where) == 0)
        for gap in gaps:
            if gap.any():
                np.copyto(values, np.nan, where=gap)
        if self.decoded:
            for band, layer in zip(self.indexes, values, strict=True):
                _decode(dataset, band, layer)
        return values


def is_encoded(dataset: Dataset, band: int) -> bool:
    """Whether a band's stored numbers stand for others."""
    return has_palette(dataset, band) or (dataset.scales[band - 1] or 1, dataset.offsets[band - 1]) != (1, 0)


def has_palette(dataset: Dataset, band: int) -> bool:
    return bool(dataset.colorinterp[band - 1] == ColorInterp.palette)


def _decode(dataset: Dataset, band: int, layer: Array) -> None:
    """In place. A colour becomes its brightness, and a transparent one a gap."""
    if not has_palette(dataset, band):
        layer *= np.float32(dataset.scales[band - 1] or 1)
        layer += np.float32(dataset.offsets[band - 1])
        return
    colours = np.array(list(dataset.colormap(band).values()), np.float32)
    brightness = np.where(colours[:, 3] > 0, colours[:, :3].mean(axis=1), np.nan)
    listed = (layer >= 0) & (layer < len(colours))
    layer[:] = np.where(listed, brightness[np.where(listed, layer, 0).astype(int)], np.nan)


def is_binary(values: Array) -> bool:
    """Whether finite values are all 0 or all one other number, as in a raster of fields or of water."""
    return len(values) > 0 and values.min() == 0 < values.max() and bool(np.isin(values, (0, values.max())).all())


def _solid_zeros(bands: Array) -> Array:
    zero = np.asarray(~bands.any(axis=0))
    return cv2.morphologyEx(zero.view(np.uint8), cv2.MORPH_OPEN, np.ones((5, 5), np.uint8)).view(bool)


def _fades_into_zero(samples: list[Array]) -> bool:
    """Whether lone zeros are sprinkled through the data. Areas of zero are then dark water, with a true shore."""
    zeros = [(sample[0] == 0).view(np.uint8) for sample in samples]
    sizes = [cv2.connectedComponentsWithStats(zero, connectivity=4)[2][1:, cv2.CC_STAT_AREA] for zero in zeros]
    lone = sum(np.count_nonzero(size == 1) for size in sizes)
    return bool(lone > _SPRINKLED * sum(zero.size - np.count_nonzero(zero) for zero in zeros))


def guess_nodata(bands: Bands, samples: list[Array]) -> Bands:
    """Add the fill values that the samples show but the file does not declare."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    fills: list[float] = [fill for fill in _FILL_VALUES if (values == np.float32(fill)).any()]
    if is_binary(values[~np.isin(values, np.array(fills, np.float32))]):
        return replace(bands, nodata=(*bands.nodata, *fills), guessed=tuple(fills))
    rest = values[~np.isin(values, np.array([0, *fills], np.float32))]
    if len(rest):  # a fill value lies far outside the data
        low, high = np.quantile(rest, [0.001, 0.999])
        fills = [fill for fill in fills if not 2 * low - high <= fill <= 2 * high - low]
    # Clipped dark pixels come with nearly dark ones. Zeros that do not are fill, even in one-pixel stripes.
    nearly = np.count_nonzero(np.abs(rest) < 0.1 * np.median(np.abs(rest))) if len(rest) else 0
    clipped = _fades_into_zero(samples)
    if np.count_nonzero(values == 0) > 20 * (nearly + 1) and not clipped:
        fills.append(0.0)
    solid = not (bands.nodata or 0 in fills or clipped)
    seen = [0.0] if solid and any(_solid_zeros(sample).any() for sample in samples) else []
    return replace(bands, nodata=(*bands.nodata, *fills), guessed=(*fills, *seen), solid_zeros=solid)
