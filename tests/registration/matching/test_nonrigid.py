import json

import numpy as np
import pytest
import rasterio
from scipy.ndimage import map_coordinates

import rs_covgmm
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.simulate.scenes import GROUND, Pose, through, write_scene
from tests.support import BENT, SAR, camera, error_px, placed, read, register, rewrite, rms_px, sar


def test_the_vrt_carries_the_field_as_control_points(bent):
    with rasterio.open(bent / "bent.vrt") as vrt:
        assert vrt.transform.is_identity
    assert error_px(bent / "bent.vrt", BENT) < 0.08


def test_the_json_alone_gives_the_field_as_documented(bent):
    model = json.loads((bent / "bent.json").read_text())["model"]
    field, (pixels, true) = model["field"], BENT.check_points()
    points = through(BENT.stated, pixels)
    knots = ((points - field["origin"]) / field["spacing"] + 1).T[::-1]
    grids = (np.reshape(field[name], (field["rows"], field["columns"])) for name in ("dx", "dy"))
    moves = np.column_stack([map_coordinates(grid, knots, order=3, prefilter=False) for grid in grids])
    assert rms_px(through(model["matrix"], points) + moves, true) < 0.08


def test_bent_ground_gets_a_spline_and_a_linear_model_there_suggests_one(tmp_path):
    reference = write_scene(tmp_path / "a.tif", camera(size=640), Pose((640, 640)), 0)
    target = write_scene(tmp_path / "b.tif", camera(size=640), Pose((600, 600), (20, 20), waves=2), 1)
    assert register(reference, target, tmp_path / "auto")["model"]["kind"] == "nonrigid"
    assert "--model nonrigid" in register(reference, target, tmp_path, "--model", "affine")["warnings"][0]


def test_flat_ground_gets_no_such_suggestion_and_no_invented_field(scenes, registered, tmp_path):
    assert json.loads((registered / "sar.json").read_text())["warnings"] == []
    register(scenes.reference, scenes.sar, tmp_path, "--model", "nonrigid")
    assert error_px(tmp_path / "sar.vrt", SAR) < 0.5


def test_the_field_has_no_seams_between_tiles(scenes, tmp_path):
    target = write_scene(tmp_path / "sar.tif", sar(), BENT, 0)
    result = rs_covgmm.register(scenes.reference, target, model="nonrigid", tile_size=128)
    line = np.linspace((20, 20), (300, 300), 281)
    moved = result.transform(through(BENT.stated, line))
    assert rms_px(moved, through(GROUND, BENT.ground(line))) < 0.6
    assert np.abs(np.diff(moved, 2, axis=0)).max() / GROUND.a < 0.005


def test_where_there_is_no_data_the_field_stays_near_the_affine(scenes, tmp_path):
    pixels = read(scenes.bent)
    pixels[:, :, 140:] = 0
    result = rs_covgmm.register(scenes.reference, rewrite(scenes.bent, tmp_path / "b.tif", pixels), model="nonrigid")
    far = through(BENT.stated, lattice((290, 0), (320, 320), 5))
    assert np.isnan(result.transform(far)).all()
    assert result.transform(far, force=True) == pytest.approx(through(result.to_dict()["model"]["matrix"], far), abs=60)


def test_a_model_grows_outward_to_the_ends_of_a_panoramic_strip(tmp_path):
    class Panoramic(Pose):
        def ground(self, pixels):
            angle = np.radians(35) * (pixels[..., 0] / 380 - 1)
            return np.stack([450 + 600 * np.tan(angle), 450 + (pixels[..., 1] - 80) / np.cos(angle)], axis=-1)

    pose, sensor = Panoramic((160, 760), (70, 370)), camera(size=900)
    reference = write_scene(tmp_path / "reference.tif", sensor, Pose((300, 900), (0, 300)), 0)
    register(reference, write_scene(tmp_path / "strip.tif", sensor, pose, 1), tmp_path, "--model", "nonrigid")
    ends = np.array([(x, y) for x in (25, 735) for y in (30, 80, 130)], float)
    assert rms_px(placed(tmp_path / "strip.vrt", ends), through(GROUND, pose.ground(ends))) < 1
