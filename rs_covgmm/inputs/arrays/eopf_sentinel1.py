"""Sentinel-1 GRD as ESA's EOPF Zarr: a group for each polarisation, placed by the control points in its conditions."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.crs import LON_LAT
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.acquisition import Acquisition
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.scene import BandFile, CalibrationTable, Layer, Scene

_GROUP = re.compile(r"S01S\w+_(VV|HH|VH|HV)(_\w+)?")
_ORDER = ("VV", "HH", "VH", "HV")


def read_eopf_sentinel_1(store: str) -> Scene | None:
    """A Sentinel-1 product in EOPF Zarr as a scene; None for any other store."""
    found = [group for path in Path(store).glob("S01S*") if (group := _GROUP.fullmatch(path.name))]
    if not found:
        return None
    if any(group[2] or not Path(store, group[0], "measurements/grd").is_dir() for group in found):
        raise CovgmmError(f"{store}: has no measurements/grd, as an SLC has none; give the whole GRD")
    found.sort(key=lambda group: _ORDER.index(group[1]))
    layers, tags = tuple(_layer(store, group[0], group[1]) for group in found), {"SENSOR": "Sentinel-1 SAR"}
    scene = Scene(
        name=store,
        width=layers[0].shape[1],
        height=layers[0].shape[0],
        georef=_control_points(store, found[0][0]),
        layers=layers,
        acquisition=Acquisition.of(tags, f"{Path(store).stem} {found[0][0]}"),
        tags={"": tags | {"PRODUCT_TYPE": "GRD"}},
        files=(store,),
    )
    return _by_gdal(scene) or scene


def _layer(store: str, group: str, polarisation: str) -> Layer:
    from rs_covgmm.inputs.arrays.array_files import open_store

    with open_store(store, f"{group}/measurements") as measurements:
        shape, dtype = measurements["grd"].shape[-2:], measurements["grd"].dtype.name
    has_table = Path(store, group, "quality/calibration/sigma_nought").is_dir()
    return Layer(
        file=store,
        variable=f"{group}/measurements/grd",
        opener=partial(_open_counts, store, group),
        shape=shape,
        dtype=dtype,
        name=polarisation,
        common_name=polarisation.lower(),
        quantity="amplitude",
        calibration=partial(_table, store, group) if has_table else None,
        merit="best",
    ).with_nodata(0)


def _by_gdal(scene: Scene) -> Scene | None:
    """The scene with GDAL's names for its pixels, at which a VRT can point.

    None if GDAL lacks the store's version or codec.
    """
    layers = (
        replace(each, file=f'ZARR:"{each.file}":/{each.variable}', variable=None, opener=None) for each in scene.layers
    )
    with suppress(CovgmmError), open_pixels(scene := replace(scene, layers=tuple(layers))) as pixels:
        pixels.read(1, Box(np.zeros(2), np.ones(2)))
        return scene
    return None


@contextmanager
def _open_counts(store: str, group: str) -> Iterator[BandFile]:
    from rs_covgmm.inputs.arrays.array_files import FileVariable, open_store

    with open_store(store, f"{group}/measurements") as measurements:
        yield FileVariable(store, measurements["grd"])


def _control_points(store: str, group: str) -> Georef:
    import xarray

    from rs_covgmm.inputs.arrays.array_files import open_store

    with suppress(CovgmmError, KeyError), open_store(store, f"{group}/conditions/gcp") as points:
        columns = xarray.broadcast(*(points[name] for name in ("pixel", "line", "longitude", "latitude", "height")))
        table = np.column_stack([np.ravel(each).astype(float) for each in columns])
        table[:, :2] += 0.5  # they are those of pixels' centres
        return Georef.from_table(LON_LAT, table[np.isfinite(table).all(axis=1)])
    raise CovgmmError(f"{store}: lacks the control points in {group}/conditions/gcp; download the whole product")


def _table(store: str, group: str) -> CalibrationTable | None:
    from rs_covgmm.inputs.arrays.array_files import open_store

    with suppress(KeyError), open_store(store, f"{group}/quality/calibration") as table:
        pixels = np.atleast_2d(table["pixel"].to_numpy())[0]
        return CalibrationTable(table["line"].to_numpy(), pixels, table["sigma_nought"].to_numpy())
    return None
