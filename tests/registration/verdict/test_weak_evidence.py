"""Small, cloudy, watery and seamed pairs: the answer is right, or its limits are stated."""

import json
from functools import partial

import numpy as np
import pyogrio
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from rs_covgmm.simulate.motion import MovingPose
from rs_covgmm.simulate.scenes import GROUND, Pose, write_scene
from tests.support import OPTICAL, SAR, camera, cli, error_px, partly_displaced, read, register, rewrite, sar


def speckle(shape, level):
    return level * np.sqrt(np.random.default_rng(0).gamma(4, 0.25, shape))


def test_cloud_with_no_mask_is_found_and_left_out(scenes, tmp_path):
    pixels, haze = read(scenes.optical), gaussian_filter(np.random.default_rng(1).normal(size=(256, 256)), 14)
    opacity = np.clip((haze - np.quantile(haze, 0.4)) / haze.std() * 4, 0, 1)
    shaded = pixels * (1 - 0.6 * np.roll(opacity, (9, 14), axis=(0, 1)))
    target = rewrite(scenes.optical, tmp_path / "b.tif", (shaded + opacity * (250 - shaded)).astype("uint8"))
    record = register(scenes.reference, target, tmp_path)
    assert error_px(tmp_path / "b.vrt", OPTICAL) < 0.3
    assert 0.5 < record["target"]["cloud"] < 0.9


def test_speckle_gives_no_matches_and_no_coverage(scenes, tmp_path):
    pixels = read(scenes.sar)
    pixels[:, :, 150:] = speckle((320, 170), 0.4 * pixels.mean())
    record = register(scenes.reference, rewrite(scenes.sar, tmp_path / "b.tif", pixels), tmp_path)
    matches = pyogrio.read_dataframe(tmp_path / "b.gpkg", layer="matches").query("use")
    columns = (matches["target_x"] - SAR.stated.c) / GROUND.a
    assert columns.max() < 150 + record["grid"]["window_px"] / 2
    assert record["accuracy"]["coverage"] < 0.55


def test_a_straight_shore_alone_fixes_nothing(scenes, tmp_path):
    land = 1 + 3 * (np.arange(200) > 90)[None, :, None]
    reference = rewrite(
        scenes.sar, tmp_path / "a.tif", (40 * land + np.random.default_rng(1).normal(0, 2, (1, 200, 200)))
    )
    target = rewrite(scenes.sar, tmp_path / "b.tif", np.roll(land, 4, axis=1) * speckle((1, 200, 200), 30))
    assert register(reference, target, tmp_path, status=3)["model"] is None


@pytest.mark.parametrize("seed", range(3))
def test_a_well_placed_chip_is_neither_turned_nor_moved(scenes, tmp_path, seed):
    pose = Pose((128, 128), (40 + 90 * seed, 150))
    record = register(scenes.reference, write_scene(tmp_path / "b.tif", sar(), pose, seed), tmp_path)
    assert (record["model"]["kind"], record["offset"]["significant"]) == ("translation", False)
    assert "already aligned" in record["message"]
    assert error_px(tmp_path / "b.vrt", pose) < record["accuracy"]["uncertainty_px"] < 2


def test_a_small_part_that_lies_elsewhere_is_shown(tmp_path):
    record = register(*partly_displaced(tmp_path, lambda x: 20 * (x > 475)), tmp_path)
    (part,) = record["displaced"]
    assert (part["x_px"], part["y_px"]) == pytest.approx((0, 20), abs=1)
    assert "off the rest" in " ".join(record["warnings"])
    west, *_ = pyogrio.read_dataframe(tmp_path / "b.gpkg", layer="displaced").total_bounds
    assert (west - GROUND.c) / GROUND.a > 400


@pytest.mark.parametrize(("placed", "status"), [(True, 0), (False, 3)])
def test_an_unplaced_view_that_fits_in_one_band_and_is_displaced_beside_it_is_rejected(tmp_path, placed, status):
    reference, target = partly_displaced(tmp_path, lambda x: 20 * (x > 450))
    pixels = read(target)
    pixels[..., :230] = pixels[..., :230].mean()
    target = rewrite(target, tmp_path / "c.tif", pixels, **{} if placed else {"crs": None, "transform": None})
    assert register(reference, target, tmp_path, status=status)["displaced"]


