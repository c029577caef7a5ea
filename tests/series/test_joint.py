"""Joint jobs and --per-layer, through files."""

import json
import signal
from dataclasses import replace

import numpy as np
import pyogrio
import pytest
from rasterio.transform import Affine

import rs_covgmm
from rs_covgmm.series import layers
from rs_covgmm.simulate.scenes import Pose, write_scene
from tests.support import (
    OPTICAL,
    camera,
    cli,
    error_px,
    placed,
    read,
    refused,
    register,
    rewrite,
    start,
    transform_of,
    wait_for,
)

SHIFTS = [(3.2, -4.1), (-5.5, 1.3), (0.4, 6.6), (7.1, 2.2)]
POSES = [Pose((96, 96), (100, 100), shift) for shift in SHIFTS]


def add(archive, number, pose=None, seed=1, name=None):
    path = archive.home / "archive" / (name or f"2024-01-0{number + 1}.tif")
    return write_scene(path, camera(seed=seed), pose or POSES[number], number)


def without_reference(archive, *lines):
    archive.job.write_text("\n".join(['targets = "archive"', 'out = "out"', "joint = true", "workers = 1", *lines]))


def misplacements(archive, count):
    pixels = np.array([[48.0, 48]])
    found = [placed(archive.home / f"out/2024-01-0{number + 1}.vrt", pixels)[0] for number in range(count)]
    return (np.array(found) - [pose.check_points(3)[1][4] for pose in POSES[:count]]) / (10, -10)


def test_with_no_reference_dates_agree_and_a_new_one_moves_none(archive):
    without_reference(archive, "[apply]", 'resample = "bilinear"')
    for number in range(3):
        add(archive, number)
    assert len(archive.run()) == 3
    assert misplacements(archive, 3) == pytest.approx(np.tile(-np.median(SHIFTS[:3], axis=0), (3, 1)), abs=0.1)
    before = (archive.home / "out/2024-01-01.vrt").read_bytes()

    add(archive, 3)
    (archive.home / "archive/2024-01-01.tif").rename(archive.home / "first.tif")  # it lent the grid
    assert list(archive.run()) == ["2024-01-04.tif"]
    assert (archive.home / "out/2024-01-01.vrt").read_bytes() == before
    assert np.ptp(misplacements(archive, 4), axis=0).max() < 0.1
    assert len({transform_of(path) for path in archive.home.glob("out/*.tif")}) == 1
    assert list(pyogrio.read_dataframe(archive.home / "out/summary.gpkg", layer="pairs")["status"]) == ["kept"] * 5
    (archive.home / "first.tif").rename(archive.home / "archive/2024-01-01.tif")
    assert archive.run() == {}

    assert len(archive.run("--afresh")) == 4
    assert misplacements(archive, 4) == pytest.approx(np.tile(-np.median(SHIFTS, axis=0), (4, 1)), abs=0.1)


def test_a_mosaic_is_tied_through_its_neighbour_and_a_loose_group_is_reported(scenes, archive):
    rewrite(scenes.reference, archive.home / "reference.tif", read(scenes.reference)[:, :, :110])
    beyond = Pose((100, 150), (120, 100), (-4.3, 2.8))
    add(archive, 0, Pose((100, 170), (30, 100), (2.5, 3.5)), name="near.tif")
    add(archive, 1, beyond, name="beyond.tif")
    for number in (2, 3):
        add(archive, number, Pose((80, 80), (320, 300), SHIFTS[number]), name=f"loose{number}.tif")
    archive.write("joint = true", "report = false", "workers = 1")
    done = archive.run(status=3)
    assert {key: each["reason"] for key, each in done.items()} == {
        "near.tif": None,
        "beyond.tif": None,
        "loose2.tif": "untied",
        "loose3.tif": "untied",
    }
    assert error_px(archive.home / "out/beyond.vrt", beyond) < 0.15


