"""Which bands to match: those that their names or wavelengths recommend, if they hold a picture."""

import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from rasterio.enums import ColorInterp

from rs_covgmm._types import Dataset, Image
from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products.product import CLASSES_TAG, MATCHED_TAG

_MOST_MATCHED = 4
_SHARP_OPTICAL = re.compile(r"blue|green|red|nir|b0?[2348]", re.IGNORECASE)
_POLARISATION = re.compile(r"(?<![a-z])(vv|vh|hh|hv)(?![a-z])", re.IGNORECASE)
_SENTINEL_2_STACKS = (12, 13)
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


def choose_bands(dataset: Dataset, windows_of: Callable[[int], list[Image]]) -> tuple[int, ...]:
    """Up to four bands. ``windows_of`` reads the same few windows from any band."""
    candidates = _candidates(dataset)
    if len(candidates) == 1:
        return tuple(candidates)
    content = cache(lambda band: _content(windows_of(band)))
    polarisations = _described_as(_POLARISATION.search, dataset, candidates)
    if filled := _filled(polarisations[:_MOST_SPARES], content):  # speckle looks like noise, and is not
        return tuple(filled[:_MOST_MATCHED])
    recommended = _recommended(dataset, candidates)
    if all(each.cover and each.correlation > _PLAINLY_A_PICTURE for each in map(content, recommended)):
        return tuple(_filled(recommended, content))
    others = [band for band in candidates if band not in recommended]
    stride = -(-len(others) // _MOST_SPARES) or 1
    for first in range(stride):  # one spread dozen after another, for as long as all are empty
        shown = [band for band in recommended + others[first::stride] if content(band).cover]
        if usable := _without_noise(shown, content):
            chosen = [band for band in usable if band in recommended] or usable
            return tuple(_filled(chosen, content)[:_MOST_MATCHED])
    return tuple(recommended)


def _candidates(dataset: Dataset) -> list[int]:
    """Those that a product's reader has marked; or all but alpha, classes, and those that ENVI marks as bad."""
    if marked := [band for band in dataset.indexes if MATCHED_TAG in dataset.tags(band)]:
        return marked
    colours = dataset.colorinterp
    bands = [
        band
        for band in dataset.indexes
        if colours[band - 1] != ColorInterp.alpha and CLASSES_TAG not in dataset.tags(band)
    ] or [1]
    marks = re.findall(r"[\d.]+(?:e[+-]?\d+)?", dataset.tags(ns="ENVI").get("bbl", ""), re.IGNORECASE)
    bad = {band for band, mark in enumerate(marks, 1) if re.fullmatch(r"0+\.?0*(e.*)?", mark, re.IGNORECASE)}
    return [band for band in bands if band not in bad and dataset.tags(band).get("bbl") != "0"] or bands


def _described_as(recognise: Callable[[str], object], dataset: Dataset, bands: list[int]) -> list[int]:
    descriptions = dataset.descriptions
    return [band for band in bands if recognise(descriptions[band - 1] or "")]


def _recommended(dataset: Dataset, bands: list[int]) -> list[int]:
    """The visible and near-infrared bands, by wavelength, name or place in a stack; or else the first few."""
    wavelengths = {band: found for band in bands if (found := _nanometres(dataset, band))}
    if len(bands) > _MOST_MATCHED and len(wavelengths) == len(bands):
        return sorted({min(bands, key=lambda band: abs(wavelengths[band] - clear)) for clear in _CLEAR_NANOMETRES})
    if named := _described_as(_SHARP_OPTICAL.fullmatch, dataset, bands):
        return named[:_MOST_MATCHED]
    return [2, 3, 4, 8] if len(bands) in _SENTINEL_2_STACKS and {2, 3, 4, 8} <= set(bands) else bands[:_MOST_MATCHED]


def _nanometres(dataset: Dataset, band: int) -> float | None:
    tags = {key.lower(): value for key, value in (dataset.tags(band) | dataset.tags(band, ns="IMAGERY")).items()}
    stated = tags.get("central_wavelength_um") or tags.get("wavelength") or tags.get("netcdf_dim_wavelength") or ""
    if not (number := re.match(r"\s*\d+\.?\d*(e[+-]?\d+)?", stated, re.IGNORECASE)):
        return None
    return float(number[0]) * (1000 if float(number[0]) < 100 else 1)  # no band lies under 100 nm, or over 100 µm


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


def layer_names(dataset: Dataset) -> dict[int, str]:
    """For each band but alpha and quality: its description, its place along a cube's dimensions, or its number."""
    names = {}
    for band, description, colour in zip(dataset.indexes, dataset.descriptions, dataset.colorinterp, strict=True):
        along = [f"{key.split('_DIM_')[1]} {value}" for key, value in dataset.tags(band).items() if "_DIM_" in key]
        if colour != ColorInterp.alpha and CLASSES_TAG not in dataset.tags(band):
            names[band] = description or ", ".join(along) or f"band {band}"
    return names
