"""One file of a product that is given by itself. Its name, its folder or the metadata beside it say what it holds."""

from dataclasses import replace

from rs_covgmm.inputs.products import commercial_sar, landsat, planet, sentinel2
from rs_covgmm.inputs.scene import Scene


def with_providers_meaning(scene: Scene) -> Scene:
    """A loose band with what its provider's name and metadata say of it.

    Only counts are given a scale: a file that has one, or holds floats, has been converted since.
    """
    scene, layer = replace(scene, side_masks=planet.masks_beside(scene.name)), scene.layer(1)
    if len(scene.layers) > 1 or layer.is_coded or layer.is_scaled or layer.numpy_type.kind not in "iu":
        return scene
    tags, name = scene.tags.get("", {}), scene.name
    is_sar = commercial_sar.describe_image(name, tags)
    if not (entry := is_sar or sentinel2.describe_band(name) or landsat.describe_band(name)):
        return scene
    layer = replace(
        layer.with_nodata(entry.nodata),
        name=layer.name or (entry.name if is_sar else ""),
        scale=entry.scale or 1.0,
        offset=entry.offset or 0.0,
        unit=entry.unit or layer.unit,
        quantity=entry.quantity,
        measure=entry.measure,
        common_name=entry.common_name,
    )
    return replace(scene, layers=(layer,), tags=scene.tags | {"": entry.tags | tags} if is_sar else scene.tags)
