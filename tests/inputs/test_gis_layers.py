"""Named and filtered vector layers, and basemaps."""

import json
from itertools import count

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

from rs_covgmm.simulate.scenes import CRS, GROUND
from tests.providers import write_xyz_tiles
from tests.support import OPTICAL, cli, error_px, program, read, refused, register, rewrite


@pytest.mark.parametrize("chosen", ["layername=ponds", "layerid=2", "layername=water|subset=kind || '' = 'pond'"])
def test_a_mask_is_only_the_layer_that_is_named(scenes, project, tmp_path, chosen):
    record = register(scenes.reference, scenes.optical, tmp_path, "--target-mask", f"{project}|{chosen}")
    assert record["target"]["masks"] == [f"{project}|{chosen}"]
    cli("refit", tmp_path / "optical.gpkg", "-o", tmp_path / "again")


def test_a_layer_that_is_missing_or_badly_filtered_is_named(scenes, project, tmp_path):
    words = "register", scenes.reference, scenes.optical, "-o", tmp_path, "--target-mask"
    assert "choose from study area, water, ponds" in refused(*words, f"{project}|layername=lakes")
    assert "check the filter" in refused(*words, f"{project}|layername=water|subset=no such")


def test_a_job_notices_that_a_layers_file_has_changed(scenes, project, archive):
    archive.add("a.tif", scenes.optical), archive.write('target_mask = "site.gpkg|layername=ponds"', "report = false")
    assert archive.run()["a.tif"]["verdict"] == "registered"
    assert archive.plan()["a.tif"]["why"] is None
    geopandas.GeoSeries([shapely.Point(GROUND * (200, 200)).buffer(90)], crs=CRS).to_file(project, layer="ponds")
    assert archive.plan()["a.tif"]["why"] == "changed"


def test_a_result_moves_one_layer_of_many(registered, project, tmp_path):
    cli("apply", registered / "sar.json", f"{project}|layername=water|subset=kind = 'pond'", "-o", tmp_path / "out")
    assert [name for name, _ in pyogrio.list_layers(tmp_path / "out/site.gpkg")] == ["water"]
    assert list(pyogrio.read_dataframe(tmp_path / "out/site.gpkg").kind) == ["pond"]


@pytest.mark.parametrize("row, zooms, chosen", [("{y}", (13, 14, 15), 14), ("{-y}", (14,), 14), ("{y}", (13,), 13)])
def test_xyz_tiles_serve_as_the_reference_at_the_zoom_that_suits(scenes, tmp_path, served, row, zooms, chosen):
    for zoom in zooms:
        write_xyz_tiles(scenes.reference, tmp_path / "served", zoom, from_south=row == "{-y}")
    record = register(f"http://{served}/{{z}}/{{x}}/{row}.png", scenes.optical, tmp_path)
    assert f"|zoom={chosen}|" in record["references"][0]["path"]
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.2
    cli("refit", tmp_path / "optical.gpkg", "-o", tmp_path / "again")


def test_a_job_takes_a_basemap(scenes, archive, served):
    write_xyz_tiles(scenes.reference, archive.home / "served", 14)
    archive.add("a.tif", scenes.optical), archive.write(reference=f'"http://{served}/{{z}}/{{x}}/{{y}}.png"')
    assert archive.run()["a.tif"]["distance_px"] == pytest.approx(np.hypot(*OPTICAL.shift), abs=0.2)
    assert archive.run() == {}


def test_too_many_tiles_or_none_are_refused(scenes, tmp_path, served):
    address = f"http://{served}/{{z}}/{{x}}/{{y}}.png"
    assert "over the limit of 5,000" in refused("register", f"{address}|zoom=20", scenes.optical, "-o", tmp_path)
    assert "has no tiles at the target" in refused("register", address, scenes.optical, "-o", tmp_path)
    assert "refuses access" in refused(
        "register", address.replace("{z}", "private/{z}"), scenes.optical, "-o", tmp_path
    )
    assert "only as the reference" in refused("register", scenes.reference, address, "-o", tmp_path)


def test_an_mbtiles_file_is_read_at_the_zoom_that_suits(scenes, tmp_path):
    fine, tiles = tmp_path / "fine.tif", tmp_path / "map.mbtiles"
    program("gdalwarp", "-q", "-t_srs", "EPSG:3857", "-tr", 4.777, 4.777, "-r", "cubic", scenes.reference, fine)
    program("gdal_translate", "-q", "-of", "MBTiles", "-co", "ZOOM_LEVEL_STRATEGY=AUTO", fine, tiles)
    program("gdaladdo", "-q", "-r", "average", tiles, 2, 4)
    with rasterio.open(tiles) as dataset:
        assert dataset.tags()["ZOOM_LEVEL"] == "15"
    register(tiles, scenes.optical, tmp_path)
    assert json.loads((tmp_path / "optical.json").read_text())["references"][0]["path"] == f"{tiles}|zoom=14"
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.2


@pytest.fixture
def tiles(scenes, tmp_path):
    """By their paths on a server, at zoom 14."""
    write_xyz_tiles(scenes.reference, tmp_path / "tiles", 14)
    return {
        f"/{path.relative_to(tmp_path / 'tiles')}": path.read_bytes() for path in (tmp_path / "tiles").rglob("*.png")
    }


def test_tiles_of_512_pixels_are_taken_a_zoom_shallower(scenes, tmp_path, answering):
    for zoom in (13, 14):
        write_xyz_tiles(scenes.reference, tmp_path / "tiles", zoom, side=512)
    files = {f"/{path.relative_to(tmp_path / 'tiles')}": path for path in (tmp_path / "tiles").rglob("*.png")}
    address = answering(lambda path, _: (200, files[path].read_bytes()) if path in files else (404, b""))
    record = register(f"{address}/{{z}}/{{x}}/{{y}}.png", scenes.optical, tmp_path)
    assert "|zoom=13|" in record["references"][0]["path"] and error_px(tmp_path / "optical.vrt", OPTICAL) < 0.2
    cli("refit", tmp_path / "optical.gpkg", "-o", tmp_path / "again")


def test_a_busy_server_is_asked_again_and_its_placeholders_are_passed_over(scenes, tmp_path, answering, tiles):
    turns, placeholder = count(), next(iter(tiles.values()))

    def answer(path, _):
        if next(turns) % 7 == 3:
            return 429, b""
        return (200, tiles.get(path, b"")) if path.startswith("/14/") else (200, placeholder)

    fine = rewrite(
        scenes.optical,
        tmp_path / "b.tif",
        read(scenes.optical).repeat(2, 1).repeat(2, 2),
        transform=OPTICAL.stated * rasterio.Affine.scale(0.5),
    )
    record = register(f"{answering(answer)}/{{z}}/{{x}}/{{y}}.png", fine, tmp_path)
    assert "|zoom=14|" in record["references"][0]["path"]
    assert record["offset"]["distance_m"] == pytest.approx(10 * np.hypot(*OPTICAL.shift), abs=3)


def test_a_server_whose_quota_runs_out_is_named(scenes, tmp_path, answering, tiles):
    turns = count()
    address = answering(lambda path, _: (200, tiles[path] if next(turns) < 1 else b"<html>Quota exceeded</html>"))
    line = refused("register", f"{address}/{{z}}/{{x}}/{{y}}.png?key=secret", scenes.optical, "-o", tmp_path)
    assert address in line and "quota" in line and "secret" not in line
