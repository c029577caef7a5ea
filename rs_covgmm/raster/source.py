"""A source is all that is known of one input, small enough to send to a worker; a reader samples it."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rs_covgmm._types import Array, Dataset, Image, PointMap
from rs_covgmm.errors import CovgmmError
from rs_covgmm.features.filters import erode, shrink
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.geometry.resample import (
    NODE_SPACING,
    NODE_SPACING_ON_A_DEM,
    Mapping,
    ReadWindow,
    View,
    empty,
    read_in_strips,
    sample_mapped,
    to_window,
)
from rs_covgmm.inputs.files import MOST_PIXELS, open_raster, reading
from rs_covgmm.inputs.products.recognise import own_masks, product_at
from rs_covgmm.inputs.products.stack import PRODUCT_TAG
from rs_covgmm.inputs.quality import Meaning, given_meaning
from rs_covgmm.raster.band_choice import choose_bands, named_band
from rs_covgmm.raster.band_offsets import Stray, aligned_bands
from rs_covgmm.raster.bands import Bands, guess_nodata, has_palette, is_encoded
from rs_covgmm.raster.draping import Draping
from rs_covgmm.raster.masks import Mask, open_mask
from rs_covgmm.raster.radiometry import Values, recognise, with_speckle
from rs_covgmm.raster.vectors import Drawing, read_drawing
from rs_covgmm.settings import Role, Settings, masks_of
from rs_covgmm.storage.names import full_name, is_remote

_SAMPLE_SIDE = 160
_WIDE_SIDE = 192


@dataclass(frozen=True)
class Source:
    """One input raster, inspected."""

    name: str
    placement: Placement
    bands: Bands
    values: Values
    masks: dict[str, Meaning]
    in_strips: bool
    idle_masks: tuple[str, ...]
    """Those that lie off it, and so leave nothing out."""
    strays: tuple[Stray, ...]
    cloud: View | None = None
    """On the matching grid: 1 where cloud that we have found is to be left out."""
    draping: Draping | None = None
    drawing: Drawing | None = None
    """What a vector file shows."""


def place(name: str, settings: Settings) -> Placement:
    """Where a raster says it lies. No pixels are read."""
    with open_raster(name) as dataset:
        georef, (height, width) = Georef.of(dataset), dataset.shape
    placement = Placement(georef, width, height, settings.height)
    placement.check(name)
    return placement


def inspect(name: str, placement: Placement, role: Role, settings: Settings, wanted: Box) -> Source:
    """Learn what a raster holds from a few windows in the part of it that is wanted."""
    whole = Box(np.zeros(2), placement.size)
    part = wanted & whole
    if part.area > MOST_PIXELS:
        raise CovgmmError(
            f"{name}: matching would read {part.area:,.0f} pixels, over the limit of {MOST_PIXELS:,}; "
            "crop it, or give a coarser copy"
        )
    band, nodata = getattr(settings, f"{role}_band"), getattr(settings, f"{role}_nodata")
    with open_raster(name) as dataset, reading(name), ExitStack() as stack:
        meanings = dict.fromkeys(own_masks(name)) | dict.fromkeys(
            map(full_name, masks_of(settings, role)), given_meaning(settings, role) or None
        )
        opened = {mask: open_mask(mask, placement, stack, meaning) for mask, meaning in meanings.items()}
        masks = {name: mask.meaning for name, mask in opened.items()}
        idle = tuple(name for name, mask in opened.items() if not mask.meets_image)
        sampled = cache(partial(_sample, dataset, part := part if part.area else whole, nodata))
        if band is None:
            indexes = choose_bands(dataset, lambda index: [window[0] for window in sampled((index,))[1]])
        else:
            indexes = (named_band(name, dataset, band),)
        indexes, strays = aligned_bands(dataset, indexes, partial(_wide_windows, dataset, part, nodata))
        if product := product_at(name):  # a cube has a quality layer for each date
            date = product.layers[indexes[0] - 1].band
            masks |= {
                each.file: replace(masks[each.file], bands=(date,))
                for each in product.layers
                if each.quality and each.band == date > 1
            }
        bands, samples = sampled(indexes)
        kind, radiometry = getattr(settings, f"{role}_kind"), getattr(settings, f"{role}_radiometry")
        values = recognise(name, dataset, indexes, samples, kind, radiometry)
        values = with_speckle(values, samples, settings.speckle_filter, settings.looks)
        return Source(name, placement, bands, values, masks, dataset.block_shapes[0][1] == dataset.width, idle, strays)


def drawn(name: str, sheet: Placement) -> Source:
    """A vector file as an image with a sheet's pixels."""
    return Source(
        name, sheet, Bands(()), Values("optical", "given"), {}, False, (), (), drawing=read_drawing(name, sheet)
    )


