"""From a search to an aligned cube, on a loopback server."""

import json
import socket

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

import rs_covgmm
from rs_covgmm.batch.job import read_job
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, write_scene
from tests.providers import serve_api, stac_item
from tests.server import SECRET
from tests.support import camera, cli, copy, files_in, read, refused, register, reproject, rewrite

SITE = (*GROUND * (150, 230), *GROUND * (230, 150))


def search(archive, served, items, *lines, keys=""):
    serve_api(archive.home / "served", f"http://{served}", items)
    archive.write("report = false", *lines, targets=f'{{ api = "http://{served}/api"{keys and ", "}{keys} }}')


@pytest.mark.parametrize(
    "keys, found",
    [
        ('query = { "sat:relative_orbit" = { eq = 69 } }', "a"),
        ('query = { "sat:relative_orbit" = { gt = 1, lte = 120 }, platform = { in = ["s1b"] } }', "b"),
        ('query = { platform = { endsWith = "a" } }', "ac"),
        ("filter = \"sat:relative_orbit > 100 OR id = 'c'\"", "bc"),
        ('filter = { op = "=", args = [{ property = "sat:relative_orbit" }, 120] }', "b"),
    ],
)
def test_a_search_is_narrowed_though_its_server_cannot_do_that(archive, served, keys, found):
    items = [stac_item(name, vv=f"http://{served}/{name}.tif") for name in "abc"]
    items[0]["properties"] |= {"sat:relative_orbit": 69, "platform": "s1a"}
    items[1]["properties"] |= {"sat:relative_orbit": 120, "platform": "s1b"}
    items[2]["properties"] |= {"platform": "s1a"}
    (archive.home / "served").mkdir(exist_ok=True)
    search(archive, served, items, keys=keys)
    assert "".join(archive.plan()) == found
    assert socket.getdefaulttimeout() is None


@pytest.mark.parametrize(
    "line, said",
    [
        ('targets = { api = "http://127.0.0.1:1", filter = "a ==== " }', "give CQL2"),
        ('targets = { api = "http://127.0.0.1:1", query = { a = { equals = 1 } } }', "should be 'eq'"),
        ('targets = "a.tif"\nsign = "os.system"', "planetary-computer"),
        ('targets = "a.tif"\n[apply]\ncrop = [1, 2, 3, 4]', "give resample too"),
        ('targets = "a.tif"\n[apply]\nresample = "cubic"\ncrop = [1, 2, 3]', "west, south, east and north"),
    ],
)
def test_a_job_that_makes_no_sense_says_why(tmp_path, line, said):
    (tmp_path / "job.toml").write_text(f'reference = "r.tif"\nout = "out"\n{line}')
    with pytest.raises(rs_covgmm.CovgmmError, match=said):
        read_job(tmp_path / "job.toml")


@pytest.mark.parametrize("counted", [True, False])
def test_a_vast_search_is_refused(archive, served, monkeypatch, counted):
    (archive.home / "served").mkdir(exist_ok=True)
    search(archive, served, [])
    for first in range(0, 3000, 500):
        items = [stac_item(f"item{first + number}", vv="a.tif") for number in range(500)]
        page = {"features": items, "links": [{"rel": "next", "href": f"http://{served}/search{first + 500}"}]}
        page |= {"numberMatched": 4 * 10**7} if counted else {}
        (archive.home / f"served/search{first or ''}").write_text(json.dumps(page))
    monkeypatch.setattr("rs_covgmm.inputs.stac_pages.MOST_ITEMS", 2200)
    *progress, refusal = cli("batch", archive.job, status=1).splitlines()
    assert "bbox" in refusal
    assert [line.partition(" ")[2] for line in progress] == (
        [] if counted else ["listed 1,000 items", "listed 2,000 items"]
    )


def test_addresses_are_signed_as_they_are_read_and_no_token_is_kept(scenes, archive, served):
    copy(scenes.optical, archive.home / "served/private/red.tif")
    search(archive, served, [stac_item("a", red=f"http://{served}/private/red.tif")], "[apply]", 'format = "cog"')
    assert "sign" in archive.run(status=1)["a"]["message"]

    def sign(url):
        return f"{url}?token={SECRET}"

    assert list(rs_covgmm.run_batch(archive.job, sign=sign).verdict) == ["registered"]
    np.testing.assert_array_equal(read(archive.home / "out/a/red.tif"), read(scenes.optical))
    assert np.isfinite(rs_covgmm.stack(archive.home / "out", sign=sign).to_dataarray()).any()
    result = rs_covgmm.register(scenes.reference, f"http://{served}/private/red.tif", sign=sign)
    result.write(archive.home / "out/api")
    assert np.isfinite(result.resample()).any() and np.isfinite(result.displacement().east_m).any()
    out = archive.home / "out"
    assert not [name for name in files_in(out) if SECRET.encode() in (out / name).read_bytes()]


