"""A rerun notices a new delivery wherever it hides, and takes nothing else for one."""

import json
import os
import shutil

import geopandas
import numpy as np
import pytest
import rasterio.shutil
import shapely

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, write_scene
from tests.providers import stac_item
from tests.support import OPTICAL, Archive, camera, cli, copy, error_px, partly_displaced, rewrite, transform_of

RIGHT = Pose(OPTICAL.shape, OPTICAL.corner)


def deliver(path, pose, driver="GTiff"):
    """Uncompressed, so that every delivery has the same size."""
    source = write_scene(path.with_name("source.tiff"), camera(), pose, 2, compress=None)
    rasterio.shutil.copy(source, path, driver=driver)


def stamps(out):
    """Of the files that only matching writes."""
    return {path.name: path.stat().st_mtime_ns for path in out.rglob("*.html") if path.name != "index.html"}


@pytest.mark.parametrize("way", ["VRT", "subdataset", "URL", "bare URL", "VRT of a URL", "asset", "zip"])
def test_a_new_delivery_is_matched_again(archive, served, way):
    home, folder = archive.home, "bare" if way == "bare URL" else "d"
    file = home / f"served/{folder}/a.{'nc' if way == 'subdataset' else 'tif'}"
    url = f"http://{served}/{folder}/a.tif"

    def delivery(pose):
        deliver(file, pose, "netCDF" if way == "subdataset" else "GTiff")
        shutil.make_archive(home / "a", "zip", file.parent, file.name)

    delivery(OPTICAL)
    behind = {"VRT of a URL": f"/vsicurl/{url}", "zip": f"/vsizip/{home}/a.zip/a.tif", "VRT": file}
    if way in behind:
        rasterio.shutil.copy(behind[way], home / "a.vrt", driver="VRT")
    (home / "item.json").write_text(json.dumps(stac_item("a", red=url)))
    named = {"subdataset": f"NETCDF:{file}:Band1", "URL": url, "bare URL": url, "asset": "item.json"}
    archive.write("report = false", targets=json.dumps(named.get(way, "a.vrt")))
    (first,) = archive.run().values()
    assert first["distance_px"] == pytest.approx(11.25, abs=0.1)

    (log := home / "served/requests.log").write_text("")
    assert not archive.run()
    assert way == "bare URL" or not [line for line in log.read_text().splitlines() if line.startswith("GET d/a")]
    delivery(RIGHT)
    with pytest.raises(rs_covgmm.CovgmmError, match="other pixels"):
        rs_covgmm.stack(home / "out")
    (second,) = archive.run().values()
    assert second["distance_px"] < 0.1


@pytest.mark.parametrize("keys", ["", "joint = true", "per_layer = true", "[apply]\nin_place = true"])
def test_an_archive_that_is_touched_or_moved_is_not_matched_again(scenes, tmp_path, keys):
    archive = Archive(tmp_path / "here")
    copy(scenes.reference, archive.home / "reference.tif"), archive.add("a.tif", scenes.optical)
    archive.add("b/b.tif", scenes.optical)
    geopandas.GeoSeries([shapely.Point(GROUND * (99, 99)).buffer(99)], crs=CRS).to_file(archive.home / "mask.shp")
    archive.write('target_mask = "mask.shp"', keys)
    archive.run()
    matched = stamps(archive.home / "out")
    for path in [*archive.home.glob("*.*"), *archive.home.glob("archive/**/*.tif")]:
        os.utime(path, (0, 0))
    archive.run()
    archive = Archive(archive.home.rename(tmp_path / "there"))
    archive.run()
    out = archive.home / "out"
    assert stamps(out) == matched and len(matched) == 2
    assert not list(out.rglob("*.edited*")) and not archive.run()
    assert error_px(out / "a.vrt", OPTICAL) < 0.1 and "here/" not in (out / "a.json").read_text().replace("there/", "")
    assert rs_covgmm.stack(out).sizes["time"] == 2
    if "per_layer" not in keys:
        cli("refit", out / "b/b.gpkg", "--out", tmp_path / "refitted")


def test_an_edited_mask_is_a_change(scenes, archive):
    archive.add("a.tif", scenes.optical), archive.write('target_mask = "mask.tif"')
    mask, seen = np.zeros((1, 256, 256), "uint8"), []
    for side in (9, 10):
        mask[0, :side, :side] = 1
        rewrite(scenes.optical, archive.home / "mask.tif", mask), archive.run()
        seen.append(stamps(archive.home / "out"))
    assert seen[0] != seen[1]


def test_a_result_in_doubt_moves_no_original_and_takes_back_an_earlier_one(tmp_path):
    reference, target = partly_displaced(tmp_path, lambda x: 5.0 * (x > 220))
    archive, stated = Archive(tmp_path), transform_of(target)
    archive.write(
        "report = false", "[apply]", "in_place = true", "force = true", reference='"a.tif"', targets='"b.tif"'
    )
    archive.run()
    assert reference.exists() and transform_of(target) != stated
    archive.write(
        "report = false", 'model = "affine"', "[apply]", "in_place = true", reference='"a.tif"', targets='"b.tif"'
    )
    assert "is not moved" in archive.run(status=1)["b.tif"]["message"]
    assert transform_of(target) == stated
