"""What processing has left in an image that is not the ground's: repeated pixels, drawn lines and fill.

All are fixed to the pixel grid. Two images that have them agree best at no shift, wherever their ground lies.
"""

import cv2
import numpy as np

from rs_covgmm._types import Array

_FEWEST_RUNS = 100
_MANY_LEVELS = 32  # a raster with fewer is a map of classes, whose lines are its content
_LEAST_MARKED = 0.002  # of the pixels: less does not outweigh the ground
_LEAST_FILL = 0.02  # of the pixels
_FILL_GAP = 0.1  # of the way from fill to the median: clipped cloud or shadow has levels that lead up to it
_THIN = 0.3  # of the marked pixels: at most so many lie in areas three pixels wide
_UNRELATED = 0.75  # of the usual distance from a mark's value: beside true highlights, the ground is far nearer to it


def repeats_in(samples: list[Array]) -> int:
    """How many times each way the true pixels of (bands, rows, columns) samples are repeated; 1 if they are not.

    Runs of equal values are then nearly all of that length. Those of water, or of classes, have every length.
    """
    lengths = []
    for axis in range(2):
        runs = np.concatenate([_runs(sample[0].swapaxes(0, axis)) for sample in samples])
        shortest, most = np.quantile(runs, [0.03, 0.7]) if len(runs) >= _FEWEST_RUNS else (1, 1)
        lengths.append(np.median(runs) if 2 <= shortest >= most - 1 else 1)
    return int(min(lengths))


def _runs(image: Array) -> Array:
    """The lengths of the runs of equal values along some rows, less those that a row's ends cut."""
    rows, columns = np.nonzero(np.abs(np.diff(image[::8], axis=1)) > 0)
    return np.diff(columns)[np.diff(rows) == 0]


def mark_in(samples: list[Array]) -> tuple[float, ...] | None:
    """The colour, band by band, of lines, lettering or fill that is laid over the samples; None if there is none."""
    pixels = np.concatenate([sample.reshape(len(sample), -1) for sample in samples], axis=1)
    levels, counts = np.unique(pixels[0, np.isfinite(pixels[0])], return_counts=True)
    if len(levels) < _MANY_LEVELS:
        return None
    spikes = counts - np.maximum(np.r_[counts[1:], 0], np.r_[0, counts[:-1]])
    if spikes.max() < max(_LEAST_MARKED * counts.sum(), counts[spikes.argmax()] / 2):
        return None
    colour = np.median(pixels[:, pixels[0] == levels[spikes.argmax()]], axis=1)
    if _is_fill(levels, counts, int(spikes.argmax())):
        return tuple(colour.tolist())
    marked = [(sample == colour[:, None, None]).all(axis=0).view(np.uint8) for sample in samples]
    wide, near = (
        np.concatenate([cv2.morphologyEx(each, operation, np.ones((3, 3), np.uint8)).ravel() for each in marked]) > 0
        for operation in (cv2.MORPH_OPEN, cv2.MORPH_DILATE)
    )
    apart = np.abs(pixels - colour[:, None]).sum(axis=0)
    drawn, ground = apart == 0, apart > 0
    is_lines = wide.sum() < _THIN * drawn.sum() and near.sum() < 5 * drawn.sum()  # a lone pixel has eight neighbours
    if not (is_lines and (near & ground).any()):
        return None
    return tuple(colour.tolist()) if np.median(apart[near & ground]) > _UNRELATED * np.median(apart[ground]) else None


def _is_fill(levels: Array, counts: Array, index: int) -> bool:
    """Whether one of these rising levels covers much ground, at an end of their range and apart from the rest."""
    if index not in (0, len(levels) - 1) or counts[index] < _LEAST_FILL * counts.sum():
        return False
    apart, weights = np.abs(np.delete(levels, index) - levels[index]), np.delete(counts, index)
    nearest, usual = np.quantile(apart, [0.001, 0.5], weights=weights, method="inverted_cdf")
    return bool(nearest > _FILL_GAP * usual)