def test_the_least_overlap_is_as_stated(scenes, tmp_path):
    wide, narrow = (Pose((side, side), (150, 150), (1.5, -1)) for side in (50, 44))
    register(scenes.reference, write_scene(tmp_path / "wide.tif", camera(), wide, 0), tmp_path)
    assert error_px(tmp_path / "wide.vrt", wide) < 0.3
    target = write_scene(tmp_path / "narrow.tif", camera(), narrow, 0)
    assert register(scenes.reference, target, tmp_path, status=3)["reason"] == "small_overlap"


def test_a_thin_strip_of_data_is_called_that(scenes, tmp_path):
    pixels = read(scenes.unrelated).astype("float32")
    pixels[:, 20:] = np.nan
    target = rewrite(scenes.unrelated, tmp_path / "b.tif", pixels)
    assert register(scenes.reference, target, tmp_path, status=3)["reason"] == "small_overlap"


def test_no_move_passes_max_shift(scenes, tmp_path):
    said = cli("register", scenes.reference, scenes.optical, "--out", tmp_path, "--max-shift", "80m", status=3)
    assert "past the limit of 80m" in said


def test_a_pair_that_shares_no_fine_detail_is_matched_reduced(tmp_path):
    pose = Pose((600, 600), (20, 20), (7.3, -5.6))
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    sharp = write_scene(tmp_path / "sharp.tif", camera(size=640), pose, 1)
    blurred = gaussian_filter(read(sharp).astype("float32"), (0, 4, 4))
    noise = np.random.default_rng(0).normal(size=blurred.shape[1:]).astype("float32")
    noisy = blurred * np.exp(1.5 * (gaussian_filter(noise, 0.8) - gaussian_filter(noise, 1.2)))
    record = register(reference, rewrite(sharp, tmp_path / "b.tif", noisy), tmp_path)
    assert record["accuracy"]["coverage"] > 0.6 and len(record["tiles"]) == 4
    assert error_px(tmp_path / "b.vrt", pose) < 0.6


def test_ridges_that_scatter_sure_matches_are_not_averaged_out_of_the_bound(tmp_path):
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    level = write_scene(tmp_path / "level.tif", sar(size=640), Pose((600, 600), (20, 20), (7.3, -5.6)), 1)
    rows, columns = np.indices((600, 600))
    parallax = 4 * np.sin(2 * np.pi * rows / 90)
    ridged = map_coordinates(read(level)[0], [rows, columns + parallax], order=1, mode="nearest")
    record = register(reference, rewrite(level, tmp_path / "b.tif", ridged[None]), tmp_path)
    assert record["accuracy"]["uncertainty_px"] > parallax.std() and "needs_dem" in record["warning_codes"]


def hybrid(sensor, astray):
    """A sensor whose broad features lie elsewhere than its fine ones, where the map ``astray`` puts them."""

    def seen(places, rng):
        fine, broad = (np.log1p(sensor(each, rng).astype("float32")) for each in (places, astray(places)))
        return np.exp(fine - gaussian_filter(fine, (0, 2, 2)) + gaussian_filter(broad, (0, 2, 2)))

    return seen


@pytest.mark.parametrize(("shift", "degrees"), [(4, 0), (0, 1.5)], ids=["shifted", "turned"])
def test_strong_matches_overrule_the_search(tmp_path, shift, degrees):
    """The search stops on a reduced image, which shows only the broad features."""
    pose = Pose((560, 560), (40, 40), (4, -3))
    astray = Pose((640, 640), shift=(shift, 0), degrees=degrees).ground
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    target = write_scene(tmp_path / "b.tif", hybrid(camera(size=640), astray), pose, 1, predictor=1)
    record = register(reference, target, tmp_path)
    assert record["evidence"]["ambiguity_px"] == 0 and record["accuracy"]["uncertainty_px"] < 1.5
    assert error_px(tmp_path / "b.vrt", pose) < 0.5


