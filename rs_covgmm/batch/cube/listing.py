"""What one registered scene has to offer a cube. It is plain data, so a later run need not open the scene."""

import re
from dataclasses import dataclass

from rs_covgmm.formats.record import StackGrid
from rs_covgmm.inputs.measures import measure_of, product_texts, source_of
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.scene import Quantity, Scene
from rs_covgmm.inputs.sensors import whole_word

_BAND_IN_NAME = whole_word(r"([vh]{2}|b\d\d?|b8a|scl|qa_pixel|fmask|red|green|blue|nir)")


@dataclass(frozen=True, kw_only=True)
class Plane:
    """One band of one date."""

    file: int
    """Counts through the scene's target and then its companions."""
    band: int
    name: str
    common_name: str
    quantity: Quantity | None
    unit: str
    measure: str = ""
    """Its physical quantity, if that is known."""
    source: str = ""
    """Its sensor, product and calibration, as far as those are."""
    is_coded: bool
    dtype: str
    nodata: str | None
    """As text, which can hold NaN."""
    scale: float
    offset: float
    flags: dict[str, str]
    """CF's attributes for classes and flags."""


@dataclass(frozen=True, kw_only=True)
class Facts:
    """A cube's coordinates along time."""

    scene: str
    kind: str
    platform: str
    orbit_state: str
    relative_orbit: float | None
    east_m: float | None
    north_m: float | None
    uncertainty_m: float | None
    relative_m: float | None
    placed: str = "corrected"


@dataclass(frozen=True, kw_only=True)
class CubeDate:
    """One date of a scene."""

    time: str | None
    facts: Facts
    planes: tuple[Plane, ...]


@dataclass(frozen=True, kw_only=True)
class Listing:
    scene: str
    """The name of its scene's step."""
    result: str
    """The id of its correction."""
    pixels: str
    """Changes whenever its pixels in a cube may."""
    stamp: str
    """Changes whenever anything here may."""
    grid: StackGrid | None
    """The grid that it would be resampled onto alone; None if it misses the crop."""
    takes: tuple[CubeDate, ...]


def plane_of(scenes: list[Scene], file: int, band: int) -> Plane:
    """Describe one band of a scene for the cube. ``scenes`` are a target and its companions."""
    scene, layer = scenes[file], scenes[file].layer(band)
    texts = product_texts(scene)
    return Plane(
        file=file,
        band=band,
        name=_name(scene, band, [stem(each.name) for each in scenes]),
        common_name="" if layer.position else layer.common_name,
        quantity=layer.quantity,
        unit=layer.unit,
        measure=measure_of(layer, texts),
        source=source_of(layer, texts, layer.date or scenes[0].acquisition.time),
        is_coded=layer.is_coded,
        dtype=layer.numpy_type.name,
        nodata=None if layer.nodata is None else repr(float(layer.nodata)),
        scale=layer.scale or 1.0,
        offset=layer.offset,
        flags={key: value for key, value in layer.tags.get("", {}).items() if key.startswith("flag_")},
    )


def _name(scene: Scene, band: int, stems: list[str]) -> str:
    """A band's name on every date: the layer's own; or what its file's name says, or has that the others lack."""
    layer, own = scene.layer(band), stem(scene.name)
    if layer.name:
        return "_".join(filter(None, (layer.name, layer.position.replace(" ", "_"))))
    shared = set.intersection(*(set(re.split(r"[\W_]+", each)) for each in stems))
    said = _BAND_IN_NAME.findall(own)[-1:] or [word for word in re.split(r"[\W_]+", own) if word not in shared]
    return "_".join(said) if said and len(scene.layers) == 1 else "_".join([*said, "band", str(band)])
