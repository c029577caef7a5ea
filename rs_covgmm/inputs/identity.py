"""What an input holds, whatever it is called and whenever it was saved: digests of its pixels and georeferencing."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import Scene

# Stored results rest on these four: a change makes every input look new.
ALL_OF_IT = 2**22  # values, which are read in a few hundredths of a second
_WINDOWS = 4  # each way. Each costs a whole stored block, which in JPEG 2000 takes a third of a second.
_CLOSER_WINDOWS = 12  # each way, where those hold nothing but fill
_WINDOW_SIDE = 128


@dataclass(frozen=True, kw_only=True)
class PixelSample:
    """A digest of a fixed sample of decoded pixels, from every layer."""

    window: tuple[int, int, int, int]
    """The left, top, right and bottom of the part that the sample is spread over."""
    digest: str

    @classmethod
    def of(cls, scene: Scene, part: Box | None = None) -> Self:
        part = part or Box(np.zeros(2), np.array([scene.width, scene.height]))
        left, top, right, bottom = map(int, (*part.low, *part.high))
        shape = np.array([len(scene.layers), scene.height, scene.width], "<i8")
        return cls(window=(left, top, right, bottom), digest=digest_of([shape, *_sampled(scene, part)]))

    @property
    def part(self) -> Box:
        return Box(*np.reshape(self.window, (2, 2)).astype(float))

    def is_of(self, scene: Scene) -> bool:
        fits = self.window[2] <= scene.width and self.window[3] <= scene.height
        return fits and self == self.of(scene, self.part)


def digest_of(arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:20]


def _sampled(scene: Scene, part: Box) -> list[Array]:
    with open_pixels(scene) as pixels:
        if part.area * len(scene.layers) <= ALL_OF_IT:
            return [pixels.read(band, part).astype(scene.common_type) for band in scene.bands]
        for count in (_WINDOWS, _CLOSER_WINDOWS):
            windows = [pixels.read(band, box).astype(scene.common_type) for band, box in _dealt(scene, part, count)]
            if any(len(np.unique(window)) > 1 for window in windows):
                break
    return windows


def _dealt(scene: Scene, part: Box, count: int) -> list[tuple[int, Box]]:
    """Windows spread over a part, dealt to the bands in turn until each window and each band has had its turn."""
    side, cell = np.minimum(part.size, _WINDOW_SIDE), part.size / count
    lows = np.floor(lattice(part.low + cell / 2, part.high - cell / 2, count) - side / 2)
    lows = lows.clip(part.low, part.high - side)
    turns = range(max(len(lows), len(scene.layers)))
    return [(turn % len(scene.layers) + 1, Box(low := lows[turn % len(lows)], low + side)) for turn in turns]