@pytest.mark.parametrize("learnt_field", [True, False])
def test_a_weak_chip_that_is_turned_gets_an_exact_pose(scenes, tmp_path, learnt_field):
    pose = Pose((200, 200), (100, 100), (4, -3), degrees=2)
    target = write_scene(tmp_path / "b.tif", partial(sar(), looks=0.5), pose, 0)
    record = register(scenes.reference, target, tmp_path, *[] if learnt_field else ["--no-learnt-field"])
    assert record["evidence"]["field"] == ("learnt" if learnt_field else "tensor")
    assert record["evidence"]["ambiguity_px"] < 1 and not record["warnings"]
    assert error_px(tmp_path / "b.vrt", pose) < 1


@pytest.mark.parametrize(("seed", "torn_by", "status"), [(1, 8, 3), (7, 7, 0), (8, 8, 3)])
def test_a_torn_chip_is_refused_or_its_bound_spans_the_tear(scenes, tmp_path, seed, torn_by, status):
    def registered(slip, status):
        pose = MovingPose((110, 110), (120, 120), (3, -2), slip=slip, kind="fault", share=0.45)
        target = write_scene(tmp_path / f"{slip}.tif", partial(sar(), looks=0.7), pose, seed)
        return register(scenes.reference, target, tmp_path, "--max-shift", "20px", status=status)

    whole, torn = registered(0, 0), registered(torn_by, status)
    assert whole["accuracy"]["uncertainty_px"] < 2 and not whole["warnings"]
    if status:
        assert [np.hypot(part["x_px"], part["y_px"]) for part in torn["displaced"]] == pytest.approx([torn_by], abs=1)
    else:
        assert torn["accuracy"]["uncertainty_px"] > torn_by / 2


TWICE = Pose((128, 128), (150, 150), (4, -3))


def seen_twice(path, share, apart):
    """As a forest's crowns and its floor do, the chip shows the ground twice."""

    def doubled(places, rng):
        return (1 - share) * sar()(places, rng, looks=1) + share * sar()(places + np.array([apart, 0]), rng, looks=1)

    return write_scene(path, doubled, TWICE, 0, predictor=1)


def test_a_far_rival_that_is_as_strong_is_ambiguous_and_leaves_a_proposal(scenes, tmp_path):
    record = register(scenes.reference, seen_twice(tmp_path / "b.tif", 0.5, apart=-12), tmp_path, status=3)
    assert record["reason"] == "ambiguous" and record["proposal"]["accuracy"]["uncertainty_px"] > 8
    assert "ambiguous" in cli("refit", tmp_path / "b.gpkg", "--model", "rigid", "--out", tmp_path / "again", status=3)


@pytest.mark.parametrize("share", [0, 0.46, 0.5])
def test_the_bound_counts_a_near_rival_that_is_as_strong(scenes, tmp_path, share):
    record = register(scenes.reference, seen_twice(tmp_path / "b.tif", share, apart=7), tmp_path)
    accuracy, is_even = record["accuracy"], share == 0.5
    assert (accuracy["uncertainty_px"] > 3.5, accuracy["budget"]["ambiguity"] > 25) == (is_even, is_even)
    assert error_px(tmp_path / "b.vrt", TWICE) < accuracy["uncertainty_px"]
    again = json.loads(cli("refit", tmp_path / "b.gpkg", "--out", tmp_path / "again", "--json"))
    assert again["accuracy"]["uncertainty_px"] == pytest.approx(accuracy["uncertainty_px"])


def test_a_shear_is_followed_if_it_is_clear_and_else_counts_in_the_bound(scenes, tmp_path):
    class Sheared(Pose):
        def ground(self, pixels):
            return super().ground(pixels) + 5 * (2 * pixels[..., ::-1] / self.shape[0] - 1)

    def sheared(side, looks):
        pose = Sheared((side, side), (120, 120), (3, -2))
        return write_scene(tmp_path / f"{side}.tif", partial(sar(), looks=looks), pose, 0), pose

    clear, pose = sheared(200, 2)
    assert register(scenes.reference, clear, tmp_path)["model"]["kind"] == "affine"
    assert error_px(tmp_path / "200.vrt", pose) < 0.7
    target, pose = sheared(112, 0.5)
    weak = register(scenes.reference, target, tmp_path)
    assert error_px(tmp_path / "112.vrt", pose) < weak["accuracy"]["uncertainty_px"]
