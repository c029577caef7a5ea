"""SAR over hills, with DEMs as users hold them."""

import json
from functools import partial

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine, RPCTransformer
from rasterio.warp import reproject as warp_raster

import rs_covgmm
from benchmarks.speed import VastHills
from rs_covgmm.features.layover import LAYOVER, SHADOW, hidden_ground
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.sensor import sensor_of
from rs_covgmm.simulate.hills import SidePose, height_at, write_dem
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_scene
from tests.support import SAR, camera, cli, copy, error_px, program, read, refused, register, reproject, rewrite, sar

POSE = SidePose((300, 300), (50, 50), (9, -6), azimuth=260, incidence=36)


@pytest.fixture(scope="module")
def hills(scenes, tmp_path_factory):
    home = tmp_path_factory.mktemp("hills")
    write_scene(home / "sar.tif", partial(POSE.shaded, sar()), POSE, 0)
    dem = write_dem(home / "dem.tif", (400, 400))
    (home / "said").write_text(cli("register", scenes.reference, home / "sar.tif", "--dem", dem, "--out", home / "out"))
    rewrite(home / "sar.tif", home / "places.tif", np.indices(POSE.shape, "float32")[::-1] + 0.5, nodata=np.nan)
    return home


def misplacement(path):
    """Of an orthorectified image of the target's own pixel coordinates: the 90% quantile, in pixels."""
    with rasterio.open(path) as dataset:
        pixels = np.moveaxis(dataset.read(), 0, -1)
        places = through(dataset.transform, np.moveaxis(np.indices(dataset.shape)[::-1] + 0.5, 0, -1))
    return np.nanquantile(np.linalg.norm(through(GROUND, POSE.ground(pixels)) - places, axis=2), 0.9) / GROUND.a


def test_the_look_is_found_with_no_metadata_and_resampling_orthorectifies(hills, tmp_path):
    model = json.loads((hills / "out/sar.json").read_text())["model"]
    assert model["kind"] == "relief"
    assert model["look"] == pytest.approx({"azimuth_deg": 260, "incidence_deg": 36}, abs=2.5)
    cli("apply", hills / "out/sar.json", hills / "places.tif", "--resample", "bilinear", "--out", tmp_path)
    assert misplacement(tmp_path / "places.tif") < 0.7
    assert set(np.unique(read(hills / "out/sar.layover.tif"))) <= {0, LAYOVER, SHADOW}


@pytest.mark.slow
def test_a_large_scenes_lean_is_found(tmp_path):
    pose = VastHills((2060, 2060), (10, 10), (3, -2), azimuth=260, incidence=55)
    reference = write_scene(tmp_path / "a.tif", camera(size=1500), Pose((2080, 2080)), 0, compress="none")
    target = write_scene(tmp_path / "sar.tif", partial(pose.shaded, sar(size=1500)), pose, 0)
    dem = write_dem(tmp_path / "dem.tif", (2080, 2080))
    record = rs_covgmm.register(reference, target, dem=dem, tile_size=200, workers=1).to_dict()
    assert record["model"]["look"] == pytest.approx({"azimuth_deg": 260, "incidence_deg": 55}, abs=2.5)
    assert record["accuracy"]["uncertainty_px"] < 2 and record["valid"]["share"] > 0.99


def test_the_vrt_has_rpcs_that_gdal_follows_and_comes_with_the_orthoimage(hills, tmp_path):
    cli("apply", hills / "out/sar.json", hills / "places.tif", "--out", tmp_path)
    assert misplacement(tmp_path / "places.resampled.tif") < 0.7
    words = "-rpc", "-to", f"RPC_DEM={hills / 'dem.tif'}", "-et", 0, "-t_srs", CRS, "-r", "cubic"
    program("gdalwarp", *words, tmp_path / "places.vrt", tmp_path / "warped.tif")
    assert misplacement(tmp_path / "warped.tif") < 0.7


