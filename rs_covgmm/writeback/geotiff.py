"""GeoTIFF and COG copies that keep every pixel value."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from rs_covgmm._types import Dataset
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.plain import CORRECTIONS_TAG, describe_raster, read_raster
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.tiff import describe_in
from rs_covgmm.settings import Format
from rs_covgmm.storage.blocks import check_blocks, check_pixels
from rs_covgmm.storage.names import is_local
from rs_covgmm.storage.rasters import GDAL_ERRORS, explain, open_raster, writing
from rs_covgmm.writeback.readback import check_header
from rs_covgmm.writeback.vrt import domains_sidecar

LOSSLESS = {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"}
_KEEP_EVERY_VALUE = ("NONE", "DEFLATE", "LZW", "ZSTD", "LZMA")
_PREDICTORS = {"2": "STANDARD", "3": "FLOATING_POINT"}


def is_cog(dataset: Dataset) -> bool:
    return dataset.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG"


def cog_options(dataset: Dataset) -> dict[str, object] | None:
    """The options that write a COG again as it is; None if its compression may be lossy."""
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    compression, predictor = structure.get("COMPRESSION", "NONE"), _PREDICTORS.get(structure.get("PREDICTOR", ""), "NO")
    if compression not in _KEEP_EVERY_VALUE:
        return None
    layout = {"BLOCKSIZE": dataset.block_shapes[0][0], "OVERVIEWS": "FORCE_USE_EXISTING", "BIGTIFF": "IF_SAFER"}
    return {"COMPRESS": compression, "PREDICTOR": predictor, **layout}


def lay_out_as_cog(path: Path, like: Path) -> None:
    """Editing a COG puts its header at the end. This gives the edited copy the layout, and the overviews, it had."""
    edited = path.rename(path.with_name("edited"))
    with writing(path):
        with rasterio.open(like) as original:
            options = cog_options(original) or {}
        with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.open(edited) as dataset:
            rasterio.shutil.copy(dataset, path, driver="COG", COPY_SRC_MDD=_domains_option(dataset), **options)
            with rasterio.open(path) as copy:
                if _content(copy) != _content(dataset):
                    raise OSError("GDAL does not write it again as it was")
    edited.unlink()
    check_blocks(path)


def _content(dataset: Dataset) -> object:
    described = describe_raster("", dataset)
    checksums = [dataset.checksum(band) for band in dataset.indexes]
    return repr(described.layers), described.tags, described.has_mask, dataset.overviews(1), checksums


def _domains_option(dataset: Dataset) -> str:
    """GDAL copies either the bands' plain tags or the named domains."""
    return "AUTO" if any(dataset.tags(band) for band in dataset.indexes) else "YES"


def can_copy_bytes(scene: Scene, georef: Georef) -> bool:
    """Whether the file is a GeoTIFF that holds all there is to it. Copying bytes then keeps even its compression."""
    if not (scene.is_one_file and is_local(scene.name) and len(scene.files) == 1) or drops_rpcs(scene.georef, georef):
        return False
    with open_raster(scene.name) as dataset:
        return dataset.driver == "GTiff" and not is_cog(dataset) and all(each.nodata_in_file for each in scene.layers)


def drops_rpcs(old: Georef, new: Georef) -> bool:
    """RPCs that say nothing of where a target was found have to go, and GDAL cannot take them out of a header."""
    return any(form.rpcs for form in old.forms) and not any(form.rpcs for form in new.forms)


def copy_bytes(scene: Scene, path: Path) -> None:
    """Copy a corrected scene's file, and give the copy its georeferencing and whatever else the file lacks."""
    shutil.copyfile(scene.name, path)
    own = read_raster(scene.name)
    if own.layers != scene.layers or own.tags != scene.tags:
        try:
            with rasterio.open(path, "r+") as dataset:
                describe_in(dataset, scene)
        except GDAL_ERRORS as error:
            raise OSError(explain(error, str(path))) from None
    edit_header(path, scene.georef, scene.corrections)


def edit_header(path: Path, georef: Georef, corrections: tuple[str, ...]) -> None:
    """Set a GeoTIFF's georeferencing, and read it back."""
    with writing(path):
        stored = _set_header(path, georef, corrections)
        # Under AREA_OR_POINT=Point, some GDALs add the half pixel both as they write control points and as they read.
        if georef.gcps and not stored.resembles(georef) and stored.resembles(georef, slack=1):
            offset = georef.cropped(np.subtract(stored.gcps[0][:2], georef.gcps[0][:2]))
            _set_header(path, replace(georef, gcps=offset.gcps), corrections)
    check_header(path, georef, corrections)
    check_pixels(path, every_block=False)


def _set_header(path: Path, georef: Georef, corrections: tuple[str, ...]) -> Georef:
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as dataset:
        georef.write_to(dataset)
        dataset.update_tags(**{CORRECTIONS_TAG: ",".join(corrections)})
    with rasterio.open(path) as dataset:
        return Georef.of(dataset)


def encode(source: str | Path, scene: Scene, path: Path, form: Format) -> None:
    """Copy a VRT or a GeoTIFF of this scene, losslessly, into a tiled GeoTIFF or a COG."""
    layout = (
        {"driver": "COG", "OVERVIEW_RESAMPLING": "NEAREST"} if form == "cog" else {"driver": "GTiff", "TILED": "YES"}
    )
    with writing(path), rasterio.Env(GDAL_TIFF_INTERNAL_MASK="YES"), rasterio.open(source) as dataset:
        domains = _domains_option(dataset)
        rasterio.shutil.copy(dataset, path, COPY_SRC_MDD=domains, **layout, **LOSSLESS)
        if domains != "YES" and (sidecar := domains_sidecar(scene)):
            Path(f"{path}.aux.xml").write_text(sidecar, encoding="utf-8")
    check_blocks(path)
    check_pixels(path)
