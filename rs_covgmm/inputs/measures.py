"""Whether two layers hold the same thing: one known physical quantity, or one product of one sensor."""

import re

from rs_covgmm.inputs.scene import Layer, Measure, Scene
from rs_covgmm.inputs.sensors import HYP3_CODE, whole_word
from rs_covgmm.storage.names import parts_of

_DESCRIBING_TAG = re.compile(
    r"^(sensor|platform|mission|satellite|spacecraft|product_(type|uri)|processing_level)", re.I
)
_LABELLING_TAG = ("long_name", "standard_name")
_NAMED_FOLDERS = 5  # a band of Sentinel-2 lies so deep in its product

# Satellites that are calibrated alike count as one. A radar has the letter of its wavelength.
_SENSORS = {
    name: (whole_word(words), radar_band)
    for name, words, radar_band in (
        ("hls", r"hls", ""),
        ("landsat8", r"l[cot]0[89]|landsat.?[89]", ""),
        ("landsat7", r"le07|landsat.?7", ""),
        ("landsat5", r"lt0[45]|landsat.?[45]", ""),
        ("mss", r"lm0[1-5]", ""),
        ("sentinel2", r"s2[a-d]|sentinel.?2[a-d]?|t\d\d[a-z]{3}_\d{8}t\d{6}", ""),
        ("planetscope", r"analytic(ms)?|planetscope|psscene", ""),
        ("worldview", r"wv0?[1-4]|worldview.?\d?", ""),
        ("pleiades", r"phr1[ab]|pneo\d?|pleiades", ""),
        ("spot", r"spot.?[1-7]", ""),
        ("modis", r"modis|m[oyc]d\d\d\w\w", ""),
        ("sentinel1", r"s1[a-d]|sentinel.?1[a-d]?", "c"),
        ("radarsat", r"radarsat.?\d?|rs2|rcm\d?", "c"),
        ("nisar_s", r"nisar_s\d", "s"),
        ("nisar", r"nisar", "l"),
        ("alos", r"palsar.?\d?|alos.?\d?|alpsr\w+", "l"),
        ("saocom", r"saocom", "l"),
        ("terrasar", r"terrasar|t[sd]x1?", "x"),
        ("cosmo", r"cs[kg]s?\d?|cosmo", "x"),
        ("capella", r"capella", "x"),
        ("iceye", r"iceye", "x"),
        ("umbra", r"umbra", "x"),
    )
}
_WITH_A_GAIN_FOR_EACH_IMAGE = ("capella", "iceye", "umbra", "terrasar", "cosmo")
_PRODUCTS = {
    "toa": whole_word(r"(s2)?(msil?|l|level-?)1c|toa|toar|l1(tp|gt|gs)"),
    "surface": whole_word(r"(s2)?(msil?|l|level-?)2a|l2s[pr]|sr|boa|hls"),
    "grd": whole_word(r"grd[hmf]?"),
    "rtc": whole_word(r"rtc\d*|gcov"),
    "slc": whole_word(r"[cg]?slc"),
}
_BACKSCATTER: dict[Measure, re.Pattern[str]] = {
    "sigma0": whole_word(rf"sigma.?(0|n[oa]ught)|s{HYP3_CODE.format('[pad]')}"),
    "gamma0": whole_word(rf"gamma.?(0|n[oa]ught)|g{HYP3_CODE.format('[pad]')}|opera_l2_rtc|[vh]{{2}}\.rtc"),
    "beta0": whole_word(r"beta.?(0|n[oa]ught)"),
}
_FIRST_DAY_WITH_OFFSET = "2022-01-25"  # of Sentinel-2's baseline 04.00


def product_texts(scene: Scene) -> list[str]:
    """What may name a scene's sensor and product: its tags, its file, and then its folders from the nearest on."""
    stated = " ".join(value[:200] for key, value in scene.tags.get("", {}).items() if _DESCRIBING_TAG.match(key))
    return [stated, *parts_of(scene.name)[: -_NAMED_FOLDERS - 2 : -1]]


def is_count(layer: Layer) -> bool:
    """Whether it holds whole numbers that no scale turns into a quantity."""
    return layer.numpy_type.kind in "iu" and not (layer.is_scaled or layer.is_coded)


def measure_of(layer: Layer, texts: list[str]) -> str:
    """The physical quantity of a layer's decoded values, such as ``c_gamma0``; empty unless that is known."""
    if layer.is_coded or is_count(layer):
        return ""
    if layer.quantity in ("power", "amplitude", "db"):
        labels = [layer.name, *(layer.tags.get("", {}).get(key, "") for key in _LABELLING_TAG), *texts]
        named = (measure for text in labels for measure, words in _BACKSCATTER.items() if words.search(text))
        measure, sensor = layer.measure or next(named, None), _sensor(texts)
        return "_".join(filter(None, (sensor and _SENSORS[sensor][1], measure))) if measure else ""
    if layer.measure:
        return layer.measure
    is_reflected = layer.is_scaled and layer.common_name and not layer.common_name.startswith("lwir")
    if layer.quantity == "reflectance" or (is_reflected and _product(texts) in ("toa", "surface")):
        return "toa_reflectance" if _product(texts) == "toa" else "surface_reflectance"
    return ""


def source_of(layer: Layer, texts: list[str], time: str | None) -> str:
    """The sensor, the product and the calibration of a layer, as far as anything names them."""
    sensor = _sensor(texts)
    if layer.is_coded:
        return ""
    words = [sensor, _product(texts) if sensor else ""]
    if is_count(layer):
        words.append(layer.numpy_type.name)
        if sensor in _WITH_A_GAIN_FOR_EACH_IMAGE:
            words.append(re.sub(r"\W", "", time or ""))
        elif sensor == "sentinel2" and time and time >= _FIRST_DAY_WITH_OFFSET:
            words.append("from_2022")
    return "_".join(filter(None, words))


def _sensor(texts: list[str]) -> str:
    return next((name for text in texts for name, (words, _) in _SENSORS.items() if words.search(text)), "")


def _product(texts: list[str]) -> str:
    return next((name for text in texts for name, words in _PRODUCTS.items() if words.search(text)), "")
