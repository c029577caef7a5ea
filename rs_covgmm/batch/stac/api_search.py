"""Ask a STAC API. Servers differ in what they can filter by, and some ignore what they cannot, so we filter again."""

import json
import operator
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import urlencode

from rs_covgmm.batch.job_file import StacSearch
from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.stac_pages import Document, Listed, Request, linked, own_address, paged_items, read_document
from rs_covgmm.storage.web import RefusedRequestError

_PAGE = 100  # items: servers give 10 unless they are asked, and all allow this many

_EVERY_SERVER_HAS = ("eq", "lt", "lte", "gt", "gte")

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "eq": operator.eq,
    "neq": operator.ne,
    "lt": operator.lt,
    "lte": operator.le,
    "gt": operator.gt,
    "gte": operator.ge,
    "startsWith": lambda value, start: str(value).startswith(start),
    "endsWith": lambda value, end: str(value).endswith(end),
    "contains": operator.contains,
    "in": lambda value, choices: value in choices,
}


def search_items(search: StacSearch, listed: Listed) -> Iterator[tuple[Document, str]]:
    """All that meet a search, each with its address.

    ``max_cloud`` is never sent: a server would drop the items that state no cloud cover, as radar's do not.
    """
    root = read_document(Request(search.api))
    classes = " ".join(root.get("conformsTo") or ())
    query = {
        name: kept
        for name, comparisons in (search.query or {}).items()
        if (kept := {each: wanted for each, wanted in comparisons.items() if each in _EVERY_SERVER_HAS})
    }
    conditions: Document = {"query": query} if query and "#query" in classes else {}
    if search.filter and "#filter" in classes:
        is_json = "cql2-json" in classes and "cql2-text" not in classes
        conditions["filter"] = search.condition.to_json() if is_json else search.condition.to_text()
        conditions["filter-lang"] = "cql2-json" if is_json else "cql2-text"
    try:
        page = read_document(request := _request(search, root, conditions), is_page=True)
    except RefusedRequestError:
        if not conditions:
            raise
        page = read_document(request := _request(search, root, conditions := {}), is_page=True)
    for item, address in paged_items(request, listed, page):
        if _meets(search, item, conditions):
            yield item, own_address(item, address)


def _request(search: StacSearch, root: Document, conditions: Document) -> Request:
    from pystac_client import ItemSearch

    ways = {str(link.get("method", "GET")).upper(): address for address, link in linked(root, search.api, "search")}
    if not ways:
        raise CovgmmError(f"{search.api}: is no STAC API that can be searched; give the address of its landing page")
    method = "GET" if "GET" in ways else next(iter(ways))
    where: Document = {"collections": search.collections, "bbox": search.bbox, "datetime": search.datetime}
    try:
        fields = ItemSearch(ways[method], limit=_PAGE, **where).get_parameters() | conditions
    except Exception as error:  # pystac-client has no narrower error for a date that it cannot parse
        raise CovgmmError(f"{search.api}: cannot be searched ({error}); check the search") from None
    if method != "GET":
        return Request(ways[method], fields)
    query = urlencode({name: _as_text(value) for name, value in fields.items()})
    return Request(f"{ways[method]}{'&' if '?' in ways[method] else '?'}{query}")


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return json.dumps(value) if isinstance(value, dict) else str(value)


def _meets(search: StacSearch, item: Document, sent: Document) -> bool:
    """Where the item does not say, a server that was ``sent`` the condition is believed."""
    stated = item | (item.get("properties") or {})
    if search.max_cloud is not None and _compare(stated.get("eo:cloud_cover"), "gt", search.max_cloud, unknown=False):
        return False
    for name, comparisons in (search.query or {}).items():
        for comparison, wanted in comparisons.items():
            unknown = comparison in sent.get("query", {}).get(name, ())
            if not _compare(stated.get(name.removeprefix("properties.")), comparison, wanted, unknown):
                return False
    try:
        return not search.filter or bool(search.condition.matches(item))
    except Exception:  # cql2 has no narrower error for a property that the item lacks
        return "filter" in sent


def _compare(value: Any, comparison: str, wanted: Any, unknown: bool) -> bool:
    """A list meets a condition if any of its members does, as in the servers that search by Elasticsearch."""
    if isinstance(value, list) and not isinstance(wanted, list) and comparison not in ("contains", "neq"):
        return any(_compare(each, comparison, wanted, unknown) for each in value)
    if comparison == "eq" and unknown:  # a server's index may be of another type, or fold the case
        return value is None or value == wanted or str(value).casefold() == str(wanted).casefold()
    try:
        return unknown if value is None else bool(_OPERATORS[comparison](value, wanted))
    except TypeError:
        return unknown
