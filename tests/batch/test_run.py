import csv
import os

import pyogrio
import pytest

from rs_covgmm.series import layers
from tests.support import OPTICAL, SAR, cli, copy, error_px, files_in, program, read, refused, rewrite, transform_of

SUMMARY = [".lock", "index.html", "ledger.sqlite", "summary.csv", "summary.gpkg"]


def test_outputs_mirror_the_archive_and_a_rerun_does_only_what_is_due(scenes, archive):
    out = archive.home / "out"
    archive.add("a/scene.tif", scenes.sar), archive.add("b/scene.tif", scenes.optical)
    assert [each["why"] for each in archive.plan().values()] == ["new", "new"]
    assert not out.exists()
    assert archive.run().keys() == {"a/scene.tif", "b/scene.tif"}
    results = [f"{folder}/scene.{suffix}" for folder in "ab" for suffix in ("gpkg", "html", "json", "vrt", "webp")]
    assert files_in(out) == sorted(results + SUMMARY)
    assert error_px(out / "a/scene.vrt", SAR) < 0.25
    assert error_px(out / "b/scene.vrt", OPTICAL) < 0.05
    assert not archive.run()

    archive.add("a/scene.tif", scenes.optical), archive.add("c.tif", scenes.optical), (out / "b/scene.vrt").unlink()
    assert [each["why"] for each in archive.plan().values()] == ["changed", "missing", "new"]
    assert len(archive.run()) == 3
    assert error_px(out / "a/scene.vrt", OPTICAL) < 0.05

    archive.write("workers = 1", "time_limit = 500")
    assert not archive.run()
    archive.write('model = "affine"')
    assert [each["why"] for each in archive.plan().values()] == ["changed"] * 3
    archive.write()
    os.utime(archive.home / "reference.tif", (0, 0))
    assert not archive.run()


