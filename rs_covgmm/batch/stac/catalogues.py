"""Read STAC: static catalogues, item collections in pages, and API searches. Each item is a scene."""

import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import pystac

from rs_covgmm.batch.job import Job
from rs_covgmm.batch.job_file import StacSearch
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.stac.api_search import search_items
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs import stac_assets
from rs_covgmm.inputs.stac_pages import Listed, items_below
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.settings import masks_of
from rs_covgmm.storage.names import full_name

Found = tuple[str, pystac.Item | Exception]
"""An address, and the item there or why there is none."""

_UNREADABLE = Exception  # pystac lets out whatever its reader, or a missing key, raises


def _safe(identifier: str) -> str:
    """A folder's name that needs no escaping in a link, and that Windows accepts. A digest keeps it distinct."""
    plain = re.sub(r"[^\w ()+,=@~.-]|^\.|[. ]$", "_", identifier)
    return plain if plain == identifier != "" else f"{plain}-{zlib.crc32(identifier.encode(errors='replace')):08x}"


def _items(source: str | StacSearch, listed: Listed) -> Iterator[Found]:
    found = search_items(source, listed) if isinstance(source, StacSearch) else items_below(full_name(source), listed)
    for stated, href in found:
        if isinstance(stated, CovgmmError):
            yield href, stated
            continue
        try:
            yield href, pystac.Item.from_dict(stated, href=href, migrate=True)
        except _UNREADABLE as error:
            yield f"{href}#{stated.get('id')}", error


def catalogue_scenes(job: Job, source: str | StacSearch, listed: Listed) -> Iterator[JobScene]:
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
            warn(redact(f"reference left out: {_problem(href, found).message}"))
        elif key := stac_assets.choose(found.make_asset_hrefs_absolute(), job.reference_asset):  # type: ignore[arg-type]
            yield stac_assets.rasters_of(found)[key]


def _broken(job: Job, href: str, error: Exception) -> JobScene:
    return replace(job.scene(redact(href), href, job.out / _safe(redact(href))), problem=_problem(href, error))


def _problem(href: str, error: Exception) -> Failure:
    if isinstance(error, CovgmmError):
        return Failure.of(error, href)
    return Failure("error", f"{href}: is not a readable STAC object ({error!r}); mend it, or the link to it")


def _item_scene(job: Job, item: pystac.Item) -> JobScene:
    """The chosen asset is the target, and the item's other rasters are its companions."""
    key = "/".join(_safe(part) for part in (item.collection_id, item.id) if part)
    item.make_asset_hrefs_absolute()
    rasters, source, folder = stac_assets.rasters_of(item), str(item.get_self_href()), job.out / key
    if (chosen := stac_assets.choose(item, job.stac_asset)) is None:
        choices = f"set stac_asset to one of {', '.join(rasters)}" if rasters else "add one"
        problem = f"{source}: has no raster asset {job.stac_asset or ''}".rstrip() + f"; {choices}"
        return job.scene(key, source, folder).refused(problem)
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
