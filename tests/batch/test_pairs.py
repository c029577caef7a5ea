"""Jobs in which each target has its own reference, as a data set of plain pictures has."""

import json

import cv2
import numpy as np
import pandas
import pytest
import rasterio
from skimage.io import imread

from tests.support import cli, copy, picture_pair, read, refused, register, rewrite

SHIFTS = {"a": (0, 0), "b": (7, -5), "c": (1, 1)}


@pytest.fixture
def pictures(tmp_path):
    for number, (name, shift) in enumerate(SHIFTS.items()):
        picture_pair(tmp_path / f"optical/{name}.png", tmp_path / f"sar/{name}.png", shift, number)
    return tmp_path


def job(home, *lines, status=0):
    (home / "job.toml").write_text("\n".join(['out = "out"', "report = false", *lines]))
    cli("batch", home / "job.toml", status=status)
    return pandas.read_csv(home / "out/summary.csv").set_index("scene").sort_index()


def plan(home, *lines):
    (home / "job.toml").write_text("\n".join(['out = "out"', *lines]))
    planned = map(json.loads, cli("batch", home / "job.toml", "--dry-run", "--json").splitlines())
    return {each["scene"]: [name.removeprefix(f"{home}/") for name in each["references"]] for each in planned}


def test_each_pair_is_judged_against_the_tolerance_and_mended_in_its_own_format(pictures):
    keys = 'reference = "optical/{stem}.png"', 'targets = "sar"'
    rows = job(pictures, *keys, "[apply]")
    assert rows.alignment.tolist() == ["aligned", "misaligned", "aligned"]
    assert rows.distance_px.to_numpy() == pytest.approx([0, 8.6, 1.4], abs=0.6)
    mended = imread(pictures / "out/b.png")
    assert (mended.shape, mended.dtype) == ((160, 160), np.uint8)
    again = register(pictures / "optical/b.png", copy(pictures / "out/b.png", pictures / "b.png"), pictures / "again")
    assert again["offset"]["distance_px"] < 0.5
    with rasterio.open(pictures / "out/b.png") as dataset:
        assert not dataset.dataset_mask()[:, :6].any() and dataset.dataset_mask()[:150, 10:].all()

    written = (pictures / "out/b.json").stat().st_mtime_ns
    assert job(pictures, *keys, "tolerance = 10", "[apply]").alignment.tolist() == ["aligned"] * 3
    assert job(pictures, *keys, 'tolerance = "0.1px"', "[apply]").alignment.tolist()[:2] == ["unknown", "misaligned"]
    assert (pictures / "out/b.json").stat().st_mtime_ns == written


def test_a_jpeg_is_mended_as_a_jpeg(tmp_path):
    picture_pair(tmp_path / "optical/a.jpg", tmp_path / "sar/a.jpg", (6, 4), 0)
    job(tmp_path, 'reference = "optical/{stem}.*"', 'targets = "sar"', "[apply]")
    assert (tmp_path / "out/a.jpg").read_bytes().startswith(b"\xff\xd8")
    one, other = (read(tmp_path / name)[0].astype(float) for name in ("out/a.jpg", "sar/a.jpg"))
    assert cv2.phaseCorrelate(other, one)[0] == pytest.approx((6, 4), abs=0.7)


def test_plain_pictures_have_an_offset_that_is_significant_only_if_it_is(pictures):
    found = [register(pictures / f"optical/{name}.png", pictures / f"sar/{name}.png", pictures / name) for name in "ab"]
    assert [each["offset"]["significant"] for each in found] == [False, True]
    assert {each["evidence"]["found_by"] for each in found} == {"near"}
    pair = pictures / "optical/b.png", pictures / "sar/b.png"
    assert register(*pair, pictures / "near", "--max-shift", "3px", status=3)["model"] is None
    assert "in pixels" in refused("register", *pair, "-o", pictures / "metres", "--max-shift", "30m")


@pytest.mark.parametrize("change", [np.fliplr, np.rot90])
def test_a_picture_that_is_turned_or_mirrored_about_its_middle_is_misaligned(pictures, change):
    rotated = np.stack([change(band) for band in read(pictures / "optical/a.png")])
    rewrite(pictures / "optical/a.png", pictures / "other/a.png", rotated, driver="PNG", transform=None)
    assert job(pictures, 'reference = "optical/a.png"', 'targets = "other"').alignment.tolist() == ["misaligned"]


@pytest.mark.parametrize("reference", ["optical", "optical/{stem}.png", "opt*/**/{stem}.*"])
def test_partners_are_found_by_name_and_one_that_is_missing_fails_alone(pictures, reference):
    (pictures / "optical/c.png").rename(pictures / "optical/cc.png")
    found = plan(pictures, f'reference = "{reference}"', 'targets = "sar"')
    assert found == {"a.png": ["optical/a.png"], "b.png": ["optical/b.png"], "c.png": []}


