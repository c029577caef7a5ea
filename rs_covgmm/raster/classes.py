"""Tell classes from measurements by their values alone."""

import numpy as np

from rs_covgmm._types import Array

_FEW_VALUES = 16  # however they lie: the darkest water has more
_MOST_CLASSES = 256
_IN_PATCHES = 0.6  # of neighbouring pixels that are equal, where a picture has a few in a hundred
_SAMPLED_ROWS = 64
_FIRST_ROWS = 4  # of those, in which most measurements already show too many values


def looks_like_classes(values: Array, valid: Array) -> bool:
    """Whether a window holds a few whole numbers, or more of them in patches."""
    rows = np.s_[:: len(values) // _SAMPLED_ROWS + 1]
    sample, known = values[rows], valid[rows]
    if sample.dtype.kind == "f" and (sample[known] % 1).any():
        return False
    if len(np.unique(sample[:_FIRST_ROWS][known[:_FIRST_ROWS]])) > _MOST_CLASSES:
        return False
    levels, counts = np.unique(sample[known], return_counts=True)
    if not _FEW_VALUES < len(levels) <= _MOST_CLASSES:
        return len(levels) <= _FEW_VALUES
    counted = (known & (sample != levels[counts.argmax()]))[:, 1:]  # a picture too may be mostly of one value
    return bool((sample[:, 1:] == sample[:, :-1])[counted].mean() > _IN_PATCHES)
