"""Put a scene's description, and if need be its pixels, into a GeoTIFF."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp

from rs_covgmm._types import Dataset
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.pixels import Pixels, as_window
from rs_covgmm.inputs.plain import FILL_TAG, layer_tags, scene_tags
from rs_covgmm.inputs.scene import Scene, common_nodata
from rs_covgmm.storage.blocks import check_blocks
from rs_covgmm.storage.rasters import check_pixel_count, writing

_STRIP_PIXELS = 2**24
_BLOCK = 256


def holds_palette(scene: Scene) -> bool:
    """A GeoTIFF has one colour table, for a first band of up to 16 bits that is alone but for an alpha band."""
    return len(scene.layers) - bool(scene.alpha_band) == 1 and scene.common_type in (np.uint8, np.uint16)


def describe_in(sink: Dataset, scene: Scene, statistics: bool = True) -> None:
    """Write all that a scene means, but for its nodata values and georeferencing, to a GeoTIFF that is open."""
    layers = scene.layers
    colours = ["gray" if layer.palette and not holds_palette(scene) else layer.colour for layer in layers]
    if list(sink.colorinterp) != [ColorInterp[colour] for colour in colours]:
        sink.colorinterp = [ColorInterp[colour] for colour in colours]
    sink.scales, sink.offsets = [layer.scale for layer in layers], [layer.offset for layer in layers]
    for band, domains in enumerate([scene_tags(scene), *map(layer_tags, layers)]):
        for domain, tags in domains.items():
            # rasterio takes tags as keywords, beside two of its own.
            kept = {f"{key}_" if key in ("bidx", "ns") else key: value for key, value in tags.items()}
            kept = {key: value for key, value in kept.items() if statistics or not key.startswith("STATISTICS_")}
            sink.update_tags(band, ns=domain or None, **kept)
    for band, layer in enumerate(layers, 1):
        sink.set_band_description(band, layer.label)
        sink.set_band_unit(band, layer.unit)
        if layer.palette and holds_palette(scene):
            sink.write_colormap(band, dict(enumerate(layer.palette)))


def copy_to_tiff(pixels: Pixels, path: Path, compress: bool) -> Scene:
    """Copy stored values a strip at a time, so that none is ever whole in memory. Returns the scene in its copy."""
    scene = pixels.scene
    check_pixel_count(scene.name, scene.width * scene.height, "copying it")
    agree, nodata = common_nodata(scene.layers)
    profile = {"width": scene.width, "height": scene.height, "count": len(scene.layers), "dtype": scene.common_type}
    layout = {"tiled": True, "bigtiff": "if_safer", "interleave": "band", "photometric": "minisblack"}
    layout |= {"compress": "deflate", "zlevel": 1} if compress else {}
    rows = max(_STRIP_PIXELS // (scene.width * _BLOCK), 1) * _BLOCK
    with (
        writing(path),
        rasterio.open(path, "w", driver="GTiff", nodata=nodata if agree else None, **profile, **layout) as sink,
    ):
        scene.georef.write_to(sink)
        describe_in(sink, scene)
        for band, layer in enumerate(scene.layers, 1):
            if not agree and layer.nodata is not None:
                sink.update_tags(band, **{FILL_TAG: repr(layer.nodata)})
            for top in range(0, scene.height, rows):
                strip = Box(np.array([0, top]), np.array([scene.width, min(top + rows, scene.height)]))
                sink.write(pixels.read(band, strip).astype(scene.common_type), band, window=as_window(strip))
    check_blocks(path)
    in_copy = {"variable": None, "opener": None, "reader": None, "extent": None, "shape": (scene.height, scene.width)}
    layers = tuple(
        replace(layer, file=str(path), band=band, dtype=scene.common_type.name, nodata_in_file=agree, **in_copy)  # type: ignore[arg-type]
        for band, layer in enumerate(scene.layers, 1)
    )
    return replace(scene, layers=layers, files=(str(path),), is_temporary=False)
