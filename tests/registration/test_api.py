import json
import subprocess
import sys

import pytest

import rs_covgmm
from rs_covgmm import CovgmmError, Settings
from rs_covgmm.simulate.scenes import Pose, through, write_scene
from tests.support import OPTICAL, camera, files_in, rms_px


def test_the_public_names():
    names = [
        "Assessment",
        "CovgmmError",
        "CovgmmWarning",
        "Match",
        "Result",
        "Settings",
        "__version__",
        "apply",
        "assess",
        "audit",
        "describe_frames",
        "detect_frames",
        "load",
        "match_frames",
        "match_points",
        "refit",
        "register",
        "register_each",
        "review",
        "run_batch",
        "stack",
        "status",
        "undo",
    ]
    assert rs_covgmm.__all__ == names
    assert all(getattr(rs_covgmm, name) for name in names)


def test_register_writes_nothing_until_asked(scenes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stages = []
    settings = Settings(model="rigid", workers=1)
    result = rs_covgmm.register(
        str(scenes.reference), scenes.optical, settings, model="affine", progress=lambda *said: stages.append(said)
    )
    pixels, true = OPTICAL.check_points()
    assert (result.registered, result.reason, result.crs, result.warnings) == (True, None, "EPSG:32633", ())
    assert rms_px(result.transform(through(OPTICAL.stated, pixels)), true) < 0.05
    assert result.to_dict()["model"]["kind"] == "affine"
    assert ("Matching", 1, 1) in stages
    assert not files_in(tmp_path)

    assert [path.suffix for path in result.write("out")] == [".vrt", ".json", ".gpkg", ".html"]
    assert json.loads((tmp_path / "out/optical.json").read_text()) == result.to_dict()
    with pytest.raises(CovgmmError, match="already exists"):
        result.write("out")


def test_a_rejection_is_a_result_that_transforms_nothing(scenes):
    result = rs_covgmm.register(scenes.reference, scenes.unrelated)
    assert (result.registered, result.reason) == (False, "no_match")
    with pytest.raises(CovgmmError, match="was rejected"):
        result.transform([[0, 0]])


def test_several_references_serve_as_one(scenes, tmp_path):
    halves = [write_scene(tmp_path / f"{x}.tif", camera(), Pose((400, 200), (x, 0)), x) for x in (0, 200)]
    assert rs_covgmm.register(halves, scenes.optical).to_dict()["accuracy"]["coverage"] > 0.75


@pytest.mark.parametrize(
    "nonsense",
    [
        {"model": "bendy"},
        {"max_shift": 50},
        {"max_shift": "0px"},
        {"max_shift": "5px", "search": "global"},
        {"tile_size": 1},
        {"looks": 0},
        {"height": 0, "dem": "dem.tif"},
        {"workers": 0},
    ],
)
def test_settings_that_make_no_sense_are_refused(nonsense):
    with pytest.raises(CovgmmError, match=next(iter(nonsense))):
        Settings(**nonsense)


def test_the_command_line_loads_without_the_heavy_libraries():
    script = "import sys, rs_covgmm.cli; print(*{'numpy', 'rasterio', 'dask', 'cv2', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
