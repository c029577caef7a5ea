"""Reading bands: which of their pixels hold data, and what the stored numbers stand for."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import Pixels
from rs_covgmm.inputs.scene import Layer, Scene

_ENOUGH_VALUES = 20_000  # for a quantile of one in a thousand
_SPRINKLED = 0.005  # of the pixels: far more than a sensor's own dropouts
_CROWDED = 0.03  # of the pixels: the ringing of a JPEG round its fill leaves about 1% at the first level
_WHITE = 255.0
_MANY_LEVELS = 32  # more than a map has classes
_FILL_VALUES = (-9999, -32768, -32767, -99999, 65535, -3.4028234663852886e38, 3.4028234663852886e38)


@dataclass(frozen=True)
class Bands:
    """Some bands of a scene, and the values that mean "no data" in them."""

    indexes: tuple[int, ...]
    declared: tuple[float, ...] = ()
    """The layers' own nodata values, each of which holds for its layer alone."""
    fills: tuple[float, ...] = ()
    """The fill values that hold for all: the user's, and those that were guessed."""
    guessed: tuple[float, ...] = ()
    """The fill values seen that neither the file nor the user declares."""
    solid_zeros: bool = False
    """Zero is nodata only where it fills an area: alone, it is a dark pixel."""
    decoded: bool = False
    """Stored numbers become what they stand for, by their layer's scale and offset or its colour table."""
    mark: tuple[float, ...] | None = None
    """The colour of what has been drawn over the image. It is left out of the matching, but is no nodata."""

    @classmethod
    def of(cls, scene: Scene, indexes: tuple[int, ...], given: float | None = None) -> "Bands":
        """Some of a scene's bands with their stated nodata values: the layers', and one that the user has ``given``."""

        def numbers(stated: list[float | None]) -> tuple[float, ...]:
            return tuple({float(fill) for fill in stated if fill is not None and not np.isnan(fill)})

        return cls(indexes, numbers([scene.layer(band).nodata for band in indexes]), numbers([given]))

    @property
    def nodata(self) -> tuple[float, ...]:
        return (*self.declared, *self.fills)

    def read(self, pixels: Pixels, box: Box, shape: tuple[int, int] | None = None) -> Array:
        """(bands, rows, columns) float32: magnitudes if complex, and NaN for each kind of missing pixel.

        With a smaller ``shape``, GDAL averages them from the file's overviews.
        """
        stored = [pixels.read(band, box, shape) for band in self.indexes]
        raw = stored[0][None] if len(stored) == 1 else np.stack(stored)
        gaps = [pixels.hidden(box, shape)]
        with np.errstate(over="ignore"):
            values = (np.abs(raw) if raw.dtype.kind == "c" else raw).astype(np.float32, copy=False)
            gaps += [values == np.float32(fill) for fill in self.fills]
        if raw.dtype.kind in "fc":
            gaps.append(np.isinf(values))
        if self.solid_zeros and not raw.all():
            gaps.append(_solid_zeros(raw))
        for gap in gaps:
            _blank(values, gap)
        for layer, plane in zip(map(pixels.scene.layer, self.indexes), values, strict=True):
            if layer.nodata is not None and not np.isnan(layer.nodata):
                with np.errstate(over="ignore"):
                    _blank(plane, plane == np.float32(layer.nodata))
            if self.decoded:
                _decode(layer, plane)
        if self.mark:
            _blank(values, (values == np.array(self.mark, np.float32)[:, None, None]).all(axis=0))
        return values


def _blank(values: Array, gap: Array | None) -> None:
    if gap is not None and gap.any():
        np.copyto(values, np.nan, where=gap)


def _decode(layer: Layer, values: Array) -> None:
    """Turn stored values into physical ones, in place. A colour becomes its brightness, and a transparent one a gap."""
    if layer.palette:
        colours = np.array(layer.palette, np.float32)
        brightness = np.where(colours[:, 3] > 0, colours[:, :3].mean(axis=1), np.nan)
        listed = (values >= 0) & (values < len(colours))
        values[:] = np.where(listed, brightness[np.where(listed, values, 0).astype(int)], np.nan)
    elif layer.is_scaled:
        values *= np.float32(layer.scale or 1)
        values += np.float32(layer.offset)


