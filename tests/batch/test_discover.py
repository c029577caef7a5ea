"""Which files a job takes, and whose each is. A dry run opens none of them."""

import json
from pathlib import Path, PureWindowsPath

import pytest

from rs_covgmm.batch.folders import mirrored, shared_folder
from rs_covgmm.inputs.acquisition import day_in
from rs_covgmm.storage.names import parts_of
from tests.support import ROOT, cli


def planned(archive, names, *lines, **keys):
    """Each scene's companions, and the warnings."""
    for path in (archive.home / "archive" / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    archive.write(*lines, **keys)
    events = list(map(json.loads, cli("batch", archive.job, "--dry-run", "--json").splitlines()))
    scenes = {each["scene"]: [Path(name).name for name in each["companions"]] for each in events if "scene" in each}
    return scenes, " ".join(each["message"] for each in events if "scene" not in each)


@pytest.mark.parametrize(
    "acquisitions",
    [
        ("20200101", "20200113"),
        ("20200101t060000", "20200101t060025"),
        ("2020-01-01-06-00-00", "2020-01-01-18-00-00"),
        ("199033_20200101", "199034_20200101"),
        ("north", "south"),
    ],
)
def test_companions_go_by_acquisition(archive, acquisitions):
    names = [f"{each}_{band}.tif" for each in acquisitions for band in ("vv", "vh")]
    scenes, warned = planned(archive, names, 'companions = "*_vh.tif"')
    assert (scenes, warned) == ({f"{each}_vv.tif": [f"{each}_vh.tif"] for each in acquisitions}, "")


def test_a_companion_of_no_one_scene_is_left_alone_and_named(archive):
    scenes, warned = planned(archive, ["a.tif", "b.tif", "mask.img"], 'companions = "*.img"')
    assert scenes == {"a.tif": [], "b.tif": []}
    assert "mask.img could belong to 2 scenes" in warned


def test_a_lone_target_does_not_take_another_dates_companion(archive):
    scenes, warned = planned(archive, ["20200101.tif", "20200101.img", "20200113.img"], 'companions = "*.img"')
    assert scenes == {"20200101.tif": ["20200101.img"]}
    assert "20200113.img is of no target's acquisition" in warned


def test_the_shipped_pattern_finds_sentinel_1s_other_polarisation(archive):
    vv, vh = (
        f"s1a-iw-grd-{band}-20200101t060000-20200101t060025-030612-0381f2-00{n}.tiff"
        for n, band in enumerate(("vv", "vh"), 1)
    )
    (line,) = (
        line for line in (ROOT / "pipelines/sar_archive.toml").read_text().splitlines() if "companions =" in line
    )
    assert planned(archive, [vv, vh], line, targets='"archive/*-vv-*"') == ({vv: [vh]}, "")


@pytest.mark.parametrize("line", ['companions = "{stem}_typo.tif"', 'exclude = "archive/typo*"'])
def test_a_pattern_that_matches_nothing_is_warned_of(archive, line):
    assert "typo" in planned(archive, ["a.tif"], line)[1]


@pytest.mark.parametrize("pattern", ["archive/x/run [2]/*.tif", "archive/*/run [2]/*.tif", "archive/[xy]/run [2]"])
def test_brackets_in_a_folders_name_are_no_wildcard(archive, pattern):
    names = ["x/run [2]/a.tif", "x/run [2]/qa [1]/a.img", "x/run 2/b.tif"]
    scenes, _ = planned(archive, names, 'companions = "qa [1]/*.img"', targets=f'"{pattern}"')
    assert {Path(key).name: found for key, found in scenes.items() if key.endswith(".tif")} == {"a.tif": ["a.img"]}


@pytest.mark.parametrize(
    ("roots", "keys"),
    [
        ([r"C:\data\a", r"c:\Data\b\c"], ["a/x.tif", "b/c/x.tif"]),
        ([r"C:\data", r"D:\data"], ["C/data/x.tif", "D/data/x.tif"]),
        ([r"\\server\share\a", r"D:\a"], ["server/share/a/x.tif", "D/a/x.tif"]),
    ],
)
def test_windows_folders_are_mirrored(roots, keys):
    root = shared_folder([PureWindowsPath(each) for each in roots])
    assert [mirrored(rf"{each}\x.tif", root, PureWindowsPath) for each in roots] == keys


def test_in_a_windows_path_the_files_date_outranks_its_folders():
    assert day_in(*parts_of(r"C:\2019-01-01\b_20240615.tif")[::-1]) == day_in("2024-06-15")


def test_a_lone_target_does_not_take_a_missing_neighbours_companion(archive):
    names = ["north_vv.tif", "north_vh.tif", "south_vh.tif", "north_scl_10m.tif", "north_scl_20m.tif"]
    scenes, warned = planned(archive, names, 'companions = ["*_vh.tif", "*_scl_*"]', targets='"archive/*_vv.tif"')
    assert scenes == {"north_vv.tif": ["north_vh.tif", "north_scl_10m.tif", "north_scl_20m.tif"]}
    assert "south_vh.tif" in warned


def test_a_number_names_a_scene_only_after_the_same_word(archive):
    scenes, _ = planned(archive, ["plot_1.tif", "plot_2.tif", "plot_3_band_1.img"], 'companions = "*.img"')
    assert scenes == {"plot_1.tif": [], "plot_2.tif": []}
