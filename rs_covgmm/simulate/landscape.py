"""A landscape of fields, woods, roads, towns and water, as a camera and a radar would see it.

Ground coordinates are in pixels of the reference. Past its own extent a landscape goes on, mirrored.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from rs_covgmm._types import Array

_FINE = 2  # ground is drawn at twice the resolution of its images
_FIELD_SIDE = 26
_WATER, _ROAD, _ROOF = 1, 2, 3
# Radar sees smooth roads as dark where the camera sees them as bright, and roofs as point scatterers.
_COVER_COLOURS = {_WATER: (0.03, 0.05, 0.07), _ROAD: (0.26, 0.25, 0.24), _ROOF: (0.30, 0.22, 0.20)}
_COVER_BACKSCATTER = {_WATER: 0.004, _ROAD: 0.02, _ROOF: 0.5}


def _noise(rng: np.random.Generator, side: int, grain: float) -> Array:
    coarse = rng.standard_normal((int(side / grain) + 2,) * 2, dtype=np.float32)
    return cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC)


def _fields(rng: np.random.Generator, side: int) -> Array:
    """Number each place by its nearest of many scattered seeds."""
    seeds = np.ones((side, side), np.uint8)
    seeds[tuple(rng.integers(side, size=(2, (side // _FINE // _FIELD_SIDE) ** 2 + 4)))] = 0
    return cv2.distanceTransformWithLabels(seeds, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)[1]


def _cover(rng: np.random.Generator, side: int) -> Array:
    cover = np.zeros((side, side), np.uint8)
    towns = _noise(rng, side, 110 * _FINE) > 1.1
    cover[towns & (_noise(rng, side, 2.2 * _FINE) > 0.7)] = _ROOF
    for _ in range(max(side * side // (150 * _FINE) ** 2, 2)):
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.15, 12))
        path = rng.uniform(0, side, 2) + np.cumsum(28 * _FINE * np.column_stack([np.cos(heading), np.sin(heading)]), 0)
        cv2.polylines(cover, [path.astype(np.int32)], False, (_ROAD,), int(rng.integers(2, 4)))
    rivers = np.abs(_noise(rng, side, 400 * _FINE) + 0.06 * _noise(rng, side, 40 * _FINE)) < 0.015
    cover[rivers | (_noise(rng, side, 70 * _FINE) > 2.0)] = _WATER
    return cover


@dataclass(frozen=True)
class Landscape:
    size: int
    seed: int
    fields: Array
    cover: Array

    @classmethod
    def generate(cls, size: int, seed: int) -> "Landscape":
        rng = np.random.default_rng([seed, 0])
        return cls(size, seed, _fields(rng, size * _FINE), _cover(rng, size * _FINE))

    def _per_field(self, stream: int, date: int) -> Array:
        """A number from 0 to 1 for each field. On any date but 0, a quarter of the fields have changed."""
        count = self.fields.max() + 1
        lasting, rng = (
            np.random.default_rng([self.seed, stream]).random(count),
            np.random.default_rng([self.seed, stream, date]),
        )
        return np.where((rng.random(count) < 0.25) & (date > 0), rng.random(count), lasting).astype(np.float32)

    def reflectance(self, date: int = 0, cloud: float = 0.04) -> Array:
        """(rows, columns, 3): red, green and blue, with about the given share under cloud."""
        side, bare = len(self.fields), self._per_field(1, date)[:, None]
        colours = ((1 - bare) * (0.03, 0.08, 0.04) + bare * (0.22, 0.19, 0.14)).astype(np.float32)[self.fields]
        for kind, colour in _COVER_COLOURS.items():
            colours[self.cover == kind] = colour
        colours *= 1 + 0.05 * _noise(np.random.default_rng([self.seed, 2]), side, 4 * _FINE)[:, :, None]
        if cloud:
            rng = np.random.default_rng([self.seed, 3, date])
            depth = _noise(rng, side, 90 * _FINE) + 0.2 * _noise(rng, side, 14 * _FINE)
            opacity = np.clip(3 * (depth - float(np.quantile(depth[::8, ::8], 1 - cloud))) + 0.5, 0, 1)[:, :, None]
            colours += opacity * (np.float32(0.5) - colours)
        return cv2.GaussianBlur(colours, (0, 0), 0.5 * _FINE)

    def backscatter(self, date: int = 0, cross_polarised: bool = False) -> Array:
        """Mean power. A field's is mostly unrelated to its colour, and for the rest inverted."""
        level = 0.65 * self._per_field(5 if cross_polarised else 4, date) + 0.35 * (1 - self._per_field(1, date))
        power = (10 ** (-1.7 + 1.1 * level))[self.fields]
        for kind, value in _COVER_BACKSCATTER.items():
            power[self.cover == kind] = value
        sparks = np.random.default_rng([self.seed, 6]).random(power.shape, dtype=np.float32)
        power[sparks < np.where(self.cover == _ROOF, np.float32(0.03), np.float32(2e-5))] = 30
        return cv2.GaussianBlur(power * np.float32(0.2 if cross_polarised else 1), (0, 0), 0.5 * _FINE)


def _look(ground: Array, places: Array) -> Array:
    fine = (places * _FINE - 0.5).astype(np.float32)
    return cv2.remap(ground, fine[..., 0], fine[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


def photograph(reflectance: Array, places: Array, rng: np.random.Generator) -> Array:
    """(bands, rows, columns) uint8, given the (rows, columns, 2) ground coordinates of the pixels' centres."""
    seen = np.atleast_3d(_look(reflectance, places)).transpose(2, 0, 1)
    return np.clip(340 * np.sqrt(seen) + rng.standard_normal(seen.shape, dtype=np.float32), 1, 255).astype(np.uint8)


def radar(backscatter: Array, places: Array, rng: np.random.Generator, looks: float = 4.4) -> Array:
    """(1, rows, columns) uint16 amplitude under gamma speckle."""
    power = _look(backscatter, places) * rng.standard_gamma(looks, places.shape[:2], dtype=np.float32) / looks
    return np.clip(500 * np.sqrt(power), 1, 65535).astype(np.uint16)[None]
