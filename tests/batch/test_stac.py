import json
from urllib.parse import unquote

import pystac
from rasterio.crs import CRS

from tests.support import OPTICAL, error_px, rewrite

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
