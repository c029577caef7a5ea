"""Tiles of one export, strips that reach past the reference, and their mosaic."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import rs_covgmm
from rs_covgmm.simulate.scenes import GROUND, Pose, write_scene
from tests.support import SAR, camera, cli, copy, in_qgis, read, register, rewrite, transform_of

CUTS = [(row, column) for row in (0, 290) for column in (0, 290)]


def export(scenes, folder, name="s1_vv", cuts=CUTS):
    """As Earth Engine splits it. Three of the files are too narrow to be matched alone."""
    return [
        rewrite(
            scenes.sar,
            folder / f"{name}-{row:010}-{column:010}.tif",
            read(scenes.sar)[:, row : row + 290, column : column + 290],
            transform=SAR.stated * Affine.translation(column, row),
        )
        for row, column in cuts
    ]


def corner_error(path, row, column):
    return np.hypot(*(~GROUND * transform_of(path) * (0, 0) - SAR.ground(np.array([column, row], float))))


@pytest.mark.parametrize("cuts", [CUTS, CUTS[:3]], ids=["whole", "with a gap"])
def test_an_export_is_matched_as_one_and_all_its_files_are_corrected(archive, scenes, cuts):
    files = [file for name in ("s1_vv", "s1_vh") for file in export(scenes, archive.home / "archive", name, cuts)]
    archive.write('companions = "{stem:vv=vh}.tif"', "[apply]", 'format = "cog"')
    out = archive.home / "out"
    assert list(archive.run()) == ["s1_vv.tif"] and archive.run() == {}
    for file, cut in zip(files, 2 * cuts, strict=True):
        assert corner_error(out / file.name, *cut) < 1 and np.array_equal(read(out / file.name), read(file))
    with rasterio.open(out / "s1_vv.vrt") as whole:
        shown = whole.read(masked=True)
    assert np.ma.allequal(shown, read(scenes.sar)) and shown.count() == 320**2 - 30**2 * (4 - len(cuts))
    assert sorted(rs_covgmm.stack(out).data_vars) == ["vh", "vv"]


def test_an_export_is_corrected_in_place_once_and_undone(archive, scenes):
    files = export(scenes, archive.home / "archive")
    archive.write("[apply]", "in_place = true")
    off = archive.run()["s1_vv.tif"]["distance_px"]
    assert archive.run() == {}
    archive.write('model = "affine"', "[apply]", "in_place = true")
    assert archive.run()["s1_vv.tif"]["distance_px"] == pytest.approx(off, abs=0.3)
    assert max(corner_error(file, *cut) for file, cut in zip(files, CUTS, strict=True)) < 1
    cli("undo", archive.home / "out")
    assert [transform_of(file) for file in files] == [SAR.stated * Affine.translation(*cut[::-1]) for cut in CUTS]


def test_files_that_are_only_named_as_an_export_are_refused(archive, scenes):
    for column in (0, 290):
        archive.add(f"s1-0000000000-{column:010}.tif", scenes.sar)
    assert "does not lie beside it" in archive.run(status=1)["s1.tif"]["message"]


def test_apply_says_what_the_references_extent_cuts_off_and_can_keep_it(scenes, tmp_path):
    reference = write_scene(tmp_path / "small.tif", camera(), Pose((256, 128), (66, 81)), 0)
    register(reference, scenes.optical, tmp_path)
    words = (
        "apply",
        tmp_path / "optical.json",
        scenes.optical,
        "--resample",
        "cubic",
        "--overwrite",
        "-o",
        tmp_path / "o",
    )
    assert "cuts off 50%" in cli(*words)
    for extent, shape in (("reference", (256, 128)), ("target", (257, 257))):
        assert "Warning" not in cli(*words, "--extent", extent)
        assert read(tmp_path / "o/optical.tif").shape[1:] == shape


@pytest.mark.parametrize("apply", ["", '[apply]\nresample = "cubic"'])
def test_strips_are_written_whole_and_make_one_image(archive, scenes, apply):
    write_scene(archive.home / "reference.tif", camera(), Pose((240, 160)), 0)
    for number, left in enumerate((0, 110, 220)):
        pose = Pose((220, 180), (left + 5, 10), (3 - 2 * number, number))
        write_scene(archive.add(f"{number}.tif", scenes.optical), camera(), pose, number)
    archive.write("joint = true", "mosaic = true", apply)
    bounds, out = {key: each["uncertainty_m"] for key, each in archive.run().items()}, archive.home / "out"
    with rasterio.open(out / "mosaic.vrt") as mosaic:
        window = mosaic.window(*GROUND * (12, 226), *GROUND * (398, 16)).round_offsets().round_lengths()
        shown, top = mosaic.read(window=window, masked=True), Path(mosaic.files[-1]).name
        assert 0 < (mosaic.dataset_mask() == 0).mean() < 0.05
    true = read(scenes.reference)[:, 16:226, 12:398].astype(float)
    assert not np.ma.is_masked(shown) and np.abs(shown - true).mean() < 0.5 * np.abs(np.diff(true)).mean() + 3
    assert top[0] == min(bounds, key=bounds.get)[0]
    seen = copy(out / "mosaic.vrt", out / "seen.vrt")  # QGIS writes its statistics into it
    drawn = in_qgis(Path(__file__).with_name("open_in_qgis.py"), archive.home, seen)
    assert drawn["bands"] == len(true) + 1 and drawn["mean"] == pytest.approx(true[0].mean(), rel=0.1)  # and its mask

    archive.write("joint = true", apply)
    archive.run()
    assert not list(out.glob("*mosaic*"))
    assert json.loads((out / "0.json").read_text())["verdict"] == "registered"
    assert not apply or read(out / "0.tif").shape[2] >= 180


def test_optical_and_sar_make_no_mosaic(archive, scenes):
    archive.add("a.tif", scenes.optical), archive.add("b.tif", scenes.sar)
    archive.write("mosaic = true")
    assert "they make no mosaic" in cli("batch", archive.job, status=1)
    assert not (archive.home / "out/mosaic.vrt").exists() and archive.status()["counts"] == {"registered": 2}
