"""Correlation volumes between the bands of one file, at two levels, as a large target has them.

The fine level is at full resolution, in a core of each quarter. It measures a shift or a rotation finely.
The coarse level covers everything. It finds a band that lies far off, and its residual field finds a displaced part.
"""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from rs_covgmm._types import Array, Image
from rs_covgmm.features.candidates import Peaks
from rs_covgmm.features.correlation import Spectrum, fast_size, score_offsets
from rs_covgmm.features.feature_maps import STRUCTURE
from rs_covgmm.features.filters import shrink
from rs_covgmm.features.residuals import ResidualField
from rs_covgmm.features.volume import Volume, matching_volume
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import Pixels
from rs_covgmm.raster.bands import Bands
from rs_covgmm.raster.classes import looks_like_classes
from rs_covgmm.tolerances import WITHHELD_SHIFT
from rs_covgmm.transforms.linear import Linear

# Lengths are in a level's own pixels, unless they say otherwise.
_CELL = 16
_CORE = 160
_FINE_RADIUS = 6  # which is past a pixel of any coarse level
_DECIMATIONS = {160: 1, 1024: 2, np.inf: 4}  # of the coarse level, up to each side of the file
_PART_RADIUS = 12  # within which displaced parts are looked for
_FAR_SIDE = 384  # of the overview in which a whole band is looked for, up to a quarter of its side away
_HELD_PIXELS = 2**25  # of the coarse overviews that are read together: a file's blocks often hold all its bands
_STRIP_PIXELS = 2**21  # full pixels of a band that are read at once
_SURE_SCORE = 8.0  # standard deviations, which chance does not reach among so few shifts
_SURE_ANYWHERE = 12.0  # and among all shifts, where a road or a row of fields may meet another
_LEAST_OVERLAP = 0.25
_APART = 0.85  # of the peak, left at no shift: about a pixel between sharp bands, and more between resampled ones
_CLOUD_RANK = 0.85  # of a band's brightness: cloud lies above it, and drifts while the bands are taken in turn


class BandPeak(NamedTuple):
    """Where two bands surely match."""

    shift: Array
    """(x, y), in the file's pixels: what would put the band on the anchor."""
    is_clearly_off: bool
    likeness: float
    """Their correlation there, which is 1 for identical bands."""

    @property
    def pixels(self) -> float:
        return float(np.hypot(*self.shift))


