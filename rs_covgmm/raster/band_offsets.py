"""Find the bands or dates of one file that do not lie on each other, as those of a camera with several lenses."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.band_volumes import BandPeak, BandVolumes

_MOST_COMPARED = 16  # of a reference's other bands, which are only spoken of
_SLIGHT = 0.5  # pixels: unlike bands that lie together seem up to this far apart, and so do resampled ones
_PEAK_ERROR = 0.1  # pixels: of a parabola through the top of a peak
_COINCIDING = 0.1  # pixels: matching two bands by themselves would place them no better
_GROUPS_TRIED = 3
_DATES_APART = 0.25  # pixels: one band on two dates is measured to a tenth or so, and a change map shows more


class BandOffset(NamedTuple):
    """A band that does not lie on those that are matched."""

    name: str
    pixels: float | None
    """None for a date that cannot be shown to lie anywhere."""


class SlightShift(NamedTuple):
    """What is measured between a band and those that are matched, where they count as lying together."""

    band: int
    shift: Array | None = None
    """(x, y), in the file's pixels. None if they match nowhere."""
    uncertainty: float | None = None


class Alignment(NamedTuple):
    """How the bands of a file lie on each other."""

    together: tuple[int, ...]
    """The largest group of the chosen ones that do."""
    apart: tuple[BandOffset, ...] = ()
    slack: float = 0.0
    """Pixels: the most that any other lies off them, short of being apart."""
    slight: tuple[SlightShift, ...] = ()


class _Comparison(NamedTuple):
    """One band against another."""

    is_apart: bool
    pixels: float | None = 0.0
    peaks: Sequence[BandPeak] = ()


def aligned_bands(volumes: BandVolumes, chosen: tuple[int, ...], is_delivered: bool) -> Alignment:
    """Group a file's bands round the ``chosen`` ones, which are to be matched.

    A file that ``is_delivered`` with a correction has every band checked all over, and each of its other dates lies
    apart unless it is shown not to. Of a reference, only a shift of a whole band is looked for.
    """
    scene = volumes.scene
    others = [band for band in scene.image_bands if band not in chosen]
    if not is_delivered:
        others = [] if scene.is_lazy else others[:: -(-len(others) // _MOST_COMPARED) or 1]
    dates = _other_dates(scene, chosen[0]) if is_delivered else set()

    def against(anchor: int, bands: Iterable[int]) -> dict[int, _Comparison]:
        return {band: _compare(volumes, anchor, band, is_delivered, band in dates) for band in bands if band != anchor}

    def count_apart(found: dict[int, _Comparison]) -> int:
        return sum(each.is_apart for each in found.values())

    anchor, found = chosen[0], against(chosen[0], chosen)
    if count_apart(found):
        anchor, found = min(((band, against(band, chosen)) for band in chosen), key=lambda each: count_apart(each[1]))
    found |= against(anchor, others)
    apart = {band: each.pixels for band, each in sorted(found.items()) if each.is_apart}
    slack = max((each.pixels or 0.0 for each in found.values() if not each.is_apart), default=0.0)
    return Alignment(
        tuple(band for band in chosen if band not in apart),
        tuple(BandOffset(_name(scene, band), pixels) for band, pixels in apart.items()),
        slack if is_delivered and slack > _SLIGHT else 0.0,
        tuple(
            _slight_shift(band, each.peaks)
            for band, each in sorted(found.items())
            if is_delivered and not each.is_apart
        ),
    )


def coinciding_bands(volumes: BandVolumes) -> list[dict[int, float]]:
    """A file's bands in groups that one correction serves, each with its distance in pixels from its group's first.

    Bands of one detector are neighbours in a file, so each is compared only with the last few groups.
    """
    groups: list[dict[int, float]] = []
    for band in volumes.scene.image_bands:
        for group in groups[: -_GROUPS_TRIED - 1 : -1]:
            distance = max((each.pixels for each in volumes.near_peaks(min(group), band)), default=np.inf)
            if distance <= _COINCIDING and not volumes.displaced_by(min(group), band):
                group[band] = distance
                break
        else:
            groups.append({band: 0.0})
    return groups


def _slight_shift(band: int, peaks: Sequence[BandPeak]) -> SlightShift:
    """A band's shift, from the peak of all cores and then each one's own.

    The less alike two bands are, the more they seem shifted.
    """
    if not peaks:
        return SlightShift(band)
    whole, *cores = peaks
    scatter = np.sqrt(np.mean([((each.shift - whole.shift) ** 2).sum() for each in cores])) if cores else 0.0
    return SlightShift(band, whole.shift, float(np.hypot(_PEAK_ERROR + _SLIGHT * (1 - whole.likeness), scatter)))


def _compare(volumes: BandVolumes, anchor: int, band: int, is_delivered: bool, is_date: bool) -> _Comparison:
    peaks = volumes.peaks(anchor, band)
    if is_date:
        furthest = max((each.pixels for each in peaks), default=None)
        if furthest is None or furthest > _DATES_APART:
            return _Comparison(True, furthest)
    off = next((each.pixels for each in (peaks if is_delivered else peaks[:1]) if each.is_clearly_off), 0.0)
    off = off or (volumes.displaced_by(anchor, band) if is_delivered else 0.0)
    if off and (is_date or not volumes.shows_labels(band)):
        return _Comparison(True, off)
    return _Comparison(False, peaks[0].pixels if peaks and not (off or is_date) else 0.0, () if off else peaks)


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


def _name(scene: Scene, band: int) -> str:
    label = scene.layer(band).label
    return f"{band} ({label})" if label else str(band)
