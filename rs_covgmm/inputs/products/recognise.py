"""Which reader a name is for."""

import glob
import os
import re
from functools import lru_cache
from pathlib import Path

import rasterio

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products import cube, dimap, landsat, rtc, sentinel1, sentinel2
from rs_covgmm.inputs.products.container import ARCHIVES, Container
from rs_covgmm.inputs.products.product import Layer, Product

_READERS = (sentinel2.read, sentinel1.read, landsat.read, rtc.read)
_CUBES = (".nc", ".nc4", ".zarr")
_LEADER = re.compile(rf"({landsat.IDENTIFIER})_MTL\.(txt|xml|json)|({rtc.IDENTIFIER})\.(h5|iso\.xml)", re.IGNORECASE)
_SENTINEL_2_LEADER = re.compile(r"MTD_MSIL(1C|2A)\.xml")
_PROVIDERS_NAME = re.compile(rf"S[12][A-D]_|{landsat.IDENTIFIER}|{rtc.IDENTIFIER}")
_PLANET = re.compile(r"(.+_3B)_(Analytic|Visual)\w*?(_clip)?\.tif")


def product_at(name: str) -> Product | None:
    """None for anything that GDAL opens as one raster by itself."""
    try:
        status = os.stat(name)
    except (OSError, ValueError):
        return None
    is_folder = os.path.isdir(name)
    if not (is_folder or name.lower().endswith((*ARCHIVES, *_CUBES, ".dim")) or _leader(Path(name))):
        return None
    # Files may have come since, into a folder or beside a leader.
    return (
        _read(name, (status.st_size, status.st_mtime_ns))
        if name.lower().endswith((*ARCHIVES, ".nc"))
        else _read.__wrapped__(name, ())
    )


def _leader(path: Path) -> re.Match[str] | None:
    return _LEADER.fullmatch(path.name) or _SENTINEL_2_LEADER.fullmatch(path.name)


@lru_cache(maxsize=16)
def _read(name: str, version: tuple[int, ...]) -> Product | None:
    path = Path(name)
    if name.lower().endswith(_CUBES):
        return cube.read(name)
    if name.lower().endswith(".dim"):
        return dimap.read(name)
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
    with rasterio.open(file := container.path(found[0])) as dataset:
        return Product(tuple(Layer(text or "", file, band=band) for band, text in enumerate(dataset.descriptions, 1)))


def looks_like_product(path: Path) -> bool:
    """By names alone, for listing an archive. A damaged one is then a scene that fails, not one that goes unseen."""
    if path.is_dir():
        return path.suffix.lower() in (".safe", ".zarr") or bool(
            re.fullmatch(f"{landsat.IDENTIFIER}|{rtc.IDENTIFIER}", path.name) and product_at(str(path))
        )
    leads = bool(_LEADER.fullmatch(path.name)) and path.suffix.lower() in (".txt", ".h5")
    return (
        leads
        or path.suffix == ".dim"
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


def own_masks(name: str) -> tuple[str, ...]:
    """The quality layers that come with a product, or beside one of Planet's images."""
    if planet := _PLANET.fullmatch(name):
        return tuple(filter(os.path.exists, [f"{planet[1]}_udm2{planet[3] or ''}.tif"]))
    product = product_at(name)
    return product.quality if product else ()
