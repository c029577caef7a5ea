"""Read back what a write should have changed. GDAL only logs a write that fails as its file closes."""

from pathlib import Path

import rasterio

from rs_covgmm._types import Dataset
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.plain import corrections_of
from rs_covgmm.storage.rasters import writing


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
    with writing(path), rasterio.open(path) as dataset:
        if missing := misstored(dataset, georef, corrections):
            raise OSError(f"GDAL did not store {missing}")
