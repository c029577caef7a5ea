"""What a STAC item says of an asset's bands, where the file itself is silent.

STAC 1.0 lists them in ``raster:bands`` and ``eo:bands``. STAC 1.1 has one list, ``bands``, whose shared fields may
stand in the asset itself.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from rs_covgmm.errors import redact
from rs_covgmm.inputs.acquisition import Acquisition
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.plain import as_nanometres
from rs_covgmm.inputs.products import sentinel2
from rs_covgmm.inputs.quality import role_of
from rs_covgmm.inputs.scene import Layer, Scene

_BAND_LISTS = ("eo:bands", "raster:bands", "bands")
_KEPT_PROPERTIES = {
    "start_datetime": "ACQUISITION_TIME",
    "datetime": "ACQUISITION_TIME",
    "platform": "PLATFORM",
    "sat:orbit_state": "ORBIT_DIRECTION",
    "sat:relative_orbit": "RELATIVE_ORBIT",
    "s2:product_uri": "PRODUCT_URI",
    "s2:product_type": "PRODUCT_TYPE",
    "s2:processing_baseline": "PROCESSING_BASELINE",
}
OFFSET_APPLIED = "earthsearch:boa_offset_applied"
_SENTINEL_2_BAND = re.compile(r"B(\d\d|8A)(_\d\dm)?", re.IGNORECASE)


@dataclass(frozen=True)
class Asset:
    name: str
    """Its address, as GDAL opens it."""
    key: str
    fields: dict[str, Any]
    properties: dict[str, Any]
    """Its item's."""


def with_stated_meaning(scene: Scene, asset: Asset) -> Scene:
    """The asset's file, completed by its item. What the file states stands."""
    stated = {tag: str(asset.properties[key]) for key, tag in _KEPT_PROPERTIES.items() if asset.properties.get(key)}
    if track := re.search(r"_R(\d{3})_", stated.get("PRODUCT_URI", "")):  # Earth Search states it nowhere else
        stated.setdefault("RELATIVE_ORBIT", str(int(track[1])))
    tags = stated | scene.tags.get("", {})
    layers = tuple(
        _completed(layer, _band_fields(asset, index, len(scene.layers)), asset.key if len(scene.layers) == 1 else "")
        for index, layer in enumerate(scene.layers)
    )
    scene = replace(
        scene, layers=layers, tags=scene.tags | {"": tags}, acquisition=Acquisition.of(tags, stem(scene.name))
    )
    return replace(scene, layers=(_as_sentinel_2(scene, asset),)) if len(layers) == 1 else scene


def _as_sentinel_2(scene: Scene, asset: Asset) -> Layer:
    """A layer with Sentinel-2's true scale and offset.

    From baseline 04.00 on, 1,000 is added to a band's numbers. Catalogues each deal with that in their own way.

    The Planetary Computer states only the baseline. Earth Search lists the offset for its COGs even where it has taken
    that off them, and has a flag that says so.
    """
    layer, baseline = scene.layer(1), _number(asset.properties.get("s2:processing_baseline"))
    is_reflectance = _SENTINEL_2_BAND.fullmatch(layer.name) or layer.offset == sentinel2.OFFSET
    if baseline is None or not is_reflectance or layer.dtype != "uint16":
        return layer
    if not layer.is_scaled:
        layer = replace(
            layer, scale=sentinel2.SCALE, offset=sentinel2.OFFSET * (baseline >= sentinel2.FIRST_WITH_OFFSET) + 0.0
        )
    layer, applied = replace(layer.with_nodata(0), quantity="reflectance"), asset.properties.get(OFFSET_APPLIED)
    if applied is None or not layer.offset or redact(asset.name).lower().endswith(".jp2"):
        return layer
    return replace(layer, offset=0.0) if applied else layer


def meaning_only(asset: Asset) -> Asset:
    """An asset without what says nothing of its pixels. That leaves no further address, and so no token."""
    fields = {key: value for key, value in asset.fields.items() if "://" not in str(value) or key in _BAND_LISTS}
    properties = {key: value for key, value in asset.properties.items() if key in (*_KEPT_PROPERTIES, OFFSET_APPLIED)}
    return replace(asset, fields={key: value for key, value in fields.items() if key != "href"}, properties=properties)


def _band_fields(asset: Asset, index: int, count: int) -> dict[str, Any]:
    """One band's fields, without the prefixes ``eo:`` and ``raster:``."""
    fields = dict(asset.fields)
    for key in _BAND_LISTS:
        listed = asset.fields.get(key)
        if isinstance(listed, list) and len(listed) == count and isinstance(listed[index], dict):
            fields |= listed[index]
    return {key.removeprefix("eo:").removeprefix("raster:"): value for key, value in fields.items()}


def _completed(layer: Layer, fields: dict[str, Any], key: str) -> Layer:
    layer = layer.with_nodata(_number(fields.get("nodata")))
    if not layer.is_scaled:
        layer = replace(layer, scale=_number(fields.get("scale")) or 1.0, offset=_number(fields.get("offset")) or 0.0)
    role = layer.role
    if role == "measurement":
        role = "flags" if fields.get("unit") == "bit index" else role_of(key, fields, "int" in layer.dtype)
    return replace(
        layer,
        name=layer.name or str(fields.get("name") or key),
        nanometres=layer.nanometres or as_nanometres(_number(fields.get("center_wavelength"))),
        common_name=str(fields.get("common_name") or layer.common_name),
        role=role,
        unit=layer.unit or str(fields.get("unit") or ""),
    )


def _number(stated: Any) -> float | None:
    """JSON has no NaN, so STAC spells it "nan"."""
    with suppress(TypeError, ValueError):
        return float(stated)
    return None
