"""A source is all that is known of one input, small enough to send to a worker; a reader samples it."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rs_covgmm._types import Array, Image, PointMap
from rs_covgmm.features.filters import antialias, erode, shrink
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.geometry.resample import (
    Overview,
    ReadWindow,
    empty,
    read_in_strips,
    to_window,
)
from rs_covgmm.inputs.basemaps import is_basemap
from rs_covgmm.inputs.identity import PixelSample
from rs_covgmm.inputs.pixels import Pixels, open_pixels
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.artefacts import mark_in, repeats_in
from rs_covgmm.raster.band_choice import choose_bands, named_band
from rs_covgmm.raster.band_offsets import BandOffset, SlightShift, aligned_bands
from rs_covgmm.raster.band_volumes import BandVolumes
from rs_covgmm.raster.bands import Bands, guess_nodata
from rs_covgmm.raster.drawing import Drawing, read_drawing
from rs_covgmm.raster.masks import Excluded, Mask, masks_for, unstable_ground
from rs_covgmm.raster.orthorectify import AS_DELIVERED, Sampling
from rs_covgmm.raster.radiometry import Values, recognise, with_speckle
from rs_covgmm.settings import Role, Settings
from rs_covgmm.storage.names import is_remote
from rs_covgmm.storage.rasters import check_pixel_count

_SAMPLE_SIDE = 160
_SMOOTHED = 1.3  # true pixels: a blur for this spacing leaves no trace of their edges


@dataclass(frozen=True)
class Source:
    """One input, inspected."""

    scene: Scene
    """For a vector file, that of the sheet that it is drawn on, which has no layers."""
    placement: Placement
    bands: Bands
    values: Values
    masks: tuple[Mask, ...] = ()
    misaligned: tuple[BandOffset, ...] = ()
    part: Box | None = None
    """The box of its pixels that is wanted."""
    cloud: Overview | None = None
    """On the matching grid: 1 where cloud that we have found is to be left out."""
    sampling: Sampling = AS_DELIVERED
    drawing: Drawing | None = None
    """What a vector file shows."""
    repeats: int = 1
    """How many times each way its true pixels are repeated."""
    slack: float = 0.0
    """Its own pixels: the most that a band lies off those that are matched, short of being ``misaligned``."""
    slight: tuple[SlightShift, ...] = ()
    """The measured shift of each such band."""

    @property
    def name(self) -> str:
        return self.scene.name

    def may_be(self, kind: str) -> bool:
        """Whether it is of this kind, or grey and only guessed to be of the other: a chip shows little speckle."""
        is_guess = self.values.kind_from == "statistics" and len(self.bands.indexes) < 3 and not self.drawing
        return self.values.kind == kind or is_guess


def place(scene: Scene, ground_height: float | None = None) -> Placement:
    """Where a scene says it lies. Refuses georeferencing that places nothing."""
    placement = Placement(scene.georef, scene.width, scene.height, ground_height)
    placement.check(scene.name)
    return placement


def inspect(scene: Scene, placement: Placement, role: Role, settings: Settings, wanted: Box) -> Source:
    """Learn what a scene holds from a few windows in the part of it that is wanted, a box of its pixels."""
    whole = Box(np.zeros(2), placement.size)
    check_pixel_count(scene.name, (wanted & whole).area, "matching")
    part = wanted & whole if (wanted & whole).area else whole
    band, nodata = getattr(settings, f"{role}_band"), getattr(settings, f"{role}_nodata")
    with open_pixels(scene) as pixels:
        sampled = cache(partial(_sample, pixels, part, nodata))
        if band is None:
            indexes = choose_bands(scene, lambda index: [window[0] for window in sampled((index,))[1]])
        else:
            indexes = (named_band(scene, band),)
        indexes, misaligned, slack, slight = aligned_bands(BandVolumes(pixels, part, nodata), indexes, role == "target")
        bands, samples = sampled(indexes)
    kind, radiometry = getattr(settings, f"{role}_kind"), getattr(settings, f"{role}_radiometry")
    values = recognise(scene, indexes, samples, kind, radiometry, placement.parallax)
    values = with_speckle(values, samples, settings.speckle_filter, settings.looks)
    masks = masks_for(scene, indexes[0], placement, wanted & whole, role, settings)
    bands = replace(bands, mark=mark_in(samples))
    return Source(
        scene,
        placement,
        bands,
        values,
        masks,
        misaligned,
        part,
        repeats=repeats_in(samples),
        slack=slack,
        slight=slight,
    )


def layers_apart(scene: Scene, part: Box) -> list[BandOffset]:
    """The layers that are seen to lie off the first, in a box of the scene's pixels."""
    with open_pixels(scene) as pixels:
        apart = aligned_bands(BandVolumes(pixels, part), (scene.image_bands[0],), is_delivered=True).apart
    return [each for each in apart if each.pixels]


