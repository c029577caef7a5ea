"""A resampled PNG or JPEG in its own format, as a data set's loader expects it."""

from pathlib import Path

import rasterio
import rasterio.shutil

from rs_covgmm.inputs.patterns import is_picture
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.storage.blocks import check_pixels
from rs_covgmm.storage.names import parts_of
from rs_covgmm.storage.rasters import writing

_JPEG = {"driver": "JPEG", "QUALITY": 98}  # coding it again then changes a value by about one step


def picture_suffix(scene: Scene) -> str | None:
    """A picture's own. None if it is no picture, or is a JPEG of classes, which coding it again would blend."""
    name = parts_of(scene.name)[-1]
    is_safe = name.lower().endswith(".png") or not any(layer.is_coded for layer in scene.layers)
    return Path(name).suffix if is_picture(name) and is_safe else None


def encode_picture(plain: Path, path: Path) -> None:
    """Gaps are black. GDAL keeps their mask, and the list of corrections, in files beside the picture."""
    with writing(path), rasterio.open(plain) as dataset:
        rasterio.shutil.copy(dataset, path, **({"driver": "PNG"} if path.suffix.lower() == ".png" else _JPEG))
    check_pixels(path)
