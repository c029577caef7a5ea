"""What a raster's values mean, and how to turn them into the one image that is matched."""

import re
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from rs_covgmm._types import Array, Image
from rs_covgmm.features.speckle import despeckle, estimate_looks, whole_blocks
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.sensors import FORMS, whole_word
from rs_covgmm.raster.bands import is_binary
from rs_covgmm.settings import Kind, Radiometry, SpeckleFilter

Basis = Literal["given", "data_type", "tags", "name", "statistics", "relief", "look_angle"]


_SAR = whole_word(
    r"vv|vh|hh|hv|sar|s1[a-d]?|sentinel-?1[a-d]?|grd[hm]?|slc|rtc\d*|(sigma|gamma|beta)_?(0|nought)|capella|iceye|umbra"
    r"|terrasar|tsx1?|radarsat|palsar\d?|nisar|backscatter"
)
_OPTICAL = whole_word(
    r"optical|s2[a-d]?|sentinel-?2[a-d]?|msil\w\w|landsat\d?|l[cte]0[4-9]|rgb|red|nir|b(0?\d|1[0-2]|8a)"
)
_DESCRIBING_TAGS = re.compile(
    r"descri|software|polari|sensor|platform|mission|satellite|product|unit|name", re.IGNORECASE
)
_LEAST_RADAR_PARALLAX = 0.5  # that of an incidence of 63°, past which no SAR satellite looks
_MOST_OPTICAL_PARALLAX = 1.5  # that of a camera 56° off the vertical
_DARKEST_DB = -60
_SAR_FLOOR = 0.3  # of the typical amplitude: keeps the logarithm from magnifying the noise in dark areas


