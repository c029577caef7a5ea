"""Each form of georeferencing that a file carries is corrected, in every kind of output, and comes back."""

import json

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.transform import GCPTransformer, RPCTransformer

from rs_covgmm.geometry.georef import Georef
from rs_covgmm.simulate.scenes import CRS
from tests.support import BENT, SAR, cli, control_points, error_px, reproject, rewrite, rms_px, rpcs

OUTPUTS = {"vrt": "out/a.vrt", "gtiff": "out/a.tif", "cog": "out/a.tif", "header": "a.tif", "sidecar": "a.tif"}


def georef(path):
    with rasterio.open(path) as dataset:
        return Georef.of(dataset)


def rpc_error_px(path, pose):
    pixels, true = pose.check_points()
    with rasterio.open(path) as dataset, RPCTransformer(dataset.rpcs) as model:
        degrees = np.column_stack(model.xy(pixels[:, 1], pixels[:, 0], zs=300, offset="ul"))
    return rms_px(reproject(degrees, 4326, CRS), true)


def applied(result, path, output, force=False):
    if output == "sidecar":
        path.chmod(0o444)
    flags = ["--in-place"] if output in ("header", "sidecar") else ["--format", output, "--out", path.parent / "out"]
    cli("apply", result, path, *flags, *["--force"] * (force or output == "sidecar"))
    return path.parent / OUTPUTS[output]


def with_point_pixels(source, path):
    """GDAL copies such control points as they are, and would shift them if they were set."""
    rasterio.shutil.copy(
        rewrite(source, path.with_name("area.tif"), **control_points(SAR)), view := path.with_suffix(".vrt")
    )
    with rasterio.open(view, "r+") as dataset:
        dataset.update_tags(AREA_OR_POINT="Point")
    rasterio.shutil.copy(view, path, driver="GTiff")
    return path


@pytest.mark.parametrize("output", OUTPUTS)
def test_control_points_of_point_pixels_stay_on_their_pixels(scenes, registered, tmp_path, output):
    before = georef(path := with_point_pixels(scenes.sar, tmp_path / "a.tif"))
    assert error_px(applied(registered / "sar.json", path, output), SAR) < 0.25
    if output in ("header", "sidecar"):
        cli("undo", path)
        assert georef(path) == before


@pytest.mark.parametrize("output", ["vrt", "gtiff", "cog", "header"])
@pytest.mark.parametrize("first", ["geotransform", "gcps"])
def test_rpcs_beside_another_form_are_corrected_too(scenes, registered, tmp_path, first, output):
    placing = control_points(SAR) if first == "gcps" else {}
    before = georef(path := rewrite(scenes.sar, tmp_path / "a.tif", **placing, rpcs=rpcs(SAR)["rpcs"]))
    written = applied(registered / "sar.json", path, output)
    assert max(error_px(written, SAR), rpc_error_px(written, SAR)) < 0.25
    if output == "header":
        cli("undo", path)
        assert georef(path) == before


def test_rpcs_that_a_sidecar_cannot_correct_are_warned_of(scenes, registered, tmp_path):
    (path := rewrite(scenes.sar, tmp_path / "a.tif", rpcs=rpcs(SAR)["rpcs"])).chmod(0o444)
    assert "GDAL ignores RPCs" in cli("apply", registered / "sar.json", path, "--in-place", "--force")
    assert error_px(path, SAR) < 0.25


def test_rpcs_follow_a_field_as_far_as_they_can_and_come_back(scenes, bent, tmp_path):
    before = georef(path := rewrite(scenes.bent, tmp_path / "a.tif", **rpcs(BENT)))
    assert rpc_error_px(path, BENT) > 5
    assert rpc_error_px(applied(bent / "bent.json", path, "header", force=True), BENT) < 1.5
    cli("undo", path)
    assert georef(path) == before


def test_control_points_beside_a_geotransform_are_corrected_too(scenes, registered, tmp_path):
    rasterio.shutil.copy(scenes.sar, path := tmp_path / "a.vrt", driver="VRT")
    with rasterio.open(path, "r+") as dataset:
        dataset.gcps = control_points(SAR)["gcps"], rasterio.CRS.from_epsg(4326)
    pixels, true = SAR.check_points()
    with rasterio.open(applied(registered / "sar.json", path, "vrt")) as dataset:
        degrees = GCPTransformer(dataset.gcps[0], tps=True).xy(pixels[:, 1], pixels[:, 0], offset="ul")
    assert rms_px(reproject(np.column_stack(degrees), 4326, CRS), true) < 0.25


def test_a_pixels_slip_under_a_version_1_undo_record_is_undone(scenes, registered, tmp_path):
    before = georef(path := with_point_pixels(scenes.sar, tmp_path / "a.tif"))
    applied(registered / "sar.json", path, "header")
    record = json.loads((undo := tmp_path / "a.tif.covgmm-undo.json").read_text()) | {"format_version": 1}
    state = record["applied"][0]["georef"]
    state["gcps"] = [[column - 1, row - 1, *ground] for column, row, *ground in state["gcps"]]
    undo.write_text(json.dumps(record))
    cli("undo", path)
    assert georef(path) == before
