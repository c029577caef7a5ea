"""``audit``, against deliveries whose errors are known."""

import json

import geopandas
import numpy as np
import pandas
import pytest

import rs_covgmm
from rs_covgmm.simulate.scenes import Pose, write_scene
from tests.support import camera, cli, copy, files_in, partly_displaced, read, refused, rewrite


def dated(folder, year, shift=(0, 0), **pose):
    return write_scene(folder / f"{year}-06-01.tif", camera(), Pose((256, 256), (72, 72), shift, **pose), year)


@pytest.fixture
def delivery(tmp_path):
    (tmp_path / "delivery").mkdir()
    return tmp_path / "delivery"


def test_a_drifting_delivery_is_measured_and_nothing_is_changed(scenes, delivery, tmp_path):
    paths = [dated(delivery, 2020 + year, (year, 0)) for year in range(4)]
    (delivery / "broken.tif").write_bytes(b"II*\0")
    before, out = [path.read_bytes() for path in paths], tmp_path / "out"
    said = cli("audit", scenes.reference, delivery, "--limit", "20m", "-o", out, status=3)
    rows, whole = pandas.read_csv(out / "audit.csv"), json.loads((out / "audit.json").read_text())
    assert list(rows.outcome) == ["pass", "pass", "undecided", "fail", "undecided"]
    assert list(rows.ce90_m[:4]) == pytest.approx([0, 10, 20, 30], abs=0.5) == list(rows.east_m[:4])
    assert (whole["ce90_m"], whole["rmse_m"]) == pytest.approx((30, np.sqrt(350)), abs=0.5)
    assert abs(whole["drift"]["east_m_per_year"] - 10) < whole["drift"]["uncertainty_m_per_year"] < 1
    assert "2 pass, 1 fail, 2 undecided" in said and [each["year"] for each in whole["years"]] == [*range(2020, 2024)]
    vectors = geopandas.read_file(out / "audit.gpkg", layer="vectors").to_crs(32633)
    assert list(vectors.length) == pytest.approx(list(vectors.distance_m), abs=0.05) and len(vectors) == 100

    assert [path.read_bytes() for path in paths] == before
    assert files_in(out) == [".lock", "audit.csv", "audit.gpkg", "audit.html", "audit.json", "ledger.sqlite"]
    for name in ("audit.csv", "audit.html", "audit.json", "audit.gpkg"):
        assert str(tmp_path.parent).encode() not in (out / name).read_bytes()
    assert "reference.tif: optical" in (out / "audit.html").read_text()

    (delivery / "broken.tif").unlink()
    assert "0 of 4 scenes to do" in cli("audit", scenes.reference, delivery, "--limit", "4px", "-o", out)


def test_a_rotation_is_a_distortion_with_no_mean_shift(scenes, delivery, tmp_path):
    pose = Pose((256, 256), (72, 72), degrees=2)
    pixels = np.random.default_rng(0).uniform(0, 256, (20000, 2))
    errors = 10 * np.hypot(*(pose.ground(pixels) - pixels - 72).T)
    path = dated(delivery, 2020, degrees=2)
    (row,) = rs_covgmm.audit(scenes.reference, path, out=tmp_path / "out").itertuples()
    true = np.quantile(errors, 0.9), np.sqrt(np.mean(errors**2))
    assert (row.ce90_m, row.distortion_m) == pytest.approx(true, rel=0.02) and np.hypot(row.east_m, row.north_m) < 0.5
    assert row.outcome is None
    offset = rs_covgmm.register(scenes.reference, path).offset
    assert (offset.ce90_m, offset.rmse_m) == pytest.approx(true, rel=0.02)
    assert f"Offset       CE90 {offset.ce90_m:.1f} m" in cli("register", scenes.reference, path, "-o", tmp_path / "one")


@pytest.mark.parametrize(("shift", "seam"), [(20, 420), (6, 380)])
def test_a_part_that_lies_off_fails_its_scene(tmp_path, shift, seam):
    reference, target = partly_displaced(tmp_path, lambda east: shift * (east > seam))
    (row,) = rs_covgmm.audit(reference, target, out=tmp_path / "out", limit="30m").itertuples()
    assert row.outcome == "fail" and row.ce90_m == pytest.approx(10 * shift, rel=0.05) and row.north_m < -10


