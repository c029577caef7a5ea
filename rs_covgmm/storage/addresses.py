"""Addresses as they may be stored. A token can go by any name, so only what is known to be harmless is kept."""

import re
from typing import Any
from urllib.parse import unquote

from rs_covgmm.errors import redact
from rs_covgmm.storage.names import in_bucket, with_options

_HARMLESS = {
    # which tile, or which version of an object
    *("x", "y", "z", "zoom", "tilematrix", "tilematrixset", "tilerow", "tilecol", "versionid", "generation"),
    # OGC services and basemaps
    *("service", "request", "version", "layer", "layers", "lyrs", "style", "styles", "format", "f", "transparent"),
    *("bbox", "crs", "srs", "width", "height", "size", "scale", "time", "blanktile", "lang", "hl", "download", "raw"),
    # TiTiler's previews, which many STAC items link to
    *("url", "collection", "item", "assets", "asset_bidx", "asset_as_band", "bidx", "expression", "nodata", "rescale"),
    *("color_formula", "colormap", "colormap_name", "resampling", "max_size", "tile_format", "tile_scale", "unscale"),
}
_ADDRESS = re.compile(r"(?:\w+://|/vsicurl\?)[^\s\"'<>]+")


def public(name: str) -> str:
    """A name, or any text, whose addresses have no user, password or fragment, and only harmless parameters."""
    source = with_options(name).source
    return _public_text(source) + name.removeprefix(source)


def public_document(value: Any) -> Any:
    """A JSON document with no credentials in any of its addresses."""
    if isinstance(value, dict):
        return {key: public_document(each) for key, each in value.items()}
    if isinstance(value, list):
        return [public_document(each) for each in value]
    return _public_text(value) if isinstance(value, str) else value


def _public_text(text: str) -> str:
    """A text with no credentials in its addresses.

    Among other words, an address ends at a space or a quote. Alone, it may hold those.
    """
    if _ADDRESS.match(text.removeprefix("/vsicurl/")):
        return _public_address(text)
    return _ADDRESS.sub(lambda address: _public_address(address[0]), text)


def _public_address(address: str) -> str:
    if in_bucket(address) and "=" not in address.partition("?")[2]:
        return redact(address)
    place, _, query = re.sub(r"#[^#]*=.*", "", address).partition("?")
    # A value may itself be a signed address, as a tile service's `url` is.
    kept = [
        field
        for field in re.split("[&;]", query)
        if field.partition("=")[0].lower() in _HARMLESS and public(unquote(field)) == unquote(field)
    ]
    return redact(place) + ("?" + "&".join(kept) if kept else "")


def gdal_endpoint(address: str | None) -> dict[str, str]:
    """The options for another S3 server. Before version 3.11, GDAL does not read AWS_ENDPOINT_URL."""
    if not address:
        return {}
    scheme, _, host = address.rstrip("/").rpartition("://")
    return {"AWS_S3_ENDPOINT": host, "AWS_HTTPS": "NO" if scheme == "http" else "YES", "AWS_VIRTUAL_HOSTING": "FALSE"}