def sample_of(source: Source) -> PixelSample | None:
    """A lazy array and a server's basemap have none: the one cannot be opened again, and the other is ever changing."""
    if source.drawing:
        return source.drawing.sample(source.placement)
    if source.scene.is_lazy or (is_basemap(source.name) and is_remote(source.name)):
        return None
    return PixelSample.of(source.scene, source.part)


def drawn(name: str, sheet: Placement, settings: Settings) -> Source:
    """A vector file as an image with a sheet's pixels."""
    scene = Scene(name=name, width=sheet.width, height=sheet.height, georef=sheet.georef, layers=())
    masks = unstable_ground(settings, sheet, Box(np.zeros(2), sheet.size))
    return Source(scene, sheet, Bands(()), Values("optical", "given"), masks, drawing=read_drawing(name, sheet))


def _sample(pixels: Pixels, part: Box, nodata: float | None, indexes: tuple[int, ...]) -> tuple[Bands, list[Array]]:
    """Read spread windows, and more of them if these hold hardly any data. Fill is guessed unless it is given."""
    given, layers = Bands.of(pixels.scene, indexes, nodata), [pixels.scene.layer(band) for band in indexes]
    guess = nodata is None and not layers[0].palette
    for count in (3, 12):
        side = np.minimum(np.ceil(part.size / count), _SAMPLE_SIDE)
        boxes = [Box(low, low + side) for low in np.floor(lattice(part.low, part.high - side, count))]
        bands = guess_nodata(given, _read_each(given, pixels, boxes, part)) if guess else given
        bands = replace(bands, decoded=any(layer.palette or layer.is_scaled for layer in layers))
        samples = _read_each(bands, pixels, boxes, part)
        if np.mean([np.isfinite(window).mean() for window in samples]) > 0.1:
            break
    return bands, samples


def _read_each(bands: Bands, pixels: Pixels, boxes: list[Box], part: Box) -> list[Array]:
    """Boxes that cover a whole part are cut from one reading of it, since each call to GDAL costs as much as a chip."""
    if sum(box.area for box in boxes) < part.area:
        return [bands.read(pixels, box) for box in boxes]
    whole = bands.read(pixels, part)
    return [whole[:, *box.moved(-part.low).slices] for box in boxes]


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
        for _ in self.opened[1:]:
            gaps = np.isnan(patch)
            if not gaps.any():
                break
            np.copyto(patch, next(patches), where=erode(gaps, 2))  # a gap along the seam keeps it from being an edge
        return patch

    def _sample_one(self, source: Source, read: ReadWindow, to_grid: PointMap, shape: tuple[int, int]) -> Image:
        patch = source.sampling.patch(read, source.placement, self.grid, to_grid, shape)
        if source.cloud:
            patch[source.cloud.sample(to_grid, shape) > 0.25] = np.nan
        return patch


def _read(
    source: Source, pixels: Pixels, masks: list[Excluded], rough: bool, window: Box, factors: tuple[int, int]
) -> Image:
    def strip(box: Box) -> Image:
        return shrink(source.values.brightness(source.bands.read(pixels, box)), *factors)

    shape = int(window.size[1] // factors[1]), int(window.size[0] // factors[0])
    if rough and min(factors) > 1 and min(shape) > 0:
        whole = Box(window.low, window.low + np.multiply(shape[::-1], factors))
        brightness = source.values.brightness(source.bands.read(pixels, whole, shape))
    else:
        brightness = read_in_strips(strip, window, factors)
    if source.repeats > 1:  # the edges of repeated pixels are no evidence
        brightness = antialias(brightness, _SMOOTHED * source.repeats / np.array(factors))
    return source.values.finish(_masked(brightness, masks, window, factors), factors[0] * factors[1])


def _masked(image: Image, masks: list[Excluded], window: Box, factors: tuple[int, int]) -> Image:
    for excluded in masks:
        image[excluded(to_window(window, np.array(factors)).inverse(), image.shape)] = np.nan
    return image


@contextmanager
def open_reader(sources: Sequence[Source], grid: Grid, rough: bool = False) -> Iterator[Reader]:
    """Open sources for one task. Handles are neither shared between threads nor sent to workers.

    A ``rough`` reader takes overviews where the full pixels are slow to get. Those may be off by half their own pixel.
    """
    with ExitStack() as stack:
        yield Reader(grid, [(source, _open(source, stack, rough)) for source in sources])


def _open(source: Source, stack: ExitStack, rough: bool) -> ReadWindow:
    masks, drawing = [mask.open(stack) for mask in source.masks], source.drawing
    if drawing:
        return lambda window, factors: _masked(drawing.read(window, factors), masks, window, factors)
    pixels = stack.enter_context(open_pixels(source.scene))
    return partial(_read, source, pixels, masks, rough and source.scene.prefers_overviews)
