import json
from urllib.parse import unquote

import numpy as np
import pystac
import rasterio
from rasterio.crs import CRS
from rasterio.transform import Affine

from tests.providers import serve_api, serve_page, stac_item
from tests.support import OPTICAL, copy, error_px, read, rewrite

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


def test_assets_of_one_file_name_get_a_file_each(scenes, archive):
    for step in (1, 2, 4):
        pixels, coarser = read(scenes.optical)[:1, ::step, ::step], OPTICAL.stated * Affine.scale(step)
        rewrite(scenes.optical, archive.home / f"R{step}0m/B04.tif", pixels, transform=coarser)
    item = stac_item("a", red_40m="R40m/B04.tif", red="R10m/B04.tif", red_20m="R20m/B04.tif")
    (archive.home / "item.json").write_text(json.dumps(item))
    archive.write("report = false", "[apply]", 'format = "cog"', targets='"item.json"')
    archive.run()
    assets = pystac.Item.from_file(archive.home / "out/a/item.stac.json").assets
    widths = {key: read(asset.get_absolute_href()).shape[-1] for key, asset in assets.items()}
    assert widths == {"red": 256, "red_20m": 128, "red_40m": 64}


def test_assets_that_are_refused_or_mirrored_cost_a_warning_unless_asked_for(scenes, archive, served):
    copy(scenes.optical, archive.home / "served/B04.tif")
    closed = {"snow": "SNW", "scl": "SCL", "s3_red": "B04"}
    hrefs = {key: f"http://{served}/private/{name}.tif" for key, name in closed.items()}
    (archive.home / "item.json").write_text(json.dumps(stac_item("a", **hrefs, red=f"http://{served}/B04.tif")))
    archive.write("report = false", targets='"item.json"')
    archive.run()
    said = archive.status()["scenes"][0]["warnings"]
    assert "SNW.tif: its server refuses" in said
    assert "without its quality layer" in said and "s3_red" in said
    archive.write("report = false", 'stac_companions = ["snow"]', targets='"item.json"')
    assert archive.run(status=1)["a"]["reason"] == "denied"


def test_what_an_item_says_of_its_assets_reaches_the_outputs(scenes, archive):
    codes = 64 + 32 * (np.indices((1, 256, 256), "uint8")[2] // 3 % 2)
    rewrite(scenes.optical, archive.home / "B04.tif", read(scenes.optical)[:1])
    for name in ("HLS.v2.0.Fmask", "cover"):
        rewrite(scenes.optical, archive.home / f"{name}.tif", codes)
    item = stac_item("a", red="B04.tif", Fmask="HLS.v2.0.Fmask.tif", cover="cover.tif")
    item["assets"]["red"]["raster:bands"] = [{"nodata": 0, "scale": 1e-4, "offset": -0.1}]
    item["assets"]["cover"]["classification:classes"] = [{"value": 64, "name": "wood"}, {"value": 96, "name": "town"}]
    (archive.home / "item.json").write_text(json.dumps(item))
    archive.write("report = false", "[apply]", 'resample = "cubic"', targets='"item.json"')
    archive.run()
    for name in ("B04.vrt", "B04.tif"):
        with rasterio.open(archive.home / "out/a" / name) as written:
            assert (written.descriptions, written.nodata, written.scales, written.offsets) == (
                ("red",),
                0,
                (1e-4,),
                (-0.1,),
            )
            assert written.tags()["ACQUISITION_TIME"].startswith("2020-01-01")
    for name in ("HLS.v2.0.Fmask", "cover"):
        with rasterio.open(archive.home / f"out/a/{name}.tif") as written:
            assert set(written.read(masked=True).compressed()) == {64, 96}