@dataclass(frozen=True)
class Values:
    """How one raster's bands become brightness: 1 where typical, and 0 where black."""

    kind: Literal["optical", "sar"]
    kind_from: Basis
    radiometry: Radiometry | None = None
    radiometry_from: Basis | None = None
    black: tuple[float, ...] = ()
    typical: tuple[float, ...] = ()
    looks: float | None = None
    speckle_filter: SpeckleFilter = "none"
    decibel_step: float = 1.0
    """Decibels are often stored in tenths or hundredths, with no scale that says so."""

    def amplitude(self, values: Array) -> Array:
        if self.radiometry == "db":
            return np.exp(np.clip(values * np.float32(self.decibel_step), -150, 150) * np.float32(np.log(10) / 20))
        return np.sqrt(np.maximum(values, 0)) if self.radiometry == "power" else values

    def with_levels(self, bands: Array) -> "Values":
        """The values with the black and the typical level of each band, from (bands, pixels) samples."""
        black, typical = [], []
        for band in bands:
            known = self.amplitude(band[np.isfinite(band)]).astype(float)
            low, middle, high = np.quantile(known, [0.005, 0.5, 0.99]) if len(known) else (0.0, 1.0, 1.0)
            black.append(0.0 if self.kind == "sar" else float(low - 0.25 * (high - low)))
            typical.append(black[-1] + float(max(middle - black[-1], 0.02 * (high - black[-1]), 0) or 1.0))
        return replace(self, black=tuple(black), typical=tuple(typical))

    def brightness(self, bands: Array) -> Image:
        """The mean of the bands, each on its own scale. It commutes with averaging pixels."""
        weights = (1 / (len(bands) * (np.array(self.typical) - self.black))).astype(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.amplitude(bands[0]) * weights[0]
            for band, weight in zip(bands[1:], weights[1:], strict=True):
                total += self.amplitude(band) * weight
        if any(self.black):
            total -= np.float32(weights @ self.black)
        return total

    def finish(self, brightness: Image, averaged: int) -> Image:
        """Despeckle and take logarithms in place, given how many pixels have been averaged into each of these."""
        np.clip(brightness, 0, 1e4, out=brightness)
        if self.looks and averaged < 9:  # past that, the averaging has done the filter's work
            power = despeckle(np.square(brightness, out=brightness), self.speckle_filter, self.looks * averaged)
            brightness = np.sqrt(np.abs(power, out=power), out=power)
        brightness += np.float32(_SAR_FLOOR if self.kind == "sar" else 1)
        return np.log(brightness, out=brightness)


def recognise(
    scene: Scene, indexes: tuple[int, ...], samples: list[Array], kind: Kind, radiometry: Radiometry, parallax: float
) -> Values:
    """Decide what the bands hold: from what the user says, then the data type, tags, name, look angle and statistics.

    ``parallax`` is that of the scene's RPCs, in metres for each metre of height; 0 if it has none.
    """
    layers = [scene.layer(band) for band in indexes]
    tags = scene.tags.get("", {}) | layers[0].tags.get("", {})
    described = [value[:200] for key, value in tags.items() if _DESCRIBING_TAGS.search(key)]
    described += [text for layer in layers for text in (layer.name, layer.unit) if text]
    texts: dict[Basis, str] = {"tags": " ".join(described), "name": stem(scene.name)}
    dtype, palette = layers[0].dtype, bool(layers[0].palette)
    if layers[0].is_scaled and not palette and not dtype.startswith("complex"):
        dtype = "float32"  # scaled integers are measurements, as floats are
    pixels = np.concatenate([sample.reshape(len(indexes), -1) for sample in samples], axis=1)
    blocks = np.concatenate([whole_blocks(sample[0]) for sample in samples])

    if kind != "auto" or radiometry != "auto":
        values = Values("optical" if kind == "optical" else "sar", "given")
    elif dtype.startswith("complex"):
        values = Values("sar", "data_type")
    else:
        colour = len(indexes) >= 3 and not all(np.array_equal(sample[0], sample[1], True) for sample in samples)
        drawn = is_binary(pixels[np.isfinite(pixels)])
        values = _kind(
            texts, blocks, colour or palette or drawn, dual=len(scene.layers) == 2 and dtype.startswith("float")
        )
        if values.kind_from == "statistics" and 0 < parallax < _LEAST_RADAR_PARALLAX:
            values = Values("optical", "look_angle")
        elif values.kind_from == "statistics" and parallax > _MOST_OPTICAL_PARALLAX and not colour:
            values = Values("sar", "look_angle")
    if values.kind == "sar":
        found: tuple[Radiometry, Basis] = (radiometry, "given")
        if radiometry == "auto" and layers[0].quantity in FORMS and not _looks_like_db(blocks):
            found = cast(Radiometry, layers[0].quantity), "tags"
        elif radiometry == "auto":
            found = _radiometry(texts, blocks, dtype)
        values = replace(values, radiometry=found[0], radiometry_from=found[1])
    return _with_decibel_steps(values, blocks).with_levels(pixels)


def with_speckle(values: Values, samples: list[Array], method: SpeckleFilter, looks: float | None) -> Values:
    """Add the speckle filter, and the number of looks as given or as the samples show."""
    if values.kind != "sar":
        return values
    powers = (np.clip(values.brightness(sample), 0, 1e4) ** 2 for sample in samples)
    looks = looks or estimate_looks(np.concatenate([whole_blocks(power) for power in powers]))
    return replace(values, looks=looks, speckle_filter=method)


def _looks_like_db(blocks: Array) -> bool:
    return bool(len(blocks) and _DARKEST_DB < np.median(blocks) < -1 and np.quantile(blocks, 0.99) < 40)


def _kind(texts: dict[Basis, str], blocks: Array, colour: bool, dual: bool) -> Values:
    for evidence, text in texts.items():
        sar, optical = bool(_SAR.search(text)), bool(_OPTICAL.search(text))
        if sar != optical:
            return Values("sar" if sar else "optical", evidence)
    speckled = dual or _looks_like_db(blocks) or (not colour and _is_speckled(blocks))
    return Values("sar" if speckled else "optical", "statistics")


def _is_speckled(blocks: Array) -> bool:
    """Speckle leaves no place calm: in an optical image, fields and water are far smoother than the rest."""
    if len(blocks) < 16:
        return False
    fine = np.abs(np.diff(blocks, axis=1)).mean(axis=(1, 2)) + np.abs(np.diff(blocks, axis=2)).mean(axis=(1, 2))
    calm, usual = np.quantile(fine / 2 / np.maximum(np.abs(blocks.mean(axis=(1, 2))), 1e-30), [0.1, 0.5])
    return bool(calm > 0.15 or calm > max(0.05, 0.65 * usual))


def _radiometry(texts: dict[Basis, str], blocks: Array, dtype: str) -> tuple[Radiometry, Basis]:
    if dtype.startswith("complex"):
        return "complex", "data_type"
    if _looks_like_db(blocks):  # no label makes a negative value a power
        return "db", "statistics"
    if len(blocks) and np.median(blocks) <= _DARKEST_DB:
        return "db", "statistics"
    if "int" in dtype:  # positive integers labelled dB are scaled, and have the spread of an amplitude
        return "amplitude", "data_type"
    for evidence, text in texts.items():
        named = [cast(Radiometry, form) for form, words in FORMS.items() if words.search(text)]
        if len(named) == 1:
            return named[0], evidence
    if not len(blocks):
        return "amplitude", "statistics"
    if (blocks < 0).mean() > 0.2:
        return "db", "statistics"
    # Under speckle, the skewness of power is twice its relative spread; that of amplitude is about once.
    centred = blocks - blocks.mean(axis=(1, 2), keepdims=True)
    ratio = (centred**3).mean(axis=(1, 2)) * blocks.mean(axis=(1, 2)) / centred.var(axis=(1, 2)) ** 2
    dim = np.median(blocks) < 0.04  # calibrated amplitudes this low would all be under the noise floor
    return "power" if np.median(ratio) > 1.6 or dim else "amplitude", "statistics"


def _with_decibel_steps(values: Values, blocks: Array) -> Values:
    if values.radiometry != "db" or not len(blocks) or np.median(blocks) > _DARKEST_DB:
        return values
    return replace(values, decibel_step=float(10 ** -np.ceil(np.log10(np.median(blocks) / _DARKEST_DB))))
