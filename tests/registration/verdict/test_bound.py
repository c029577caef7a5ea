"""The stated bound is the whole error, whatever its cause."""

import json

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine
from scipy import ndimage

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_scene
from tests.support import OPTICAL, camera, cli, error_px, placed, read, register, reproject, rewrite, rms_px, rpcs


def largest_term(record):
    budget = record["accuracy"]["budget"]
    return max(budget, key=budget.get)


def test_the_terms_add_up_to_the_bound_and_the_report_names_a_remedy(registered):
    accuracy = json.loads((registered / "sar.json").read_text())["accuracy"]
    assert np.hypot.reduce(list(accuracy["budget"].values())) == pytest.approx(accuracy["uncertainty_m"])
    assert "the same kind of sensor" in (registered / "sar.html").read_text()


@pytest.mark.parametrize("axis", [0, 1])
def test_sway_that_is_shorter_than_a_window(scenes, tmp_path, axis):
    class Swaying(Pose):
        def ground(self, pixels):
            return super().ground(pixels) + 1.4 * np.sin(pixels[..., axis, None] / 7) * (1, 0.3)

    pose = Swaying((300, 300), (50, 50), (4, -3))
    record = register(scenes.reference, write_scene(tmp_path / "b.tif", camera(), pose, 0), tmp_path)
    pixels, true = pose.check_points(40)
    assert 0.9 < rms_px(placed(tmp_path / "b.vrt", pixels), true) < record["accuracy"]["uncertainty_px"] < 3
    assert largest_term(record) == "model"


def test_a_tide_does_not_pass_for_a_squeeze(scenes, tmp_path):
    def coast(name, tide, transform):
        rows, columns = np.indices((300, 300))
        seaward = columns - 60 - 8 * np.sin(rows / 23)
        land = np.where(seaward < 0, read(scenes.reference)[:, :300, :300], 210)
        wet = np.clip(seaward - 14 - tide, 0, 1)
        pixels = land * (1 - wet) + 35 * wet + np.random.default_rng(tide).normal(size=land.shape)
        return rewrite(scenes.reference, tmp_path / name, pixels.astype("float32"), transform=transform)

    record = register(coast("a.tif", 0, GROUND), coast("b.tif", 3, GROUND * Affine.translation(5, 2)), tmp_path)
    shore = np.column_stack([np.full(5, 74.0), np.linspace(30, 270, 5)])
    assert rms_px(placed(tmp_path / "b.vrt", shore), through(GROUND, shore)) < record["accuracy"]["uncertainty_px"]


