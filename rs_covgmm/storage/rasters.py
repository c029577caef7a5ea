"""Opening one raster with GDAL, its limits, and GDAL's failures as one clear line."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from rs_covgmm._types import Dataset
from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.names import full_name, gdal_name, is_local
from rs_covgmm.storage.quiet import quietly
from rs_covgmm.storage.servers import server_fault
from rs_covgmm.storage.signing import signed

GDAL_ERRORS = (RasterioError, CPLE_BaseError)

MOST_BANDS = 2048
LONGEST_SIDE = 10_000_000
MOST_PIXELS = 4_000_000_000
"""The most pixels of one image, in the part that has to be read."""
LARGEST_BLOCK = 2**30
"""Bytes. GDAL decodes a whole tile or strip to read any of it."""


class NotARasterError(CovgmmError):
    """GDAL finds no raster format in a file."""


@contextmanager
def open_raster(name: str, may_be_empty: bool = False) -> Iterator[Dataset]:
    """Open a raster for reading, and refuse one that is past our limits. A container of subdatasets is empty."""
    if is_local(name) and not os.path.exists(name):
        raise CovgmmError(f"{name}: no such file; check the path")
    try:
        with quietly(NotGeoreferencedWarning):
            dataset = rasterio.open(_for_rasterio(name))
    except (*GDAL_ERRORS, UnicodeError) as error:
        remedy = "give a complete GeoTIFF or another raster that GDAL reads" if is_local(name) else "check the name"
        remedy = "give a raster in it, or a whole product" if os.path.isdir(name) else remedy
        unreadable = NotARasterError(f"{name}: cannot be opened as a raster ({explain(error, name)}); {remedy}")
        raise server_fault(name, error) or unreadable from None
    with dataset:
        if dataset.count or not may_be_empty:
            _check_limits(name, dataset)
        yield dataset


def _for_rasterio(name: str) -> Path | str:
    if is_local(name):
        return Path(name)  # which keeps it from reading "a!b.tif" or "a?b.tif" as parts of a URL
    if name.startswith("s3://") and {"AWS_ACCESS_KEY_ID", "AWS_NO_SIGN_REQUEST"} & os.environ.keys():
        return gdal_name(name)  # or it would start a session of boto3's each time, to find what GDAL reads itself
    return signed(name)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a failure to decode pixels. It is never taken for nodata."""
    try:
        yield
    except GDAL_ERRORS as error:
        corrupt = CovgmmError(f"{name}: is truncated or corrupt ({explain(error, name)}); download or export it again")
        raise server_fault(name, error) or corrupt from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report GDAL's failure to write a file, or to read it back, as the system would: as an ``OSError``."""
    try:
        yield
    except GDAL_ERRORS as error:
        raise OSError(explain(error, str(path))) from None


def explain(error: BaseException, name: str) -> str:
    """GDAL's own first complaint, without the name that our message starts with."""
    while error.__cause__:
        error = error.__cause__
    return str(error).replace(f"'{name}' ", "").replace(f"{name}: ", "").strip(" .\n")


def check_size(name: str, bands: int, shape: tuple[int, int]) -> None:
    """Refuse an image with too many bands, or too long a side."""
    if bands > MOST_BANDS:
        raise CovgmmError(f"{name}: has {bands} bands, over the limit of {MOST_BANDS}; extract those you need")
    if max(shape) > LONGEST_SIDE:
        raise CovgmmError(f"{name}: is {max(shape):,} pixels long, over the limit of {LONGEST_SIDE:,}; crop it")


def check_pixel_count(name: str, pixels: float, purpose: str) -> None:
    """Refuse to read more of one input than the limit. ``purpose`` is what would read it, such as "matching"."""
    if pixels > MOST_PIXELS:
        raise CovgmmError(
            f"{name}: {purpose} would read {pixels:,.0f} pixels, over the limit of {MOST_PIXELS:,}; "
            "crop it, or give a coarser copy"
        )


def _check_limits(name: str, dataset: Dataset) -> None:
    if not dataset.count:
        example = f", such as {full_name(dataset.subdatasets[0])}" if dataset.subdatasets else ""
        raise CovgmmError(f"{name}: has no bands of its own; name one of its subdatasets{example}")
    check_size(name, dataset.count, dataset.shape)
    rows, columns = dataset.block_shapes[0]
    bits = int(re.sub(r"\D", "", dataset.dtypes[0])) * (2 if dataset.dtypes[0] == "complex_int16" else 1)
    interleaved = dataset.count if dataset.interleaving and dataset.interleaving.name == "pixel" else 1
    if rows * columns * interleaved * bits // 8 > LARGEST_BLOCK:
        raise CovgmmError(f"{name}: is stored in blocks of over 1 GiB; rewrite it with gdal_translate -co TILED=YES")
