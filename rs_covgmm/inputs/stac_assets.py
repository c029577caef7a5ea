"""Which of a STAC item's assets to match, and which to correct with it."""

import os
import re
from collections.abc import Sequence

import pystac

from rs_covgmm.errors import redact
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.quality import quality_kind
from rs_covgmm.storage.names import full_name, is_local

_RASTER = re.compile(r"tiff?\b|jp2\b|\.vrt\b", re.IGNORECASE)
_PREFERRED = (
    "vv",
    "hh",
    "vh",
    "hv",
    "red",
    "b04",
    "nir",
    "nir08",
    "b08",
    "green",
    "b03",
    "blue",
    "b02",
    "pan",
    "visual",
)
_AUXILIARY = re.compile(
    r"aot|wvp|scl|qa|mask|cloud|snow|angle|dem|udm|aerosol|vapou?r|preview|atran|cdist|emis", re.IGNORECASE
)


def rasters_of(item: pystac.Item) -> dict[str, str]:
    """The addresses of an item's raster assets by their keys, those with the role ``data`` first."""
    return {
        key: full_name(asset.href)
        for key, asset in sorted(item.assets.items(), key=lambda named: not named[1].has_role("data"))
        if is_raster(asset.href, asset.media_type, asset.roles)
    }


def is_raster(href: str, media_type: str | None, roles: Sequence[str] | None) -> bool:
    """A preview is none. A VRT has no media type of its own."""
    is_image = _RASTER.search(media_type or href) or redact(href).lower().endswith(".vrt")
    return bool(is_image) and not {"thumbnail", "overview"} & set(roles or ())


def _names(item: pystac.Item, key: str) -> set[str]:
    """All that an asset goes by: its key, and the common name or polarisation of its only band."""
    fields = item.assets[key].extra_fields
    bands, polarisations = fields.get("eo:bands") or fields.get("bands") or [], fields.get("sar:polarizations") or []
    names = [key, key.removesuffix("-jp2"), *polarisations[: len(polarisations) == 1]]
    names += [bands[0].get(field) for field in ("common_name", "eo:common_name", "name")] if len(bands) == 1 else []
    names += [fields.get("eo:common_name"), *re.findall(r"(?<![a-z])[vh]{2}(?![a-z])|^b\d\d(?=_)", key.lower())]
    return {str(name).lower() for name in names if name}


def _stated_metres(key: str) -> float:
    """Sentinel-2's bands come as red, red_20m and red_60m."""
    stated = re.search(r"_(\d+)m$", key)
    return float(stated[1]) if stated else 0.0


def _is_absent(name: str) -> bool:
    return is_local(name) and not os.path.exists(name)


def _is_jpeg(name: str) -> bool:
    return redact(name).lower().endswith(".jp2")


def choose(item: pystac.Item, wanted: str | None) -> str | None:
    """The key of the asset to match: one that is there, by its name's rank, and a GeoTIFF before its twin."""
    rasters, mirrored = rasters_of(item), mirrors(item)
    if wanted in rasters:
        return wanted

    def rank(key: str) -> tuple[bool, bool, bool, int, bool, float]:
        known = [_PREFERRED.index(name) for name in _names(item, key) if name in _PREFERRED]
        return (
            bool(_AUXILIARY.search(key)),
            _is_absent(rasters[key]),
            rasters[key] in mirrored,
            min(known, default=len(_PREFERRED)),
            _is_jpeg(rasters[key]),
            _stated_metres(key),
        )

    return min((key for key in rasters if not wanted or wanted.lower() in _names(item, key)), key=rank, default=None)


def companions(item: pystac.Item, target: str, wanted: Sequence[str] | None) -> list[str]:
    """The other rasters, or those that are ``wanted``. Of twins in two formats, the GeoTIFF."""
    asked = {name.lower() for name in wanted or ()}
    named = [name for key, name in rasters_of(item).items() if wanted is None or _names(item, key) & asked]
    by_stem = {stem(target): target}
    for name in sorted(named, key=_is_jpeg):
        twin = by_stem.setdefault(stem(name), name)
        if _is_jpeg(twin) == _is_jpeg(name):
            by_stem[name] = name
    return [name for name in dict.fromkeys(named) if name != target and name in by_stem.values()]


def mirrors(item: pystac.Item) -> set[str]:
    """The addresses at which NASA's CMR lists each asset again, as ``s3_KEY``, for machines in one AWS region."""
    rasters = rasters_of(item)
    repeated = {name for key, name in rasters.items() if key.startswith("s3_") and key.removeprefix("s3_") in rasters}
    return repeated - {name for key, name in rasters.items() if not key.startswith("s3_")}


def quality(item: pystac.Item) -> tuple[str, ...]:
    """The item's own quality layer, if its name says what it is."""
    named = [name for name in rasters_of(item).values() if quality_kind(stem(name)) and name not in mirrors(item)]
    return tuple(sorted((name for name in named if not _is_absent(name)), key=_is_jpeg)[:1])
