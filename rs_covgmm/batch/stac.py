"""Static STAC catalogues: their items as scenes, and corrected items for them."""

import json
import re
import socket
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pystac
import shapely
from shapely.geometry import mapping, shape

from rs_covgmm.atomic import write_text
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.scene import Scene
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.raster.crs import LON_LAT, convert
from rs_covgmm.raster.source import place
from rs_covgmm.results.correction import Correction
from rs_covgmm.results.record import Record
from rs_covgmm.results.stored import read_bytes
from rs_covgmm.settings import Settings

ITEM_NAME = "item.stac.json"
_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"
_DESCRIPTION = "Scenes co-registered by rs-covgmm"
_RASTER = re.compile(r"tiff?\b|jp2\b|\.vrt\b", re.IGNORECASE)
_MEDIA_TYPES = {".vrt": "application/xml", ".tif": pystac.MediaType.GEOTIFF}
_UNREADABLE = Exception  # pystac lets out whatever its reader, or a missing key, raises


def _safe(identifier: str) -> str:
    return quote(identifier, safe=" ()+,=@").replace(".", "%2E", identifier.startswith(".")) or "_"


def _read(href: str) -> pystac.STACObject:
    """pystac has no timeout of its own, and a silent server would hold the job's lock for ever."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(60)
    try:
        return pystac.read_file(href)
    finally:
        socket.setdefaulttimeout(before)


def catalogue_scenes(job: Job, name: str) -> Iterator[Scene]:
    """A scene for each item. A link that cannot be followed becomes a scene that fails."""
    try:
        root = _read(name)
    except _UNREADABLE as error:
        raise CovgmmError(f"{name}: is not a STAC catalogue ({error!r}); give its catalog.json") from None
    waiting, seen = [root], {name}
    while waiting:
        node = waiting.pop(0)
        if isinstance(node, pystac.Item):
            yield _item_scene(job, node)
        links = [link.absolute_href for link in node.links if link.rel in ("child", "item")]
        for href in (href for href in dict.fromkeys(links) if href not in seen):
            seen.add(href)
            try:
                waiting.append(_read(href))
            except _UNREADABLE as error:
                problem = f"{href}: is not a readable STAC object ({error!r}); mend it, or the link to it"
                yield replace(job.scene(redact(href), href, job.out / _safe(redact(href))), problem=problem)


def _item_scene(job: Job, item: pystac.Item) -> Scene:
    """The chosen asset is the target, and the item's other rasters are its companions."""
    key = "/".join(_safe(part) for part in (item.collection_id, item.id) if part)
    item.make_asset_hrefs_absolute()
    rasters = {
        name: asset.href
        for name, asset in sorted(item.assets.items(), key=lambda named: not named[1].has_role("data"))
        if _RASTER.search(asset.media_type or asset.href) and not {"thumbnail", "overview"} & set(asset.roles or ())
    }
    target = rasters.get(job.stac_asset or next(iter(rasters), ""))
    source, folder = str(item.get_self_href()), job.out / key
    if target is None:
        choices = f"set stac_asset to one of {', '.join(rasters)}" if rasters else "add one"
        problem = f"{source}: has no raster asset {job.stac_asset or ''}".rstrip() + f"; {choices}"
        return replace(job.scene(key, source, folder), problem=problem)
    stated = item.to_dict(include_self_link=False, transform_hrefs=False)
    stated["links"] = [{"rel": "derived_from", "href": source, "type": "application/geo+json"}]
    companions = {href: folder for href in rasters.values() if href != target}
    return replace(job.scene(key, target, folder), item=stated, companions=companions)


def write_item(scene: Scene, record: Record, corrected: dict[str, Path]) -> Path:
    """The scene's item, with its assets, projection fields and geometry corrected."""
    item = json.loads(json.dumps(scene.item))
    item.pop("collection", None)
    for asset in item["assets"].values():
        if path := corrected.get(asset["href"]):
            _describe_asset(asset, path, scene.folder)
    projection = _projection(corrected[scene.target])
    item["properties"] = _without(item["properties"], "proj:") | projection
    others = [schema for schema in item.get("stac_extensions", []) if "/projection/" not in schema]
    item["stac_extensions"] = [*others, _PROJECTION]
    if item.get("geometry") and record.crs:
        correction = Correction.of(record)
        if record.assumed_transform:  # the model does not start from where the item says it lies
            moved = shapely.Polygon(convert(correction.warp(np.array(record.footprint)), record.crs, LON_LAT, near=0))
        else:
            moved = shapely.transform(shape(item["geometry"]), lambda points: correction.forward(points, LON_LAT))
        west, south, east, north = moved.bounds
        lon = shapely.get_coordinates(moved)[:, 0]
        if east - west > 180:  # across the antimeridian, a box's west edge is the larger longitude
            west, east = lon[lon > 0].min(), lon[lon < 0].max()
        item["geometry"], item["bbox"] = mapping(moved), [west, south, east, north]
    write_text(scene.folder / ITEM_NAME, redact(json.dumps(item, indent=1)) + "\n")
    return scene.folder / ITEM_NAME


def _without(fields: dict[str, Any], *prefixes: str) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if not key.startswith(prefixes)}


def _describe_asset(asset: dict[str, Any], path: Path, folder: Path) -> None:
    kept = _without(asset, "proj:", "file:", "alternate") | _projection(path)
    if "file:size" in asset:
        kept["file:size"] = path.stat().st_size
    if str(path) != asset["href"]:
        kept |= {"href": f"./{path.relative_to(folder).as_posix()}", "type": _MEDIA_TYPES[path.suffix]}
    asset.clear()
    asset.update(kept)


def _projection(path: Path) -> dict[str, Any]:
    placement = place(str(path), Settings())
    crs, transform = placement.georef.crs, placement.georef.transform
    fields: dict[str, Any] = {"proj:shape": [placement.height, placement.width], "proj:code": None}
    if crs and transform:
        corners = placement.to_map(placement.size * np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]), crs)
        lon, lat = placement.to_map(placement.size[None] / 2, LON_LAT, near=0)[0].tolist()
        fields |= {
            "proj:wkt2" if "[" in crs else "proj:code": crs,
            "proj:transform": list(transform),
            "proj:bbox": [*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()],
            "proj:geometry": {"type": "Polygon", "coordinates": [corners.tolist()]},
            "proj:centroid": {"lat": lat, "lon": lon},
        }
    return fields


def write_catalogue(out: Path, items: list[str]) -> None:
    """Link the corrected items, given by their paths below ``out``. With none, only our own catalogue is emptied."""
    if not items and _DESCRIPTION.encode() not in read_bytes(out / "catalog.json"):
        return
    catalogue = pystac.Catalog("corrected", _DESCRIPTION).to_dict(include_self_link=False)
    catalogue["links"] = [
        {"rel": "root", "href": "./catalog.json", "type": "application/json"},
        *({"rel": "item", "href": f"./{item}", "type": "application/geo+json"} for item in items),
    ]
    write_text(out / "catalog.json", json.dumps(catalogue, indent=1) + "\n")
