"""What a layer measures, where no reader knew its provider: as its labels say."""

from dataclasses import replace

from rs_covgmm.inputs.scene import Layer, Quantity, Scene
from rs_covgmm.inputs.sensors import common_name_of, form_named_in, whole_word
from rs_covgmm.storage.names import parts_of

_POLARISATION = whole_word(r"vv|vh|hh|hv")
_BACKSCATTER = whole_word(r"backscatter|(?:sigma|gamma|beta)_?(?:0|nought)")
_BESIDE_BACKSCATTER = whole_word(r"coh(?:erence)?|corr?|phase|unw|angle|inc|ratio|count|std|area|dem")
_PHASE, _UNWRAPPED = whole_word(r"phase|wrapped|ifg"), whole_word(r"unw(?:rapped)?")


def with_quantities(scene: Scene, usual_form: Quantity | None) -> Scene:
    """Each layer with what its labels say. Backscatter is in the ``usual_form`` unless they name another."""
    file = " ".join(parts_of(scene.name)[-1:])
    product = " ".join([*parts_of(scene.name)[-2:], scene.acquisition.platform or ""])
    is_alone = len(scene.layers) == 1
    layers = (
        layer
        if layer.is_coded or (layer.quantity and layer.common_name)
        else _described(layer, f"{file * is_alone} {layer.name}", file, product, usual_form)
        for layer in scene.layers
    )
    return replace(scene, layers=tuple(layers))


def _described(layer: Layer, label: str, file: str, product: str, usual_form: Quantity | None) -> Layer:
    """A layer with the quantity that its label names. Of several names in a ``label``, the last is the layer's own."""
    polarisations = _POLARISATION.findall(label)
    is_real_valued = layer.numpy_type.kind == "f" or layer.is_scaled
    if (
        _PHASE.search(label)
        and not _UNWRAPPED.search(label)
        and is_real_valued
        and layer.unit[:3].lower() in ("", "rad")
    ):
        return replace(layer, quantity="phase")
    if (polarisations or _BACKSCATTER.search(label)) and not _BESIDE_BACKSCATTER.search(label):
        named = polarisations[-1].lower() if len(set(_POLARISATION.findall(layer.name))) < 2 and polarisations else ""
        return replace(as_backscatter(layer, form_named_in(layer.unit, label, file) or usual_form), common_name=named)
    return replace(layer, common_name=common_name_of(label, product) or layer.common_name)


def as_backscatter(layer: Layer, form: Quantity | None) -> Layer:
    """Whole numbers that are called decibels, and state no scale, count steps of an unknown size."""
    kind = layer.numpy_type.kind
    is_unclear = kind == "c" or (form == "db" and kind != "f" and not layer.is_scaled)
    return layer if is_unclear else replace(layer, quantity=form)
