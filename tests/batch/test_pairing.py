import json
from pathlib import Path

import pytest

from rs_covgmm.batch.pairing import Extent, References
from rs_covgmm.inputs.acquisition import day_in
from rs_covgmm.simulate.scenes import GROUND, Pose, write_scene
from tests.support import OPTICAL, camera, copy, error_px, read, rewrite


def test_references_go_by_overlap_then_date_and_together_where_needed(scenes, archive):
    folder = archive.home / "references"
    for name, left, width in [("west_20200101", 0, 200), ("west_20240101", 0, 200), ("east_20100101", 200, 200)]:
        write_scene(folder / f"{name}.tif", camera(), Pose((400, width), (left, 0)), 0)
    write_scene(folder / "sliver_20231201.tif", camera(), Pose((400, 60)), 0)
    (folder / "broken.tif").write_text("")
    for name, left in [("a_2019-05-05", 20), ("b_2023-12-01", 20), ("far", 9000)]:
        write_scene(archive.home / f"archive/{name}.tif", camera(), Pose((150, 150), (left, 100), (3, 2)), 1)
    copy(scenes.optical, archive.home / "archive/wide.tif")
    archive.write("report = false", reference='"references"')

    assert archive.run(status=3)["far.tif"]["reason"] == "no_overlap"

    def used(name):
        record = json.loads((archive.home / f"out/{name}.json").read_text())
        return [Path(each["path"]).stem for each in record["references"]]

    assert used("a_2019-05-05") == ["west_20200101"]
    assert used("b_2023-12-01") == ["west_20240101"]
    assert used("wide") == ["west_20240101", "east_20100101"]
    assert error_px(archive.home / "out/wide.vrt", OPTICAL) < 0.05


def test_pairing_across_the_antimeridian():
    def box(west):
        return Extent([[west, 0], [west + 1, 0], [west + 1, 1], [west, 1]], None)

    assert References({"east": box(-180), "west": box(179), "far": box(0)}).choose(box(179.7)) == ("east", "west")


@pytest.mark.parametrize(
    "name",
    ["S1A_IW_GRDH_1SDV_20240615T051234_054321", "LC08_L2SP_190028_20240615_20240701", "2024-06-15-20-56-56_UMBRA"],
)
def test_dates_are_read_from_product_names(name):
    assert day_in(name) == 739_052


@pytest.mark.parametrize(("pixel", "wanted"), [(10, "fine"), (30, "fine"), (60, "coarse")])
def test_finer_pixels_outrank_a_nearer_date_where_the_target_gains_by_them(pixel, wanted):
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    references = References({"coarse": Extent(square, 5, 60), "fine": Extent(square, 1, 10)})
    assert references.choose(Extent(square, 5, pixel)) == (wanted,)


def test_the_finer_of_two_references_is_chosen(scenes, archive):
    rewrite(
        scenes.reference,
        archive.home / "a.tif",
        read(scenes.reference)[:, ::2, ::2],
        transform=GROUND * GROUND.scale(2),
    )
    archive.add("scene.tif", scenes.optical)
    archive.write("report = false", reference='["a.tif", "reference.tif"]')
    assert archive.plan()["scene.tif"]["references"] == [str(archive.home / "reference.tif")]