def test_ground_beyond_the_dem_is_left_empty(scenes, hills, tmp_path):
    north = rewrite(
        hills / "dem.tif",
        tmp_path / "north.tif",
        read(hills / "dem.tif")[:, : len(read(hills / "dem.tif")[0]) * 2 // 3],
    )
    record = register(scenes.reference, hills / "sar.tif", tmp_path / "out", "--dem", north)
    assert record["valid"]["share"] == pytest.approx(record["terrain"]["cover"], abs=0.05)
    assert 0.5 < record["valid"]["share"] < 0.85
    words = "apply", tmp_path / "out/sar.json", hills / "places.tif", "--resample", "bilinear"
    cli(*words, "--out", tmp_path), cli(*words, "--out", tmp_path / "forced", "--force")
    assert misplacement(tmp_path / "places.tif") < 0.7
    assert np.isnan(read(tmp_path / "places.tif")[:, 300:]).all()
    assert np.isfinite(read(tmp_path / "forced/places.tif")[:, 300:330, 100:300]).all()


def test_refit_and_assess_follow_relief(hills, tmp_path):
    again = json.loads(cli("refit", hills / "out/sar.gpkg", "--out", tmp_path, "--json"))["model"]
    first = json.loads((hills / "out/sar.json").read_text())["model"]
    assert again["relief"]["dx"] == pytest.approx(first["relief"]["dx"])
    header = "col,row,x,y"
    np.savetxt(tmp_path / "points.csv", np.hstack(POSE.check_points()), delimiter=",", header=header, comments="")
    found = json.loads(cli("assess", hills / "out/sar.json", "--check-points", tmp_path / "points.csv", "--json"))
    assert found["after"]["rmse"] < 7 < 80 < found["before"]["rmse"]


def test_a_terrain_corrected_target_comes_to_no_harm(scenes, hills, tmp_path):
    assert register(scenes.reference, scenes.sar, tmp_path, "--dem", hills / "dem.tif")["model"]["kind"] == "rigid"
    assert error_px(tmp_path / "sar.vrt", SAR) < 0.4


def test_a_batch_with_a_folder_of_tiles_in_degrees_with_voids(archive, hills):
    west, north = reproject(through(GROUND, np.array([[-10.0, -10]])), CRS, "EPSG:4326")[0]
    heights, grid = np.full((1, 160, 200), -32768, "int16"), Affine(3e-4, 0, west, 0, -3e-4, north)
    with rasterio.open(hills / "dem.tif") as dem:
        warp_raster(
            rasterio.band(dem, 1), heights, dst_transform=grid, dst_crs="EPSG:4326", dst_nodata=-32768, resampling=1
        )
    heights[:, 60:66, 50:58] = -32768
    for left in (0, 100):
        placed = {"crs": "EPSG:4326", "transform": grid * Affine.translation(left, 0)}
        rewrite(hills / "dem.tif", archive.home / f"dem/{left}.tif", heights[:, :, left : left + 100], **placed)
    archive.add("sar.tif", hills / "sar.tif")
    copy(hills / "places.tif", archive.home / "archive/sar.places.tiff")
    archive.write('dem = "dem"', 'companions = ["*.tiff"]', "[apply]", 'resample = "bilinear"')
    assert list(archive.run()) == ["sar.tif"]
    assert misplacement(archive.home / "out/sar.places.tif") < 0.9
    assert archive.run() == {}


def test_a_dem_that_lies_elsewhere_is_refused(scenes, hills, tmp_path):
    far = rewrite(hills / "dem.tif", tmp_path / "far.tif", transform=Affine.translation(0, 900_000) * GROUND)
    assert "far.tif: has no heights under" in refused(
        "register", scenes.reference, scenes.sar, "--dem", far, "--out", tmp_path
    )


def test_control_points_with_heights_give_the_start_and_the_rpcs_take_heights(scenes, hills, tmp_path):
    pixels, true = POSE.check_points(7)
    heights, degrees = height_at(POSE.ground(pixels)), reproject(true + np.array([70, -40]), CRS, "EPSG:4326")
    gcps = [GroundControlPoint(row, column, *place) for column, row, *place in np.c_[pixels, degrees, heights]]
    target = rewrite(hills / "sar.tif", tmp_path / "b.tif", gcps=gcps, crs="EPSG:4326", transform=None)
    record = register(scenes.reference, target, tmp_path, "--dem", hills / "dem.tif")
    assert record["model"]["look"] == pytest.approx({"azimuth_deg": 260, "incidence_deg": 36}, abs=0.3)
    with rasterio.open(tmp_path / "b.vrt") as dataset, RPCTransformer(dataset.rpcs) as model:
        rows, columns = model.rowcol(*reproject(true, CRS, "EPSG:4326").T, heights, op=float)
    assert np.abs(np.c_[columns, rows] - pixels).max() < 0.5


def test_a_swaths_held_out_control_points_are_predicted():
    """Its incidence changes across it, and its ground range wanders along the track."""
    x, y = np.meshgrid(np.linspace(0, 25_000, 21), np.linspace(0, 17_000, 10))
    heights = np.random.default_rng(0).uniform(0, 1500, x.shape)
    east = 10 * x + heights / np.tan(np.radians(30 + x / 1600)) + 150 * np.sin(y / 3000)
    table = np.stack([x, y, 300_000 + east, 5e6 - 10 * y, heights], axis=-1).reshape(-1, 5)
    sensor, held = sensor_of(Georef.from_table(CRS, np.delete(table, np.s_[3::5], 0))), table[3::5]
    assert np.sqrt(((sensor.to_pixels(held[:, 2:4], held[:, 4]) - held[:, :2]) ** 2).sum(axis=1).mean()) < 0.5


def test_a_cliff_lays_over_towards_the_radar_and_casts_its_shadow_away():
    heights = np.zeros((20, 120), "float32")
    heights[:, 40:80] = 100
    hidden = hidden_ground(heights, np.array([-0.1, 0]), 10, radar=True)[10]
    assert (hidden[32:48] == LAYOVER).all()
    assert (hidden[80:88] == SHADOW).all()
    assert not hidden[np.r_[:29, 51:79, 91:120]].any()


def test_with_no_dem_the_advice_is_to_give_one(scenes, tmp_path):
    gentle = SidePose((300, 300), (50, 50), incidence=62)
    target = write_scene(tmp_path / "b.tif", sar(), gentle, 0)
    assert "--dem" in cli("register", scenes.reference, target, "--out", tmp_path)


def test_a_corrected_copy_is_resampled_by_its_rpcs_and_a_changed_dem_is_noticed(hills, tmp_path):
    cli("apply", hills / "out/sar.json", hills / "places.tif", "--format", "gtiff", "-o", tmp_path)
    cli("apply", hills / "out/sar.json", tmp_path / "places.tif", "--resample", "bilinear", "-o", tmp_path / "ortho")
    assert misplacement(tmp_path / "ortho/places.tif") < 0.8
    record = json.loads((hills / "out/sar.json").read_text())
    record["terrain"]["dem"] = [str(rewrite(hills / "dem.tif", tmp_path / "dem.tif", read(hills / "dem.tif")[:, ::-1]))]
    (tmp_path / "sar.json").write_text(json.dumps(record))
    assert "has other heights" in refused(
        "apply", tmp_path / "sar.json", hills / "sar.tif", "--resample", "cubic", "-o", tmp_path
    )


def test_slopes_whose_brightness_is_evened_out_get_their_whole_parallax(scenes, hills, tmp_path):
    target = write_scene(tmp_path / "sar.tif", sar(), POSE, 0)
    look = register(scenes.reference, target, tmp_path, "--dem", hills / "dem.tif")["model"]["look"]
    assert look == pytest.approx({"azimuth_deg": 260, "incidence_deg": 36}, abs=2.5)


@pytest.mark.parametrize("incidence, shaded", [(36, False), (55, True), (55, False)])
def test_smooth_sar_is_known_by_its_relief_or_said_to_be_a_guess(scenes, hills, tmp_path, incidence, shaded):
    pose, smooth = SidePose((300, 300), (50, 50), (4, -3), azimuth=260, incidence=incidence), partial(sar(), looks=3000)
    target = write_scene(tmp_path / "image.tif", partial(pose.shaded, smooth) if shaded else smooth, pose, 0)
    record = register(scenes.reference, target, tmp_path, "--dem", hills / "dem.tif")
    if incidence > 45 and record["target"]["kind"] == "optical":  # a camera could have made it
        assert "only guessed to be optical" in " ".join(record["warnings"])
    else:
        assert (record["target"]["kind"], record["target"]["kind_from"]) == ("sar", "relief")
        assert record["model"]["look"] == pytest.approx({"azimuth_deg": 260, "incidence_deg": incidence}, abs=3)