def test_a_reference_beside_its_target_is_no_target(pictures):
    for kind in ("optical", "sar"):
        copy(pictures / kind / "a.png", pictures / f"all/a_{kind}.png")
    found = plan(pictures, 'reference = "all/{stem:sar=optical}.png"', 'targets = "all"')
    assert found == {"a_sar.png": ["all/a_optical.png"]}


def test_previews_beside_rasters_are_no_scenes(archive, scenes, pictures):
    archive.add("a.tif", scenes.sar), archive.add("a_preview.png", pictures / "sar/a.png")
    archive.write(targets='"archive"')
    assert list(archive.plan()) == ["a.tif"]


@pytest.mark.parametrize(
    "table",
    [
        "reference,target\noptical/a.png,sar/b.png\n",
        "Pairs of reference and target\r\n\r\nID;Target path;REFERENCE PATH\r\n1;sar\\b.png;optical\\a.png\r\n;;\r\n",
        'Optical\tSAR\n(path)\t(path)\n"optical/a.png"\t sar/b.png \noptical/a.png\tsar/b.png',
    ],
)
@pytest.mark.parametrize("folder", ["", "lists/"])
def test_a_table_of_pairs_is_read_as_it_was_saved(pictures, table, folder):
    (pictures / folder).mkdir(exist_ok=True)
    (pictures / folder / "pairs.csv").write_text(table, encoding="utf-16", newline="")
    assert plan(pictures, f'pairs = "{folder}pairs.csv"') == {"sar/b.png": ["optical/a.png"]}


def test_a_bad_row_fails_alone_with_its_line(pictures):
    rows = "a.png,sar/a.png", "gone.png,sar/b.png", "c.png,sar/gone.png", "c.png,", "c.png,sar/a.png"
    (pictures / "pairs.csv").write_text("\n".join(["reference,target", *(f"optical/{row}" for row in rows)]))
    found = job(pictures, 'pairs = "pairs.csv"', 'max_shift = "20px"', status=1)
    assert found.verdict.value_counts().to_dict() == {"failed": 3, "registered": 1, "rejected": 1}
    assert sorted(found.message.str.extract(r"pairs.csv: line (\d)")[0].dropna()) == ["3", "4", "5"]
    assert found.verdict[["sar/a.png to a", "sar/a.png to c"]].tolist() == ["registered", "rejected"]


def test_a_table_with_no_header_is_refused(pictures):
    (pictures / "pairs.csv").write_text("optical/a.png,sar/a.png\n")
    (pictures / "job.toml").write_text('pairs = "pairs.csv"\nout = "out"')
    assert "no header" in refused("batch", pictures / "job.toml")


def test_a_decision_stays_with_its_pair_when_the_table_is_sorted_or_cut(pictures):
    copy(pictures / "optical/a.png", pictures / "optical/twin.png")
    one, other = (f"optical/{name}.png,sar/a.png" for name in ("a", "twin"))

    def verdicts(*rows, status):
        (pictures / "pairs.csv").write_text("\n".join(["reference,target", *rows]))
        return job(pictures, 'pairs = "pairs.csv"', status=status).verdict.tolist()

    verdicts(one, other, status=0)
    cli("review", pictures / "out", "sar/a.png to twin", "--reject")
    assert verdicts(other, one, status=3) == ["registered", "rejected"]
    assert verdicts(other, status=3) == ["rejected"]
    assert verdicts(one, other, status=3) == ["registered", "rejected"]
    assert verdicts(one, status=0) == ["registered"]


def test_a_name_that_no_file_can_have_fails_its_row_alone(pictures):
    (pictures / "pairs.csv").write_text(f"reference,target\noptical/b.png,{'x' * 300}.png\noptical/a.png,sar/a.png")
    assert sorted(job(pictures, 'pairs = "pairs.csv"', status=1).verdict) == ["failed", "registered"]


def test_a_missing_partner_is_not_borrowed_from_another_split(pictures):
    for name in ("o/train/a", "o/train/b", "s/train/a", "s/test/a"):
        copy(pictures / "optical/a.png", pictures / f"{name}.png")
    assert plan(pictures, 'reference = "o"', 'targets = "s"') == {"train/a.png": ["o/train/a.png"], "test/a.png": []}


def test_labels_in_colour_are_moved_and_keep_their_colours(pictures):
    labels = np.zeros((160, 160, 3), np.uint8)
    labels[20:60, 20:70], labels[70:110, 50:100], labels[120:, :50] = (255, 0, 0), (0, 0, 255), (0, 128, 0)
    (pictures / "labels").mkdir()
    cv2.imwrite(str(pictures / "labels/b_label.png"), labels)
    keys = 'reference = "optical/b.png"', 'targets = "sar/b.png"', 'companions = "../labels/{stem}_label.png"'
    job(pictures, *keys, "[apply]")
    (mended,) = map(imread, (pictures / "out").rglob("b_label.png"))
    assert len(np.unique(mended.reshape(-1, 3), axis=0)) == 4
    assert np.argwhere(mended[..., 2] == 255).min(axis=0).tolist() == [15, 27]
