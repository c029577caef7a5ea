import json
import zipfile
from pathlib import Path

import numpy as np
from skimage.io import imread

from tests.providers import write_xyz_tiles
from tests.support import SAR, cli, error_px, files_in, in_qgis


def test_every_algorithm_runs_in_qgis_and_loads_its_layers(scenes, tmp_path, project, served):
    cli("qgis-plugin", "-o", tmp_path)
    zipfile.ZipFile(tmp_path / "rs_covgmm_qgis.zip").extractall(tmp_path)
    np.savetxt(tmp_path / "points.csv", np.hstack(SAR.check_points()), delimiter=",", header="col,row,x,y", comments="")
    write_xyz_tiles(scenes.reference, tmp_path / "served", 14)
    seen = in_qgis(
        Path(__file__).with_name("run_in_qgis.py"),
        tmp_path,
        scenes.reference,
        scenes.sar,
        tmp_path / "points.csv",
        f"http://{served}/{{z}}/{{x}}/{{y}}.png",
    )
    assert error_px(tmp_path / "out/sar.vrt", SAR) < 0.4
    assert seen["layers"][:6] == [
        f"sar {name}" for name in ("corrected", "footprint", "matches", "tiles", "vectors", "corrected")
    ]
    assert seen["first_progress"] == sorted(seen["first_progress"]) != []
    assert json.loads((tmp_path / "again/sar.json").read_text())["model"]["kind"] == "affine"
    assert seen["assessed"]["RMSE_AFTER"] < 4 < seen["assessed"]["RMSE_BEFORE"]
    assert seen["displacement"] == "singlebandpseudocolor"
    for name in ("filtered", "scratch", "named", "basemap"):
        assert error_px(tmp_path / name / "sar.vrt", SAR) < 0.5
    assert json.loads((tmp_path / "basemap/sar.json").read_text())["settings"]["stable"].endswith("layername=water")
    assert not files_in(tmp_path / "cancelled")
    assert "pipx install" in seen["missing"]
    picture = imread(tmp_path / "project.png")[..., :3].astype(int)
    assert 0.01 < (np.ptp(picture, axis=2) > 20).mean() < 0.3  # the layers show, and tint nothing
