"""Registering where part of the ground has moved, and mapping what is left."""

import json
from functools import partial

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import rs_covgmm
from rs_covgmm.features.feature_maps import STRUCTURE, TENSOR
from rs_covgmm.features.flow.measure import measure_flow
from rs_covgmm.registration.matching.still_ground import divide_ground
from rs_covgmm.simulate.archive import write_stable_ground
from rs_covgmm.simulate.motion import MovingPose
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_scene
from tests.support import SAR, camera, cli, error_px, files_in, program, read, refused, register, rewrite, sar

STILL = Pose((360, 360), (20, 20), (5, -4))
GLACIER = MovingPose(STILL.shape, STILL.corner, STILL.shift, slip=2, share=0.6)


@pytest.fixture(scope="module")
def glacier(scenes, tmp_path_factory):
    home = tmp_path_factory.mktemp("glacier")
    write_stable_ground(home / "rock.geojson", GLACIER)
    register(scenes.reference, write_scene(home / "ice.tif", camera(), GLACIER, 1), home)
    return home


def errors_of(path, pose):
    """Each cell's error and uncertainty in pixels, and its place on the ground."""
    with rasterio.open(path) as dataset:
        east, north, uncertainty = dataset.read()
        ground = through(~GROUND * dataset.transform, np.dstack(np.indices(dataset.shape)[::-1]) + 0.5)
    moved = pose.motion(ground) if isinstance(pose, MovingPose) else np.zeros_like(ground)
    return np.hypot(east / GROUND.a - moved[..., 0], north / GROUND.e - moved[..., 1]), uncertainty / GROUND.a, ground


def test_the_rock_round_a_glacier_is_followed_and_the_ice_is_shown(glacier):
    assert error_px(glacier / "ice.vrt", STILL) < 0.1
    (warning,) = json.loads((glacier / "ice.json").read_text())["warnings"]
    assert "px off the rest" in warning
    (ice,) = pyogrio.read_dataframe(glacier / "ice.gpkg", layer="displaced").itertuples()
    assert (ice.x_px, ice.y_px) == pytest.approx((0, -2), abs=0.3)
    assert ice.geometry.contains(shapely.Point(GROUND * (205, 200)))
    assert not ice.geometry.contains(shapely.Point(GROUND * (45, 200)))


def test_a_glacier_that_leaves_few_matches_on_rock_is_not_averaged_at_a_coarser_resolution(tmp_path):
    still = Pose((520, 520), (20, 20), (5, -4))
    reference = write_scene(tmp_path / "reference.tif", camera(), Pose((560, 560)), 0)
    pose = MovingPose(still.shape, still.corner, still.shift, slip=2, share=0.72)
    result = register(reference, write_scene(tmp_path / "ice.tif", camera(), pose, 1), tmp_path)
    assert error_px(tmp_path / "ice.vrt", still) < 0.1
    assert len(result["displaced"]) == 1


@pytest.mark.parametrize("seed", range(8))
def test_a_smooth_bend_is_not_taken_for_moving_ground(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 2000, (900, 2))
    bend = rng.uniform(0.5, 4) * np.sin(places[:, ::-1] / rng.uniform(150, 900, 2) + rng.uniform(0, 6, 2))
    assert divide_ground(places, bend + rng.normal(0, 0.1, places.shape), 64) is None


@pytest.mark.parametrize("form", ["polygons", "raster"])
def test_only_the_stable_ground_is_fitted_on(scenes, tmp_path, form):
    """Here the stable ground is the lesser part, which nothing but the user can know."""
    pose = MovingPose(STILL.shape, STILL.corner, STILL.shift, kind="fault", share=0.65)
    stable, target = (
        write_stable_ground(tmp_path / "rock.geojson", pose),
        write_scene(tmp_path / "a.tif", camera(), pose, 1),
    )
    if form == "raster":
        stable = rewrite(scenes.reference, tmp_path / "rock.tif", (np.indices((1, 400, 400))[2] < 150).astype("uint8"))
    register(scenes.reference, target, tmp_path / "all")
    assert error_px(tmp_path / "all/a.vrt", STILL) == pytest.approx(3, abs=0.2)
    assert not register(scenes.reference, target, tmp_path / "rock", "--stable", stable)["displaced"]
    assert error_px(tmp_path / "rock/a.vrt", STILL) < 0.1
    again = json.loads(cli("refit", tmp_path / "all/a.gpkg", "--stable", stable, "-o", tmp_path / "again", "--json"))
    assert error_px(tmp_path / "again/a.vrt", STILL) < 0.1
    assert (again["settings"]["stable"], again["edits"]) == (str(stable), None)


def test_the_displacement_is_a_cog_with_a_style_a_picture_and_its_scatter(glacier, tmp_path):
    said = json.loads(cli("displacement", glacier / "ice.json", "-o", tmp_path, "--json"))
    assert files_in(tmp_path) == [f"ice.displacement.{suffix}" for suffix in ("png", "qml", "tif")]
    errors, uncertainty, _ = errors_of(tmp_path / "ice.displacement.tif", GLACIER)
    known = np.isfinite(errors)
    assert known.mean() == pytest.approx(said["filled"]) and said["filled"] > 0.85
    assert np.median(errors[known]) < 0.06 and np.mean(errors[known] <= uncertainty[known]) >= 0.9
    assert said["scatter"]["nmad_east_m"] < 0.5
    with rasterio.open(tmp_path / "ice.displacement.tif") as dataset:
        assert (dataset.descriptions, dataset.crs) == (("east_m", "north_m", "uncertainty_m"), CRS)
        assert np.isnan(dataset.nodata)
    assert "LAYOUT=COG" in program("gdalinfo", tmp_path / "ice.displacement.tif")
    assert "--overwrite" in refused("displacement", glacier / "ice.json", "-o", tmp_path)
    lazy = rs_covgmm.load(glacier / "ice.json").displacement()
    assert lazy.chunks and lazy.rio.crs == CRS
    np.testing.assert_allclose(lazy.to_dataarray(), read(tmp_path / "ice.displacement.tif"), atol=1e-3)


