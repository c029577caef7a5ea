"""Read STAC: static catalogues, item collections in pages, and API searches. Each item is a scene."""

import re
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from urllib.error import HTTPError, URLError

import pystac
import urllib3
from pystac.stac_io import DefaultStacIO
from pystac.utils import make_absolute_href

from rs_covgmm.batch.job import Job, StacSearch
from rs_covgmm.batch.stac.api_search import TIMEOUT, search_items
from rs_covgmm.batch.task import RETRY_PAUSES, Listed, SceneTask
from rs_covgmm.errors import CovgmmError, PassingError, redact
from rs_covgmm.inputs import stac_assets
from rs_covgmm.settings import masks_of
from rs_covgmm.storage.names import full_name

T = TypeVar("T")
Found = tuple[str, pystac.Item | Exception]
"""An address, and the item there or why there is none."""

_UNREADABLE = Exception  # pystac lets out whatever its reader, or a missing key, raises
_NO_ANSWER = (URLError, TimeoutError, ConnectionError, urllib3.exceptions.HTTPError)


def _safe(identifier: str) -> str:
    """A folder's name that needs no escaping in a link, and that Windows accepts. A digest keeps it distinct."""
    plain = re.sub(r"[^\w ()+,=@~.-]|^\.|[. ]$", "_", identifier)
    return plain if plain == identifier != "" else f"{plain}-{zlib.crc32(identifier.encode(errors='replace')):08x}"


def _patiently(read: Callable[[], T]) -> T:
    for pause in RETRY_PAUSES:
        try:
            return read()
        except _UNREADABLE as error:
            if not _may_pass(error):
                raise
            time.sleep(pause)
    return read()


def _read_json(href: str) -> dict[str, Any]:
    """pystac's own reader has no timeout, and a silent server would hold the job's lock for ever."""
    reader = pystac.StacIO.default()
    if type(reader) is DefaultStacIO and href.startswith(("http://", "https://")):  # a user may have set another
        from pystac_client.stac_api_io import StacApiIO

        reader = StacApiIO(timeout=TIMEOUT, max_retries=None)
    return reader.read_json(href)


def _may_pass(error: BaseException | None) -> bool:
    """Whether a busy or silent server is at the root of an error."""
    if status := error.code if isinstance(error, HTTPError) else getattr(error, "status_code", None):
        return bool(status in (408, 429) or status >= 500)
    return isinstance(error, _NO_ANSWER) or bool(error and _may_pass(error.__cause__ or error.__context__))


def _items(source: str | StacSearch, listed: Listed) -> Iterator[Found]:
    """A source that cannot be read at all stops the job. So does a lost page, whose scenes would seem to be gone."""
    name = source if isinstance(source, str) else source.api
    try:
        if isinstance(source, StacSearch):
            yield from (_item(each, name) for each in _patiently(partial(search_items, source, listed)))
        else:
            for count, found in enumerate(_below(full_name(source), {full_name(source)}), 1):
                listed(count, 0)
                yield found
    except CovgmmError:
        raise
    except _UNREADABLE as error:
        if _may_pass(error):
            raise PassingError(_busy(name, error)) from None
        remedy = "give its catalog.json" if isinstance(source, str) else "check the address and the search"
        raise CovgmmError(f"{name}: is not a STAC catalogue ({str(error)[:200]!r}); {remedy}") from None


def _item(stated: dict[str, Any], page: str) -> Found:
    links = stated.get("links") or ()
    href = make_absolute_href(next((link["href"] for link in links if link.get("rel") == "self"), page), page)
    try:
        return href, pystac.Item.from_dict(stated, href=href, migrate=True)
    except _UNREADABLE as error:
        return f"{page}#{stated.get('id')}", error


