"""Read back the pixels of a GeoTIFF that has been written. GDAL only logs a write that fails as its file closes."""

from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path

import rasterio
from rasterio.windows import Window

from rs_covgmm._types import Dataset
from rs_covgmm.storage.rasters import writing

_RUN_VALUES = 2**22


def check_pixels(path: Path, every_block: bool = True) -> None:
    """Raise ``OSError`` unless a file's blocks decode: all of them, or only the last."""
    with writing(path), rasterio.open(path) as dataset:
        last = Window(dataset.width - 1, dataset.height - 1, 1, 1)
        for window in _runs_of_blocks(dataset) if every_block else [last]:
            dataset.read(window=window)


def check_blocks(path: Path, blocks: Iterable[tuple[int, int, int]] | None = None) -> None:
    """Raise ``OSError`` unless a GeoTIFF holds the whole of each (band, column, row) block, or of every one.

    A block whose write failed is not in the file's index, and would read as nodata.
    """
    with writing(path), rasterio.open(path) as dataset:
        length = path.stat().st_size
        for band, column, row in _every_block(dataset) if blocks is None else blocks:
            start, size = (
                int(dataset.get_tag_item(f"BLOCK_{what}_{column}_{row}", "TIFF", band) or 0)
                for what in ("OFFSET", "SIZE")
            )
            if not size or start + size > length:
                raise OSError("GDAL did not store all the pixels")
        dataset.read_masks(1, window=Window(dataset.width - 1, dataset.height - 1, 1, 1))


def _every_block(dataset: Dataset) -> Iterator[tuple[int, int, int]]:
    rows, columns = dataset.block_shapes[0]
    return product(dataset.indexes, range(-(-dataset.width // columns)), range(-(-dataset.height // rows)))


def _runs_of_blocks(dataset: Dataset) -> Iterator[Window]:
    """Several at a time, which spares calls."""
    rows, columns = dataset.block_shapes[0]
    columns *= max(_RUN_VALUES // (rows * columns * dataset.count), 1)
    for top, left in product(range(0, dataset.height, rows), range(0, dataset.width, columns)):
        yield Window(left, top, min(columns, dataset.width - left), min(rows, dataset.height - top))
