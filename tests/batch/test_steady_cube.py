"""A cube's like dates are tied to each other unasked, and those that need no correction keep their pixels."""

import json
import shutil

import numpy as np
import pytest
import xarray

import rs_covgmm
from rs_covgmm.simulate.scenes import Pose, write_scene
from tests.support import BENT, cli, error_px, read, refused, rewrite, sar, transform_of

INNER = np.s_[80:320, 80:320]


def add_date(archive, month, shift):
    pose = Pose((256, 256), (72, 72), shift)
    (archive.home / "archive").mkdir(exist_ok=True)
    return write_scene(archive.home / f"archive/2024-{month:02}-01.tif", sar(), pose, month), pose


def cube_of(archive):
    return xarray.open_zarr(archive.home / "out/cube.zarr")


def result_of(archive, name):
    return json.loads((archive.home / f"out/{name}.json").read_text())


@pytest.mark.parametrize("joint", [None, "false"])
def test_like_dates_are_tied_unless_the_job_says_otherwise_and_a_distorted_one_keeps_its_spline(archive, scenes, joint):
    poses = {month: add_date(archive, month, (2 * month, -3))[1] for month in range(1, 5)}
    archive.add("2024-05-01.tif", scenes.bent)
    archive.write(
        "report = false", *[f"joint = {joint}"] * bool(joint), '[scenes."2024-05-01"]', 'model = "nonrigid"', "[cube]"
    )
    said = cli("batch", archive.job)
    for month, pose in poses.items():
        result = result_of(archive, f"2024-{month:02}-01")
        assert error_px(archive.home / f"out/2024-{month:02}-01.vrt", pose) < 0.3
        assert bool(result["series"]) == (not joint) and result["references"][0]["path"].endswith("reference.tif")
    assert error_px(archive.home / "out/2024-05-01.vrt", BENT) < 0.3
    assert ("pairs: 1 of" in said) == (not joint) and not archive.run()


def test_a_scene_whose_own_result_is_a_spline_is_in_no_series(archive, scenes):
    archive.add("2024-01-01.tif", scenes.optical), archive.add("2024-02-01.tif", scenes.bent)
    archive.write("report = false", "[cube]"), archive.run()
    assert result_of(archive, "2024-02-01")["model"]["kind"] == "nonrigid"


def test_dates_that_arrive_one_by_one_stay_together_and_keep_their_pixels(archive):
    """All share an offset that the reference cannot tell from none. The third has one of its own too."""
    archive.write("report = false", "[cube]")
    paths = []
    for month, shift in enumerate([(0.4, 0), (0.4, 0), (3.4, 0)], 1):
        paths.append(add_date(archive, month, shift)[0]), archive.run()
    cube = cube_of(archive)
    (values,) = (each.values for each in cube.data_vars.values())
    assert list(cube.placed.values) == ["already aligned", "already aligned", "corrected"]
    assert all(np.array_equal(values[at][INNER], read(paths[at])[0, 8:-8, 8:-8]) for at in (0, 1))
    assert list(cube.east_m.values) == pytest.approx([0, 0, 30], abs=1)
    first = result_of(archive, "2024-01-01")
    assert first["offset"]["east_m"] == pytest.approx(4, abs=2)
    assert cube.uncertainty_m.values[0] == pytest.approx(first["accuracy"]["uncertainty_m"] + first["offset"]["ce90_m"])
    xarray.testing.assert_equal(rs_covgmm.stack(archive.home / "out").placed.astype(str), cube.placed.astype(str))


def test_a_rejected_date_can_be_accepted_as_delivered(archive, scenes):
    add_date(archive, 1, (3, 0)), archive.add("2024-02-01.tif", scenes.unrelated)
    archive.write("[cube]"), archive.run(status=3)
    out = archive.home / "out"
    assert "--as-delivered" in refused("review", out, "2024-02-01.tif", "--accept")
    cli("review", out, "2024-01-01.tif", "--reject"), cli("review", out, "2024-01-01.tif", "--as-delivered")
    assert transform_of(out / "2024-01-01.vrt") == transform_of(archive.home / "archive/2024-01-01.tif")
    cli("review", out, "2024-01-01.tif", "--reset")
    assert "accepted as delivered" in cli("review", out, "2024-02-01.tif", "--as-delivered")
    cube = cube_of(archive)
    assert cube.placed.values[1] == "accepted as delivered" and np.isnan(cube.uncertainty_m.values[1])
    (values,) = (each.values for each in cube.data_vars.values())
    assert np.array_equal(values[1, 100:300, 100:300], read(scenes.unrelated)[0]) and not archive.run()
    assert list(rs_covgmm.review(out, reset="2024-02-01.tif").verdict) == ["registered", "rejected"]
    assert cube_of(archive).sizes["time"] == 1


def test_a_review_of_a_copy_on_another_machine_says_where_to_run_it(archive, scenes, tmp_path_factory):
    archive.add("a.tif", scenes.optical), archive.run()
    elsewhere = shutil.copytree(archive.home / "out", tmp_path_factory.mktemp("laptop") / "out")
    shutil.rmtree(archive.home / "out")
    said = cli("review", elsewhere, "a.tif", "--reject")
    assert f"The job writes to {archive.home / 'out'}" in said and "run the same command there" in said


def test_a_date_that_has_gone_is_never_cut_and_claims_nothing_of_a_later_reference(archive, scenes):
    first = archive.add("2024-01-01.tif", scenes.optical)
    archive.add("2024-02-01.tif", scenes.optical)
    archive.write("report = false", "[cube]"), archive.run(), first.unlink()
    archive.write("report = false", "[cube]", "crop = [501500, 4997000, 503000, 4998500]")
    assert "whose file has gone" in cli("batch", archive.job, status=1) and cube_of(archive).sizes["x"] == 400
    rewrite(scenes.reference, archive.home / "reference.tif", np.roll(read(scenes.reference), 5, axis=2))
    archive.write("report = false", "[cube]"), archive.run()
    cube = cube_of(archive)
    assert list(cube.placed.values) == ["on an earlier reference", "corrected"]
    assert list(np.isnan(cube.uncertainty_m.values)) == [True, False]


def test_a_rejection_reaches_an_original_that_was_away_at_the_time(archive, scenes):
    path, away = archive.add("a.tif", scenes.optical), archive.home / "away"
    archive.add("b.tif", scenes.sar)
    archive.write("report = false", "[apply]", "in_place = true"), archive.run()
    path.rename(away), cli("review", archive.home / "out", "a.tif", "--reject"), away.rename(path)
    archive.run(status=3)
    assert transform_of(path) == transform_of(scenes.optical)