def test_tiles_and_workers_leave_no_trace(glacier, tmp_path, monkeypatch):
    cli("displacement", glacier / "ice.json", "-o", tmp_path / "whole", "--step", 8)
    monkeypatch.setattr("rs_covgmm.motion.displacement_plan._TILE", 192)
    for workers in (1, 2):
        cli("displacement", glacier / "ice.gpkg", "-o", tmp_path / str(workers), "--step", 8, "--workers", workers)
    whole, one, two = (read(tmp_path / name / "ice.displacement.tif") for name in ("whole", "1", "2"))
    np.testing.assert_array_equal(one, two)
    assert np.nanquantile(np.abs(whole - one)[:2], 0.95) < 0.5


@pytest.mark.parametrize(
    "sensor, pose, flags, median",
    [
        (camera, MovingPose(STILL.shape, STILL.corner, STILL.shift, slip=25), ["--reach", 32], 0.1),
        (sar, MovingPose(STILL.shape, STILL.corner, STILL.shift, kind="fault"), [], 0.4),
    ],
    ids=["a fast glacier", "a fault in SAR against optical"],
)
def test_harder_motion_is_measured_honestly(scenes, tmp_path, sensor, pose, flags, median):
    stable, target = (
        write_stable_ground(tmp_path / "rock.geojson", pose),
        write_scene(tmp_path / "a.tif", sensor(), pose, 1),
    )
    register(scenes.reference, target, tmp_path, "--stable", stable)
    assert "on stable ground" in cli("displacement", tmp_path / "a.json", "-o", tmp_path, *flags)
    errors, uncertainty, ground = errors_of(tmp_path / "a.displacement.tif", pose)
    known = np.isfinite(errors)
    assert known[pose.motion(ground)[..., 1] == pose.slip].mean() > 0.7
    assert np.median(errors[known]) < median and np.mean(errors[known] <= uncertainty[known]) >= 0.9


def test_a_fault_stays_sharp(scenes, tmp_path):
    pose = MovingPose(STILL.shape, STILL.corner, STILL.shift, kind="fault", share=0.4)
    register(scenes.reference, write_scene(tmp_path / "a.tif", camera(), pose, 1), tmp_path)
    cli("displacement", tmp_path / "a.json", "-o", tmp_path)
    errors, _, ground = errors_of(tmp_path / "a.displacement.tif", pose)
    beside = np.abs(np.abs(ground[..., 0] - (25 + 0.6 * 360)) - 12) < 2
    assert np.nanmedian(errors[beside]) < 0.15


def test_a_turned_target_in_another_crs_leaves_no_displacement(scenes, tmp_path):
    warped = tmp_path / "reference.tif"
    program("gdalwarp", "-q", "-t_srs", "EPSG:4326", "-r", "cubic", "-dstnodata", 0, scenes.reference, warped)
    assert register(warped, scenes.sar, tmp_path)["offset"]["distance_px"] == pytest.approx(np.hypot(*SAR.shift), abs=1)
    cli("displacement", tmp_path / "sar.json", "-o", tmp_path)
    with rasterio.open(tmp_path / "sar.displacement.tif") as dataset:
        assert dataset.crs == "EPSG:4326"
        assert 0.1 < np.nanmedian(np.hypot(*dataset.read((1, 2)))) < 4


@pytest.mark.parametrize("field, like", [(STRUCTURE, True), (TENSOR, False)])
def test_speckle_and_cloud_have_no_value(field, like):
    rng, places = np.random.default_rng(0), np.dstack(np.indices((384, 384))[::-1]) + 0.5
    speckle = [np.log(rng.gamma(4, size=(384, 384))).astype("float32") for _ in range(2)]
    assert np.isnan(measure_flow(*speckle, field, like, 8, 4).uncertainty).all()
    before, after = (np.log(camera()(places, rng)[0].astype("float32")) for _ in range(2))
    after[140:240, 140:240] = 5 + 0.02 * speckle[0][:100, :100]
    known = np.isfinite(measure_flow(before, after, field, like, 8, 4).uncertainty)
    assert not known[38:57, 38:57].any() and known[:30].mean() > 0.8


def test_what_has_no_displacement_is_refused(rejected, glacier, tmp_path):
    assert "was rejected" in refused("displacement", rejected / "unrelated.json", "-o", tmp_path)
    assert "less than or equal to 128" in refused(
        "displacement", glacier / "ice.json", "-o", tmp_path, "--reach", 500, status=2
    )


def test_a_job_fits_on_stable_ground_and_maps_the_rest(glacier, archive):
    archive.add("ice.tif", glacier / "ice.tif")
    write = partial(archive.write, f"stable = '{glacier / 'rock.geojson'}'", "report = false")
    write("displacement = true")
    assert archive.run()["ice.tif"]["verdict"] == "registered"
    assert np.nanmedian(errors_of(archive.home / "out/ice.displacement.tif", GLACIER)[0]) < 0.06
    assert archive.run() == {}
    write("displacement = { step = 12 }")
    archive.run()
    assert read(archive.home / "out/ice.displacement.tif").shape[1] in (30, 31)
