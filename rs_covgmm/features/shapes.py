"""Give blobs a shape and an orientation, all at once, from patches sampled in each one's own frame."""

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.features.filters import blur, remap_image, shrink
from rs_covgmm.transforms.warp import sizes

_SIDE = 33
_REACH = 5.0  # from a patch's centre to its edge, in blob sigmas
_AXIS = np.linspace(-_REACH, _REACH, _SIDE, dtype=np.float32)
_BATCH = 900  # OpenCV samples at most 32,767 rows at once
_BINS = 36
_MOST_ELONGATION = 6.0


class PatchSampler:
    """Samples patches from the level of a pyramid that is just fine enough for each."""

    def __init__(self, image: Array) -> None:
        self._levels = [image]
        while min(self._levels[-1].shape) >= 32:
            rows, columns = (side // 2 * 2 for side in self._levels[-1].shape)
            self._levels.append(shrink(blur(self._levels[-1], 0.7)[:rows, :columns], 2))

    def gradients(self, frames: Frames, smoothing: float, window: float) -> Array:
        """(N, pixels) complex gradients in frame coordinates. Both Gaussians are in blob sigmas.

        Smoothing comes after the warp, so that it has the frame's shape: that is what makes adaptation covariant.
        """
        octave = np.clip(np.floor(np.log2(sizes(frames) / 2.5)), 0, len(self._levels) - 1).astype(int)
        x, y = np.meshgrid(_AXIS, _AXIS)
        lattice = np.stack([x.ravel(), y.ravel(), np.ones(x.size, np.float32)], axis=1)
        patches = np.empty((len(frames), _SIDE, _SIDE), np.float32)
        for index in np.unique(octave):
            chosen = np.flatnonzero(octave == index)
            for batch in np.array_split(chosen, len(chosen) // _BATCH + 1):
                places = lattice @ (frames[batch] / 2**index).astype(np.float32).transpose(0, 2, 1)
                patches[batch] = remap_image(self._levels[index], places.reshape(-1, _SIDE, 2)).reshape(
                    -1, _SIDE, _SIDE
                )
        smooth = np.exp(-((_AXIS[:, None] - _AXIS) ** 2) / (2 * smoothing**2))
        smooth /= smooth.sum(axis=1, keepdims=True)
        taper = np.exp(-(_AXIS**2) / (2 * window**2))[::2, None]
        flat, slope = smooth[::2] * taper, np.gradient(smooth, axis=0)[::2] * taper
        return (flat @ patches @ slope.T + 1j * (slope @ patches @ flat.T)).reshape(len(frames), -1)


def adapt(sampler: PatchSampler, frames: Frames, iterations: int = 16) -> tuple[Frames, Array]:
    """Stretch each frame until its second-moment matrix is round (Baumberg 2000); and which ones got there."""
    frames, settled = frames.copy(), np.zeros(len(frames), bool)
    active = np.arange(len(frames))
    for _ in range(iterations):
        if not len(active):
            break
        gradient = sampler.gradients(frames[active], smoothing=0.7, window=2.5)
        # The matrix's traceless part over its trace, as a complex number: zero when round.
        bias = (gradient**2).sum(axis=1) / np.maximum((np.abs(gradient) ** 2).sum(axis=1), 1e-30)
        settled[active] = np.abs(bias) < 0.02
        bias = np.where(settled[active], 0, bias * 0.999)
        half = bias / (1 + np.sqrt(1 - np.abs(bias) ** 2))
        inverse_root = np.array([[1 - half.real, -half.imag], [-half.imag, 1 + half.real]]).transpose(2, 0, 1)
        frames[active, :, :2] = frames[active, :, :2] @ (inverse_root / np.sqrt(1 - np.abs(half) ** 2)[:, None, None])
        active = active[~settled[active] & (np.linalg.cond(frames[active, :, :2]) < _MOST_ELONGATION)]
    return frames, settled


def orient(sampler: PatchSampler, frames: Frames) -> Frames:
    """Turn each frame so that its first column points along the commonest gradient of its patch."""
    if not len(frames):
        return frames
    gradient = sampler.gradients(frames, smoothing=1.0, window=2.0)
    place = np.angle(gradient) * _BINS / (2 * np.pi)
    low, rows = np.floor(place).astype(int), np.arange(len(frames))
    histogram = sum(
        np.bincount(
            (rows[:, None] * _BINS + bins % _BINS).ravel(), (np.abs(gradient) * share).ravel(), len(rows) * _BINS
        )
        for bins, share in ((low, 1 + low - place), (low + 1, place - low))
    )
    apart = np.abs(np.arange(_BINS)[:, None] - np.arange(_BINS))
    smooth = np.reshape(histogram, (-1, _BINS)) @ np.exp(-(np.minimum(apart, _BINS - apart) ** 2) / 8)
    top = smooth.argmax(axis=1)
    before, at, after = (smooth[rows, (top + step) % _BINS] for step in (-1, 0, 1))
    angle = (top + (after - before) / np.maximum(2 * (2 * at - before - after), 1e-30)) * 2 * np.pi / _BINS
    turns = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
    return np.concatenate([frames[:, :, :2] @ turns, frames[:, :, 2:]], axis=2)