def _wide_windows(dataset: Dataset, part: Box, nodata: float | None, band: int) -> list[Image]:
    """Up to three along the diagonal, large enough to show a shift of tens of pixels."""
    side = np.minimum(part.size, _WIDE_SIDE)
    count = int(np.clip(part.size.max() // _WIDE_SIDE, 1, 3))
    lows = np.floor(part.low + np.outer((np.arange(count) + 0.5) / count, part.size - side))
    given = replace(_declared(dataset, nodata, (band,)), decoded=has_palette(dataset, band))
    return [given.read(dataset, Box(low, low + side))[0] for low in lows]


def _declared(dataset: Dataset, nodata: float | None, indexes: tuple[int, ...]) -> Bands:
    fills = [nodata, *(dataset.nodatavals[band - 1] for band in indexes)]
    return Bands(indexes, tuple({float(fill) for fill in fills if fill is not None and fill == fill}))


def _sample(dataset: Dataset, part: Box, nodata: float | None, indexes: tuple[int, ...]) -> tuple[Bands, list[Array]]:
    """Read spread windows, and more of them if these hold hardly any data. Fill is guessed unless it is given."""
    given = _declared(dataset, nodata, indexes)
    guess = nodata is None and not has_palette(dataset, indexes[0])
    for count in (3, 12):
        side = np.minimum(np.ceil(part.size / count), _SAMPLE_SIDE)
        boxes = [Box(low, low + side) for low in np.floor(lattice(part.low, part.high - side, count))]
        bands = guess_nodata(given, [given.read(dataset, box) for box in boxes]) if guess else given
        bands = replace(bands, decoded=any(is_encoded(dataset, band) for band in indexes))
        samples = [bands.read(dataset, box) for box in boxes]
        if np.mean([np.isfinite(window).mean() for window in samples]) > 0.1:
            break
    return bands, samples


@dataclass(frozen=True)
class Reader:
    """Samples sources on a grid. Where several overlap, the first with data wins."""

    grid: Grid
    opened: list[tuple[Source, ReadWindow]]

    def sample(self, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        """The patch whose pixels ``to_grid`` sends to the grid, despeckled and in logarithms."""
        patches = (self._sample_one(*entry, to_grid, shape) for entry in self.opened)
        patch = next(patches, None)
        if patch is None:
            return empty(shape)
        while len(self.opened) > 1 and (gaps := np.isnan(patch)).any() and (more := next(patches, None)) is not None:
            np.copyto(patch, more, where=erode(gaps, 2))  # the gap left along the seam keeps it from being an edge
        return patch

    def _sample_one(self, source: Source, read: ReadWindow, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        placement = source.placement
        to_image = partial(self.grid.pixels_of, placement)
        if source.draping:
            patch = source.draping.sample(read, placement.size, to_image, to_grid, shape)
        else:
            spacing = NODE_SPACING_ON_A_DEM if placement.dem else NODE_SPACING
            mapping = Mapping.trace(lambda pixels: to_image(to_grid(pixels)), shape, spacing)
            patch = sample_mapped(read, placement.size, mapping, shape)
        if source.cloud:
            patch[source.cloud.sample(to_grid, shape) > 0.25] = np.nan
        return patch


def _read(
    source: Source, dataset: Dataset, masks: list[Mask], rough: bool, window: Box, factors: tuple[int, int]
) -> Image:
    def strip(box: Box) -> Image:
        return shrink(source.values.brightness(source.bands.read(dataset, box)), *factors)

    with reading(source.name):
        shape = int(window.size[1] // factors[1]), int(window.size[0] // factors[0])
        if rough and min(factors) > 1 and min(shape) > 0:
            whole = Box(window.low, window.low + np.multiply(shape[::-1], factors))
            brightness = source.values.brightness(source.bands.read(dataset, whole, shape))
        else:
            brightness = read_in_strips(strip, window, factors)
    for mask in masks:
        brightness[mask.excluded(to_window(window, np.array(factors)).inverse(), brightness.shape)] = np.nan
    return source.values.finish(brightness, factors[0] * factors[1])


@contextmanager
def open_reader(sources: Sequence[Source], grid: Grid, rough: bool = False) -> Iterator[Reader]:
    """Open sources for one task. Handles are neither shared between threads nor sent to workers.

    A ``rough`` reader takes overviews where the full pixels are slow to get. Those may be off by half their own pixel.
    """
    with ExitStack() as stack:
        yield Reader(grid, [(source, _open(source, stack, rough)) for source in sources])


def _open(source: Source, stack: ExitStack, rough: bool) -> ReadWindow:
    if source.drawing:
        return source.drawing.read
    masks = [open_mask(mask, source.placement, stack, meaning) for mask, meaning in source.masks.items()]
    dataset = stack.enter_context(open_raster(source.name))
    slow = rough and (is_remote(source.name) or any(name.lower().endswith(".jp2") for name in dataset.files))
    reduced = slow and (PRODUCT_TAG in dataset.tags() or dataset.overviews(1))
    return partial(_read, source, dataset, masks, bool(reduced and "complex" not in dataset.dtypes[0]))
