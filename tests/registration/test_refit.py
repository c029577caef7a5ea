import json

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from rasterio.transform import Affine

from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_scene
from tests.support import (
    OPTICAL,
    SAR,
    cli,
    control_points,
    copy,
    error_px,
    files_in,
    partly_displaced,
    refused,
    register,
    reproject,
    rewrite,
    sar,
)


def refit(path, out, *flags, status=0):
    return json.loads(cli("refit", path, "--out", out, "--json", *flags, status=status))


def edit(path, name, change):
    layer = change(pyogrio.read_dataframe(path, layer=name))
    pyogrio.write_dataframe(layer, path, layer=name)


def draw(path, pose, count):
    """Add true matches as a user would, as lines in ``vectors``."""
    pixels, true = (each[[0, 4, 20, 24][:count]] for each in pose.check_points())
    lines = shapely.linestrings(np.stack([through(pose.stated, pixels), true], axis=1))
    pyogrio.write_dataframe(geopandas.GeoDataFrame(geometry=lines, crs=CRS), path, layer="vectors", append=True)


@pytest.mark.parametrize("source", ["sar.gpkg", "sar.points", "bent.gpkg"])
def test_with_no_edits_the_transform_is_the_same(registered, bent, tmp_path, source):
    path = (bent if source == "bent.gpkg" else registered) / source
    before, after = json.loads(path.with_suffix(".json").read_text()), refit(path, tmp_path)
    assert (after["model"], after["accuracy"]) == (before["model"], before["accuracy"])
    suffixes = ["gpkg", "html", "json", *["resampled.tif"] * (source == "bent.gpkg"), "vrt"]
    assert files_in(tmp_path) == [f"{path.stem}.{suffix}" for suffix in suffixes]


def test_another_model_can_be_asked_for(registered, tmp_path):
    assert refit(registered / "sar.gpkg", tmp_path, "--model", "affine")["model"]["kind"] == "affine"
    assert error_px(tmp_path / "sar.vrt", SAR) < 0.3


def test_a_moved_match_counts_until_its_use_is_cleared(registered, tmp_path):
    path = copy(registered / "sar.gpkg", tmp_path / "sar.gpkg")
    edit(
        path, "matches", lambda layer: layer.set_geometry(layer.translate(90, 0).where(layer.tile == 0, layer.geometry))
    )
    refit(path, tmp_path / "spoilt")
    assert error_px(tmp_path / "spoilt/sar.vrt", SAR) > 1
    edit(path, "matches", lambda layer: layer.assign(use=layer["use"] & (layer.tile != 0)))
    assert refit(path, tmp_path / "mended")["tiles"][0]["matches"] == 0
    assert error_px(tmp_path / "mended/sar.vrt", SAR) < 0.35


def test_with_too_few_matches_left_it_rejects(registered, tmp_path):
    path = copy(registered / "sar.gpkg", tmp_path / "sar.gpkg")
    edit(path, "matches", lambda layer: layer.assign(use=[1.0, 1.0] + [np.nan] * (len(layer) - 2)))
    assert refit(path, tmp_path / "out", "--model", "affine", status=3)["reason"] == "few_matches"


def test_drawn_matches_rescue_a_rejected_pair(scenes, tmp_path):
    pose = Pose((200, 200), (100, 100), (12, 5), degrees=2)
    register(scenes.reference, write_scene(tmp_path / "b.tif", sar(seed=2), pose, 0), tmp_path, status=3)
    draw(tmp_path / "b.gpkg", pose, 4)
    assert refit(tmp_path / "b.gpkg", tmp_path / "out", "--model", "rigid")["accuracy"]["matches"] == 4
    assert error_px(tmp_path / "out/b.vrt", pose) < 1e-6


@pytest.mark.parametrize(("placed_by", "given"), [("geotransform", "shown"), ("gcps", "shown"), ("gcps", "pixels")])
def test_the_georeferencers_points_go_in_and_out(scenes, tmp_path, placed_by, given):
    """It gives places as it shows them, in the raster's own CRS. Files that count (column, -row) are read too."""
    target = rewrite(scenes.sar, tmp_path / "sar.tif", **control_points(SAR) if placed_by == "gcps" else {})
    register(scenes.reference, target, tmp_path)
    pixels, true = SAR.check_points(3)
    shown = reproject(through(SAR.stated, pixels), CRS, "EPSG:4326" if placed_by == "gcps" else CRS)
    rows = np.column_stack([true, shown if given == "shown" else pixels * (1, -1), np.arange(9) > 0, np.zeros((9, 3))])
    rows[0, 0] += 500
    header = f"#CRS: {CRS}\nmapX,mapY,sourceX,sourceY,enable,dX,dY,residual"
    np.savetxt(tmp_path / "mine.points", rows, delimiter=",", header=header, comments="")
    refit(tmp_path / "sar.gpkg", tmp_path / "out", "--points", tmp_path / "mine.points", "--write-points")
    assert error_px(tmp_path / "out/sar.vrt", SAR) < 0.01
    written = np.loadtxt(tmp_path / "out/sar.points", delimiter=",", skiprows=2)
    np.testing.assert_allclose(written[:, [0, 1, 4]], rows[:, [0, 1, 4]], rtol=0, atol=0.01)
    np.testing.assert_allclose(written[:, 2:4], shown, rtol=0, atol=1e-7 if placed_by == "gcps" else 0.01)


def test_a_target_corrected_in_place_since_is_not_corrected_twice(scenes, tmp_path):
    register(scenes.reference, target := copy(scenes.sar, tmp_path / "sar.tif"), tmp_path)
    cli("apply", tmp_path / "sar.json", target, "--in-place")
    refit(tmp_path / "sar.gpkg", tmp_path / "out", "--model", "affine")
    assert error_px(tmp_path / "out/sar.vrt", SAR) < 0.3


