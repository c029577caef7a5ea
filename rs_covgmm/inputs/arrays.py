"""Images that are in memory: xarray objects and open datasets. Workers take names, so these are spooled to a file."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.crs import CRS
from rasterio.transform import Affine
from rasterio.windows import Window

from rs_covgmm.errors import ArgumentError, WrongTypeError
from rs_covgmm.geometry.crs import LON_LAT, crs_text
from rs_covgmm.geometry.georef import Georef, matrix_of
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.storage.names import full_name

_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))
_STRIP_PIXELS = 2**24


def is_xarray(image: object) -> bool:
    return hasattr(image, "dims") and hasattr(image, "coords")


@dataclass(frozen=True)
class Labelled:
    """An xarray image, by the conventions of rioxarray and odc-geo."""

    array: Any
    """A DataArray with y and x last."""
    placement: Placement
    nodata: float | None

    @classmethod
    def of(cls, image: Any, role: str) -> "Labelled":
        x, y = next((axes for axes in _AXES if set(axes) <= set(image.dims)), (None, None))
        if x is None or y is None:
            raise ArgumentError(
                f"{role} has the dimensions {', '.join(map(str, image.dims))}; name two of them x and y"
            )
        variables = (
            [each for each in image.data_vars.values() if {x, y} <= set(each.dims)]
            if hasattr(image, "data_vars")
            else [image]
        )
        mapping = _grid_mapping(image, variables[0])
        array = image[[each.name for each in variables]].to_dataarray("band") if variables[0] is not image else image
        stated = (
            mapping.get("crs_wkt") or mapping.get("spatial_ref") or image.attrs.get("crs") or (x != "x" and LON_LAT)
        )
        georef = Georef(
            crs_text(CRS.from_user_input(stated)) if stated else None, _transform(array, x, y, mapping, role)
        )
        nodata = variables[0].attrs.get("nodata", variables[0].attrs.get("_FillValue"))
        return cls(
            array.transpose(..., y, x),
            Placement(georef, array.sizes[x], array.sizes[y]),
            None if nodata is None else float(nodata),
        )

    @property
    def band_names(self) -> list[str]:
        leading = self.array.dims[:-2]
        stated = self.array.attrs.get("long_name")
        if len(leading) == 1 and isinstance(stated, tuple | list) and len(stated) == self.array.shape[0]:
            return list(map(str, stated))
        labels = [
            [str(value) for value in self.array[name].to_numpy()] for name in leading if self.array.sizes[name] > 1
        ]
        names = [
            " ".join(each[at] for each, at in zip(labels, index, strict=True))
            for index in np.ndindex(*map(len, labels))
        ]
        return names if labels else [str(self.array.name or "")]


def _grid_mapping(image: Any, variable: Any) -> dict[str, Any]:
    names = variable.encoding.get("grid_mapping"), variable.attrs.get("grid_mapping"), "spatial_ref", "crs"
    known = getattr(image, "variables", image.coords)
    return next((dict(known[name].attrs) for name in names if name in known), {})


def _transform(array: Any, x: str, y: str, mapping: dict[str, Any], role: str) -> Any:
    """From the coordinates, which follow a slice where the stated transform does not; unless that is rotated."""
    stated = Affine.from_gdal(*map(float, mapping["GeoTransform"].split())) if "GeoTransform" in mapping else None
    if (stated and (stated.b or stated.d)) or not {x, y} <= set(array.coords):
        return stated and matrix_of(Linear.from_matrix(stated))
    steps, starts = [], []
    for centres in (array[name].to_numpy().astype(float) for name in (x, y)):
        step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
        if not step or np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max() > abs(step) / 10:
            raise ArgumentError(f"{role} has coordinates that are not evenly spaced; put it on a regular grid")
        steps.append(step)
        starts.append(centres[0] - step / 2)
    return matrix_of(Linear(np.diag(steps), np.array(starts)))


class Spool:
    """Holds copies of images for as long as it lives."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process owns nothing."""
        return Spool, ()

    def holds(self, name: str) -> bool:
        return self._folder is not None and Path(name).is_relative_to(self._folder.name)

    def name_of(self, image: Any, role: str) -> str:
        """A name under which any process can open an image."""
        if isinstance(image, str) or hasattr(image, "__fspath__"):
            return full_name(image)
        if is_xarray(image):
            return self._write(Labelled.of(image, role), role)
        if not (hasattr(image, "read") and hasattr(image, "transform")):
            raise WrongTypeError(
                f"{role} is of type {type(image).__name__}; give a path, an open rasterio dataset or an xarray object"
            )
        if isinstance(image, rasterio.DatasetReader) and not image.name.startswith("/vsimem"):
            return full_name(image.name)
        path = self._path(role)
        rasterio.shutil.copy(image, path, driver="GTiff", tiled=True, bigtiff="if_safer")
        return str(path)

    def _path(self, name: str) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="rs-covgmm-")
        return Path(tempfile.mkdtemp(dir=self._folder.name), re.sub(r"[^\w-]", "_", name) + ".tif")

    def _write(self, image: Labelled, role: str) -> str:
        """A strip at a time, so that a Dask array is never whole in memory."""
        array, placement, path = image.array, image.placement, self._path(str(image.array.name or role))
        names, kind = image.band_names, np.result_type(array.dtype, np.uint8)
        if kind.kind not in "iufc":
            raise WrongTypeError(f"{role} holds values of type {array.dtype}; give numbers")
        kind = np.dtype("float32") if kind == "float16" else kind
        profile = {
            "width": placement.width,
            "height": placement.height,
            "count": len(names),
            "dtype": kind,
            "nodata": image.nodata,
        }
        chunk = array.chunks[-2][0] if array.chunks else 256
        rows = max(_STRIP_PIXELS // (placement.width * len(names) * chunk), 1) * chunk
        with rasterio.open(
            path, "w", driver="GTiff", tiled=True, bigtiff="if_safer", interleave="band", **profile
        ) as sink:
            placement.georef.write_to(sink)
            sink.descriptions = names
            for top in range(0, placement.height, rows):
                strip = array[..., top : top + rows, :].to_numpy().astype(kind).reshape(len(names), -1, placement.width)
                sink.write(strip, window=Window(0, top, placement.width, strip.shape[1]))
        return str(path)
