"""Pairs that must be rejected, each for its own reason."""

import json

import numpy as np
import pyogrio
import pytest

from rs_covgmm.formats.reasons import REMEDIES
from rs_covgmm.simulate.scenes import Pose, write_scene
from tests.support import ROOT, camera, cli, error_px, files_in, partly_displaced, read, register, rewrite, sar


def test_a_rejection_has_nulls_a_reason_and_no_vrt(rejected):
    record = json.loads((rejected / "unrelated.json").read_text())
    assert files_in(rejected) == ["unrelated.gpkg", "unrelated.html", "unrelated.json"]
    assert (record["verdict"], record["reason"]) == ("rejected", "no_match")
    assert record["model"] is record["offset"] is record["accuracy"] is None
    assert record["evidence"]["score"] < record["evidence"]["threshold"]
    assert list(pyogrio.read_dataframe(rejected / "unrelated.gpkg", layer="footprint")["state"]) == ["before"]


def test_a_rejection_removes_an_earlier_runs_vrt_and_says_what_to_try(scenes, tmp_path):
    register(scenes.reference, scenes.optical, tmp_path / "out")
    target = rewrite(scenes.optical, tmp_path / "optical.tif", np.zeros((1, 256, 256), "uint8"), nodata=0)
    said = cli("register", scenes.reference, target, "--out", tmp_path / "out", "--overwrite", status=3)
    assert REMEDIES["no_data"] in said
    assert not (tmp_path / "out/optical.vrt").exists()


@pytest.mark.parametrize("seed", range(3, 7))
def test_other_places_are_rejected(scenes, tmp_path, seed):
    sensor = sar(seed) if seed % 2 else camera(seed=seed)
    target = write_scene(tmp_path / "target.tif", sensor, Pose((256, 256), (70, 70)), seed)
    assert register(scenes.reference, target, tmp_path, status=3)["reason"] == "no_match"


def test_a_global_search_needs_more_evidence(tmp_path):
    reference, target = (
        write_scene(tmp_path / f"{seed}.tif", sensor, Pose((88, 88)), seed)
        for seed, sensor in enumerate((camera(), sar(seed=2)))
    )
    local, anywhere = (
        register(reference, target, tmp_path / search, "--search", search, "--no-learnt-field", status=3)["evidence"]
        for search in ("local", "global")
    )
    assert anywhere["hypotheses"] > 30 * local["hypotheses"]
    assert anywhere["threshold"] > local["threshold"] + 0.5


@pytest.mark.parametrize(
    ("corner", "reason"), [((5000, 0), "no_overlap"), ((420, 0), "no_overlap"), ((385, 40), "small_overlap")]
)
def test_too_little_overlap_is_the_reason(scenes, tmp_path, corner, reason):
    target = write_scene(tmp_path / "target.tif", sar(seed=2), Pose((200, 200), corner), 0)
    assert reason in cli("register", scenes.reference, target, "--out", tmp_path, status=3)


SPECKLE = 50 * np.sqrt(np.random.default_rng(0).gamma(4, 0.25, (1, 320, 320))).astype("float32")


@pytest.mark.parametrize(
    ("pixels", "reason"),
    [(SPECKLE * np.nan, "no_data"), (SPECKLE * 0, "no_data"), (SPECKLE**0, "no_texture"), (SPECKLE, "no_texture")],
)
def test_nodata_and_water_are_reasons(scenes, tmp_path, pixels, reason):
    target = rewrite(scenes.sar, tmp_path / "target.tif", pixels)
    assert reason in cli("register", scenes.reference, target, "--out", tmp_path, status=3)


def test_ground_that_repeats_is_ambiguous(scenes, tmp_path):
    pattern = np.tile(read(scenes.reference)[:, :80, :80], (1, 5, 5))
    reference = rewrite(scenes.reference, tmp_path / "a.tif", pattern)
    target = rewrite(scenes.optical, tmp_path / "b.tif", pattern[:, 7:167, 3:163])
    assert register(reference, target, tmp_path, status=3)["reason"] == "ambiguous"


def test_a_shift_past_max_shift_is_not_guessed(scenes, tmp_path):
    target = write_scene(tmp_path / "target.tif", sar(), Pose((200, 200), (60, 60), (90, 70)), 0)
    assert register(scenes.reference, target, tmp_path, "--max-shift", "20px", status=3)["reason"] == "no_match"


def test_a_model_that_cannot_fit_is_rejected(scenes, tmp_path):
    target = write_scene(tmp_path / "target.tif", camera(), Pose((320, 320), (40, 40), degrees=4), 0)
    assert register(scenes.reference, target, tmp_path, "--model", "translation", status=3)["reason"] == "poor_fit"


def test_auto_tries_a_spline_before_it_gives_up(scenes, tmp_path):
    pose = Pose((320, 320), (40, 40), waves=12)
    target = write_scene(tmp_path / "bent.tif", camera(), pose, 0)
    linear = register(scenes.reference, target, tmp_path / "linear", "--model", "affine")
    assert 4 < error_px(tmp_path / "linear/bent.vrt", pose) < linear["accuracy"]["uncertainty_px"]
    record = register(scenes.reference, target, tmp_path)
    assert record["model"]["kind"] == "nonrigid" and "No linear model fits" in record["warnings"][0]
    assert error_px(tmp_path / "bent.vrt", pose) < 0.5
    assert (
        json.loads(cli("refit", tmp_path / "bent.gpkg", "-o", tmp_path / "again", "--json"))["model"]["kind"]
        == "nonrigid"
    )


def test_a_model_that_misses_much_of_the_scene_by_far_is_rejected(tmp_path):
    record = register(*partly_displaced(tmp_path, lambda x: 9 * (x > 370)), tmp_path, status=3)
    assert (record["reason"], "9 px off the rest" in record["message"]) == ("poor_fit", True)


@pytest.mark.parametrize("pixels, half_width", [(4, 50), (9, 70)])
def test_a_model_that_fits_one_part_closely_warns_of_the_rest(tmp_path, pixels, half_width):
    record = register(*partly_displaced(tmp_path, lambda x: pixels * (abs(x - 270) < half_width)), tmp_path)
    assert record["accuracy"]["ce90_px"] < 0.5 and record["offset"]["distance_px"] < 0.1
    assert "px off the rest" in record["warnings"][-1]
    assert abs(record["displaced"][0]["y_px"]) == pytest.approx(pixels, abs=0.3)


@pytest.mark.parametrize("pixels", [20, 60])
def test_a_part_displaced_past_the_tiles_reach_is_noticed(tmp_path, pixels):
    record = register(*partly_displaced(tmp_path, lambda x: pixels * (x > 350)), tmp_path, status=3)
    assert (record["reason"], "off the rest" in record["message"]) == ("poor_fit", True)


def test_a_part_that_matches_nowhere_is_no_objection(scenes, tmp_path):
    pixels = read(scenes.optical)
    pixels[:, :, 150:] = read(scenes.reference)[:, :256, :106][:, ::-1]
    assert register(scenes.reference, rewrite(scenes.optical, tmp_path / "b.tif", pixels), tmp_path)["accuracy"]


def test_it_is_noticed_among_the_false_matches_of_sar(tmp_path):
    source = ROOT / "example_scenes/archive/2024/sar_vv.tif"
    pixels = read(source)
    pixels[:, 370:] = np.roll(pixels, 12, axis=2)[:, 370:]
    target = rewrite(source, tmp_path / "sar.tif", pixels)
    assert register(ROOT / "example_scenes/reference.tif", target, tmp_path, status=3)["reason"] == "poor_fit"
