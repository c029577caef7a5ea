"""The one way in: open an input, whatever it is, and describe it."""

from rs_covgmm.inputs.arrays.cubes import is_cube, read_cube
from rs_covgmm.inputs.assembly import describe_product
from rs_covgmm.inputs.basemaps import is_basemap, open_basemap
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.products.loose import with_providers_meaning
from rs_covgmm.inputs.products.recognise import product_at
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.split_exports import open_export
from rs_covgmm.inputs.stac_fields import Asset, with_stated_meaning
from rs_covgmm.inputs.swaths import with_gdal_geolocation
from rs_covgmm.inputs.unread_places import with_netcdf_place
from rs_covgmm.inputs.vectors.vector_files import VectorFile, is_vector
from rs_covgmm.storage.names import export_parts
from rs_covgmm.storage.truncation import check_whole

Input = str | Asset | Scene
"""An absolute name, a STAC item's asset, or what has been opened already."""


def open_scene(given: Input) -> Scene:
    """Read an input's metadata. Raises ``CovgmmError`` if it cannot be used, or is past the limits."""
    if isinstance(given, Scene):
        return given
    if isinstance(given, Asset):
        return with_stated_meaning(open_scene(given.name), given)
    if is_basemap(given):
        return open_basemap(given)
    if export_parts(given):
        return open_export(given)
    check_whole(given)
    if is_cube(given):
        return read_cube(given)
    if product := product_at(given):
        return describe_product(given, product)
    return with_providers_meaning(with_netcdf_place(with_gdal_geolocation(read_raster(given))))


def open_scene_or_vectors(given: Input) -> Scene | VectorFile:
    return VectorFile(given) if isinstance(given, str) and is_vector(given) else open_scene(given)


def name_of(given: Input) -> str:
    return given if isinstance(given, str) else given.name
