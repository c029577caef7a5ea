"""Read a static STAC catalogue: each of its items is a scene."""

import re
import socket
import time
import zlib
from collections.abc import Iterator
from dataclasses import replace
from urllib.error import HTTPError, URLError

import pystac

from rs_covgmm.batch.job import Job
from rs_covgmm.batch.scene import RETRY_PAUSES, Scene
from rs_covgmm.errors import CovgmmError, PassingError, redact
from rs_covgmm.raster.names import full_name

_RASTER = re.compile(r"tiff?\b|jp2\b|\.vrt\b", re.IGNORECASE)
_UNREADABLE = Exception  # pystac lets out whatever its reader, or a missing key, raises


def _safe(identifier: str) -> str:
    """A folder's name that needs no escaping in a link, and that Windows accepts. A digest keeps it distinct."""
    plain = re.sub(r"[^\w ()+,=@~.-]|^\.|[. ]$", "_", identifier)
    return plain if plain == identifier != "" else f"{plain}-{zlib.crc32(identifier.encode(errors='replace')):08x}"


def _read(href: str) -> pystac.STACObject:
    """pystac has no timeout of its own, and a silent server would hold the job's lock for ever."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(60)
    try:
        for pause in RETRY_PAUSES:
            try:
                return pystac.read_file(href)
            except _UNREADABLE as error:
                if not _may_pass(error):
                    raise
                time.sleep(pause)
        return pystac.read_file(href)
    finally:
        socket.setdefaulttimeout(before)


def _may_pass(error: BaseException | None) -> bool:
    """Whether a busy or silent server is at the root of an error."""
    if isinstance(error, HTTPError):
        return error.code in (408, 429) or error.code >= 500
    passing = isinstance(error, URLError | TimeoutError | ConnectionError)
    return passing or bool(error and (re.search(r"HTTP (408|429|5\d\d)", str(error)) or _may_pass(error.__cause__)))


def catalogue_scenes(job: Job, name: str) -> Iterator[Scene]:
    """A scene for each item. A link that cannot be followed becomes a scene that fails."""
    try:
        root = _read(full_name(name))
    except _UNREADABLE as error:
        if _may_pass(error):
            raise PassingError(_busy(name, error)) from None
        raise CovgmmError(f"{name}: is not a STAC catalogue ({error!r}); give its catalog.json") from None
    waiting, seen = [root], {name}
    while waiting:
        node = waiting.pop(0)
        if isinstance(node, pystac.Item):
            try:
                yield _item_scene(job, node)
            except _UNREADABLE as error:
                yield _broken(job, str(node.get_self_href()), error)
        links = [link.absolute_href for link in node.links if link.rel in ("child", "item")]
        for href in (href for href in dict.fromkeys(links) if href not in seen):
            seen.add(href)
            try:
                waiting.append(_read(full_name(href)))
            except _UNREADABLE as error:
                yield _broken(job, href, error)


def _broken(job: Job, href: str, error: Exception) -> Scene:
    scene = job.scene(redact(href), href, job.out / _safe(redact(href)))
    if _may_pass(error):
        return replace(scene, problem=_busy(href, error), problem_reason="unavailable")
    return replace(scene, problem=f"{href}: is not a readable STAC object ({error!r}); mend it, or the link to it")


def _busy(href: str, error: Exception) -> str:
    return f"{href}: its server is busy or silent ({error.__cause__ or error}); try again later"


def _is_raster(asset: pystac.Asset) -> bool:
    """A VRT has no media type of its own."""
    return bool(_RASTER.search(asset.media_type or asset.href)) or redact(asset.href).lower().endswith(".vrt")


def _item_scene(job: Job, item: pystac.Item) -> Scene:
    """The chosen asset is the target, and the item's other rasters are its companions."""
    key = "/".join(_safe(part) for part in (item.collection_id, item.id) if part)
    item.make_asset_hrefs_absolute()
    rasters = {
        name: full_name(asset.href)
        for name, asset in sorted(item.assets.items(), key=lambda named: not named[1].has_role("data"))
        if _is_raster(asset) and not {"thumbnail", "overview"} & set(asset.roles or ())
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
