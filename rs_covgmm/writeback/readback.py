"""Read back what a write should have changed. GDAL only logs a write that fails as its file closes."""

from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path

import rasterio
from rasterio.windows import Window

from rs_covgmm._types import Dataset
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.plain import corrections_of
from rs_covgmm.storage.rasters import GDAL_ERRORS, explain

_RUN_VALUES = 2**22


def misstored(dataset: Dataset, georef: Georef, corrections: tuple[str, ...]) -> str | None:
    """What a raster does not hold as it was meant to; None if all is there."""
    stored = Georef.of(dataset)
    if not stored.resembles(georef):
        return "the new georeferencing"
    # A CRS that has no EPSG code comes back from a GeoTIFF in other words.
    if stored.crs != georef.crs and not (stored.crs and georef.crs and not georef.crs.startswith("EPSG:")):
        return "the CRS"
    wanted = {form.kind: form for form in georef.beside}
    if any(not form.resembles(wanted.get(form.kind, Georef())) for form in stored.beside):
        return "the correction of its RPCs or control points"
    if "rpcs" in wanted.keys() - {form.kind for form in stored.beside}:  # a GeoTIFF has no room for control points too
        return "the RPCs"
    return None if corrections_of(dataset) == corrections else "the list of corrections"


def check_header(path: Path, georef: Georef, corrections: tuple[str, ...]) -> None:
    """Raise ``OSError`` unless a file opens with this georeferencing."""
    try:
        with rasterio.open(path) as dataset:
            if missing := misstored(dataset, georef, corrections):
                raise OSError(f"GDAL did not store {missing}")
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None


def check_pixels(path: Path, every_block: bool = True) -> None:
    """Raise ``OSError`` unless a file's blocks decode: all of them, or only the last."""
    try:
        with rasterio.open(path) as dataset:
            last = Window(dataset.width - 1, dataset.height - 1, 1, 1)
            for window in _runs_of_blocks(dataset) if every_block else [last]:
                dataset.read(window=window)
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None


def check_blocks(path: Path, blocks: Iterable[tuple[int, int, int]]) -> None:
    """Raise ``OSError`` unless a GeoTIFF holds the whole of each (band, column, row) block. None is decoded.

    A block whose write failed is not in the file's index, and in a sparse file would read as nodata.
    """
    try:
        with rasterio.open(path) as dataset:
            length = path.stat().st_size
            for band, column, row in blocks:
                start, size = (
                    int(dataset.get_tag_item(f"BLOCK_{what}_{column}_{row}", "TIFF", band) or 0)
                    for what in ("OFFSET", "SIZE")
                )
                if not size or start + size > length:
                    raise OSError("GDAL did not store all the pixels")
            dataset.read_masks(1, window=Window(dataset.width - 1, dataset.height - 1, 1, 1))
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None


def _runs_of_blocks(dataset: Dataset) -> Iterator[Window]:
    """Several at a time, which spares calls."""
    rows, columns = dataset.block_shapes[0]
    columns *= max(_RUN_VALUES // (rows * columns * dataset.count), 1)
    for top, left in product(range(0, dataset.height, rows), range(0, dataset.width, columns)):
        yield Window(left, top, min(columns, dataset.width - left), min(rows, dataset.height - top))
