"""Which layers hold classes or flags, and which of a quality layer's values mark pixels to leave out."""

from collections.abc import Mapping

from rs_covgmm.inputs.scene import Exclusion, LayerRole
from rs_covgmm.inputs.sensors import whole_word

NON_ZERO = Exclusion()
# Snow, water and thin cirrus are left in: their edges, or the ground under them, still match.
EXCLUSIONS = {
    "scl": Exclusion(classes=(0, 1, 3, 8, 9)),  # no data, saturated, cloud shadow, and cloud of two probabilities
    "qa_pixel": Exclusion(bits=(0, 1, 3, 4)),  # fill, dilated cloud, cloud, cloud shadow
    "fmask": Exclusion(bits=(1, 2, 3)),  # HLS's cloud, its rim and its shadow; in Fmask's own classes, these too
    "ls_map": Exclusion(bits=(1, 2, 3, 4)),  # HyP3's layover and shadow
    "udm2": Exclusion(bands=(3, 5, 6)),  # Planet's shadow, heavy haze and cloud
}

_FLAG_NAMES = whole_word(
    r"qa_(pixel|radsat|aerosol)|(pixel|radsat|aerosol|cloud)_qa|bqa|qa[126]0|c?fmask|ls_map|udm2?|msk_[a-z]{6}"
)
_CLASS_NAMES = whole_word("scl")
# These words mean a layer of codes only as the last of its name: "cloud_mask" is one, and "mask_applied" is not.
_LAST_WORD = whole_word(r"(?:(qa|qc|flags?|quality)|mask|class(?:es|ification)?|land_?cover|labels?)$")


def quality_kind(said: str) -> str | None:
    """The key in ``EXCLUSIONS`` of the quality layer that a name speaks of."""
    return next((kind for kind in EXCLUSIONS if whole_word(kind).search(said)), None)


def role_of(name: str, attributes: Mapping[str, object], is_integer: bool) -> LayerRole:
    """A layer's role, by CF's attributes (section 3.5), STAC's classification extension, or else its name."""
    if "flag_masks" in attributes or attributes.get("classification:bitfields"):
        return "flags"
    if attributes.keys() & {"flag_values", "flag_meanings"} or attributes.get("classification:classes"):
        return "classes"
    name = name.lower()
    if _FLAG_NAMES.search(name):
        return "flags"
    if _CLASS_NAMES.search(name) or attributes.get("LAYER_TYPE") == "thematic":
        return "classes"
    if is_integer and (last := _LAST_WORD.search(name)):
        return "flags" if last[1] else "classes"
    return "measurement"
