"""netCDF and Zarr: the variables that share the largest grid, with a layer for each of their dates."""

import json
import re
from contextlib import suppress
from pathlib import Path

import rasterio

from rs_covgmm.inputs.products.product import Layer, Product

_QUALITY = re.compile(r"scl|qa_pixel", re.IGNORECASE)
_NO_IMAGE = re.compile(r"lat(itude)?|lon(gitude)?|.*_(bnds|bounds)", re.IGNORECASE)


def read(name: str) -> Product | None:
    """None if GDAL needs no help with it."""
    with rasterio.open(Path(name)) as dataset:
        variables, crs = dataset.subdatasets, None if dataset.crs else _zarr_crs(Path(name))
        if dataset.count and not crs:
            return None
    grids: dict[tuple[int, int], list[Layer]] = {}
    for source in variables or [name]:
        variable = re.split(r"[:/]", source.rpartition(Path(name).name)[2])[-1] or Path(name).stem
        if source != name:
            driver, part = source.partition(":")[0].upper(), source.rpartition(Path(name).name)[2].lstrip('"')
            source = f'{driver}:"{name}"{part}'
        with suppress(rasterio.RasterioIOError), rasterio.open(source) as dataset:
            if min(dataset.shape) > 2 and not _NO_IMAGE.fullmatch(variable):
                grids.setdefault(dataset.shape, []).extend(
                    Layer(
                        variable + f" {band}" * (band > 1),
                        source,
                        quality=bool(_QUALITY.fullmatch(variable)),
                        band=band,
                    )
                    for band in dataset.indexes
                )
    return Product(tuple(grids[max(grids, key=lambda shape: shape[0] * shape[1])]), crs=crs) if grids else None


def _zarr_crs(folder: Path) -> str | None:
    """xarray states it as CF does, which GDAL's Zarr driver reads only in recent versions."""
    for path in (*folder.glob("*/.zattrs"), *folder.glob("*/zarr.json")) if folder.is_dir() else ():
        with suppress(ValueError, AttributeError):
            stated = json.loads(path.read_bytes())
            if found := stated.get("attributes", stated).get("crs_wkt"):
                return str(found)
    return None
