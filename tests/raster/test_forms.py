"""The same scene, saved the many ways that users hold it, gets the same correction."""

import zipfile

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from rasterio.enums import ColorInterp
from rasterio.transform import Affine
from rasterio.warp import Resampling, calculate_default_transform, reproject

from rs_covgmm.geometry.placement import best_affine
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through, write_scene
from tests import support
from tests.support import (
    OPTICAL,
    SAR,
    camera,
    control_points,
    copy,
    error_px,
    placed,
    read,
    register,
    rewrite,
    rms_px,
    rpcs,
    sar,
)


def phases(shape):
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


VALUES = {
    "amplitude": lambda a: (a / 500, {}),
    "power": lambda a: ((a / 500) ** 2, {}),
    "db": lambda a: (20 * np.log10(a / 500), {}),
    "complex": lambda a: ((a * phases(a.shape)).astype("complex64"), {"dtype": "complex_int16"}),
}


@pytest.mark.parametrize("radiometry", VALUES)
def test_sar_values_are_recognised_without_a_name(scenes, tmp_path, radiometry):
    pixels, profile = VALUES[radiometry](read(scenes.sar).astype("float32"))
    found = register(scenes.reference, rewrite(scenes.sar, tmp_path / "x.tif", pixels, **profile), tmp_path)["target"]
    assert (found["kind"], found["radiometry"]) == ("sar", radiometry)
    assert found["looks"] == pytest.approx(4.4, abs=1)
    assert error_px(tmp_path / "x.vrt", SAR) < 0.25


def test_tags_outrank_the_name_and_the_user_outranks_both(scenes, tmp_path):
    target = rewrite(scenes.sar, tmp_path / "optical.tif", read(scenes.sar) / np.float32(500))

    def found(*flags):
        target_record = register(scenes.reference, target, tmp_path, "--overwrite", *flags)["target"]
        return target_record["kind"], target_record["kind_from"], target_record["radiometry"]

    assert found() == ("optical", "name", None)
    with rasterio.open(target, "r+") as dataset:
        dataset.set_band_description(1, "Sigma0 VV power")
    assert found() == ("sar", "tags", "power")
    assert found("--target-radiometry", "amplitude") == ("sar", "given", "amplitude")
    assert found("--target-kind", "optical") == ("optical", "given", None)