def test_the_planetary_computer_is_asked_through_its_package(scenes, tmp_path, served, monkeypatch):
    """Its real ``sign`` leaves other hosts alone, so the token here is a stand-in's."""
    import planetary_computer

    url = f"http://{served}/private/red.tif"
    assert planetary_computer.sign(url) == url
    copy(scenes.optical, tmp_path / "served/private/red.tif")
    monkeypatch.setattr(planetary_computer, "sign", lambda url: f"{url}?sig={SECRET}")
    assert register(scenes.reference, url, tmp_path, "--sign", "planetary-computer")["settings"]["sign"]
    assert SECRET not in cli("apply", tmp_path / "red.json", url, "--resample", "cubic", "-o", tmp_path / "out")


def test_a_signer_that_fails_says_no_more_than_that(scenes, served):
    def sign(url):
        raise RuntimeError(SECRET)

    with pytest.raises(rs_covgmm.CovgmmError, match=r"could not be signed \(RuntimeError\)"):
        rs_covgmm.register(scenes.reference, f"http://{served}/private/red.tif", sign=sign)


@pytest.mark.parametrize("form", ["file", "layer", "four words", "commas", "degrees"])
def test_a_crop_is_the_sites_part_of_the_whole(scenes, registered, tmp_path, form):
    geopandas.GeoSeries([shapely.box(*SITE)], crs=CRS).to_file(tmp_path / "site.gpkg", layer="site")
    if form == "layer":
        geopandas.GeoSeries([shapely.box(*SITE).buffer(900)], crs=CRS).to_file(tmp_path / "site.gpkg", layer="more")
    crop = {
        "file": [tmp_path / "site.gpkg"],
        "layer": [f"{tmp_path}/site.gpkg|layername=site"],
        "four words": SITE,
        "commas": [",".join(map(str, SITE))],
        "degrees": reproject(np.reshape(SITE, (2, 2)) + np.array([[2], [-2]]), CRS, "EPSG:4326").ravel(),
    }[form]
    words = "apply", registered / "sar.json", scenes.sar, "--resample", "nearest"
    cli(*words, "-o", tmp_path / "whole"), cli(*words, "--crop", *crop, "-o", tmp_path / "part")
    np.testing.assert_array_equal(
        read(tmp_path / "part/sar.tif"), read(tmp_path / "whole/sar.tif")[:, 150:230, 150:230]
    )
    assert "outside the crop" in refused(*words, "--crop", "1,2,3,4", "-o", tmp_path / "none")


def test_a_job_with_a_crop_reads_only_round_it(archive):
    """The far half of the target is damaged, and the job never finds out."""
    sensor = camera(size=900)
    write_scene(archive.home / "reference.tif", sensor, Pose((400, 2400)), 0)
    target = write_scene(archive.home / "archive/a.tif", sensor, Pose((256, 2400), (0, 60), (6, -3)), 1)
    with target.open("r+b") as file:
        file.truncate(target.stat().st_size // 2)
    archive.write("[apply]", 'resample = "cubic"', f"crop = {list(SITE)}")
    done = archive.run()["a.tif"]
    assert (done["distance_px"], done["uncertainty_px"]) == pytest.approx((np.hypot(6, 3), 0.1), abs=0.1)
    assert not json.loads((archive.home / "out/a.json").read_text())["warnings"]
    assert read(archive.home / "out/a.tif").shape == (3, 80, 80)
    cube = rs_covgmm.stack(archive.home / "out", resample="cubic")
    np.testing.assert_allclose(cube.band_1[0], read(archive.home / "out/a.tif")[0], atol=0.51)


def test_a_stack_has_each_dates_bands_on_one_grid(scenes, archive):
    shifts = {"2024-03-01": (4, -2), "2023-07-15": (-3, 5)}
    for day, shift in shifts.items():
        pose = Pose((200, 200), (100, 100), shift)
        red = read(write_scene(archive.home / "scene.tif", camera(), pose, 1))[:1]
        path = rewrite(archive.home / "scene.tif", archive.home / f"archive/{day}/a_B04.tif", red, nodata=0)
        with rasterio.open(path, "r+") as dataset:
            dataset.scales, dataset.offsets = [0.01], [-1 if day > "2024" else 0]
    rewrite(archive.home / "scene.tif", archive.home / "archive/2023-07-15/a_SCL.tif", red // 64 * 2 + 1)
    archive.add("2025-01-01/a_B04.tif", scenes.unrelated)
    archive.write("report = false", 'search = "local"', 'companions = "a_SCL.tif"', targets='"archive/*/a_B04.tif"')
    archive.run(status=3)

    cube = rs_covgmm.stack(archive.home / "out")
    assert cube.chunks and dict(cube.sizes) == {"time": 2, "y": 400, "x": 400} and cube.rio.transform() == GROUND
    assert list(cube.time.dt.strftime("%Y-%m-%d")) == sorted(shifts)
    np.testing.assert_allclose(cube.east_m, (-30, 40), atol=0.5)
    assert (cube.uncertainty_m < 2).all()
    truth = read(scenes.reference)[0, 120:280, 120:280] * 0.01
    assert np.abs(cube.B04[:, 120:280, 120:280] - [truth, truth - 1]).mean() < 0.02
    assert cube.SCL.dtype == np.uint8 and set(np.unique(cube.SCL[0, 120:280, 120:280])) <= {1, 3, 5, 7}
    assert (cube.SCL[1] == cube.SCL.nodata).all()
    with pytest.raises(rs_covgmm.CovgmmError, match="holds no ledger"):
        rs_covgmm.stack(archive.home)
