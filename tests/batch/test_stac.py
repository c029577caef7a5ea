import json
from urllib.parse import unquote

import numpy as np
import pystac
from rasterio.crs import CRS

from tests.providers import serve_api, serve_page, stac_item
from tests.support import OPTICAL, copy, error_px, rewrite

PREVIEW = "https://example.invalid/preview.png?collection=c&item=a%2Fb"
OWN_CRS = "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=500000 +y_0=0.1 +datum=WGS84"


def test_written_items_are_valid_and_serve_as_targets(scenes, archive):
    target = rewrite(scenes.optical, archive.home / "a b.tif", crs=OWN_CRS)
    assets = {
        "red": {"href": target.as_uri(), "type": "image/tiff", "roles": ["data"]},
        "preview": {"href": PREVIEW, "type": "image/png"},
        "signed": {"href": f"{PREVIEW}&se=2030&sig=secret", "type": "image/png"},
    }
    item = {"type": "Feature", "stac_version": "1.0.0", "id": "a/b:c", "geometry": None, "links": [], "assets": assets}
    (archive.home / "item.json").write_text(json.dumps(item | {"properties": {"datetime": "2020-01-01T00:00:00Z"}}))
    archive.write("report = false", targets='"item.json"')
    archive.run()

    catalogue = archive.home / "out/catalog.json"
    assert (catalogue.parent / unquote(json.loads(catalogue.read_text())["links"][-1]["href"])).exists()
    (written,) = pystac.Catalog.from_file(catalogue).get_items()
    assert written.assets["preview"].href == written.assets["signed"].href == PREVIEW
    assert written.properties["proj:wkt2"].startswith("PROJCRS[")
    assert CRS.from_wkt(written.properties["proj:wkt2"]) == CRS.from_string(OWN_CRS)
    assert error_px(written.assets["red"].get_absolute_href(), OPTICAL) < 0.05

    archive.write("report = false", targets='"out/catalog.json"', out='"again"')
    (again,) = archive.run().values()
    assert again["distance_px"] < 0.05


def test_the_right_asset_is_matched_and_a_missing_band_fails_nothing(scenes, archive):
    rewrite(scenes.optical, archive.home / "AOT.tif", np.full((1, 256, 256), 90, "uint8"))
    rewrite(scenes.optical, archive.home / "B04.jp2", driver="JP2OpenJPEG")
    for name in ("B02", "B04"):
        copy(scenes.optical, archive.home / f"{name}.tif")
    item = stac_item("a", aot="AOT.tif", blue="B02.tif", red="B04.tif", swir16="B11.tif", **{"red-jp2": "B04.jp2"})
    (archive.home / "item.json").write_text(json.dumps(item))
    archive.write("report = false", targets='"item.json"')
    archive.run()
    assert sorted(path.name for path in archive.home.glob("out/a/*.vrt")) == ["AOT.vrt", "B02.vrt", "B04.vrt"]
    assert "B11.tif: no such file" in archive.status()["scenes"][0]["warnings"]

    archive.write("report = false", 'stac_companions = ["blue"]', targets='"item.json"')
    archive.run()
    assert sorted(path.name for path in archive.home.glob("out/a/*.vrt")) == ["B02.vrt", "B04.vrt"]


def test_an_api_is_searched_page_by_page_for_targets_and_pages_give_references(scenes, archive, served):
    home, at = archive.home / "served", f"http://{served}"
    copy(scenes.optical, home / "b.tif")
    copy(scenes.reference, home / "a.tif")
    serve_api(home, at, [stac_item("one", red=f"{at}/b.tif"), stac_item("cloudy", 80, red=f"{at}/b.tif")], f"{at}/more")
    serve_page(home / "more", [stac_item("two", red=f"{at}/b.tif")])
    serve_page(home / "base.json", [], "rest.json")
    serve_page(home / "rest.json", [stac_item("base", red="a.tif")])
    table = f'{{ api = "{at}/api", collections = ["c"], bbox = [14, 45, 16, 46], datetime = "2020", max_cloud = 30 }}'
    archive.write("report = false", targets=table, reference=f'"{at}/base.json"')
    assert sorted(archive.run()) == ["one", "two"]
    assert error_px(archive.home / "out/two/b.vrt", OPTICAL) < 0.05