def is_binary(values: Array) -> bool:
    """Whether finite values are all 0 or all one other number, as in a raster of fields or of water."""
    return len(values) > 0 and values.min() == 0 < values.max() and not ((values > 0) & (values < values.max())).any()


def _solid_zeros(bands: Array) -> Array:
    zero = np.asarray(~bands.any(axis=0))
    return cv2.morphologyEx(zero.view(np.uint8), cv2.MORPH_OPEN, np.ones((5, 5), np.uint8)).view(bool)


def _fades_into_zero(samples: list[Array]) -> bool:
    """Whether lone zeros are sprinkled through the data. Areas of zero are then dark water, with a true shore."""
    zeros = [(sample[0] == 0).view(np.uint8) for sample in samples]
    sizes = [cv2.connectedComponentsWithStats(zero, connectivity=4)[2][1:, cv2.CC_STAT_AREA] for zero in zeros]
    lone = sum(np.count_nonzero(size == 1) for size in sizes)
    return bool(lone > _SPRINKLED * sum(zero.size - np.count_nonzero(zero) for zero in zeros))


def _runs_into_zero(values: Array) -> bool:
    """Whether the levels other than zero are so crowded at 1 that darker ground must have been rounded to 0."""
    is_crowded = np.count_nonzero(values == 1) > _CROWDED * len(values)
    return bool(is_crowded and np.median(values) > 1 == values.min() and len(np.unique(values)) > _MANY_LEVELS)


def _has_white_collar(samples: list[Array]) -> bool:
    """Whether pure white fills the corners of a lattice of samples, and not its middle. Cloud fades out instead."""
    count = round(np.sqrt(len(samples)))
    corners = [
        samples[row * count + column][:, -bool(row), -bool(column)]
        for row in (0, count - 1)
        for column in (0, count - 1)
    ]
    if (
        sum((corner == _WHITE).all() for corner in corners) < 2
        or max(np.nanmax(each, initial=0) for each in samples) > _WHITE
    ):
        return False
    darkest = [sample.min(axis=0) for sample in samples]
    white, nearly = (
        sum(np.count_nonzero((each >= low) & (each < high)) for each in darkest)
        for low, high in ((255, 256), (235, 255))
    )
    return bool(white > 10 * nearly and np.mean(darkest[len(samples) // 2] == _WHITE) < _CROWDED)


def guess_nodata(bands: Bands, samples: list[Array]) -> Bands:
    """Add the fill values that the samples show but the file does not declare."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    fills: list[float] = [fill for fill in _FILL_VALUES if (values == np.float32(fill)).any()]
    others = values[~np.isin(values, np.array(fills, np.float32))] if fills else values
    if is_binary(others):
        return replace(bands, fills=(*bands.fills, *fills), guessed=tuple(fills))
    rest = others[others != 0]
    some = rest[:: len(rest) // _ENOUGH_VALUES | 1]  # an odd stride keeps to no columns
    if len(rest):  # a fill value lies far outside the data
        low, high = np.quantile(some, [0.001, 0.999])
        fills = [fill for fill in fills if not 2 * low - high <= fill <= 2 * high - low]
    # Clipped dark pixels come with nearly dark ones. Zeros that do not are fill, even in one-pixel stripes.
    nearly = np.count_nonzero(np.abs(rest) < 0.1 * np.median(np.abs(some))) if len(rest) else 0
    clipped = _fades_into_zero(samples) or _runs_into_zero(rest)
    if np.count_nonzero(values == 0) > 20 * (nearly + 1) and not clipped:
        fills.append(0.0)
    if _has_white_collar(samples):
        fills.append(_WHITE)
    solid = not (bands.nodata or 0 in fills or clipped)
    seen = [0.0] if solid and any(_solid_zeros(sample).any() for sample in samples) else []
    return replace(bands, fills=(*bands.fills, *fills), guessed=(*fills, *seen), solid_zeros=solid)
