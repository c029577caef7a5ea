"""A lazy Dask array from a function that computes any box of it."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.geometry.grid import Box


def lazy_blocks(compute: Callable[[Box], Array], boxes: Sequence[Sequence[Box]], dtype: Any, bands: int) -> Any:
    """A (bands, rows, columns) array with one chunk for each of the ``boxes``, which are given row by row."""
    chunks = (bands,), tuple(row[0].shape[0] for row in boxes), tuple(box.shape[1] for box in boxes[0])
    name = f"covgmm-{uuid.uuid4().hex}"  # or Dask would hash all that the function holds
    block = partial(_block, compute, boxes)
    return dask.array.map_blocks(block, name=name, chunks=chunks, dtype=dtype, meta=np.empty((0, 0, 0), dtype))


def _block(
    compute: Callable[[Box], Array], boxes: Sequence[Sequence[Box]], block_id: tuple[int, int, int] = (0, 0, 0)
) -> Array:
    return compute(boxes[block_id[1]][block_id[2]])
