import json

import numpy as np
import pytest

from tests.support import ROOT, cli, files_in, landscape, placed, read, refused, register, rms_px

EXAMPLES = ROOT / "example_scenes"


def test_the_truth_is_what_register_finds(tmp_path):
    cli("simulate", tmp_path, "--size", 256, "--seed", 3)
    truth = json.loads((tmp_path / "truth.json").read_text())["scenes"]["archive/2025/sar_vh.tif"]
    offset = register(tmp_path / "reference.tif", tmp_path / "archive/2025/sar_vh.tif", tmp_path / "out")["offset"]
    assert rms_px(placed(tmp_path / "out/sar_vh.vrt", np.array(truth["pixels"])), truth["true"]) < 0.4
    assert (offset["east_m"], offset["north_m"]) == pytest.approx((truth["east_m"], truth["north_m"]), abs=3)
    assert offset["rotation_deg"] == pytest.approx(truth["rotation_deg"], abs=0.15)
    assert "--overwrite" in refused("simulate", tmp_path)


def test_the_example_scenes_are_small_and_what_simulate_makes(tmp_path):
    cli("simulate", tmp_path)
    assert sorted([*files_in(tmp_path), "README.md"]) == files_in(EXAMPLES)
    assert sum((EXAMPLES / name).stat().st_size for name in files_in(EXAMPLES)) < 5_000_000
    assert (tmp_path / "truth.json").read_text() == (EXAMPLES / "truth.json").read_text()
    assert np.abs(read(tmp_path / "reference.tif").astype(int) - read(EXAMPLES / "reference.tif")).mean() < 2


def test_radar_brightness_says_little_of_optical_brightness_and_that_inverted():
    optical, radar = landscape().reflectance(cloud=0).mean(axis=2), np.log(landscape().backscatter())
    fields = landscape().cover == 0
    assert -0.6 < np.corrcoef(optical[fields], radar[fields])[0, 1] < 0
