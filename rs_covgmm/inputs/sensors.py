"""Providers' names for what they measure."""

import re

from rs_covgmm.inputs.scene import Quantity


def whole_word(pattern: str) -> re.Pattern[str]:
    """Matches in any letter case, with no letter or digit beside it. An underscore parts words."""
    return re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", re.IGNORECASE)


def _numbered(names: str, first: int = 1) -> dict[str, str]:
    return {str(number): name for number, name in enumerate(names.split(), first)}


# By band number, under the common names of STAC's electro-optical extension. HLS keeps its two sensors' numbers.
_MSS = "green red nir08 nir09"
_TM = _numbered("blue green red nir08 swir16 lwir swir22 pan")
_OLI = _numbered("coastal blue green red nir08 swir16 swir22 pan cirrus lwir11 lwir12")
_MSI = _numbered("coastal blue green red rededge071 rededge075 rededge078 nir nir09 cirrus swir16 swir22")
_SENSORS = (
    (whole_word(r"lm0[123]"), _numbered(_MSS, first=4)),
    (whole_word(r"lm0[45]"), _numbered(_MSS)),
    (whole_word(r"l[te]0[457]|landsat.?[457]"), _TM),
    (whole_word(r"l[cot]0[89]|landsat.?[89]|hls\.l30"), _OLI),
    (whole_word(r"s2[a-d]|sentinel.?2[a-d]?|hls\.s30"), _MSI | {"8a": "nir08"}),
)
_BAND_NUMBER = whole_word(r"b0?(8a|\d\d?)")
HYP3_CODE = "{}[uw][nf][ec][dm]"
"""Follows g or s, for gamma or sigma: the form; and water masked, filtered, clipped and matched, or not."""
FORMS: dict[Quantity, re.Pattern[str]] = {
    "db": whole_word(rf"db|decibels?|[gs]{HYP3_CODE.format('d')}"),
    "power": whole_word(rf"power|intensity|m2/m2|m2 m-2|opera|[gs]{HYP3_CODE.format('p')}"),
    "amplitude": whole_word(rf"amp|amplitude|magnitude|[gs]{HYP3_CODE.format('a')}"),
}
"""The words for each form of backscatter."""


def common_name_of(label: str, product: str) -> str:
    """The common name of the last band number in a label, if the product's name tells its sensor. Otherwise empty."""
    bands = next((names for sensor, names in _SENSORS if sensor.search(product)), {})
    numbers = _BAND_NUMBER.findall(label)
    return bands.get(numbers[-1].lower(), "") if numbers else ""


def form_named_in(*texts: str) -> Quantity | None:
    """The form of backscatter that the first of the texts to name one names."""
    return next((form for text in texts for form, words in FORMS.items() if words.search(text)), None)
