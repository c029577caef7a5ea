from dataclasses import dataclass

import numpy as np
import pytest
import rasterio

from rs_covgmm.simulate.scenes import GROUND, Pose, through, write_scene
from tests.support import camera, cli, error_px, read, refused, register, rewrite, sar, transform_of


@pytest.mark.parametrize(("degrees", "scale", "side"), [(137, 1, 240), (-90, 0.55, 400), (200, 1.9, 150)])
def test_any_rotation_and_scale_is_found(scenes, tmp_path, degrees, scale, side):
    pose = Pose((side, side), (900 - side / 2, -300 - side / 2), (-700, 500), degrees, scale)
    target = write_scene(tmp_path / "target.tif", sar(), pose, 0)
    offset = register(scenes.reference, target, tmp_path, "--search", "global")["offset"]
    assert error_px(tmp_path / "target.vrt", pose) < 0.6
    assert offset["scale"] == pytest.approx(scale, rel=0.005)


TURNED = Pose((220, 260), (70, 90), degrees=70, scale=0.9)


@pytest.fixture
def unplaced(tmp_path):
    return write_scene(tmp_path / "target.tif", camera(), TURNED, 0, crs=None, transform=None)


def test_a_local_search_of_a_target_with_no_georeferencing_is_told_the_remedy(scenes, unplaced, tmp_path):
    line = refused("register", scenes.reference, unplaced, "--out", tmp_path / "out", "--search", "local")
    assert "target.tif: has no georeferencing" in line
    assert "--search global" in line


def test_a_target_with_no_georeferencing_receives_one(scenes, unplaced, tmp_path):
    record = register(scenes.reference, unplaced, tmp_path)
    assert error_px(tmp_path / "target.vrt", TURNED) < 0.05
    assert record["offset"]["distance_m"] is None
    cli("apply", tmp_path / "target.json", unplaced, "--in-place")
    assert error_px(unplaced, TURNED) < 0.05
    cli("undo", unplaced)
    with rasterio.open(unplaced) as dataset:
        assert dataset.transform.is_identity and not dataset.crs


def test_a_target_on_the_wrong_continent_is_brought_back(scenes, unplaced, tmp_path):
    target = rewrite(unplaced, tmp_path / "lost.tif", crs="EPSG:32719", transform=GROUND)
    register(scenes.reference, target, tmp_path, "--search", "global")
    assert error_px(tmp_path / "lost.vrt", TURNED) < 0.05
    cli("apply", tmp_path / "lost.json", rewrite(target, tmp_path / "twin.tif"), "--in-place")
    other = rewrite(target, tmp_path / "other.tif", transform=GROUND * GROUND.translation(900, 0))
    assert "lies elsewhere" in refused("apply", tmp_path / "lost.json", other, "--in-place")


@pytest.mark.parametrize(("driver", "suffix"), [("PNG", "png"), ("JPEG", "jpg"), ("GTiff", "tif")])
def test_plain_images_are_matched_in_pixels(scenes, unplaced, tmp_path, driver, suffix):
    plain = {"driver": driver, "crs": None, "transform": None}
    reference = rewrite(scenes.reference, tmp_path / f"a.{suffix}", **plain)
    target = rewrite(unplaced, tmp_path / f"b.{suffix}", **plain)
    said = cli("register", reference, target, "--out", tmp_path / "out", "--search", "global")
    assert " m " not in said
    pixels, _ = TURNED.check_points()
    np.testing.assert_allclose(through(transform_of(tmp_path / "out/b.vrt"), pixels), TURNED.ground(pixels), atol=0.1)
    cli("apply", tmp_path / "out/b.json", target, "--resample", "cubic", "--out", tmp_path / "stack")
    difference = read(tmp_path / "stack/b.tif").astype(float) - read(reference)
    assert np.abs(difference[:, 150:250, 150:250]).mean() < 4


def test_a_target_that_is_far_off_needs_no_flag(tmp_path):
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    pose = Pose((160, 160), (10, 20), (420, 390))
    record = register(reference, write_scene(tmp_path / "b.tif", camera(size=640), pose, 1), tmp_path)
    assert record["evidence"]["found_by"] == "frames"
    assert error_px(tmp_path / "b.vrt", pose) < 0.1


@dataclass(frozen=True)
class Seen(Pose):
    """Through a homography from pixels to the ground."""

    matrix: tuple = ()

    def ground(self, pixels):
        projected = pixels @ np.array(self.matrix)[:, :2].T + np.array(self.matrix)[:, 2]
        return projected[..., :2] / projected[..., 2:]


@pytest.mark.parametrize(
    "matrix", [((-0.8, 0.3, 250), (0.3, 0.8, 60), (0, 0, 1)), ((0, 0.25, 150), (-0.25, 0, 260), (0, 0, 1))]
)
def test_a_mirrored_or_fine_scan_needs_no_flag(scenes, tmp_path, matrix):
    pose = Seen((280, 280), matrix=matrix)
    target = write_scene(tmp_path / "b.tif", camera(), pose, 0, crs=None, transform=None)
    register(scenes.reference, target, tmp_path)
    assert error_px(tmp_path / "b.vrt", pose) < 0.3


def test_a_tilted_view_that_is_taken_for_sar_is_still_found_by_its_frames(scenes, tmp_path):
    pose = Seen((280, 280), matrix=((0.9, 0.2, 50), (-0.05, 1.1, 60), (0, 0.0006, 1)))
    target = write_scene(tmp_path / "b.tif", camera(), pose, 0, crs=None, transform=None)
    assert register(scenes.reference, target, tmp_path, "--target-kind", "sar")["evidence"]["found_by"] == "frames"
    assert error_px(tmp_path / "b.vrt", pose) < 0.3


def test_a_tilted_view_gets_a_projective_model_that_resampling_follows(scenes, tmp_path):
    pose = Seen((280, 280), matrix=((1.3, 0.5, 20), (-0.1, 1.9, 70), (0, 0.0022, 1)))
    target = write_scene(tmp_path / "b.tif", camera(), pose, 0, crs=None, transform=None)
    assert register(scenes.reference, target, tmp_path)["model"]["kind"] == "projective"
    assert error_px(tmp_path / "b.vrt", pose) < 0.3
    places = rewrite(
        target, tmp_path / "places.tif", np.indices((280, 280), "float32")[::-1] + 0.5, nodata=np.nan, transform=None
    )
    cli("apply", tmp_path / "b.json", places, "--resample", "bilinear", "--out", tmp_path / "out")
    landed = pose.ground(np.moveaxis(read(tmp_path / "out/places.tif"), 0, -1))
    assert np.nanmedian(np.abs(landed - np.moveaxis(np.indices((400, 400))[::-1] + 0.5, 0, -1))) < 0.15
