"""What a raster's values mean when it is resampled: what its labels say, and what matching found out about it."""

from dataclasses import replace

from rs_covgmm.formats.record import InputRecord, Record
from rs_covgmm.inputs.quantities import as_backscatter, with_quantities
from rs_covgmm.inputs.scene import Layer, Quantity, Scene
from rs_covgmm.storage.addresses import public

_OF_BACKSCATTER = ("", "1", "db", "dn", "m2/m2", "m2 m-2")  # units: degrees of frost look like decibels too


def with_meaning(record: Record, scene: Scene) -> Scene:
    """The scene with each layer's quantity, and with the fill that the target was found to have."""
    is_target = public(scene.name) == record.target.path
    return _with_fill(record.target, with_found_quantities(record, scene, is_target), is_target)


def with_found_quantities(record: Record, scene: Scene, is_target: bool = False) -> Scene:
    target, form = record.target, _form_of(record.target)
    scene = with_quantities(scene, form)
    if not (is_target and form):
        return scene
    names = {scene.layer(band).name for band in target.bands if band in scene.bands}

    def is_as_matched(band: int, layer: Layer) -> bool:
        """So are a cube's other dates."""
        return (
            band in target.bands or bool(layer.date and layer.name in names)
        ) and layer.unit.lower() in _OF_BACKSCATTER

    layers = (
        as_backscatter(layer, form) if not layer.quantity and is_as_matched(band, layer) else layer
        for band, layer in enumerate(scene.layers, 1)
    )
    return replace(scene, layers=tuple(layers))


def _form_of(target: InputRecord) -> Quantity | None:
    """Speckle alone may be a noisy photograph's, which is no reason to square its values."""
    forms: dict[str | None, Quantity] = {"db": "db", "power": "power", "amplitude": "amplitude"}
    is_guess = target.kind_from == "statistics" and target.radiometry == "amplitude"
    return None if is_guess else forms.get(target.radiometry)


def _with_fill(target: InputRecord, scene: Scene, is_target: bool) -> Scene:
    """Layers with no nodata value take the target's. In a layer of another kind, such as a mask, 0 may be data."""
    declared = {layer.nodata for layer in scene.layers}  # one layer's own says nothing of another
    fills = [fill for fill in target.nodata if fill not in declared]
    guessed = [fill for fill in fills if fill >= 0 and fill in target.assumed_nodata]
    is_one_image = len(scene.dates) < 2 and not (scene.is_lazy or any(layer.extent for layer in scene.layers))
    if is_target and guessed and len(scene.layers) > 1 and is_one_image:
        scene, fills = replace(scene, fill=(guessed[0], target.bands)), [fill for fill in fills if fill != guessed[0]]

    def filled(band: int, layer: Layer) -> Layer:
        shows_ground = band in scene.image_bands if is_target else bool(layer.common_name)
        for fill in fills if layer.numpy_type.kind != "c" else ():
            if shows_ground or (fill < 0 and not is_target):
                layer = layer.with_nodata(fill)
        return layer

    return replace(scene, layers=tuple(map(filled, scene.bands, scene.layers)))
