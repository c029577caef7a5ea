"""What a layer measures, as its provider's names for things say."""

import re
from dataclasses import replace

from rs_covgmm.inputs.scene import Layer, Quantity, Scene
from rs_covgmm.storage.names import parts_of


def whole_word(pattern: str) -> re.Pattern[str]:
    """Matches in any letter case, with no letter or digit beside it. An underscore parts words."""
    return re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", re.IGNORECASE)


def _numbered(names: str, first: int = 1) -> dict[str, str]:
    return {str(number): name for number, name in enumerate(names.split(), first)}


# By band number, under the common names of STAC's electro-optical extension.
_MSS = "green red nir08 nir09"
_TM = _numbered("blue green red nir08 swir16 lwir swir22 pan")
_OLI = _numbered("coastal blue green red nir08 swir16 swir22 pan cirrus lwir11 lwir12")
_MSI = _numbered("coastal blue green red rededge071 rededge075 rededge078 nir nir09 cirrus swir16 swir22") | {
    "8a": "nir08"
}
_SENSORS = (
    (whole_word(r"lm0[123]"), _numbered(_MSS, first=4)),
    (whole_word(r"lm0[45]"), _numbered(_MSS)),
    (whole_word(r"l[te]0[457]|landsat.?[457]"), _TM),
    (whole_word(r"l[cot]0[89]|landsat.?[89]|hls\.l30"), _OLI),
    (whole_word(r"s2[a-d]|sentinel.?2[a-d]?|hls\.s30"), _MSI),
)
_BAND_NUMBER = whole_word(r"b0?(8a|\d\d?)")
_POLARISATION = whole_word(r"vv|vh|hh|hv")
_BACKSCATTER = whole_word(r"backscatter|(?:sigma|gamma|beta)_?(?:0|nought)")
_BESIDE_BACKSCATTER = whole_word(r"coh(?:erence)?|corr?|phase|unw|angle|inc|ratio|count|std|area|dem")
_PHASE, _UNWRAPPED = whole_word(r"phase|wrapped|ifg"), whole_word(r"unw(?:rapped)?")
FORMS: dict[Quantity, re.Pattern[str]] = {
    "db": whole_word(r"db|decibels?|[gs]d[um][nf][ec][dm]"),  # the six letters are HyP3's product code
    "power": whole_word(r"power|intensity|m2/m2|m2 m-2|opera|[gs]p[um][nf][ec][dm]"),
    "amplitude": whole_word(r"amp|amplitude|magnitude|[gs]a[um][nf][ec][dm]"),
}
"""The words for each form of backscatter."""


def with_quantities(scene: Scene, usual_form: Quantity | None) -> Scene:
    """Each layer with what its labels say. Backscatter is in the ``usual_form`` unless they name another."""
    file = " ".join(parts_of(scene.name)[-1:])
    product = " ".join([*parts_of(scene.name)[-2:], scene.acquisition.platform or ""])
    bands = next((names for sensor, names in _SENSORS if sensor.search(product)), {})
    is_alone = len(scene.layers) == 1
    layers = (
        layer if layer.is_coded else _described(layer, f"{file * is_alone} {layer.name}", file, bands, usual_form)
        for layer in scene.layers
    )
    return replace(scene, layers=tuple(layers))


def _described(layer: Layer, label: str, file: str, bands: dict[str, str], usual_form: Quantity | None) -> Layer:
    """Of several names in a ``label``, the last is the layer's own."""
    polarisations, numbers = _POLARISATION.findall(label), _BAND_NUMBER.findall(label)
    is_real_valued = layer.numpy_type.kind == "f" or layer.is_scaled
    if (
        _PHASE.search(label)
        and not _UNWRAPPED.search(label)
        and is_real_valued
        and layer.unit[:3].lower() in ("", "rad")
    ):
        return replace(layer, quantity="phase")
    if (polarisations or _BACKSCATTER.search(label)) and not _BESIDE_BACKSCATTER.search(label):
        stated = (form for text in (layer.unit, label, file) for form, words in FORMS.items() if words.search(text))
        named = polarisations[-1].lower() if len(set(_POLARISATION.findall(layer.name))) < 2 and polarisations else ""
        return replace(as_backscatter(layer, next(stated, usual_form)), common_name=named)
    common_name = bands.get(numbers[-1].lower(), "") if numbers else ""
    return replace(layer, common_name=common_name or layer.common_name)


def as_backscatter(layer: Layer, form: Quantity | None) -> Layer:
    """Whole numbers that are called decibels, and state no scale, count steps of an unknown size."""
    kind = layer.numpy_type.kind
    is_unclear = kind == "c" or (form == "db" and kind != "f" and not layer.is_scaled)
    return layer if is_unclear else replace(layer, quantity=form)