@pytest.mark.slow
def test_a_killed_job_in_place_goes_on_and_a_first_lonely_scene_is_tied_in_later(archive):
    without_reference(archive, "report = false", "[apply]", "in_place = true")
    paths = [add(archive, 0)]
    assert archive.run(status=3)["2024-01-01.tif"]["reason"] == "no_overlap"
    paths += [add(archive, number) for number in (1, 2)]
    with start("batch", archive.job) as process:
        wait_for(lambda: list(archive.home.glob("archive/*undo.json")))
        process.send_signal(signal.SIGKILL)
    archive.run()
    assert archive.status()["counts"] == {"registered": 3}
    misses = [
        placed(path, pose.check_points()[0]) - pose.check_points()[1] for path, pose in zip(paths, POSES, strict=False)
    ]
    assert np.ptp(misses, axis=0).max() < 1


@pytest.mark.parametrize("own_reference", [False, True])
def test_each_layer_gets_its_own_correction(scenes, tmp_path, own_reference):
    layers = [read(write_scene(tmp_path / f"{n}.tif", camera(), pose, n))[0] for n, pose in enumerate(POSES[:3])]
    cube = rewrite(
        tmp_path / "0.tif",
        tmp_path / "cube.tif",
        np.stack([*layers, np.full((96, 96), 9, "uint8")]),
        nodata=0,
        photometric="minisblack",
    )
    flags = ["--reference-band", 2] * own_reference
    record = register(
        cube if own_reference else scenes.reference, cube, tmp_path / "out", "--per-layer", *flags, "--workers", 1
    )
    found = [(layer["east_m"] / 10, -layer["north_m"] / 10) for layer in record["layers"][:3]]
    assert found == pytest.approx(np.subtract(SHIFTS[:3], np.multiply(SHIFTS[1], own_reference)), abs=0.1)
    assert "left empty: band 4" in record["warnings"][0]
    result = tmp_path / "out/cube.json"
    done = json.loads(cli("apply", result, cube, "--resample", "cubic", "-o", tmp_path / "stack", "--json"))
    for aligned in map(read, (done["files"][0]["output"], tmp_path / "out/cube.vrt")):
        shown = (aligned[:3] > 0).all(axis=0)
        assert np.median(np.ptp(aligned[:3, shown], axis=0)) <= 3
        assert not aligned[3].any()
    assert "use --resample" in refused("apply", result, cube, "--format", "cog", "-o", tmp_path / "cog")


def test_scenes_in_two_projections_are_tied(archive):
    without_reference(archive, "report = false")
    add(archive, 0)
    shifted = "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=200000 +datum=WGS84"
    path = add(archive, 1)
    rewrite(path, path, read(path), crs=shifted, transform=Affine.translation(-300_000, 0) * POSES[1].stated)
    archive.run()
    assert np.ptp(misplacements(archive, 2), axis=0).max() < 0.1


def test_a_mended_reference_moves_the_scenes_that_were_tied_through_others(scenes, archive):
    strip = read(scenes.reference)[:, :, :110]
    rewrite(scenes.reference, archive.home / "reference.tif", strip, transform=Pose((400, 110), (4, 0)).stated)
    add(archive, 0, Pose((100, 170), (30, 100), SHIFTS[0]))
    beyond = [Pose((100, 100), (120, 100), shift) for shift in SHIFTS]
    for number in (1, 2):
        add(archive, number, beyond[number])
    archive.write("joint = true", "report = false", "workers = 1")
    archive.run()
    rewrite(scenes.reference, archive.home / "reference.tif", strip)
    assert len(archive.run()) == 3
    assert error_px(archive.home / "out/2024-01-03.vrt", beyond[2]) < 0.15


def test_bands_that_coincide_are_matched_once(scenes, tmp_path, monkeypatch):
    poses = OPTICAL, replace(OPTICAL, shift=(4, -5))
    both = [read(write_scene(tmp_path / f"{at}.tif", camera(), pose, at)) for at, pose in enumerate(poses)]
    target = rewrite(scenes.optical, tmp_path / "target.tif", np.concatenate([each[[0] * 8] for each in both]))
    pairs, measure = [], layers.measure
    monkeypatch.setattr(layers, "measure", lambda *pair, **more: pairs.append(pair) or measure(*pair, **more))
    found = rs_covgmm.register(scenes.reference, target, workers=1).to_dict()["layers"]
    true = np.repeat([pose.shift for pose in poses], 8, axis=0) * (10, -10)
    assert np.array([(each["east_m"], each["north_m"]) for each in found]) == pytest.approx(true, abs=1)
    assert len(pairs) == 3