def test_the_status_and_the_summary_cover_every_scene_as_it_stands(scenes, archive):
    out = archive.home / "out"
    archive.add("=good().tif", scenes.optical), archive.add("other.tif", scenes.unrelated)
    (corrupt := archive.home / "archive/corrupt.tif").write_bytes(scenes.sar.read_bytes()[:60_000])
    assert len(archive.run(status=1)) == 3
    assert not archive.run(status=1)
    assert archive.run("--retry-failed", status=1).keys() == {"corrupt.tif"}

    said = cli("status", out).splitlines()
    assert said[0] == "3 scenes: 1 registered, 1 rejected, 1 failed"
    assert "truncated or corrupt" in said[1] and "no_match" in said[2]
    with (out / "summary.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["scene"] for row in rows] == ["corrupt.tif", "other.tif", "'=good().tif"]
    assert [row["east_m"] and round(float(row["east_m"])) for row in rows] == ["", "", -64]
    layer = pyogrio.read_dataframe(out / "summary.gpkg", layer="scenes")
    assert list(layer["verdict"]) == ["failed", "rejected", "registered"]
    assert list(layer["distance_m"].isna()) == [True, True, False]
    assert layer.to_crs(32633).area[2] == pytest.approx(2560**2, rel=1e-3)
    index = (out / "index.html").read_text()
    assert index.index("corrupt.tif") < index.index('href="./other.html"') < index.index("=good().tif")

    corrupt.unlink()
    assert not archive.run(status=3)
    (archive.home / "archive/other.tif").unlink()
    assert not archive.run(status=0)
    assert {row["scene"]: row["source"] for row in archive.status()["scenes"]} == {
        "other.tif": "gone",
        "=good().tif": None,
    }
    assert "Layer name: scenes" in program("ogrinfo", "-al", out / "summary.gpkg")


def test_outputs_inside_the_archive_are_never_targets(scenes, archive):
    archive.add("a.tif", scenes.optical)
    archive.write("[apply]", 'format = "gtiff"', targets='"**/*"', out='"archive/out"')
    archive.job.write_text('exclude = "*.toml"\n' + archive.job.read_text())
    assert archive.run().keys() == {"archive/a.tif"}
    assert (archive.home / "archive/out/archive/a.tif").exists()
    assert not archive.run()


def test_names_that_would_collide_are_kept_apart(scenes, archive):
    archive.add("a.tif", scenes.sar), archive.add("a.tiff", scenes.optical), archive.add("summary.tif", scenes.optical)
    archive.write("report = false", targets='"archive"')
    archive.run()
    assert error_px(archive.home / "out/tif/a.vrt", SAR) < 0.25
    assert error_px(archive.home / "out/tiff/a.vrt", OPTICAL) < 0.05
    assert (archive.home / "out/tif/summary.gpkg").exists()


def test_companions_get_the_same_correction_and_any_apply_output(scenes, archive):
    archive.add("x_vv.tif", scenes.sar), archive.add("x_vh.tif", scenes.sar)
    archive.write('companions = "{stem:vv=vh}.tif"', "[apply]", 'resample = "cubic"')
    assert archive.run().keys() == {"x_vv.tif"}
    out = archive.home / "out"
    assert transform_of(out / "x_vh.vrt") == transform_of(out / "x_vv.vrt")
    assert read(out / "x_vh.tif").shape == (1, 400, 400)

    measured = (out / "x_vv.json").stat().st_mtime_ns
    archive.write('companions = "{stem:vv=vh}.tif"', "[apply]", "tiles = true")
    archive.run()
    assert (out / "x_vh_tiles").is_dir() and not (out / "x_vh.tif").exists()
    assert (out / "x_vv.json").stat().st_mtime_ns == measured


def test_a_job_in_place_does_not_take_its_own_change_for_a_new_one(scenes, archive):
    target = archive.add("a.tif", scenes.sar)
    archive.write("[apply]", "in_place = true")
    archive.run()
    assert not archive.run()
    (archive.home / "out/ledger.sqlite").unlink()
    archive.run()
    os.utime(target, (0, 0))
    late = archive.add("a.mask", scenes.sar)
    archive.write('companions = ["*.mask", "../*.tif"]', "[apply]", "in_place = true")
    assert archive.run()["a.tif"]["distance_m"] == pytest.approx(136, abs=2)
    assert not archive.run()
    assert max(error_px(target, SAR), error_px(late, SAR)) < 0.25
    assert transform_of(archive.home / "reference.tif") == transform_of(scenes.reference)
    cli("undo", target)
    assert transform_of(target) == SAR.stated


def test_a_file_that_changes_while_it_is_read_is_left_for_the_next_run(scenes, archive, monkeypatch):
    target, register = archive.add("a.tif", scenes.sar), layers.register_scene

    def overtaken(*arguments, **options):
        result = register(*arguments, **options)
        copy(scenes.optical, target)
        return result

    with monkeypatch.context() as patch:
        patch.setattr(layers, "register_scene", overtaken)
        said = archive.run()["a.tif"]
    assert (said["verdict"], said["reason"]) == ("pending", "changed")
    assert files_in(archive.home / "out") == SUMMARY
    archive.run()
    assert error_px(archive.home / "out/a.vrt", OPTICAL) < 0.05


def test_a_missing_or_damaged_ledger_is_named(archive, scenes):
    assert "holds no ledger.sqlite" in refused("status", archive.home)
    archive.add("a.tif", scenes.optical), copy(scenes.sar, archive.home / "out/ledger.sqlite")
    assert "is damaged" in refused("batch", archive.job)


def test_a_gis_looking_at_the_inputs_changes_nothing_but_moving_them_does(scenes, archive):
    archive.add("a.tif", scenes.optical)
    archive.run()
    sidecar = archive.home / "reference.tif.aux.xml"
    sidecar.write_text('<PAMDataset><Metadata><MDI key="STATISTICS_MEAN">9</MDI></Metadata></PAMDataset>')
    assert archive.plan()["a.tif"]["why"] is None
    sidecar.write_text("<PAMDataset><GeoTransform>500010,10,0,5000000,0,-10</GeoTransform></PAMDataset>")
    assert archive.plan()["a.tif"]["why"] == "changed"


def test_a_failure_keeps_a_result_only_while_it_is_true_of_the_target(scenes, archive):
    target, out = archive.add("a.tif", scenes.optical), archive.home / "out"
    far = rewrite(scenes.reference, archive.home / "reference2.tif", crs="EPSG:32601")
    archive.write(reference=f'["reference.tif", "{far.name}"]')
    archive.run()
    (out / "catalog.json").write_text("mine")
    measured = (out / "a.gpkg").stat().st_mtime_ns
    (archive.home / "reference.tif").rename(archive.home / "aside")
    (archive.home / "reference.tif").write_text("half copied")
    assert "reference.tif: cannot be opened" in archive.run(status=1)["a.tif"]["message"]
    assert not archive.run(status=1)
    (archive.home / "aside").replace(archive.home / "reference.tif")
    archive.run()
    assert (out / "a.gpkg").stat().st_mtime_ns == measured
    target.write_text("overwritten")
    archive.run(status=1)
    assert files_in(out) == sorted([*SUMMARY, "catalog.json"])
    assert (out / "catalog.json").read_text() == "mine"


def test_a_reference_corrected_in_place_is_a_change(scenes, registered, archive):
    archive.add("a.tif", scenes.optical)
    archive.run()
    cli("apply", registered / "sar.json", archive.home / "reference.tif", "--in-place", "--force")
    assert archive.run()["a.tif"]["distance_m"] == pytest.approx(52, abs=3)


def test_a_rejection_takes_back_an_earlier_correction_in_place(scenes, archive):
    target = archive.add("a.tif", scenes.optical)
    archive.write("[apply]", "in_place = true")
    archive.run()
    copy(scenes.unrelated, archive.home / "reference.tif")
    archive.run(status=3)
    assert transform_of(target) == OPTICAL.stated


def test_a_raster_that_the_job_did_not_write_is_not_replaced(scenes, archive):
    archive.add("a.tif", scenes.optical)
    theirs = copy(scenes.sar, archive.home / "out/a.tif")
    archive.write("[apply]", 'format = "gtiff"')
    assert "did not write it" in archive.run(status=1)["a.tif"]["message"]
    assert theirs.read_bytes() == scenes.sar.read_bytes()


def test_undo_restores_a_companion_that_the_job_no_longer_names(scenes, archive):
    paths = [archive.add(name, scenes.optical) for name in ("a.tif", "a.mask")]
    for companions in ('companions = "*.mask"', ""):
        archive.write("report = false", companions, "[apply]", "in_place = true")
        archive.run()
    cli("undo", archive.home / "out")
    assert {transform_of(path) for path in paths} == {OPTICAL.stated}
