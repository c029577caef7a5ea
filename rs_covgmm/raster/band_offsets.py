"""Notice bands or dates of one file that do not lie on each other, as those of a camera with several lenses."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from rs_covgmm._types import Array, Image
from rs_covgmm.features.correlation import padded_spectra, refine_peaks
from rs_covgmm.features.feature_maps import STRUCTURE
from rs_covgmm.features.residuals import ResidualField
from rs_covgmm.features.structure import structure
from rs_covgmm.features.volume import matching_volume
from rs_covgmm.geometry.resample import View
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.classes import looks_like_classes
from rs_covgmm.transforms.linear import Linear

_MOST_COMPARED = 16  # of a reference's other bands, which are only spoken of
_SURE_SCORE = 8.0  # standard deviations, which chance does not reach among so few shifts
_APART = 0.85  # of the peak, left at no shift: about a pixel between sharp bands, and more between resampled ones
_SLIGHT = 0.5  # pixels: unlike bands that lie together seem up to this far apart, and so do resampled ones
_CELL, _RADIUS = 16, 20  # of the volume between two dates, in its own pixels
_TORN = 2.5  # pixels, from which a part of a target is left empty too
_DATES_APART = 0.25  # pixels: one band on two dates is measured to a tenth or so, and a change map shows more


class BandOffset(NamedTuple):
    """A band that does not lie on those that are matched."""

    name: str
    pixels: float | None
    """None for a date that cannot be shown to lie anywhere."""


class _Peak(NamedTuple):
    pixels: float
    is_clearly_off: bool


class Alignment(NamedTuple):
    """How the bands of a file lie on each other."""

    together: tuple[int, ...]
    """The largest group of the chosen ones that do."""
    apart: tuple[BandOffset, ...] = ()
    slack: float = 0.0
    """Pixels: the most that any other lies off them, short of being apart."""


def aligned_bands(
    scene: Scene,
    chosen: tuple[int, ...],
    windows_of: Callable[[int], list[Image]],
    whole_of: Callable[[int], View] | None = None,
) -> Alignment:
    """Bands of one acquisition lie together unless a few windows of them show otherwise.

    With ``whole_of``, which reads all of a band, the check is thorough: every band is compared, and another date lies
    apart unless it is shown not to, all over.
    """
    thorough, slacks = whole_of is not None, dict[tuple[int, int], float]()
    others = [band for band in scene.image_bands if band not in chosen]
    if not thorough:
        others = [] if scene.is_lazy else others[:: -(-len(others) // _MOST_COMPARED) or 1]
    if len(chosen) + len(others) == 1:
        return Alignment(chosen)
    spectra = {band: _spectra(windows_of(band)) for band in chosen}
    dates, whole = _other_dates(scene, chosen[0]), lru_cache(maxsize=2)(partial(_feature_map, whole_of))

    def offset(anchor: int, band: int) -> float | None:
        own = spectra[band] if band in spectra else _spectra(windows_of(band))
        peak = _peak(spectra[anchor], own)
        if not thorough:
            return peak.pixels if peak and peak.is_clearly_off else 0.0
        in_windows = (_peak(one[None], other[None]) for one, other in zip(spectra[anchor], own, strict=True))
        peaks = [each for each in (peak, *in_windows) if each]  # a turn shows only in single windows
        if band not in dates:
            slacks[anchor, band] = peak.pixels if peak and peak.pixels > _SLIGHT else 0.0
            return next((each.pixels for each in peaks if each.is_clearly_off), 0.0)
        furthest = max((each.pixels for each in peaks), default=None)
        return furthest if furthest is None or furthest > _DATES_APART else _torn_by(whole(anchor), whole(band))

    def is_labels(band: int) -> bool:
        """Each colour of a picture of labels shows other shapes, which may resemble each other."""
        return band not in dates and all(looks_like_classes(each, np.isfinite(each)) for each in windows_of(band))

    def apart_from(anchor: int, bands: Iterable[int]) -> dict[int, float | None]:
        offsets = {band: offset(anchor, band) for band in bands if band != anchor}
        return {band: found for band, found in offsets.items() if found != 0 and not is_labels(band)}

    anchor = chosen[0]
    if apart := apart_from(anchor, chosen):
        anchor, apart = min(((band, apart_from(band, chosen)) for band in chosen), key=lambda each: len(each[1]))
    apart |= apart_from(anchor, others)
    misaligned = tuple(BandOffset(_name(scene, band), apart[band]) for band in sorted(apart))
    slack = max((each for (of, band), each in slacks.items() if of == anchor and band not in apart), default=0.0)
    return Alignment(tuple(band for band in chosen if band not in apart), misaligned, slack)


def describe_offsets(offsets: Sequence[BandOffset], most: int = 8) -> str:
    named = [
        f"band {each.name} by {'an unknown distance' if each.pixels is None else f'{each.pixels:.1f} px'}"
        for each in offsets[:most]
    ]
    return ", ".join(named) + (f", and {len(offsets) - most} more" if len(offsets) > most else "")


def _other_dates(scene: Scene, band: int) -> set[int]:
    """The bands that stand for each other date: those that are named as this one is, or else the date's first."""
    own = scene.layer(band)
    later = [each for each in scene.image_bands if own.date and scene.layer(each).date not in (own.date, None)]
    named_alike = {each for each in later if scene.layer(each).name == own.name}
    named_dates = {scene.layer(each).date for each in named_alike}
    firsts = {scene.layer(each).date: each for each in later[::-1] if scene.layer(each).date not in named_dates}
    return named_alike | set(firsts.values())


