"""Ask a STAC API. Servers differ in what they can filter by, and some ignore what they cannot, so we filter again."""

import operator
import warnings
from collections.abc import Callable
from typing import Any

from rs_covgmm.batch.job import StacSearch
from rs_covgmm.errors import CovgmmError

MOST_ITEMS = 100_000
"""Ten years of one site are a few thousand, and a year of a large country some tens of thousands."""
TIMEOUT = 60
"""Seconds."""
_PAGE = 100  # items: servers give 10 unless they are asked, and all allow this many

Item = dict[str, Any]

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


def search_items(search: StacSearch, listed: Callable[[int, int], None]) -> list[Item]:
    """All that meet a search. ``listed`` hears how many have been read, and how many there are if that is known."""
    from pystac_client import Client

    query = dict(search.query or {})
    if search.max_cloud is not None:
        query.setdefault("eo:cloud_cover", {"lte": search.max_cloud})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of what the server does not conform to
        client = Client.open(search.api, timeout=TIMEOUT)
        by_query, by_filter = (
            bool(query and client.conforms_to("QUERY")),
            bool(search.filter and client.conforms_to("FILTER")),
        )
        pages = client.search(
            method="GET",
            limit=_PAGE,
            collections=search.collections,
            bbox=search.bbox,
            datetime=search.datetime,
            query=query if by_query else None,
            filter=search.condition.to_text() if by_filter else None,
        ).pages_as_dicts()
        items, count = list[Item](), 0
        for page in pages:
            count += len(page["features"])
            total = page.get("numberMatched") or (page.get("context") or {}).get("matched") or 0
            _check_count(search, max(total, count))
            listed(count, total)
            items += [item for item in page["features"] if _meets(search, item, by_query, by_filter)]
    return items


def _check_count(search: StacSearch, count: int) -> None:
    if count > MOST_ITEMS:
        raise CovgmmError(
            f"{search.api}: the search matches {count:,} items or more, over the limit of {MOST_ITEMS:,}; "
            "narrow it with bbox, datetime or collections"
        )


def _meets(search: StacSearch, item: Item, by_query: bool, by_filter: bool) -> bool:
    """Where the item does not say, a server that has applied the condition is believed."""
    stated = item | item["properties"]
    if search.max_cloud is not None and (stated.get("eo:cloud_cover") or 0) > search.max_cloud:
        return False
    answers = [
        _compare(stated.get(name.removeprefix("properties.")), comparison, wanted, unknown=by_query)
        for name, comparisons in (search.query or {}).items()
        for comparison, wanted in comparisons.items()
    ]
    try:
        return all(answers) and (not search.filter or bool(search.condition.matches(item)))
    except Exception:  # cql2 has no narrower error for a property that the item lacks
        return by_filter


def _compare(value: Any, comparison: str, wanted: Any, unknown: bool) -> bool:
    try:
        return unknown if value is None else bool(_OPERATORS[comparison](value, wanted))
    except TypeError:
        return unknown
