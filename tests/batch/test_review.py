"""A person's decisions and mendings last, and all of a job follows them."""

import json

import numpy as np
import pandas
import pytest
import rasterio
import xarray

import rs_covgmm
from rs_covgmm.simulate.scenes import GROUND
from tests.support import OPTICAL, SAR, cli, copy, error_px, read, refused, rewrite, transform_of

A, B = "2024-01-01.tif", "2024-02-01.tif"


@pytest.fixture
def dates(archive, scenes):
    archive.add(A, scenes.optical), archive.add(B, scenes.optical)
    return archive


def review(archive, *words):
    return cli("review", archive.home / "out", *words)


def rows(archive):
    return pandas.read_csv(archive.home / "out/summary.csv").set_index("scene")


def result(archive, name):
    return json.loads((archive.home / "out" / name).with_suffix(".json").read_text())


def delivered(archive):
    out = archive.home / "out"
    in_place = transform_of(archive.home / "archive" / B) != OPTICAL.stated
    sizes = (each.sizes["time"] for each in (rs_covgmm.stack(out), xarray.open_zarr(out / "cube.zarr")))
    return (*sizes, "2024-02" in (out / "mosaic.vrt").read_text(), in_place, (out / "2024-02-01.vrt").exists())


def test_all_of_a_job_follows_a_rejection_until_it_is_taken_back(dates):
    dates.write("cube = true", "mosaic = true", "[apply]", "in_place = true")
    dates.run()
    first = result(dates, B)
    assert "rejected by a reviewer" in review(dates, "2024-02-01", "--reject", "--by", "a reviewer")
    assert delivered(dates) == (1, 1, False, False, False)
    assert rows(dates).loc[B, ["verdict", "reason", "review"]].tolist() == [
        "rejected",
        "by_review",
        "rejected by a reviewer",
    ]
    assert result(dates, B)["review"]["by"] == "a reviewer"
    assert dates.run(status=3) == {}
    (dates.home / "archive" / B).touch()
    dates.write("cube = true", "mosaic = true", 'model = "affine"', "[apply]", "in_place = true")
    dates.run(status=3)
    assert rows(dates).reason[B] == "by_review"

    review(dates, "--reset", dates.home / "archive" / B)
    assert delivered(dates) == (2, 2, True, True, True)
    assert error_px(dates.home / "archive" / B, OPTICAL) < 0.2
    assert (result(dates, B)["review"], result(dates, B)["message"]) == (None, first["message"])


def test_a_decision_ends_when_the_pixels_change(dates, scenes):
    dates.run()
    review(dates, B, "--reject")
    dates.add(B, scenes.sar)
    assert "review it again" in cli("batch", dates.job)
    assert error_px(dates.home / "out/2024-02-01.vrt", SAR) < 1
    assert dates.run() == {}


def test_accepting_delivers_the_correction_that_was_found_and_needs_one(dates, scenes):
    dates.add("other.tif", scenes.unrelated)
    dates.write(f'[scenes."{B}"]', 'max_shift = "80m"')
    done = dates.run(status=3)
    assert [done[name]["reason"] for name in (A, B)] == [None, "too_far"]
    assert "no correction to accept" in refused("review", dates.home / "out", A, "--reject", "other.tif", "--accept")
    assert rows(dates).review.isna().all()

    review(dates, B, "--accept", A, "--reject")
    assert rows(dates).verdict[[A, B]].tolist() == ["rejected", "registered"]
    assert error_px(dates.home / "out/2024-02-01.vrt", OPTICAL) < 0.2
    assert (result(dates, B)["review"]["decision"], result(dates, B)["review"]["reason"]) == ("accepted", "too_far")
    dates.write(f'[scenes."{B}"]', 'max_shift = "10m"')
    dates.run(status=3)
    assert rows(dates).verdict[B] == "registered"
    review(dates, B, "--reset")
    assert rows(dates).verdict[B] == "rejected" and not (dates.home / "out/2024-02-01.vrt").exists()


def test_a_rejection_needs_no_job_file(dates):
    dates.run()
    text = dates.job.read_text()
    dates.job.unlink()
    review(dates, B, "--reject")
    assert rs_covgmm.stack(dates.home / "out").sizes["time"] == 1 and rows(dates).verdict[B] == "rejected"
    dates.job.write_text(text)
    assert not dates.run(status=3) and result(dates, B)["reason"] == "by_review"


def test_a_scene_that_cannot_be_read_can_be_rejected(dates):
    (dates.home / "archive" / B).write_text("broken")
    dates.run(status=1)
    review(dates, B, "--reject")
    assert dates.run("--retry-failed", status=3) == {}


