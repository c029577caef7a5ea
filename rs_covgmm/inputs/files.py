"""Opening and fingerprinting rasters, with GDAL's failures turned into one clear line."""

import hashlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from rs_covgmm._types import Dataset
from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products.container import ARCHIVES
from rs_covgmm.inputs.products.product import Product
from rs_covgmm.inputs.products.recognise import product_at, product_stem
from rs_covgmm.inputs.products.stack import stack_text
from rs_covgmm.storage.names import full_name, is_local
from rs_covgmm.storage.servers import server_fault

GDAL_ERRORS = (RasterioError, CPLE_BaseError)

MOST_BANDS = 2048
LONGEST_SIDE = 10_000_000
MOST_PIXELS = 4_000_000_000
"""Of one image, in the part that has to be read."""
LARGEST_BLOCK = 2**30
"""Bytes. GDAL decodes a whole tile or strip to read any of it."""

PLACING_SIDECARS = (".tfw", ".tifw", ".wld", ".j2w", ".pgw", ".jgw", ".prj", ".RPB", "_RPC.TXT")
_PLACING_XML = re.compile(rb'<(SRS|GeoTransform|GCPList|NoDataValue|Metadata(?= domain="RPC"))\b.*?</\1>', re.DOTALL)

# We say for ourselves what a missing geotransform means, and in one line.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def fingerprint(name: str, replacing: dict[str, Path] | None = None) -> str | None:
    """A digest of the size and time of a file and of the sidecars that can move it; None if it is not a plain file.

    ``replacing`` gives the digest as it will be once those files have been renamed into place.
    """
    if not is_local(name) or not os.path.exists(name):
        return None
    files = [name, f"{name}.msk", *(os.path.splitext(name)[0] + suffix for suffix in PLACING_SIDECARS)]
    if os.path.isdir(folder := name.removesuffix(".dim") + ".data" if name.endswith(".dim") else name):
        files = [name] * (folder != name) + sorted(
            str(path) for path in Path(folder).rglob("*") if path.is_file() and not path.name.endswith(".aux.xml")
        )
    elif product_stem(name) and not name.lower().endswith(ARCHIVES):  # it leads files that lie beside it
        files += [layer.file for layer in (product_at(name) or Product(())).layers]
    digest, staged = hashlib.sha256(), replacing or {}
    for index, file in enumerate(files):
        with suppress(OSError):
            status = os.stat(staged.get(file, file))
            digest.update(f"{index}:{status.st_size}:{status.st_mtime_ns};".encode())
    # A GIS writes statistics to the .aux.xml of whatever it shows, so only some of that file counts.
    with suppress(OSError), open(staged.get(f"{name}.aux.xml", f"{name}.aux.xml"), "rb") as sidecar:
        for found in _PLACING_XML.finditer(sidecar.read()):
            digest.update(b"".join(found[0].split()))
    return digest.hexdigest()[:20]


@contextmanager
def open_raster(name: str) -> Iterator[Dataset]:
    """Open a raster for reading, and refuse one that is past our limits."""
    if is_local(name) and not os.path.exists(name):
        raise CovgmmError(f"{name}: no such file; check the path")
    try:
        # A Path keeps rasterio from reading "a!b.tif" or "a?b.tif" as parts of a URL.
        product = product_at(name) if is_local(name) else None
        dataset = rasterio.open(
            _stacked(product, fingerprint(name)) if product else Path(name) if is_local(name) else name
        )
    except (*GDAL_ERRORS, UnicodeError) as error:
        remedy = "give a complete GeoTIFF or another raster that GDAL reads" if is_local(name) else "check the name"
        remedy = "give a raster in it, or a whole product" if os.path.isdir(name) else remedy
        unreadable = CovgmmError(f"{name}: cannot be opened as a raster ({explain(error, name)}); {remedy}")
        raise server_fault(name, error) or unreadable from None
    with dataset:
        _check_limits(name, dataset)
        yield dataset


@lru_cache(maxsize=8)
def _stacked(product: Product, version: str | None) -> str:
    """Opening all of a product's files takes a while, and every task opens it."""
    return stack_text(product)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a failure to decode pixels. It is never taken for nodata."""
    try:
        yield
    except GDAL_ERRORS as error:
        corrupt = CovgmmError(f"{name}: is truncated or corrupt ({explain(error, name)}); download or export it again")
        raise server_fault(name, error) or corrupt from None


def explain(error: BaseException, name: str) -> str:
    """GDAL's own first complaint, without the name that our message starts with."""
    while error.__cause__:
        error = error.__cause__
    return str(error).replace(f"'{name}' ", "").replace(f"{name}: ", "").strip(" .\n")


def _check_limits(name: str, dataset: Dataset) -> None:
    if not dataset.count:
        example = f", such as {full_name(dataset.subdatasets[0])}" if dataset.subdatasets else ""
        raise CovgmmError(f"{name}: has no bands of its own; name one of its subdatasets{example}")
    if dataset.count > MOST_BANDS:
        raise CovgmmError(f"{name}: has {dataset.count} bands, over the limit of {MOST_BANDS}; extract those you need")
    if max(dataset.shape) > LONGEST_SIDE:
        raise CovgmmError(f"{name}: is {max(dataset.shape):,} pixels long, over the limit of {LONGEST_SIDE:,}; crop it")
    rows, columns = dataset.block_shapes[0]
    bits = int(re.sub(r"\D", "", dataset.dtypes[0])) * (2 if dataset.dtypes[0] == "complex_int16" else 1)
    interleaved = dataset.count if dataset.interleaving and dataset.interleaving.name == "pixel" else 1
    if rows * columns * interleaved * bits // 8 > LARGEST_BLOCK:
        raise CovgmmError(f"{name}: is stored in blocks of over 1 GiB; rewrite it with gdal_translate -co TILED=YES")