def test_what_cannot_be_refitted_is_refused(registered, tmp_path):
    path = copy(registered / "sar.gpkg", tmp_path / "sar.gpkg")
    point = geopandas.GeoDataFrame(geometry=[shapely.Point(GROUND * (99, 99))], crs=CRS)
    pyogrio.write_dataframe(point, path, layer="matches", append=True)
    assert "no target_x" in refused("refit", path, "--out", tmp_path / "out")
    alone = copy(registered / "sar.json", tmp_path / "alone/sar.json")
    assert "sar.gpkg" in refused("refit", alone, "--out", tmp_path / "out")


def test_a_rejection_stands_without_edits_unless_another_model_mends_it(scenes, tmp_path):
    register(*partly_displaced(tmp_path, lambda x: 9 * (x > 370)), tmp_path, status=3)
    for model in ("affine", "auto"):
        if model == "auto":
            edit(tmp_path / "b.gpkg", "matches", lambda layer: layer.assign(use=layer["use"] & (layer.index > 3)))
        assert refit(tmp_path / "b.gpkg", tmp_path / model, "--model", model, status=3)["reason"] == "poor_fit"

    rotated = write_scene(tmp_path / "turned.tif", sar(), pose := Pose((320, 320), (40, 40), degrees=4), 0)
    register(scenes.reference, rotated, tmp_path, "--model", "translation", status=3)
    refit(tmp_path / "turned.gpkg", tmp_path / "rigid", "--model", "rigid")
    assert error_px(tmp_path / "rigid/turned.vrt", pose) < 0.3


def test_edits_are_counted_and_points_of_ones_own_are_not_called_a_match(rejected, tmp_path):
    rows = [f"{col},{row},{501_000 + 10 * col},{4_999_000 - 10 * row}" for col in (20, 150) for row in (30, 170)]
    (tmp_path / "points.csv").write_text("\n".join(["col,row,x,y", *rows]))
    said = cli("refit", rejected / "unrelated.gpkg", "--points", tmp_path / "points.csv", "-o", tmp_path)
    for text in (said, (tmp_path / "unrelated.html").read_text()):
        assert "4 matches added, 0 moved, 0 dropped" in text
        assert "nothing has checked them" in text
        assert "The target matches the reference" not in text


def test_a_richer_model_that_is_barely_fixed_is_taken_over_a_gross_misfit(scenes, rejected, tmp_path):
    """Four rough points do not prove a turn of 2.5°, but a shift alone misses them by 6 px."""
    pixels, rough = np.array([(20, 30), (150, 30), (20, 170), (150, 170)]), [(2, 0), (-2, 0), (-2, 0), (2, 0)]
    with rasterio.open(scenes.unrelated) as target:
        places = through(target.transform * Affine.rotation(2.5), pixels + rough)
    np.savetxt(tmp_path / "points.csv", np.hstack([pixels, places]), delimiter=",", header="col,row,x,y", comments="")
    record = refit(rejected / "unrelated.gpkg", tmp_path, "--points", tmp_path / "points.csv")
    assert record["model"]["kind"] == "rigid"
    assert abs(record["offset"]["rotation_deg"]) == pytest.approx(2.5, abs=1)


def test_a_richer_model_that_misses_the_points_too_gives_way_to_the_next(scenes, rejected, tmp_path):
    pixels, rough = np.array([(20, 30), (150, 30), (20, 170), (150, 170)]), [(1, 0), (-1, 0), (-1, 0), (1, 0)]
    with rasterio.open(scenes.unrelated) as target:
        places = through(target.transform * Affine.shear(4, 4), pixels + rough)
    np.savetxt(tmp_path / "points.csv", np.hstack([pixels, places]), delimiter=",", header="col,row,x,y", comments="")
    assert (
        refit(rejected / "unrelated.gpkg", tmp_path, "--points", tmp_path / "points.csv")["model"]["kind"] == "affine"
    )


def test_points_of_a_target_with_control_points_lie_where_qgis_shows_it(scenes, tmp_path):
    target = rewrite(scenes.optical, tmp_path / "b.tif", **control_points(OPTICAL))
    first = register(scenes.reference, target, tmp_path, "--write-points")
    table = np.loadtxt(tmp_path / "b.points", delimiter=",", skiprows=2)
    table = table[table[:, 4] > 0]
    shifts = table[:, :2] - reproject(table[:, 2:4], "EPSG:4326", first["crs"])
    assert np.median(shifts, axis=0) == pytest.approx((-64, -92.5), abs=1)
    again = json.loads(cli("refit", tmp_path / "b.points", "-o", tmp_path / "again", "--json", "--no-report"))
    assert (again["edits"], again["offset"]["x_px"]) == (None, pytest.approx(first["offset"]["x_px"], abs=1e-3))


@pytest.mark.parametrize(("end", "sign"), [(1, 1), (0, -1)], ids=["head", "tail"])
def test_moved_arrows_count(registered, tmp_path, end, sign):
    def drag(arrows):
        ends = shapely.get_coordinates(arrows.geometry).reshape(-1, 2, 2)
        ends[:, end, 0] += 30
        return arrows.set_geometry(shapely.linestrings(ends), crs=CRS)

    edit(path := copy(registered / "sar.gpkg", tmp_path / "sar.gpkg"), "vectors", drag)
    before = json.loads((registered / "sar.json").read_text())["offset"]["east_m"]
    assert refit(path, tmp_path / "out")["offset"]["east_m"] == pytest.approx(before + 30 * sign, abs=2)
    if end:
        edit(path, "matches", lambda points: points.set_geometry(points.translate(0, 50)))
        assert "moved to different places" in refused("refit", path, "--out", tmp_path / "again")
