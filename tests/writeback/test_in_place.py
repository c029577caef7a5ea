import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.transform import Affine

from tests.support import (
    BENT,
    SAR,
    cli,
    control_points,
    copy,
    error_px,
    files_in,
    placed,
    program,
    read,
    refused,
    register,
    rewrite,
    rpcs,
    start,
    transform_of,
)

KINDS = ["GTiff", "COG", "JP2OpenJPEG", "VRT", "world file", "link", "gcps", "rpcs"]
IN_A_SIDECAR = ("JP2OpenJPEG", "link")
PIXELS = SAR.check_points()[0]


def forced(kind):
    return ["--force"] if kind in IN_A_SIDECAR else []


def make(kind, source, folder):
    path = folder / {"JP2OpenJPEG": "a.jp2", "VRT": "a.vrt"}.get(kind, "a.tif")
    if kind in ("gcps", "rpcs"):
        return rewrite(source, path, **(control_points if kind == "gcps" else rpcs)(SAR))
    if kind == "world file":
        (folder / "a.tfw").write_text("10\n0\n0\n-10\n500405\n4999595\n")
        return rewrite(source, path, transform=None)
    if kind == "link":
        path.symlink_to(source)
    else:
        rasterio.shutil.copy(source, path, driver=kind)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_applied_once_however_often_asked_and_undone(scenes, registered, tmp_path, kind):
    path = make(kind, scenes.sar, tmp_path)
    files, content, pixels, place = files_in(tmp_path), path.read_bytes(), read(path), placed(path, PIXELS)
    words = "apply", registered / "sar.json", path, "--in-place"
    if kind in IN_A_SIDECAR:
        assert "only in a sidecar" in refused(*words)
    assert "Updated" in cli(*words, *forced(kind))
    assert "Already corrected" in cli(*words)
    assert error_px(path, SAR, height=300) < 0.25
    np.testing.assert_array_equal(read(path), pixels)
    if kind in IN_A_SIDECAR:
        assert path.read_bytes() == content
    cli("undo", path)
    np.testing.assert_allclose(placed(path, PIXELS), place, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(read(path), pixels)
    assert files_in(tmp_path) == files


@pytest.mark.parametrize("kind", KINDS[:5])
def test_gdal_sees_the_correction(scenes, registered, tmp_path, kind):
    cli("apply", registered / "sar.json", path := make(kind, scenes.sar, tmp_path), "--in-place", *forced(kind))
    assert f"{transform_of(registered / 'sar.vrt').c:.3f}" in program("gdalinfo", path)


def test_a_field_goes_in_as_control_points_where_that_is_safe(scenes, bent, tmp_path):
    plain, link = copy(scenes.bent, tmp_path / "plain.tif"), make("link", scenes.bent, tmp_path)
    assert "would be bent" in refused("apply", bent / "bent.json", plain, "--in-place")
    assert "--out instead" in refused("apply", bent / "bent.json", plain, link, "--in-place", "--force")
    assert files_in(tmp_path) == ["a.tif", "plain.tif"]
    cli("apply", bent / "bent.json", plain, "--in-place", "--force")
    assert error_px(plain, BENT) < 0.08
    cli("undo", plain)
    with rasterio.open(plain) as dataset:
        assert (dataset.transform, dataset.crs, dataset.gcps[0]) == (BENT.stated, "EPSG:32633", [])


def test_a_second_result_for_the_original_replaces_the_first(scenes, registered, tmp_path):
    path = copy(scenes.sar, tmp_path / "sar.tif")
    register(scenes.reference, path, tmp_path / "out", "--model", "affine")
    for result in (registered, tmp_path / "out"):
        cli("apply", result / "sar.json", path, "--in-place")
        assert transform_of(path).almost_equals(transform_of(result / "sar.vrt"))


def test_a_result_for_the_corrected_file_adds_to_it_and_undo_takes_back_both(scenes, tmp_path):
    path = copy(scenes.sar, tmp_path / "sar.tif")
    for model in ("translation", "rigid"):
        register(scenes.reference, path, tmp_path / model, "--model", model)
        cli("apply", tmp_path / model / "sar.json", path, "--in-place")
    assert error_px(path, SAR) < 0.25
    cli("undo", path)
    assert transform_of(path) == SAR.stated


def test_undo_refuses_what_it_did_not_do(scenes, registered, tmp_path):
    path = copy(scenes.sar, tmp_path / "sar.tif")
    assert "no undo record" in refused("undo", path)
    cli("apply", registered / "sar.json", path, "--in-place")
    with rasterio.open(path, "r+") as dataset:
        dataset.transform *= Affine.translation(1, 1)
    assert "something else has moved it" in refused("undo", path)


def test_the_files_permissions_are_kept(scenes, registered, tmp_path):
    (path := copy(scenes.sar, tmp_path / "sar.tif")).chmod(0o640)
    cli("apply", registered / "sar.json", path, "--in-place")
    assert path.stat().st_mode & 0o777 == 0o640


# Runs the command line, and kills itself just before its Nth change to the file system.
KILLER = """
import itertools, os, sys
import rs_covgmm.writeback.corrected_files
from rs_covgmm.cli import main
steps, last = itertools.count(), int(sys.argv.pop(1))
def watch(event, arguments):
    changes = event in ("os.rename", "os.remove", "os.chmod", "shutil.copyfile", "shutil.rmtree")
    if changes and "__pycache__" not in str(arguments) and next(steps) == last:
        os.kill(os.getpid(), 9)
sys.addaudithook(watch)
main()
"""


@pytest.mark.parametrize("command", ["apply", "undo"])
@pytest.mark.parametrize("kind", ["GTiff", "COG", "world file"])
@pytest.mark.slow
def test_a_kill_at_any_step_leaves_the_raster_readable_and_undoable(scenes, registered, tmp_path, kind, command):
    path, pixels = make(kind, scenes.sar, tmp_path), read(scenes.sar)
    apply, corrected = ["apply", registered / "sar.json", path, "--in-place"], transform_of(registered / "sar.vrt")
    for step in range(20):
        if command == "undo":
            cli(*apply)
        words = apply if command == "apply" else ["undo", path]
        status = subprocess.run([sys.executable, "-c", KILLER, str(step), *words], capture_output=True).returncode
        np.testing.assert_array_equal(read(path), pixels)
        assert transform_of(path) == SAR.stated or transform_of(path).almost_equals(corrected)
        if os.path.exists(f"{path}.covgmm-undo.json"):
            cli("undo", path)
        assert transform_of(path) == SAR.stated
        if status != -signal.SIGKILL:
            break
    assert (status, step > 1) == (0, True)
    assert files_in(tmp_path) == [*["a.tfw"] * (kind == "world file"), "a.tif"]


@pytest.mark.parametrize(("kind", "room"), [("GTiff", 0.5), ("GTiff", 1), ("COG", 0.001), ("COG", 0.004)])
def test_a_full_disk_leaves_the_raster_as_it_was(scenes, registered, tmp_path, kind, room):
    path = make(kind, scenes.sar, tmp_path)
    content, limit = path.read_bytes(), int(room * path.stat().st_size)
    run = start(
        *("apply", registered / "sar.json", path, "--in-place"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    (line,) = run.communicate()[1].splitlines()
    assert (run.returncode, "cannot write" in line) == (1, True)
    assert (path.read_bytes(), files_in(tmp_path)) == (content, ["a.tif"])


def test_a_corrected_file_is_not_moved_again_under_another_name(scenes, registered, tmp_path):
    cli("apply", registered / "sar.json", path := copy(scenes.sar, tmp_path / "a.tif"), "--in-place")
    assert "Already corrected" in cli("apply", registered / "sar.json", copy(path, tmp_path / "b.tif"), "--in-place")
    cli("undo", path)
    assert "Updated" in cli("apply", registered / "sar.json", path, "--in-place")


@pytest.mark.parametrize("kind", ["COG", "VRT"])
def test_nor_without_its_undo_record(scenes, registered, tmp_path, kind):
    cli("apply", registered / "sar.json", path := make(kind, scenes.sar, tmp_path), "--in-place")
    os.remove(f"{path}.covgmm-undo.json")
    assert "Already corrected" in cli("apply", registered / "sar.json", path, "--in-place")


def test_neither_the_reference_nor_a_target_delivered_anew_is_moved(scenes, tmp_path):
    reference, target = copy(scenes.reference, tmp_path / "a.tif"), copy(scenes.optical, tmp_path / "b.tif")
    register(reference, target, tmp_path)
    assert "is the reference" in refused("apply", tmp_path / "b.json", target, reference, "--in-place")
    rewrite(scenes.optical, target, transform=transform_of(tmp_path / "b.vrt"))
    assert "has changed since" in refused("apply", tmp_path / "b.json", target, "--in-place")


@pytest.mark.parametrize("kind", ["link", "VRT"])
def test_undo_keeps_what_others_have_added_since(scenes, registered, tmp_path, kind):
    cli("apply", registered / "sar.json", path := make(kind, scenes.sar, tmp_path), "--in-place", *forced(kind))
    changed = path if kind == "VRT" else tmp_path / "a.tif.aux.xml"
    changed.write_text(
        changed.read_text().replace("<SRS", '<Metadata domain="X"><MDI key="NEW">1</MDI></Metadata><SRS')
    )
    cli("undo", path)
    assert transform_of(path) == SAR.stated
    assert "NEW" in changed.read_text()


def test_a_reference_is_known_inside_a_mosaic_and_after_a_move(scenes, tmp_path):
    home = tmp_path / "project"
    reference, target = copy(scenes.reference, home / "r.tif"), copy(scenes.optical, home / "t.tif")
    register(make("VRT", reference, home), target, home / "mosaic")
    assert "is the reference" in refused("apply", home / "mosaic/t.json", reference, "--in-place")
    register(reference, target, home)
    home = home.rename(tmp_path / "moved")
    assert "is the reference" in refused("apply", home / "t.json", home / "r.tif", "--in-place")


def test_a_file_delivered_anew_under_our_sidecar_is_noticed(scenes, registered, tmp_path):
    cli("apply", registered / "sar.json", path := make("link", scenes.sar, tmp_path), "--in-place", "--force")
    path.unlink(), copy(scenes.optical, path)
    assert "was replaced" in refused("register", scenes.reference, path, "--out", tmp_path / "out")
    cli("undo", path)
    assert transform_of(path) == transform_of(scenes.optical)


@pytest.mark.parametrize("kind", ["COG", "world file", "header and world file", "PNG"])
def test_programs_that_ignore_gdals_sidecars_see_the_correction(scenes, registered, tmp_path, kind):
    if kind in KINDS:
        path = make(kind, scenes.sar, tmp_path)
    elif kind == "PNG":
        rasterio.shutil.copy(scenes.sar, path := tmp_path / "a.png", driver="PNG", WORLDFILE="YES")
    else:
        path = rewrite(scenes.sar, tmp_path / "a.tif", tfw="YES")
    worlds = {file: file.read_bytes() for file in tmp_path.iterdir() if file.suffix in (".tfw", ".wld")}
    cli("apply", registered / "sar.json", path, "--in-place")
    for sources in ("INTERNAL,WORLDFILE", "WORLDFILE,INTERNAL"):
        with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_GEOREF_SOURCES=sources):
            assert transform_of(path).almost_equals(transform_of(registered / "sar.vrt"))
    cli("undo", path)
    assert {file: file.read_bytes() for file in worlds} == worlds
    assert (transform_of(path), len(worlds)) == (SAR.stated, kind != "COG")


def test_a_cog_stays_one_with_its_overviews_and_a_lossy_one_is_refused(scenes, registered, tmp_path):
    layout = {"driver": "COG", "BLOCKSIZE": 128, "OVERVIEW_RESAMPLING": "AVERAGE"}
    rasterio.shutil.copy(scenes.sar, path := tmp_path / "a.tif", COMPRESS="ZSTD", PREDICTOR="YES", **layout)

    def described():
        with rasterio.open(path) as dataset, rasterio.open(path, overview_level=0) as overview:
            return dataset.tags(ns="IMAGE_STRUCTURE"), dataset.block_shapes, overview.checksum(1)

    before = described()
    cli("apply", registered / "sar.json", path, "--in-place")
    assert described() == before and before[0]["LAYOUT"] == "COG"
    rewrite(scenes.sar, grey := tmp_path / "grey.tif", (read(scenes.sar) // 4).astype("uint8"))
    rasterio.shutil.copy(grey, lossy := tmp_path / "b.tif", COMPRESS="JPEG", **layout)
    assert "lossy" in refused("apply", registered / "sar.json", lossy, "--in-place")


@pytest.mark.parametrize("kind", ["VRT", "world file", "COG"])
def test_what_is_private_stays_so_through_a_correction_and_its_undoing(scenes, registered, tmp_path, kind):
    path = make(kind, scenes.sar, tmp_path)
    for file in tmp_path.iterdir():
        file.chmod(0o600)
    for words in (["apply", registered / "sar.json", path, "--in-place"], ["undo", path]):
        cli(*words)
        assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o600}


def test_undo_does_the_rest_where_one_has_no_record(scenes, registered, tmp_path):
    paths = [copy(scenes.sar, tmp_path / f"{name}.tif") for name in "abc"]
    cli("apply", registered / "sar.json", *paths[1:], "--in-place")
    assert "a.tif: has no undo record" in cli("undo", *paths[:2], status=1)
    assert cli("undo", tmp_path) == f"Restored {paths[2]}\n"
    assert {transform_of(path) for path in paths} == {SAR.stated}


def test_a_world_file_that_is_delivered_anew_is_neither_overruled_nor_lost(scenes, registered, tmp_path):
    path, new = make("world file", scenes.sar, tmp_path), "10\n0\n0\n-10\n500435\n4999595\n"
    cli("apply", registered / "sar.json", path, "--in-place")
    (tmp_path / "a.tfw").write_text(new)
    assert "a.tfw: was replaced" in refused("register", scenes.reference, path, "--out", tmp_path / "out")
    cli("undo", path)
    assert (tmp_path / "a.tfw").read_text() == new


def test_rasters_that_share_a_world_file_are_refused_before_any_moves(scenes, registered, tmp_path):
    rasterio.shutil.copy(scenes.sar, png := tmp_path / "a.png", driver="PNG", WORLDFILE="YES")
    tif, before = rewrite(scenes.sar, tmp_path / "a.tif", transform=None), (tmp_path / "a.wld").read_text()
    assert "places 2 of these" in refused("apply", registered / "sar.json", png, tif, "--in-place")
    assert (tmp_path / "a.wld").read_text() == before
