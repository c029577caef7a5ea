"""Which bands to match: those that their names or wavelengths recommend, if they hold a picture."""

import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from rs_covgmm._types import Image
from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.scene import Scene

_MOST_MATCHED = 4
_SHARP_OPTICAL = re.compile(r"blue|green|red|nir|b0?[2348]", re.IGNORECASE)
_POLARISATION = re.compile(r"(?<![a-z])(vv|vh|hh|hv)(?![a-z])", re.IGNORECASE)
_CLEAR_NANOMETRES = (490, 560, 665, 840)  # blue, green, red and near infrared, where the air absorbs little
_MOST_SPARES = 12  # each costs a few windows' reading
_PLAINLY_A_PICTURE = 0.6  # of correlation between neighbouring pixels: ground gives 0.8 to 0.98, and noise 0
_RAMP = 0.9995  # smoother than any ground, as a band of incidence angles is
_LEAST_COVER = 0.8  # of the fullest band's data: a gap in one band is a gap in their mean


class _Content(NamedTuple):
    cover: float
    """The share of sampled pixels that have data; 0 for a band of one or two values, such as a mask."""
    correlation: float
    """Between neighbouring pixels, along the axis where it is lower: stripes correlate along one only."""


def named_band(scene: Scene, wanted: int | str) -> int:
    """A band's number, from its number, its label or its name. ``red 2`` is the second date of the variable red."""
    text = str(wanted).strip().casefold()
    if text.isdecimal() and int(text) in scene.bands:
        return int(text)
    text = re.sub(r"(t\d\d:\d\d:\d\d)\.\d+$", r"\1", text).removesuffix("t00:00:00")  # a date as NumPy prints it
    spellings = [(layer.label, layer.name, layer.date or "", f"{layer.name} {layer.band}") for layer in scene.layers]
    for of_one_kind in zip(*spellings, strict=True):
        folded = [spelling.casefold() for spelling in of_one_kind]
        if text and text in folded:
            return folded.index(text) + 1
    count, named = len(scene.layers), ", ".join(layer.label for layer in scene.layers[:20] if layer.label)
    choices = ("1" if count == 1 else f"1 to {count}") + (f", or {named}" if named else "")
    raise CovgmmError(f"{scene.name}: has no band {wanted!r}; choose {choices}")


def choose_bands(scene: Scene, windows_of: Callable[[int], list[Image]]) -> tuple[int, ...]:
    """Up to four bands. ``windows_of`` reads the same few windows from any band."""
    candidates = _candidates(scene)
    if len(candidates) == 1:
        return tuple(candidates)
    content = cache(lambda band: _content(windows_of(band)))
    polarisations = _named(_POLARISATION.search, scene, candidates)
    if filled := _filled(polarisations[:_MOST_SPARES], content):  # speckle looks like noise, and is not
        return tuple(filled[:_MOST_MATCHED])
    recommended = _recommended(scene, candidates)
    if all(each.cover and each.correlation > _PLAINLY_A_PICTURE for each in map(content, recommended)):
        return tuple(_filled(recommended, content))
    others = [band for band in candidates if band not in recommended]
    stride = -(-len(others) // _MOST_SPARES) or 1
    for first in range(stride):  # one spread dozen after another, for as long as all are empty
        with_data = [band for band in recommended + others[first::stride] if content(band).cover]
        if usable := _without_noise(with_data, content):
            chosen = [band for band in usable if band in recommended] or usable
            return tuple(_filled(chosen, content)[:_MOST_MATCHED])
    return tuple(recommended)


def _candidates(scene: Scene) -> list[int]:
    """The bands that a product's reader has marked as best; or all that show the ground, but for any marked as bad."""
    if best := [band for band in scene.bands if scene.layer(band).merit == "best"]:
        return best
    return [band for band in scene.image_bands if scene.layer(band).merit != "bad"] or scene.image_bands


def _named(recognise: Callable[[str], object], scene: Scene, bands: list[int]) -> list[int]:
    """The bands whose names are recognised; in a cube, those of the first date, since other dates may lie elsewhere."""
    named = [band for band in bands if recognise(scene.layer(band).name)]
    return [band for band in named if scene.layer(band).date == scene.layer(named[0]).date]


def _recommended(scene: Scene, bands: list[int]) -> list[int]:
    """The visible and near-infrared bands, by wavelength or name; or else the first few."""
    wavelengths = {band: found for band in bands if (found := scene.layer(band).nanometres)}
    if len(bands) > _MOST_MATCHED and len(wavelengths) == len(bands):
        return sorted({min(bands, key=lambda band: abs(wavelengths[band] - clear)) for clear in _CLEAR_NANOMETRES})
    if named := _named(_SHARP_OPTICAL.fullmatch, scene, bands):
        return named[:_MOST_MATCHED]
    return bands[:_MOST_MATCHED]


def _filled(bands: list[int], content: Callable[[int], _Content]) -> list[int]:
    fullest = max((content(band).cover for band in bands), default=0)
    return [band for band in bands if content(band).cover > _LEAST_COVER * fullest]


def _without_noise(bands: list[int], content: Callable[[int], _Content]) -> list[int]:
    """Less those whose share of signal is under half of the best band's."""
    best = max((found for band in bands if (found := content(band).correlation) < _RAMP), default=0)
    return [band for band in bands if content(band).correlation >= best / 2]


def _content(windows: list[Image]) -> _Content:
    values = np.stack(windows).astype(float)
    known = values[np.isfinite(values)]
    if not len(known) or np.isin(known, (known.min(), known.max())).all():
        return _Content(0, 0)
    low, high = np.quantile(known, [0.02, 0.98])  # a few bright targets would be all of the variance
    values = np.clip(values, low, high) if high > low else values
    steps = (np.diff(values, axis=axis) for axis in (1, 2))
    roughness = max(float(np.nansum(step**2) / max(np.isfinite(step).sum(), 1)) for step in steps)
    return _Content(float(np.isfinite(values).mean()), 1 - roughness / (2 * float(np.nanvar(values))))
