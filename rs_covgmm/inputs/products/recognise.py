"""Which reader a name is for."""

import glob
import os
import re
from functools import lru_cache
from pathlib import Path

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products import commercial_sar, dimap, hdf5_sar, landsat, rtc, sentinel1, sentinel2
from rs_covgmm.inputs.products.container import ARCHIVES, Container
from rs_covgmm.inputs.products.product import PackedRaster, Product, ProductFile

_READERS = (sentinel2.read, sentinel1.read, landsat.read, rtc.read, commercial_sar.read)
_LEADER = re.compile(rf"({landsat.IDENTIFIER})_MTL\.(txt|xml|json)|({rtc.IDENTIFIER})\.(h5|iso\.xml)", re.IGNORECASE)
_SENTINEL_2_LEADER = re.compile(r"MTD_MSIL(1C|2A)\.xml")
_PROVIDERS_NAME = re.compile(rf"S[12][A-D]_|CAPELLA_|ICEYE_|{landsat.IDENTIFIER}|{rtc.IDENTIFIER}")


def product_at(name: str) -> Product | None:
    """The product at a path; None for a plain raster and for a cube."""
    try:
        status = os.stat(name)
    except (OSError, ValueError):
        return None
    is_folder = os.path.isdir(name)
    if not (is_folder or name.lower().endswith((*ARCHIVES, ".dim", ".h5")) or _leader(Path(name))):
        return None
    if name.lower().endswith(ARCHIVES):
        return _read_archive(name, (status.st_size, status.st_mtime_ns))
    return _read(name)  # files may have come since, into a folder or beside a leader


def _leader(path: Path) -> re.Match[str] | None:
    return _LEADER.fullmatch(path.name) or _SENTINEL_2_LEADER.fullmatch(path.name)


@lru_cache(maxsize=16)
def _read_archive(name: str, version: tuple[int, int]) -> Product | None:
    """Listing a compressed tar reads all of it."""
    return _read(name)


def _read(name: str) -> Product | None:
    path = Path(name)
    if name.lower().endswith(".dim"):
        return dimap.read(name)
    if name.lower().endswith(".h5") and not _leader(path):
        return hdf5_sar.read(name)
    if path.is_dir() or _SENTINEL_2_LEADER.fullmatch(path.name):
        folder = path if path.is_dir() else path.parent
        is_safe = any((folder / part).is_dir() for part in ("GRANULE", "measurement"))
        container = Container.of_folder(name, folder, "**/*" if is_safe else "*")
    elif leader := _LEADER.fullmatch(path.name):
        container = Container.of_folder(name, path.parent, f"{glob.escape(leader[1] or leader[5])}_*")
    else:
        container = Container.of_archive(name)
    product = next(filter(None, (reader(container) for reader in _READERS)), None)
    if product or path.is_dir():
        return product
    return _only_raster(container)


def _only_raster(container: Container) -> Product:
    """An archive of one image is that image."""
    found = container.find(r"\.(tiff?|jp2|img|ntf)")
    if len(found) != 1:
        remedy = f"name one of its images, as {container.path(found[0])}" if found else "check that it is whole"
        raise CovgmmError(f"{container.name}: is no product that rs-covgmm knows; {remedy}")
    return PackedRaster((ProductFile("", container.path(found[0])),))


def looks_like_product(path: Path) -> bool:
    """Whether a path seems a product, by names alone, for listing an archive.

    A damaged one is then a scene that fails, not one that goes unseen.
    """
    if path.is_dir():
        if re.fullmatch(sentinel1.IDENTIFIER, path.name):  # as AWS keeps it, with no .SAFE
            return (path / "measurement").is_dir()
        return path.suffix.lower() in (".safe", ".zarr") or bool(
            re.fullmatch(f"{landsat.IDENTIFIER}|{rtc.IDENTIFIER}", path.name) and product_at(str(path))
        )
    leads = bool(_LEADER.fullmatch(path.name)) and path.suffix.lower() in (".txt", ".h5")
    return (
        leads
        or path.suffix == ".dim"
        or bool(re.fullmatch(rf"({hdf5_sar.IDENTIFIER})\.h5", path.name))
        or (path.name.lower().endswith(ARCHIVES) and bool(_PROVIDERS_NAME.match(path.name)))
    )


def parts_start(product: str) -> str:
    """What the paths of a product's files start with."""
    if leader := _LEADER.fullmatch(Path(product).name):
        return str(Path(product).with_name(f"{leader[1] or leader[5]}_"))
    return (product.removesuffix(".dim") + ".data" if product.endswith(".dim") else product) + os.sep


def product_stem(name: str) -> str | None:
    """What a product is called, without its wrapping. None for a plain file."""
    path = Path(name)
    if leader := _LEADER.fullmatch(path.name):
        return leader[1] or leader[5]
    path = path.parent if _SENTINEL_2_LEADER.fullmatch(path.name) else path
    bare = re.sub(r"(\.safe|\.tiff?)?(\.zip|\.tar|\.tar\.gz|\.tgz)$|\.safe$", "", path.name, flags=re.IGNORECASE)
    return bare if bare != path.name or re.fullmatch(rtc.IDENTIFIER, bare) else None
