"""STAC's documents as servers really give them. A listing is complete, or it fails."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from rs_covgmm.errors import CovgmmError, TransientError, redact
from rs_covgmm.storage.names import full_name, is_remote
from rs_covgmm.storage.web import fetch

Document = dict[str, Any]
Listed = Callable[[int, int], None]
"""Hears how many items of a catalogue have been read, and how many there are; 0 if that is not known."""

MOST_ITEMS = 100_000
"""Ten years of one site are a few thousand, and a year of a large country some tens of thousands."""
_MOST_BARREN_PAGES = 100  # in a row, with no new item: a server that filters each page after cutting it gives some
_A_FILE = (
    r"[^/]*\.(tiff?|jp2|vrt|png|jpe?g|img|ntf|nc|h5|zip|gpkg|(geo)?json)$"  # a collection's name may have a dot too
)
_OF_AN_API = re.compile(rf"https?://.*/(search|items|(items|collections)/(?!{_A_FILE})[^/]+)/?$", re.IGNORECASE)


class Request(NamedTuple):
    address: str
    body: Any = None
    """For a POST."""
    headers: dict[str, str] | None = None


def is_catalogue(name: str) -> bool:
    return redact(name).lower().endswith(".json") or is_search(name)


def is_search(name: str) -> bool:
    """Whether it is an API that answers, and no file."""
    return bool(_OF_AN_API.match(redact(name)))


def read_document(request: Request, is_page: bool = False) -> Document:
    return fetch(request.address, partial(_parsed, request.address, is_page), request.body, request.headers)


def _parsed(address: str, is_page: bool, content: bytes) -> Document:
    """A gateway may answer with 200 and a message, or with half a page."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if isinstance(document, dict) and (is_page or document.get("type") == "FeatureCollection"):
        features = document.get("features")
        document = document if isinstance(features, list) and all(isinstance(each, dict) for each in features) else None
    if isinstance(document, dict):
        return document
    if is_remote(address):
        raise TransientError(
            f"{address}: its server answers with what is not STAC; check the address, or try again later"
        )
    raise CovgmmError(f"{address}: is not a STAC catalogue, item or page of items; mend it, or the link to it")


def linked(document: Document, address: str, *relations: str) -> list[tuple[str, Document]]:
    """The links of these kinds, each with its whole address."""
    from pystac.utils import make_absolute_href

    links = (each for each in document.get("links") or () if isinstance(each, dict) and each.get("rel") in relations)
    return [(full_name(make_absolute_href(link["href"], address)), link) for link in links if link.get("href")]


def paged_items(request: Request, listed: Listed, page: Document | None = None) -> Iterator[tuple[Document, str]]:
    """Each item once, with its page's address. The first ``page`` may have been read already."""
    name, asked, seen = request.address, {repr(request)}, set[str]()
    totals, barren = list[int](), 0
    while True:
        page = page or read_document(request, is_page=True)
        named = {repr((each.get("collection"), each.get("id") or each)): each for each in page["features"]}
        new = [item for key, item in named.items() if key not in seen]
        seen |= named.keys()
        if isinstance(total := page.get("numberMatched") or (page.get("context") or {}).get("matched"), int):
            totals.append(total)
        _check_count(name, max([len(seen), *totals]))
        listed(len(seen), max(totals, default=0))
        yield from ((item, request.address) for item in new)
        following, barren = _following(page, request), 0 if new else barren + 1
        is_stuck = repr(following) in asked or barren > _MOST_BARREN_PAGES
        if following is None or is_stuck:
            break
        request, page = following, None
        asked.add(repr(request))
    if totals and len(seen) < min(totals):  # the least, since items may come or go meanwhile
        said = f"its server counts {min(totals):,} items and gives {len(seen):,}"
        raise TransientError(f"{name}: {said}; try again later, or narrow the search")
    if is_stuck and not totals:
        raise TransientError(f"{name}: its pages lead round in a circle; try again later, or narrow the search")


def _following(page: Document, request: Request) -> Request | None:
    for address, link in linked(page, request.address, "next"):
        if str(link.get("method")).upper() != "POST":
            return Request(address, None, link.get("headers"))
        before = request.body if link.get("merge") or "body" not in link else None
        return Request(address, (before or {}) | (link.get("body") or {}), link.get("headers"))
    return None


def _check_count(name: str, items: int) -> None:
    if items > MOST_ITEMS:
        raise CovgmmError(
            f"{name}: the search matches {items:,} items or more, over the limit of {MOST_ITEMS:,}; "
            "narrow it with bbox, datetime or collections"
        )


def items_below(
    name: str, listed: Listed, narrowed: Callable[[str], str] = str
) -> Iterator[tuple[Document | CovgmmError, str]]:
    """The items in a document and in all that it leads to, each with its address.

    An item that cannot be read is an error in its place. Anything else that cannot be read stops the listing, since
    its items would seem to be gone. An API's address may be ``narrowed`` before it is asked.
    """
    waiting, seen, items = [(name, False)], {name}, count(1)
    while waiting:
        address, is_item = waiting.pop()
        request = Request(narrowed(address))
        try:
            document = read_document(request, is_page=bool(re.search("/(search|items)/?$", redact(address))))
        except CovgmmError as error:
            if not is_item:
                raise
            yield error, address
            continue
        if "features" in document:
            yield from ((item, own_address(item, page)) for item, page in paged_items(request, listed, document))
        elif is_item or document.get("type") == "Feature":
            listed(next(items), 0)
            yield document, address
        elif "links" not in document:
            raise CovgmmError(f"{address}: is not a STAC catalogue; give its catalog.json")
        else:
            links = linked(document, address, "child", "item") or linked(document, address, "items")[:1]
            waiting += [(each, link["rel"] == "item") for each, link in links[::-1] if each not in seen]
            seen.update(each for each, _ in links)
            _check_count(name, len(seen))


def own_address(item: Document, page: str) -> str:
    """The address from which the relative links of an item on a page start."""
    return next((address for address, _ in linked(item, page, "self")), page)
