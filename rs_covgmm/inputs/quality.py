"""What a mask's values mean: which pixels of a quality layer to leave out."""

import re
from dataclasses import dataclass

import numpy as np
from rasterio.enums import Resampling

from rs_covgmm._types import Dataset
from rs_covgmm.inputs.naming import stem
from rs_covgmm.settings import Role, Settings, parse_codes

_GLANCE = 256  # pixels


@dataclass(frozen=True)
class Meaning:
    """With neither classes nor bits, every value but 0 is left out."""

    classes: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()
    bands: tuple[int, ...] = (1,)

    def __bool__(self) -> bool:
        return bool(self.classes or self.bits)


NON_ZERO = Meaning()
# Snow, water and thin cirrus are left in: their edges, or the ground under them, still match.
_KNOWN = {
    r"scl": Meaning(classes=(0, 1, 3, 8, 9)),  # no data, saturated, cloud shadow, and cloud of two probabilities
    r"qa_pixel": Meaning(bits=(0, 1, 3, 4)),  # fill, dilated cloud, cloud, cloud shadow
    r"ls_map": Meaning(bits=(1, 2, 3, 4)),  # HyP3's layover and shadow
    r"udm2": Meaning(bands=(3, 5, 6)),  # shadow, heavy haze, cloud
}
_LAST_SCL_CLASS = 11


def given_meaning(settings: Settings, role: Role) -> Meaning:
    return Meaning(*(parse_codes(getattr(settings, f"{role}_mask_{kind}")) for kind in ("classes", "bits")))


def meaning_of(name: str, dataset: Dataset) -> Meaning:
    """By the file's name or its band's description. A mask of 0 and one other value is plain, whatever it came from."""
    kind = quality_kind(f"{stem(name)} {dataset.descriptions[0] or ''}")
    if kind is None or dataset.count < max(_KNOWN[kind].bands):
        return NON_ZERO
    if kind in ("udm2", "ls_map"):
        return _KNOWN[kind]
    values = dataset.read(
        1, out_shape=tuple(min(side, _GLANCE) for side in dataset.shape), resampling=Resampling.nearest
    )
    values = values[(values != dataset.nodata) & np.isfinite(values)]
    plain = len(values) and (np.isin(values, (0, 1, 255)).all() or (kind == "scl" and values.max() > _LAST_SCL_CLASS))
    return NON_ZERO if plain else _KNOWN[kind]


def quality_kind(said: str) -> str | None:
    """The kind of quality layer that a name speaks of."""
    return next((kind for kind in _KNOWN if re.search(rf"(?<![a-z0-9]){kind}(?![a-z0-9])", said.lower())), None)