@pytest.mark.parametrize(("shift", "outcome"), [(0.3, "pass"), (4, "fail")])
def test_the_offset_between_bands_is_measured(scenes, delivery, tmp_path, shift, outcome):
    pixels, moved = read(first := dated(tmp_path, 2020)), read(dated(tmp_path, 2021, (0, shift)))
    rewrite(first, delivery / "a.tif", np.stack([pixels[0], pixels[0], moved[0]]))
    rows = rs_covgmm.audit(scenes.reference, delivery, out=tmp_path / "out", limit="20m")
    bands = json.loads((tmp_path / "out/audit.json").read_text())["scenes"][0]["bands"]
    (band,) = (each for each in bands if each["name"] == "band 3")
    assert np.hypot(band["east_m"], band["north_m"] + 10 * shift) < band["uncertainty_m"] < 5
    assert list(rows.outcome) == [outcome] and rows.attrs["outcome"] == outcome


def test_a_scene_that_is_then_corrected_in_place_is_measured_as_it_lies(scenes, delivery, tmp_path):
    path, words = copy(scenes.optical, delivery / "a.tif"), ("--limit", "15m", "-o", tmp_path / "out")
    cli("audit", scenes.reference, delivery, *words, status=3)
    rs_covgmm.apply(rs_covgmm.register(scenes.reference, path), path, in_place=True)
    cli("audit", scenes.reference, delivery, *words)
    rs_covgmm.undo(path)
    cli("audit", scenes.reference, delivery, *words, status=3)


def test_a_job_file_is_audited_without_its_outputs_and_never_into_them(scenes, archive):
    path, out = archive.add("a.tif", scenes.optical), archive.home / "audit"
    archive.write("[apply]", "in_place = true", "[cube]")
    assert '"measured": 1' in cli("audit", archive.job, "-o", out, "--json")
    assert path.read_bytes() == scenes.optical.read_bytes() and not (out / "cube.zarr").exists()
    assert "holds an audit" in refused("review", out, "a.tif", "--reject")
    archive.run()
    assert "holds a job's corrections" in refused("audit", archive.job, "-o", archive.home / "out")
    assert "with its unit" in refused("audit", archive.job, "-o", out, "--limit", "15", status=2)
    assert "at least one target" in refused("audit", scenes.reference, "-o", out, status=2)


def test_ground_with_no_reference_under_it_is_not_measured(scenes, delivery, tmp_path):
    reference = rewrite(scenes.reference, tmp_path / "west.tif", read(scenes.reference)[:, :, :170])
    (row,) = rs_covgmm.audit(reference, dated(delivery, 2020), out=tmp_path / "out", limit="30m").itertuples()
    assert row.outcome == "undecided" and row.measured_share < 0.6 and "could not be measured" in row.note


@pytest.mark.parametrize("shift", [70, 110])
def test_a_band_that_lies_very_far_off_is_found(scenes, delivery, tmp_path, shift):
    ground = read(scenes.reference)[0]
    bands = [ground[72:328, 20:276]] * 2 + [ground[72:328, 20 + shift : 276 + shift]]
    rewrite(dated(tmp_path, 2020), delivery / "a.tif", np.stack(bands), transform=Pose((1, 1), (20, 72)).stated)
    (row,) = rs_covgmm.audit(scenes.reference, delivery, out=tmp_path / "out", limit="30m").itertuples()
    assert row.outcome == "fail" and row.band_offset_m == pytest.approx(10 * shift, abs=2)


def test_a_missing_target_or_a_broken_reference_is_the_users_fault(scenes, tmp_path):
    assert "matches no file" in refused(
        "audit", scenes.reference, scenes.sar, tmp_path / "typo.tif", "-o", tmp_path / "a"
    )
    (broken := tmp_path / "broken.tif").write_bytes(b"II*\0")
    assert f"rs-covgmm: {broken}" in cli("audit", broken, scenes.sar, "-o", tmp_path / "b", status=1)
