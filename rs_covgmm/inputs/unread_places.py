"""A variable of HDF5, netCDF or Zarr that has no place, in a file that has one, is not placed by its content."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.storage.names import subdataset
from rs_covgmm.storage.rasters import open_raster

_PLACING = re.compile(r"(^|[/:])(lat(itude)?|gcps?|geolocation\w*|coordinateX)(/|$)", re.IGNORECASE)


def check_has_no_place(scene: Scene, variables: Iterable[str]) -> None:
    """Refuse a scene with no georeferencing, if one of its file's ``variables`` would give it some."""
    for variable in filter(_PLACING.search, variables if scene.georef.kind == "none" else ()):
        raise CovgmmError(
            f"{scene.name}: is placed by {variable.rpartition(':')[2].lstrip('/')}, in a way that cannot be read; "
            "geocode it with its provider's tools first"
        )


def with_netcdf_place(scene: Scene) -> Scene:
    """An HDF5 variable as GDAL's netCDF driver reads it, if only that finds its CF axes."""
    inner = subdataset(scene.name)
    if not (inner and inner.driver.startswith("HDF5") and scene.georef.kind == "none"):
        return scene
    variable = inner.part.lstrip('":/')
    with suppress(CovgmmError):
        by_netcdf = read_raster(f'NETCDF:"{inner.file}":/{variable}')
        if by_netcdf.georef.crs:
            return replace(by_netcdf, name=scene.name, is_one_file=False)
    with open_raster(inner.file, may_be_empty=True) as file:
        check_has_no_place(scene, file.subdatasets)
    return scene