def test_a_joint_job_keeps_to_a_rejection(dates, scenes):
    dates.write("joint = true")
    dates.run()
    review(dates, B, "--reject")
    dates.add("2024-03-01.tif", scenes.optical)
    assert list(dates.run(status=3)) == ["2024-03-01.tif"]
    review(dates, B, "--reset")
    assert dates.run() == {} and error_px(dates.home / "out/2024-02-01.vrt", OPTICAL) < 0.2


@pytest.mark.parametrize("was_rejected", [False, True])
def test_a_refit_into_out_is_adopted_and_outlasts_other_settings(archive, scenes, was_rejected):
    source, out = scenes.unrelated if was_rejected else scenes.optical, archive.home / "out"
    archive.add(A, source)
    archive.write("[apply]", 'format = "cog"')
    archive.run(status=3 if was_rejected else 0)
    true = GROUND * rasterio.Affine.translation(90, 80)
    places = [(x, y, *(true * (x, y))) for x in (20, 100, 180) for y in (20, 180)]
    pandas.DataFrame(places, columns=["col", "row", "x", "y"]).to_csv(archive.home / "points.csv", index=False)
    cli(
        "refit",
        out / "2024-01-01.gpkg",
        "--points",
        archive.home / "points.csv",
        "-o",
        out,
        "--overwrite",
        "--no-report",
    )
    assert archive.plan()[A]["why"]
    for settings in ("", 'model = "affine"'):
        archive.write(settings, "[apply]", 'format = "cog"')
        archive.run()
        assert np.allclose(transform_of(out / A), true)
        assert rows(archive).east_m[A] == pytest.approx(result(archive, A)["offset"]["east_m"])
    assert archive.run() == {} and not list(out.glob("*.edited*"))

    archive.write("[apply]", 'format = "cog"', targets='"arch*/*.tif"')
    archive.run()
    assert np.allclose(transform_of(out / "archive" / A), true)


def test_a_rejection_follows_its_scene_to_another_layout(dates):
    dates.write("[apply]", "in_place = true")
    dates.run()
    review(dates, B, "--reject")
    for targets, key in (('"arch*/*.tif"', f"archive/{B}"), ('"archive/*.tif"', B)):
        dates.write("[apply]", "in_place = true", targets=targets)
        dates.run(status=3)
        assert rows(dates).reason[key] == "by_review"
        assert transform_of(dates.home / "archive" / B) == OPTICAL.stated


def test_rejecting_a_scene_that_has_since_failed_takes_its_correction_back(dates, scenes):
    for name in (A, B):
        copy(scenes.reference, dates.home / "own" / name)
    dates.write("[apply]", "in_place = true", reference='"own/{stem}.tif"')
    dates.run()
    (dates.home / "own" / B).unlink()
    dates.run(status=1)
    review(dates, B, "--reject")
    assert transform_of(dates.home / "archive" / B) == OPTICAL.stated
    copy(scenes.reference, dates.home / "own" / B), (dates.home / "archive" / B).touch()
    dates.run(status=3)
    assert rows(dates).reason[B] == "by_review"


def test_a_decision_on_a_scene_that_the_job_has_dropped_is_not_called_done(dates):
    dates.run()
    dates.write(f'exclude = "archive/{B}"')
    assert "no longer has a scene" in refused("review", dates.home / "out", B, "--reject")


def test_one_scene_has_its_own_settings_in_any_case(archive, scenes):
    archive.add("x/a.tif", scenes.optical)
    rewrite(scenes.optical, archive.home / "archive/y/a.tif", read(scenes.optical))
    archive.write('model = "Rigid"', '[scenes."y/a"]', 'model = "AFFINE"', '[scenes."gone.tif"]', "looks = 2")
    assert "names no scene" in cli("batch", archive.job)
    assert rows(archive).model.to_dict() == {"x/a.tif": "rigid", "y/a.tif": "affine"}
    assert "could be x/a.tif or y/a.tif" in refused("review", archive.home / "out", "a.tif", "--reject")
    archive.write('[scenes."y/a"]', "workers = 1")
    assert "whole job" in refused("batch", archive.job)


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ([A], 2),
        ([A, "--accept", "--reject"], 2),
        ([A, "--reject", B], 2),
        ([A, "--reject", A, "--reset"], 2),
        (["x", "--reject"], 1),
    ],
)
def test_an_unclear_review_is_refused(dates, words, status):
    dates.run()
    refused("review", dates.home / "out", *words, status=status)
    assert dates.run() == {}