def _below(href: str, seen: set[str]) -> Iterator[Found]:
    """The items in a document and in all that it leads to."""
    waiting = [(href, True)]
    while waiting:
        href, essential = waiting.pop(0)
        try:
            stated = _patiently(partial(_read_json, href))
            paged = stated.get("type") == "FeatureCollection"
            node = None if paged else pystac.read_dict(stated, href)
        except _UNREADABLE as error:
            if essential:
                raise
            yield href, error
            continue
        yield from (_item(each, href) for each in stated["features"]) if paged else ()
        yield from [(href, node)] if isinstance(node, pystac.Item) else ()
        for link in stated.get("links") or ():
            if link.get("rel") in (("next",) if paged else ("child", "item")):
                if link.get("method", "GET") != "GET":
                    raise ValueError("its next page needs a POST; give the search as a table")
                if (linked := full_name(make_absolute_href(link["href"], href))) not in seen:
                    seen.add(linked)
                    waiting.append((linked, paged))


def catalogue_scenes(job: Job, source: str | StacSearch, listed: Listed) -> Iterator[SceneTask]:
    """A scene for each item. A link that cannot be followed becomes a scene that fails."""
    for href, found in _items(source, listed):
        try:
            yield _broken(job, href, found) if isinstance(found, Exception) else _item_scene(job, found)
        except _UNREADABLE as error:
            yield _broken(job, href, error)


def catalogue_references(
    job: Job, source: str | StacSearch, warn: Callable[[str], None], listed: Listed
) -> Iterator[str]:
    for href, found in _items(source, listed):
        if isinstance(found, Exception):
            warn(redact(f"reference left out: {_broken(job, href, found).problem}"))
        elif key := stac_assets.choose(found.make_asset_hrefs_absolute(), job.reference_asset):  # type: ignore[arg-type]
            yield stac_assets.rasters_of(found)[key]


def _broken(job: Job, href: str, error: Exception) -> SceneTask:
    scene = job.scene(redact(href), href, job.out / _safe(redact(href)))
    if _may_pass(error):
        return replace(scene, problem=_busy(href, error), problem_reason="unavailable")
    return replace(scene, problem=f"{href}: is not a readable STAC object ({error!r}); mend it, or the link to it")


def _busy(href: str, error: Exception) -> str:
    return f"{href}: its server is busy or silent ({error.__cause__ or error}); try again later"


def _item_scene(job: Job, item: pystac.Item) -> SceneTask:
    """The chosen asset is the target, and the item's other rasters are its companions."""
    key = "/".join(_safe(part) for part in (item.collection_id, item.id) if part)
    item.make_asset_hrefs_absolute()
    rasters, source, folder = stac_assets.rasters_of(item), str(item.get_self_href()), job.out / key
    if (chosen := stac_assets.choose(item, job.stac_asset)) is None:
        choices = f"set stac_asset to one of {', '.join(rasters)}" if rasters else "add one"
        problem = f"{source}: has no raster asset {job.stac_asset or ''}".rstrip() + f"; {choices}"
        return replace(job.scene(key, source, folder), problem=problem)
    stated = item.to_dict(include_self_link=False, transform_hrefs=False)
    stated["links"] = [{"rel": "derived_from", "href": source, "type": "application/geo+json"}]
    scene = replace(job.scene(key, rasters[chosen], folder), item=stated)
    listed, masks = stac_assets.companions(item, scene.target, job.stac_companions), masks_of(scene.settings, "target")
    unwanted = stac_assets.mirrors(item) - {rasters.get(key) for key in job.stac_companions or ()}
    companions = [name for name in listed if name not in unwanted]
    unused = tuple(key for key, name in rasters.items() if name not in (scene.target, *companions))
    quality = () if masks else stac_assets.quality(item)
    return replace(
        scene,
        settings=replace(scene.settings, target_mask=masks or quality),
        companions=dict.fromkeys(companions, folder),
        twins=unused if job.stac_companions is None else (),
        optional=(*quality, *(companions if job.stac_companions is None else ())),
    )