@pytest.mark.parametrize("where", ["corner", "stripes"])
@pytest.mark.parametrize(
    ("fill", "declared", "assumed"),
    [(-9999, True, []), (-9999, False, [-9999]), (0, False, [0]), (np.nan, False, []), (-np.inf, False, [])],
)
def test_nodata_is_masked_and_what_was_assumed_is_said(scenes, tmp_path, where, fill, declared, assumed):
    pixels, (rows, columns) = read(scenes.sar).astype("float32"), np.indices(SAR.shape)
    pixels[:, rows + columns < 200 if where == "corner" else (rows + columns // 8) % 32 < 3] = fill
    target = rewrite(scenes.sar, tmp_path / "sar.tif", pixels, nodata=fill if declared else None)
    assert register(scenes.reference, target, tmp_path)["target"]["assumed_nodata"] == assumed
    assert error_px(tmp_path / "sar.vrt", SAR) < 0.35


@pytest.fixture
def decoy(scenes):
    """The optical scene, whose larger part is slipped by 9 px and has to be left out; and that part."""
    pixels, bad = read(scenes.optical), np.indices(OPTICAL.shape)[1] < 160
    return np.where(bad, np.roll(pixels, 9, axis=1), pixels), bad


def test_unmasked_the_decoy_spoils_the_match(scenes, decoy, tmp_path):
    """The control for the next test."""
    target = rewrite(scenes.optical, tmp_path / "target.tif", decoy[0])
    assert register(scenes.reference, target, tmp_path, status=3)["displaced"]


def lon_lat_box(pose, right):
    corners = through(pose.stated, np.array([(-50, -50), (right, 400)]))
    return geopandas.GeoSeries([shapely.box(*corners.ravel())], crs=CRS).to_crs(4326)


@pytest.mark.parametrize("kind", ["alpha", "internal", "nodata", "raster", "plain", "vector", "reference"])
def test_masks_are_honoured(scenes, decoy, tmp_path, kind):
    (pixels, bad), flags, mask = decoy, [], tmp_path / "mask.tif"
    if kind == "alpha":
        pixels = np.concatenate([pixels, np.where(bad, 0, 255)[None].astype("uint8")])
    if kind == "nodata":
        pixels, flags = np.where(bad, 77, pixels), ["--target-nodata", 77]
    target = rewrite(scenes.optical, tmp_path / "target.tif", pixels)
    with rasterio.open(target, "r+") as dataset:
        if kind == "alpha":
            dataset.colorinterp = [*dataset.colorinterp[:3], ColorInterp.alpha]
        if kind == "internal":
            dataset.write_mask(~bad)
    if kind in ("raster", "reference"):
        rewrite(
            target,
            mask,
            np.tile(bad[None, ::4, ::4], (2, 1)) * np.uint8(3),
            transform=OPTICAL.stated * Affine.scale(4),
        )
    if kind == "plain":
        rewrite(target, mask, bad[None].astype("uint8"), crs=None, transform=None)
    if kind == "vector":
        lon_lat_box(OPTICAL, 160).to_file(mask := tmp_path / "mask.geojson")
    if mask.exists():
        flags = ["--reference-mask" if kind == "reference" else "--target-mask", mask]
    register(scenes.reference, target, tmp_path, *flags)
    assert error_px(tmp_path / "target.vrt", OPTICAL) < 0.12


@pytest.mark.parametrize("band", ["2", "Swir"])
def test_a_band_is_chosen_by_number_or_description(scenes, tmp_path, band):
    pixels = read(scenes.optical)
    pixels[[0, 2]] = np.roll(pixels[[0, 2]], 9, axis=1)
    target = rewrite(scenes.optical, tmp_path / "target.tif", pixels)
    with rasterio.open(target, "r+") as dataset:
        dataset.descriptions = "red", "SWIR", "blue"
    assert register(scenes.reference, target, tmp_path, "--target-band", band)["target"]["bands"] == [2]
    assert error_px(tmp_path / "target.vrt", OPTICAL) < 0.05


def warp(source, path, crs, resolution=None):
    with rasterio.open(source) as dataset:
        transform, width, height = calculate_default_transform(
            dataset.crs, crs, dataset.width, dataset.height, *dataset.bounds, resolution=resolution
        )
        pixels = np.zeros((dataset.count, height, width), dataset.dtypes[0])
        options = {"dst_transform": transform, "dst_crs": crs, "resampling": Resampling.cubic}
        reproject(rasterio.band(dataset, dataset.indexes), pixels, **options)
    return rewrite(source, path, pixels, crs=crs, transform=transform, nodata=0)


FEET = "+proj=tmerc +lon_0=13 +datum=WGS84 +units=us-ft"


@pytest.mark.parametrize("role", ["reference", "target"])
@pytest.mark.parametrize(
    ("crs", "resolution"), [("EPSG:4326", None), (FEET, None), ("EPSG:3857", None), ("EPSG:32632", 4), (CRS, 23)]
)
def test_any_crs_and_resolution_is_reported_in_ground_metres(scenes, tmp_path, role, crs, resolution):
    paths = {"reference": scenes.reference, "target": copy(scenes.optical, tmp_path / "target.tif")}
    paths[role] = warp(paths[role], tmp_path / f"warped/{role}.tif", crs, resolution)
    offset = register(paths["reference"], paths["target"], tmp_path)["offset"]
    assert offset["distance_m"] == pytest.approx(np.hypot(64, 92.5), abs=1.5)
    with rasterio.open(paths["target"]) as before, rasterio.open(tmp_path / "target.vrt") as after:
        assert after.crs == before.crs
        middle = np.array([before.shape[::-1]]) / 2
    moved = placed(tmp_path / "target.vrt", middle) - placed(paths["target"], middle)
    assert moved[0] == pytest.approx((-64, -92.5), abs=1.5)


@pytest.mark.parametrize("west", [179.985, -180.015])
def test_across_the_antimeridian(scenes, tmp_path, west):
    degrees = Affine(1e-4, 0, west, 0, -1e-4, -16)
    marks = OPTICAL.check_points()[0] * 1.5
    in_utm = best_affine(marks, support.reproject(through(degrees, marks), "EPSG:4326", "EPSG:32760"))[0]
    reference = rewrite(scenes.reference, tmp_path / "a.tif", crs="EPSG:32760", transform=Affine(*in_utm.matrix.flat))
    target = rewrite(
        scenes.optical, tmp_path / "b.tif", crs="EPSG:4326", transform=degrees * Affine.translation(72, 72)
    )
    register(reference, target, tmp_path)
    found = ~degrees * support.transform_of(tmp_path / "b.vrt") * (128, 128)
    assert found == pytest.approx(OPTICAL.ground(np.array([128, 128])), abs=0.06)


def test_a_south_up_grid(scenes, tmp_path):
    flip = Affine(1, 0, 0, 0, -1, 256)
    target = rewrite(scenes.optical, tmp_path / "b.tif", read(scenes.optical)[:, ::-1], transform=OPTICAL.stated * flip)
    register(scenes.reference, target, tmp_path)
    pixels, true = OPTICAL.check_points()
    assert rms_px(placed(tmp_path / "b.vrt", through(flip, pixels)), true) < 0.04


def test_a_rotated_grid(scenes, tmp_path):
    pose = Pose((240, 240), (80, 80), (7, -5), degrees=33)
    claimed = pose.stated * Affine.rotation(33, (120, 120))
    offset = register(scenes.reference, write_scene(tmp_path / "b.tif", sar(), pose, 0, transform=claimed), tmp_path)
    assert offset["offset"]["rotation_deg"] == pytest.approx(0, abs=0.1)
    assert error_px(tmp_path / "b.vrt", pose) < 0.3


@pytest.mark.parametrize(
    "form", ["point", "world file", "COG", "JP2OpenJPEG", "VRT", "zip", "zip://", "file://", "odd name"]
)
def test_containers(scenes, tmp_path, form):
    target = tmp_path / {"JP2OpenJPEG": "b.jp2", "VRT": "b.vrt", "odd name": "b"}.get(form, "b.tif")
    if form == "point":
        with rasterio.open(copy(scenes.optical, target), "r+") as dataset:
            dataset.update_tags(AREA_OR_POINT="Point")
            dataset.transform = OPTICAL.stated
    elif form == "world file":
        rewrite(scenes.optical, target, transform=None)
        (tmp_path / "b.tfw").write_text("10\n0\n0\n-10\n500725\n4999275\n")
    elif form == "file://":
        target = copy(scenes.optical, target).as_uri()
    elif form.startswith("zip"):
        with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
            archive.write(scenes.optical, "b.tif")
        target = f"/vsizip/{tmp_path}/all.zip/b.tif" if form == "zip" else f"zip://{tmp_path}/all.zip!b.tif"
    elif form == "odd name":
        target = copy(scenes.optical, tmp_path / "Zürich & <co> [1]! 50%?/b.tif")
    else:
        rasterio.shutil.copy(scenes.optical, target, driver=form)
    assert register(scenes.reference, target, tmp_path / "out")["offset"]["x_px"] == pytest.approx(-6.4, abs=0.04)
    assert error_px(tmp_path / "out/b.vrt", OPTICAL) < 0.04
    assert read(tmp_path / "out/b.vrt").any()


def test_control_points_are_moved_not_flattened(scenes, tmp_path):
    pose = Pose((256, 256), (72, 72), (-6.4, 9.25), waves=4)
    given = control_points(Pose(pose.shape, pose.corner))
    pixels = np.array([(point.col, point.row) for point in given["gcps"]])
    degrees = support.reproject(through(GROUND, pose.ground(pixels) - pose.shift), CRS, "EPSG:4326")
    for point, place in zip(given["gcps"], degrees, strict=True):
        point.x, point.y = place
    record = register(scenes.reference, write_scene(tmp_path / "b.tif", camera(), pose, 0, **given), tmp_path)
    with rasterio.open(tmp_path / "b.vrt") as vrt:
        assert [(point.col, point.row, point.z) for point in vrt.gcps[0]] == [(*pixel, 120) for pixel in pixels]
    assert error_px(tmp_path / "b.vrt", pose) < 0.15
    assert "relief remains" in record["warnings"][-1]


@pytest.mark.parametrize("ground", ["--height", "--dem", None])
def test_rpcs_are_corrected_at_the_height_of_the_ground(scenes, tmp_path, ground):
    target = rewrite(scenes.optical, tmp_path / "b.tif", **rpcs(OPTICAL, parallax=0.04))
    heights = np.full((1, 60, 60), 300, "float32")
    dem = rewrite(scenes.reference, tmp_path / "dem.tif", heights, transform=GROUND * Affine(10, 0, -99, 0, 10, -99))
    record = register(
        scenes.reference, target, tmp_path, *{"--height": [ground, 300], "--dem": [ground, dem]}.get(ground, [])
    )
    assert record["offset"]["east_m"] == pytest.approx(-64 if ground else 0, abs=1)
    assert error_px(tmp_path / "b.vrt", OPTICAL, height=300 if ground else record["settings"]["height"]) < 0.06
    assert ("relief remains" in " ".join(record["warnings"])) == (ground != "--dem")
    assert ("fit at a height" in " ".join(record["warnings"])) == (ground is None)


@pytest.mark.parametrize("placing", [control_points, lambda pose: rpcs(pose, parallax=0)])
def test_the_reference_may_be_placed_so_too(scenes, tmp_path, placing):
    register(rewrite(scenes.reference, tmp_path / "a.tif", **placing(Pose((400, 400)))), scenes.optical, tmp_path)
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.06


@pytest.mark.parametrize("suffix", ["tif", "geojson"])
def test_a_mask_that_lies_off_its_image_is_warned_of(scenes, tmp_path, suffix):
    far, mask = Pose(OPTICAL.shape, (5000, 0)), tmp_path / f"mask.{suffix}"
    rewrite(scenes.optical, mask, transform=far.stated) if suffix == "tif" else lon_lat_box(far, 99).to_file(mask)
    (warning,) = register(scenes.reference, scenes.optical, tmp_path, "--target-mask", mask)["warnings"]
    assert f"{mask} covers no part of the target" in warning
