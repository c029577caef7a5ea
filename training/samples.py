"""Draw training samples: two crops of a pair, a known shift apart, varied as other sensors and processors vary."""

from dataclasses import dataclass

import cv2
import numpy as np

from rs_covgmm.features.filters import blur
from rs_covgmm.features.speckle import estimate_looks, whole_blocks
from rs_covgmm.raster.radiometry import Values
from training.pairs import Pair

MOST_SHIFT = 10
"""Pixels each way between a sample's two crops."""
_SCALES = 0.55, 1.9  # of the pair's pixels to one of the sample's
# How often a sample is turned by 0, 1, 2 and 3 quarters. On a map, SAR looks east or west, which is worth learning.
_QUARTER_TURNS = 0.44, 0.06, 0.44, 0.06
_MISALIGNMENT = 0.015  # radians, and of scale: what a search leaves between two of its poses


@dataclass(frozen=True)
class Sample:
    """Two square images as the matcher reads them. ``sar[y, x]`` shows the ground of ``optical[y + dy, x + dx]``."""

    optical: np.ndarray
    sar: np.ndarray
    shift: tuple[int, int]
    """(dx, dy)."""


def draw(pair: Pair, rng: np.random.Generator, side: int, varied: bool = True) -> Sample:
    """A sample from anywhere in a pair. Unless ``varied``, it is the pair's own pixels."""
    size, shift = np.array(pair.sar.shape[:0:-1]), rng.integers(-MOST_SHIFT, MOST_SHIFT + 1, 2)
    part = _pose(rng, most_scale=size.min() / (side + 2 * MOST_SHIFT)) if varied else np.eye(2)
    reach = np.minimum(np.abs(part).sum(axis=1) * (side / 2 + MOST_SHIFT), size / 2)
    middle = np.round(rng.uniform(reach, size - reach))
    drift = np.eye(2) + _MISALIGNMENT * rng.normal(size=(2, 2)) * (varied and rng.random() < 0.3)
    optical = _crop(pair.optical, part @ drift, middle, side)
    sar = _crop(pair.sar, part, middle + part @ shift, side)
    if not varied:
        return Sample(_as_optical(optical.mean(axis=0)), _as_sar(sar.mean(axis=0), "lee"), tuple(shift))
    optical = _as_optical(_vary_optical(optical, rng))
    sar = _as_sar(_vary_sar(sar.mean(axis=0), rng), rng.choice(["lee", "none"], p=[0.75, 0.25]))
    return Sample(_with_gaps(optical, rng), _with_gaps(sar, rng), tuple(shift))


def _pose(rng: np.random.Generator, most_scale: float) -> np.ndarray:
    """From a sample's pixels to its pair's: half are only flipped and turned by quarters, which resamples nothing."""
    angle, scale = rng.choice(4, p=_QUARTER_TURNS) * np.pi / 2, 1.0
    if rng.random() < 0.5:
        angle += rng.uniform(-0.3, 0.3)
        scale = min(np.exp(rng.uniform(*np.log(_SCALES))), 0.85 * most_scale)
    cosine, sine = np.round([np.cos(angle), np.sin(angle)], 12)
    return scale * np.array([[cosine, -sine], [sine, cosine]]) @ np.diag([1, rng.choice([-1, 1])])


def _crop(bands: np.ndarray, part: np.ndarray, middle: np.ndarray, side: int) -> np.ndarray:
    reach = int(np.abs(part).sum(axis=1).max() * side / 2) + 4
    left, top = np.maximum(middle.astype(int) - reach, 0)
    window = bands[:, top : top + 2 * reach + 1, left : left + 2 * reach + 1].astype(np.float32)
    step = np.sqrt(abs(np.linalg.det(part)))
    corner = middle - (left, top) - part @ np.full(2, side / 2 - 0.5) - 0.5  # OpenCV counts from a pixel's centre
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    smoothed = (blur(band, 0.42 * np.sqrt(step**2 - 1)) if step > 1.15 else band for band in window)
    matrix = np.column_stack([part, corner])
    return np.stack(
        [cv2.warpAffine(band, matrix, (side, side), flags=flags, borderMode=cv2.BORDER_REFLECT) for band in smoothed]
    )


def _vary_optical(bands: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    image = np.tensordot(rng.dirichlet(np.ones(len(bands))), bands, 1).astype(np.float32)
    image = (np.maximum(image, 0) / (image.max() + 1e-6)) ** np.float32(np.exp(rng.uniform(-0.5, 0.5)))
    if rng.random() < 0.1:  # vegetation is bright in the near infrared, and so is snow on anything
        image = 1 - image
    if rng.random() < 0.25:
        image = blur(image, rng.uniform(0.4, 1.1))
    if rng.random() < 0.25:
        image = image + rng.uniform(0, 0.2) * image.std() * rng.standard_normal(image.shape, np.float32)
    return image


def _vary_sar(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    image = np.maximum(image, 0) / (image.max() + 1e-6)
    if rng.random() < 0.25:  # the values were decibels, and become amplitudes
        image = np.exp(image * np.float32(rng.uniform(1.5, 3)))
    else:
        image = image ** np.float32(np.exp(rng.uniform(-0.5, 0.4)))
    if rng.random() < 0.2:  # more looks
        image = blur(image, rng.uniform(0.5, 1.2))
    if rng.random() < 0.25:  # fewer
        looks = np.exp(rng.uniform(np.log(2), np.log(16)))
        image = image * np.sqrt(rng.standard_gamma(looks, image.shape, np.float32) / np.float32(looks))
    return image


def _as_optical(band: np.ndarray) -> np.ndarray:
    values = Values("optical", "given").with_levels(band.reshape(1, -1)[:, ::7])
    return values.finish(values.brightness(band[None].astype(np.float32)), 1)


def _as_sar(amplitude: np.ndarray, speckle_filter: str) -> np.ndarray:
    looks = estimate_looks(whole_blocks(amplitude**2))
    values = Values("sar", "given", "amplitude", looks=looks, speckle_filter=speckle_filter)
    values = values.with_levels(amplitude.reshape(1, -1)[:, ::7])
    return values.finish(values.brightness(amplitude[None].astype(np.float32)), 1)


def _with_gaps(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Masked cloud or a swath's edge, now and then."""
    if rng.random() > 0.08:
        return image
    blobs = cv2.resize(rng.standard_normal((4, 4), np.float32), image.shape[::-1], interpolation=cv2.INTER_CUBIC)
    return np.where(blobs > np.quantile(blobs[::4, ::4], rng.uniform(0.65, 0.95)), np.float32(np.nan), image)