class BandVolumes:
    """Compares the bands of an open scene within a box of its pixels. Each level is read when it is first needed."""

    def __init__(self, pixels: Pixels, part: Box, nodata: float | None = None) -> None:
        self.scene, self._pixels, self._part, self._nodata = pixels.scene, pixels, part, nodata
        self._decimation = next(decimation for side, decimation in _DECIMATIONS.items() if np.sqrt(part.area) <= side)
        self._decimation = int(min(self._decimation, part.size.min()))
        self._held: dict[int, Image] = {}
        quarters = chain(*part.split(tuple(np.maximum(part.size / 2, _CORE))))
        self._cores = [Box.around(np.round(each.centre)[None]).grown(_CORE / 2) & each for each in quarters]
        self._fine, self._coarse = LRUCache[int, list[Array]](4), LRUCache[int, Array](2)

    def peaks(self, anchor: int, band: int) -> list[BandPeak]:
        """The peak of all cores together, and then each core's own, where they surely match; or else the far one."""
        near = self._near(anchor, band)
        if near and near[0] and not near[0].is_clearly_off:
            return [each for each in near if each]
        far = self._far_peak(anchor, band)  # in fields and streets a sidelobe of that may lie within the fine radius
        return [far] if far and (far.pixels > _FINE_RADIUS - 1 or not any(near)) else [each for each in near if each]

    def near_peaks(self, anchor: int, band: int) -> list[BandPeak]:
        """The peaks within a few pixels, of all cores together and of each; none unless they all surely match."""
        near = self._near(anchor, band)
        return list(filter(None, near)) if all(near) else []

    def _near(self, anchor: int, band: int) -> list[BandPeak | None]:
        volumes = [
            _volume(fixed, moving, _FINE_RADIUS, 1)
            for fixed, moving in zip(self._fine_maps(anchor), self._fine_maps(band), strict=True)
        ]
        volumes = [each for each in volumes if len(each.cells)]
        return [_peak(each) for each in ([Volume.join(volumes), *volumes] if len(volumes) > 1 else volumes)]

    def displaced_by(self, anchor: int, band: int) -> float:
        """The furthest that any part of a band's ground lies off the anchor, in the file's pixels; or 0."""
        volume = _volume(self._coarse_map(anchor), self._coarse_map(band), _PART_RADIUS, self._decimation)
        parts = (
            ResidualField.of(volume, volume.initial_transform).displaced_parts(WITHHELD_SHIFT)
            if len(volume.cells)
            else []
        )
        shifts = (part.shift for part in parts if not _is_cloud(self._overview(band), volume.cells[part.cells]))
        return max((float(np.hypot(*shift)) for shift in shifts), default=0.0)

    def shows_labels(self, band: int) -> bool:
        """Whether a band holds classes. Each colour of a picture of labels has other shapes, which may look alike."""
        return all(looks_like_classes(each, np.isfinite(each)) for each in self._core_images(band))

    def _far_peak(self, anchor: int, band: int) -> BandPeak | None:
        factor = int(np.ceil(np.sqrt(self._part.area) / self._decimation / _FAR_SIDE))
        factor = min(factor, *self._overview(anchor).shape)
        fixed, moving = (_feature_maps([shrink(self._overview(each), factor)])[0] for each in (anchor, band))
        radius = int(np.clip(min(fixed.shape[:2]) // 4, _FINE_RADIUS, 2 * _CELL))
        volume = _volume(fixed, moving, radius, factor * self._decimation)
        found = _peak(volume) if len(volume.cells) else None
        return found or _peak_anywhere(fixed, moving, factor * self._decimation)

    def _band(self, band: int) -> Bands:
        """A band as it is stored, but for a colour table, whose indexes show no edges."""
        return replace(Bands.of(self.scene, (band,), self._nodata), decoded=bool(self.scene.layer(band).palette))

    def _core_images(self, band: int) -> list[Image]:
        return [self._band(band).read(self._pixels, core)[0] for core in self._cores]

    def _fine_maps(self, band: int) -> list[Array]:
        if band not in self._fine:
            self._fine[band] = _feature_maps(self._core_images(band))
        return self._fine[band]

    def _coarse_map(self, band: int) -> Array:
        if band not in self._coarse:
            self._coarse[band] = _feature_maps([self._overview(band)])[0]
        return self._coarse[band]

    def _overview(self, band: int) -> Image:
        """A band at the coarse level. The bands that follow it are read in the same pass."""
        if band not in self._held:
            room = 1 if self.scene.is_lazy else max(int(_HELD_PIXELS * self._decimation**2 / self._part.area), 1)
            bands = [band, *(each for each in self.scene.image_bands if each > band)][:room]
            self._held = dict(list(self._held.items())[:1]) | dict(zip(bands, self._read_overviews(bands), strict=True))
        return self._held[band]

    def _read_overviews(self, bands: list[int]) -> list[Image]:
        decimation, low = self._decimation, self._part.low
        whole = Box(low, low + self._part.size // decimation * decimation)
        if decimation > 1 and self.scene.prefers_overviews:
            shape = whole.shape[0] // decimation, whole.shape[1] // decimation
            return [self._band(band).read(self._pixels, whole, shape)[0] for band in bands]
        rows = max(_STRIP_PIXELS // whole.size[0] // decimation, 1) * decimation
        tops = np.arange(low[1], whole.high[1], rows)
        strips = [Box(np.array([low[0], top]), np.array([whole.high[0], top + rows])) & whole for top in tops]
        read = [[shrink(self._band(band).read(self._pixels, box)[0], decimation) for band in bands] for box in strips]
        return [np.concatenate(each) for each in zip(*read, strict=True)]


def _feature_maps(images: list[Image]) -> list[Array]:
    """The feature maps of pieces of one band, which are scaled together, since a band may be in any unit."""
    known = np.concatenate([image[np.isfinite(image)] for image in images])
    spread = np.float32(known.std(dtype=float) if len(known) else 0) or np.float32(1)
    return [STRUCTURE.of_target(image / spread) for image in images]


def _volume(fixed: Array, moving: Array, radius: int, decimation: int) -> Volume:
    """Between two feature maps of one box, whose pixels are ``decimation`` of the file's."""
    rows, columns = (-side % _CELL for side in moving.shape[:2])
    cells, around = (
        np.pad(each, ((margin, margin + rows), (margin, margin + columns), (0, 0)))
        for each, margin in ((moving, 0), (fixed, radius))
    )
    return matching_volume(cells, around, _CELL, Linear.scaling(decimation), Linear.identity())


def _peak(volume: Volume) -> BandPeak | None:
    """The peak of all cells together. None unless they surely match."""
    surface = volume.total()
    peak = Peaks.of(surface[None], 1)
    if peak.score[0, 0] <= _SURE_SCORE:
        return None
    is_off = surface[volume.radius, volume.radius] <= _APART * peak.score[0, 0]
    likeness = volume.value.sum(axis=0).max() / volume.ceiling.sum()
    return BandPeak(peak.shift[0, 0] * volume.decimation, bool(is_off), float(min(likeness, 1)))


def _peak_anywhere(fixed: Array, moving: Array, decimation: int) -> BandPeak | None:
    """The peak of two feature maps among all shifts that leave a quarter of them overlapping, if it is beyond doubt."""
    size = np.array(fixed.shape[1::-1])
    reach = np.floor(size * (1 - _LEAST_OVERLAP))
    one, other = (Spectrum.of(each, fast_size(size + reach)) for each in (fixed, moving))
    scores, overlap, _ = score_offsets(one, other, -reach, reach)
    scores *= overlap > _LEAST_OVERLAP * overlap.max()
    shift = np.array(np.unravel_index(scores.argmax(), scores.shape)[::-1]) - reach
    is_far = np.abs(shift).max() > _FINE_RADIUS
    return BandPeak(shift * decimation, True, 0.0) if is_far and scores.max() > _SURE_ANYWHERE else None


def _is_cloud(overview: Image, cells: Array) -> bool:
    """Whether these cells of an overview usually hold twice their share of its brightest pixels."""
    bright = shrink(np.pad(overview > np.nanquantile(overview, _CLOUD_RANK), (0, _CELL)).astype(np.float32), _CELL)
    return bool(np.median(bright[cells[:, 1], cells[:, 0]]) > 2 * (1 - _CLOUD_RANK))
