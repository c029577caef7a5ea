"""A search is complete, or the run fails, however its server answers."""

import json
import time
from itertools import count

import pytest

from tests.providers import stac_item
from tests.support import refused

STANDARD = "https://api.stacspec.org/v1.0.0/item-search"
STATED = {
    "a": {"platform": "landsat-7", "eo:cloud_cover": 5},
    "b": {"platform": "landsat-8", "eo:cloud_cover": 90},
    "c": {"platform": "sentinel-1a"},
}


def page(names, following=None, **more):
    items = [stac_item(name, red="red.tif") for name in names]
    for item in items:
        item["properties"] = {"datetime": "2020-01-01T00:00:00Z"} | STATED[item["id"]]
    link = following if isinstance(following, dict) else {"href": f"/search?page={following}"}
    return 200, {
        "type": "FeatureCollection",
        "features": items,
        "links": [link | {"rel": "next"}] * bool(following),
        **more,
    }


@pytest.fixture
def api(archive, answering):
    def serve(search, *keys, conforms=(), method="GET"):
        root = {"conformsTo": [STANDARD, *conforms], "links": [{"rel": "search", "href": "/search", "method": method}]}
        address = answering(lambda path, asked: search(asked) if path == "/search" else (200, root))
        archive.write(targets=f"{{ {', '.join([f'api = {json.dumps(address)}', *keys])} }}")
        return address

    return serve


def in_turn(*pages):
    return lambda asked: pages[int(asked.get("page", 0))]


@pytest.mark.parametrize(
    "pages",
    [
        [page("a", 1), page("abc")],
        [page("a", 1), page("", 2), page("bc", 3), page("")],
        [page("a", 1, numberMatched=3), page("bc", 1, numberMatched=3)],
    ],
    ids=["repeated", "empty", "looping when all are there"],
)
def test_every_item_is_one_scene(api, archive, pages):
    address = api(in_turn(*pages))
    assert "".join(archive.plan()) == "abc"
    archive.write(targets=f'"{address}/search"')
    assert "".join(archive.plan()) == "abc"


@pytest.mark.parametrize(
    ("pages", "said"),
    [
        ([page("a", 1), page("b", 1)], "circle"),
        ([page("a", 1, numberMatched=3), page("b")], "counts 3 items and gives 2"),
        ([page("a", 1), (200, {"message": "timed out"})], "not STAC"),
        ([page("a", 1), (200, b'{"type": "FeatureCollection", "features": [')], "not STAC"),
        ([page("a", 1), (404, b"")], "HTTP 404"),
    ],
)
def test_a_search_that_may_have_lost_items_fails(api, archive, pages, said):
    api(in_turn(*pages))
    assert said in refused("batch", archive.job)


def test_only_the_request_that_failed_is_repeated(api, archive):
    pages, turns, asked = in_turn(page("a", 1), page("b", 2), page("c")), count(1), []
    api(lambda fields: asked.append(fields.get("page")) or (pages(fields) if next(turns) % 2 else (504, b"")))
    assert "".join(archive.plan()) == "abc" and asked == [None, "1", "1", "2", "2"]


def test_a_server_that_only_takes_posts_is_paged_by_them(api, archive):
    def search(asked):
        if (asked["method"], asked.get("collections")) != ("POST", ["c"]):
            return 405, b""
        following = {"href": "/search", "method": "POST", "merge": True, "body": {"token": "next"}}
        return page("bc") if asked.get("token") else page("a", following)

    api(search, 'collections = ["c"]', method="POST")
    assert "".join(archive.plan()) == "abc"


def test_a_filter_goes_in_the_language_that_the_server_has(api, archive):
    def search(asked):
        return (
            page("b")
            if json.loads(asked["filter"])["op"] == "=" and asked["filter-lang"] == "cql2-json"
            else (400, b"")
        )

    languages = f"{STANDARD}#filter", "http://www.opengis.net/spec/cql2/1.0/conf/cql2-json"
    api(search, """filter = "platform = 'landsat-8'\"""", conforms=languages)
    assert "".join(archive.plan()) == "b"


@pytest.mark.parametrize(
    ("key", "found"),
    [
        ('query = { platform = { in = ["landsat-8"] } }', "b"),
        ('query = { platform = { eq = "landsat-8" } }', "b"),
        ("""filter = "platform LIKE 'landsat%'\"""", "ab"),
        ("max_cloud = 20", "ac"),
    ],
)
def test_a_condition_that_the_server_refuses_is_applied_here(api, archive, key, found):
    api(
        lambda asked: (400, b"") if {"query", "filter"} & set(asked) else page("abc"),
        key,
        conforms=[f"{STANDARD}#query", f"{STANDARD}#filter"],
    )
    assert "".join(archive.plan()) == found


def test_a_silent_server_is_given_up(api, archive, monkeypatch):
    monkeypatch.setattr("rs_covgmm.storage.web.SILENCE", 0.2)
    api(lambda asked: time.sleep(3) or page("a"))
    assert "silent" in refused("batch", archive.job)
