"""Notice bands or dates of one file that do not lie on each other, as those of a camera with several lenses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from rs_covgmm._types import Array, Image
from rs_covgmm.features.correlation import padded_spectra, refine_peaks
from rs_covgmm.features.structure import structure
from rs_covgmm.inputs.scene import Scene

_MOST_COMPARED = 16
_SURE_SCORE = 8.0  # standard deviations, which chance does not reach among so few shifts
_APART = 0.85  # of the peak, left at no shift: about a pixel between sharp bands, and more between resampled ones


class BandOffset(NamedTuple):
    """A band that does not lie on those that are matched."""

    name: str
    pixels: float


def aligned_bands(
    scene: Scene, chosen: tuple[int, ...], windows_of: Callable[[int], list[Image]]
) -> tuple[tuple[int, ...], tuple[BandOffset, ...]]:
    """The largest group of the chosen bands that lie on each other, and the file's bands that lie elsewhere."""
    # A warning is not worth computing a lazy array's other bands.
    others = [] if scene.is_lazy else [band for band in scene.image_bands if band not in chosen]
    compared = [*chosen, *others[:: -(-len(others) // _MOST_COMPARED) or 1]]
    if len(compared) == 1:
        return chosen, ()
    spectra = {band: _spectra(windows_of(band)) for band in compared}

    def offsets_from(anchor: int, bands: list[int] | tuple[int, ...]) -> dict[int, float]:
        return {band: _offset(spectra[anchor], spectra[band]) for band in bands if band != anchor}

    offsets = offsets_from(chosen[0], compared)
    if any(offsets.get(band) for band in chosen):
        anchor = min(chosen, key=lambda band: np.count_nonzero(list(offsets_from(band, chosen).values())))
        offsets = offsets_from(anchor, compared)
    misaligned = tuple(BandOffset(_name(scene, band), pixels) for band, pixels in sorted(offsets.items()) if pixels)
    return tuple(band for band in chosen if not offsets.get(band)), misaligned


def _spectra(windows: list[Image]) -> Array:
    known = np.concatenate([window[np.isfinite(window)] for window in windows])
    spread = np.float32(known.std(dtype=float) if len(known) else 0) or np.float32(1)
    fields = np.stack([structure(window / spread) for window in windows])
    return padded_spectra(fields, [2 * fft.next_fast_len(side * 5 // 8, real=True) for side in fields.shape[2:]])


def _offset(one: Array, other: Array) -> float:
    """In pixels; 0 unless the two surely match, and clearly better there than as they lie."""
    surface = fft.fftshift(fft.irfft2((one * other.conj()).sum(axis=(0, 1))))
    middle = np.array(surface.shape) // 2
    y, x = np.array(np.unravel_index(surface[1:-1, 1:-1].argmax(), np.subtract(surface.shape, 2))) + 1
    if surface[y, x] <= _SURE_SCORE * surface.std() or surface[tuple(middle)] > _APART * surface[y, x]:
        return 0.0
    return float(np.hypot(*(refine_peaks(surface[None, y - 1 : y + 2, x - 1 : x + 2])[0][0] + (x, y) - middle[::-1])))


def _name(scene: Scene, band: int) -> str:
    label = scene.layer(band).label
    return f"{band} ({label})" if label else str(band)