def _feature_map(whole_of: Callable[[int], View] | None, band: int) -> View:
    assert whole_of
    view = whole_of(band)
    return replace(view, image=STRUCTURE.of_target(view.image / _spread([view.image])))


def _torn_by(fixed: View, moving: View) -> float:
    """The pixels by which any part of one feature map lies off the other, as its residual field shows; or 0."""
    rows, columns = (-side % _CELL for side in moving.image.shape[:2])
    cells, around = (
        np.pad(each.image, ((margin, margin + rows), (margin, margin + columns), (0, 0)))
        for each, margin in ((moving, 0), (fixed, _RADIUS))
    )
    volume = matching_volume(cells, around, _CELL, moving.to_grid, Linear.identity())
    parts = ResidualField.of(volume, volume.guide).displaced_parts(_TORN) if len(volume.cells) else []
    return max((float(np.hypot(*part.shift)) for part in parts), default=0.0)


def _spread(images: list[Image]) -> np.float32:
    """The standard deviation of their data, or 1 if they have none that varies."""
    known = np.concatenate([image[np.isfinite(image)] for image in images])
    return np.float32(known.std(dtype=float) if len(known) else 0) or np.float32(1)


def _spectra(windows: list[Image]) -> Array:
    spread = _spread(windows)
    fields = np.stack([structure(window / spread) for window in windows])
    return padded_spectra(fields, [2 * fft.next_fast_len(side * 5 // 8, real=True) for side in fields.shape[2:]])


def _peak(one: Array, other: Array) -> _Peak | None:
    """None unless the two surely match."""
    surface = fft.fftshift(fft.irfft2((one * other.conj()).sum(axis=(0, 1))))
    middle = np.array(surface.shape) // 2
    y, x = np.array(np.unravel_index(surface[1:-1, 1:-1].argmax(), np.subtract(surface.shape, 2))) + 1
    if surface[y, x] <= _SURE_SCORE * surface.std():
        return None
    shift = refine_peaks(surface[None, y - 1 : y + 2, x - 1 : x + 2])[0][0] + (x, y) - middle[::-1]
    return _Peak(float(np.hypot(*shift)), bool(surface[tuple(middle)] <= _APART * surface[y, x]))


def _name(scene: Scene, band: int) -> str:
    label = scene.layer(band).label
    return f"{band} ({label})" if label else str(band)