@pytest.mark.parametrize("factor", [2, 5])
def test_the_edges_of_repeated_pixels_are_no_evidence(scenes, tmp_path, factor):
    def enlarged(name, shift):
        fine = ndimage.shift(read(scenes.reference)[0].astype("float32"), shift)[10:-10, 10:-10]
        coarse = fine.reshape(380 // factor, factor, -1, factor).mean(axis=(1, 3))
        return rewrite(scenes.reference, tmp_path / name, coarse.repeat(factor, 0).repeat(factor, 1)[None])

    record = register(enlarged("a.tif", (0, 0)), enlarged("b.tif", (0.3 * factor, -0.4 * factor)), tmp_path)
    error = np.hypot(record["offset"]["x_px"] - 0.4 * factor, record["offset"]["y_px"] + 0.3 * factor)
    assert record["target"]["repeats"] == factor and error < min(0.1 * factor, record["accuracy"]["uncertainty_px"])


@pytest.mark.parametrize("colour", [(255, 255, 255), (255, 240, 10)])
def test_lines_drawn_on_both_images_are_no_evidence_and_no_nodata(tmp_path, colour):
    for name, pose in (("a", Pose((200, 200), (90, 90))), ("b", Pose((200, 200), (90, 90), (5, -3)))):
        path = write_scene(tmp_path / f"plain-{name}.tif", camera(date=name == "b"), pose, name == "b")
        pixels = read(path) // 2 + 20
        pixels[:, 12::32] = pixels[:, :, 12::32] = np.reshape(colour, (3, 1, 1))
        rewrite(path, tmp_path / f"{name}.tif", pixels)
    record = register(tmp_path / "a.tif", tmp_path / "b.tif", tmp_path)
    assert error_px(tmp_path / "b.vrt", pose) < 0.3 and not record["target"]["nodata"]


def test_rpcs_without_a_height_state_what_the_height_may_do(scenes, tmp_path):
    target = rewrite(scenes.optical, tmp_path / "b.tif", **rpcs(OPTICAL, parallax=0.04))
    record = register(scenes.reference, target, tmp_path)
    assert 5 < error_px(tmp_path / "b.vrt", OPTICAL, height=300) < record["accuracy"]["uncertainty_px"]
    assert largest_term(record) == "relief" and record["valid"]["doubt"]
    again = json.loads(cli("refit", tmp_path / "b.gpkg", "--out", tmp_path / "again", "--json"))
    assert again["accuracy"]["budget"] == pytest.approx(record["accuracy"]["budget"], abs=1e-3)


def test_a_references_rpcs_on_a_dem_may_be_off_by_the_geoid(scenes, tmp_path):
    reference = rewrite(scenes.reference, tmp_path / "a.tif", **rpcs(Pose((400, 400)), parallax=0.04))
    above_the_geoid = np.full((1, 60, 60), 270, "float32")
    dem = rewrite(
        reference, tmp_path / "dem.tif", above_the_geoid, crs=CRS, transform=GROUND * Affine(10, 0, -99, 0, 10, -99)
    )
    record = register(reference, scenes.optical, tmp_path, "--dem", dem)
    assert 1 < error_px(tmp_path / "optical.vrt", OPTICAL) < record["accuracy"]["uncertainty_px"] < 2.5


def test_a_steep_look_is_no_radars(scenes, tmp_path):
    speckled = read(scenes.optical)[:1] * np.random.default_rng(0).gamma(30, 1 / 30, (1, 256, 256)).astype("float32")
    target = rewrite(scenes.optical, tmp_path / "b.tif", speckled, **rpcs(OPTICAL, parallax=0.02))
    found = register(scenes.reference, target, tmp_path, "--height", 300)["target"]
    assert (found["kind"], found["kind_from"]) == ("optical", "look_angle")


def test_a_tilted_photo_on_four_corners_is_followed(scenes, tmp_path):
    class Tilted(Pose):
        def ground(self, pixels):
            return 200 + (pixels - 130) / (1 + 7e-4 * (pixels[..., 1:] - 130))

    pose, corners = Tilted((260, 260)), np.array([(0, 0), (260, 0), (260, 260), (0, 260)], float)
    places = through(GROUND, pose.ground(corners) + np.array([6, -4]))
    gcps = [GroundControlPoint(row, column, x, y) for (column, row), (x, y) in zip(corners, places, strict=True)]
    target = write_scene(tmp_path / "b.tif", camera(), pose, 0, transform=None, gcps=gcps)
    assert register(scenes.reference, target, tmp_path)["accuracy"]["uncertainty_px"] < 1
    assert error_px(tmp_path / "b.vrt", pose) < 0.5


def test_a_refit_is_judged_as_a_registration_is(scenes, tmp_path):
    pose = Pose((300, 300), (50, 50), (4, -3))
    register(scenes.reference, write_scene(tmp_path / "b.tif", camera(), pose, 0), tmp_path)
    stored = rs_covgmm.load(tmp_path / "b.gpkg").to_dict()
    assert rs_covgmm.refit(tmp_path / "b.gpkg").to_dict()["model"]["matrix"] == pytest.approx(stored["model"]["matrix"])
    register(scenes.reference, tmp_path / "b.tif", tmp_path / "far", "--max-shift", "3px", status=3)
    said = cli("refit", tmp_path / "far/b.gpkg", "--model", "affine", "--out", tmp_path / "again", status=3)
    assert "too_far" in said


def test_displacement_is_known_no_better_than_its_correction(registered):
    result = rs_covgmm.load(registered / "sar.json")
    bound = result.to_dict()["accuracy"]["uncertainty_m"]
    assert float(result.displacement(step=16).uncertainty_m.min()) > bound


@pytest.mark.parametrize("rows_off", [0, 1])
def test_a_limit_on_the_shift_rules_out_the_next_row_of_trees(scenes, tmp_path, rows_off):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((300, 300))
    radii = np.kron(rng.normal(4.2, 0.2, (20, 20)), np.ones((15, 15)))
    crowns = np.clip(radii - np.hypot(rows % 15 - 7, columns % 15 - 7) + 0.5, 0, 1)

    def orchard(name, shift):
        soil = 170 + 40 * ndimage.gaussian_filter(rng.normal(size=(3, 300, 300)), (0, 2, 2))  # tilled in between
        pixels = soil * (1 - np.roll(crowns, (2, 2), (0, 1)) / 2) * (1 - crowns) + 60 * crowns
        return rewrite(scenes.reference, tmp_path / name, np.roll(pixels, shift, (1, 2)).astype("uint8"))

    a, b = orchard("a.tif", (0, 0)), orchard("b.tif", (2, -3))
    free = orchard("free.tif", (2, -3 - 15 * rows_off))
    assert register(a, free, tmp_path / "free", "--max-shift", "40px", status=3)["reason"] == "ambiguous"
    offset = register(a, b, tmp_path, "--max-shift", "6px")["offset"]
    assert (offset["x_px"], offset["y_px"]) == pytest.approx((3, -2), abs=0.1)


@pytest.mark.parametrize("crs", ["EPSG:3413", "EPSG:3031"])
def test_control_points_in_degrees_round_a_pole(scenes, tmp_path, crs):
    polar = Affine(100, 0, -17_000, 0, -100, 22_000)
    pixels = np.indices((5, 5)).reshape(2, -1).T * 64.0
    degrees = reproject(through(polar, pixels + 72), crs, "EPSG:4326")
    gcps = [GroundControlPoint(row, column, x, y) for (column, row), (x, y) in zip(pixels, degrees, strict=True)]
    reference = rewrite(scenes.reference, tmp_path / "a.tif", crs=crs, transform=polar)
    target = rewrite(scenes.optical, tmp_path / "b.tif", crs="EPSG:4326", transform=None, gcps=gcps)
    register(reference, target, tmp_path)
    with rasterio.open(tmp_path / "b.vrt") as corrected:
        found = reproject(np.array([(each.x, each.y) for each in corrected.gcps[0]]), "EPSG:4326", crs)
    assert found == pytest.approx(through(polar, OPTICAL.ground(pixels)), abs=10)


def test_a_world_wide_reference_is_read_at_both_its_ends(scenes, tmp_path):
    world, step = np.zeros((1, 400, 7200), "uint8"), 0.05
    world[..., -200:], world[..., :200] = np.split(read(scenes.reference)[:1], 2, axis=2)
    reference = rewrite(
        scenes.reference, tmp_path / "a.tif", world, crs="EPSG:4326", transform=Affine(step, 0, -180, 0, -step, 10)
    )
    claimed = Affine(step, 0, 170, 0, -step, 10) * Affine.translation(*OPTICAL.corner)
    record = register(
        reference, rewrite(scenes.optical, tmp_path / "b.tif", crs="EPSG:4326", transform=claimed), tmp_path
    )
    assert (record["offset"]["x_px"], record["offset"]["y_px"]) == pytest.approx(OPTICAL.shift, abs=0.1)
    assert record["accuracy"]["coverage"] > 0.6 and len(record["references"]) == 1


def test_a_target_in_a_local_crs_is_found_as_an_unplaced_one_is(scenes, tmp_path):
    site = {"crs": 'LOCAL_CS["site",UNIT["metre",1]]', "transform": Affine(10, 0, 1000, 0, -10, 5000)}
    register(scenes.reference, rewrite(scenes.optical, tmp_path / "b.tif", **site), tmp_path)
    assert error_px(tmp_path / "b.vrt", OPTICAL) < 0.1


def test_a_placed_target_whose_rows_run_the_other_way(scenes, tmp_path):
    register(scenes.reference, rewrite(scenes.optical, tmp_path / "b.tif", read(scenes.optical)[:, ::-1]), tmp_path)
    pixels, true = OPTICAL.check_points()
    assert rms_px(placed(tmp_path / "b.vrt", pixels * (1, -1) + (0, 256)), true) < 0.1


def test_ground_that_the_mixture_casts_out_is_marked_as_displaced(scenes, tmp_path):
    """Every fourth block of the target has slid by 9 px."""
    pixels, (rows, columns) = read(scenes.optical), np.indices((256, 256)) // 64
    slid = (rows % 2 == 1) & (columns % 2 == 0)
    target = rewrite(scenes.optical, tmp_path / "b.tif", np.where(slid, np.roll(pixels, 9, axis=2), pixels))
    record = register(scenes.reference, target, tmp_path)
    (part,) = record["displaced"]
    assert part["share"] > 0.2 and abs(part["x_px"]) == pytest.approx(9, abs=1)
