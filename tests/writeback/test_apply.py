import json

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from rs_covgmm.simulate.scenes import CRS, GROUND, through
from tests.support import (
    BENT,
    OPTICAL,
    SAR,
    cli,
    control_points,
    copy,
    error_px,
    files_in,
    placed,
    program,
    read,
    refused,
    register,
    reproject,
    rewrite,
    rms_px,
    rpcs,
    transform_of,
)

FORMATS = {"vrt": "vrt", "gtiff": "tif", "cog": "tif"}


def description(path):
    with rasterio.open(path) as dataset:
        tags = {key: value for key, value in dataset.tags().items() if key in ("AREA_OR_POINT", "NOTE")}
        names = "dtypes", "nodata", "scales", "offsets", "units", "descriptions", "colorinterp"
        return [getattr(dataset, name) for name in names], tags, dataset.tags(1), dataset.tags(ns="OWN")


@pytest.fixture(params=["jpeg with a mask", "scaled", "complex", "palette"])
def companion(request, scenes, tmp_path):
    """A raster on the SAR scene's grid, with much to lose."""
    amplitude, path = read(scenes.sar), tmp_path / "in/companion.tif"
    pixels, profile = {
        "jpeg with a mask": (np.tile(amplitude // 2, (3, 1, 1)).astype("uint8"), {"compress": "jpeg", "tiled": True}),
        "scaled": (amplitude.astype("int16"), {"nodata": -1}),
        "complex": ((amplitude * (1 - 2j)).astype("complex64"), {"dtype": "complex_int16"}),
        "palette": ((amplitude > 150).astype("uint8"), {}),
    }[request.param]
    with rasterio.open(rewrite(scenes.sar, path, pixels, **profile), "r+") as dataset:
        dataset.update_tags(NOTE="<kept>", AREA_OR_POINT="Point")
        dataset.transform = SAR.stated
        dataset.update_tags(1, BAND_NOTE="kept")
        dataset.update_tags(ns="OWN", KEY="kept")
        if request.param == "scaled":
            dataset.scales, dataset.offsets, dataset.units, dataset.descriptions = (0.01,), (-3,), ("dB",), ("VH",)
        if request.param == "palette":
            dataset.write_colormap(1, {0: (0, 0, 255, 255), 1: (9, 99, 9, 255)})
        if request.param == "jpeg with a mask":
            dataset.write_mask(amplitude[0] > 90)
    return path


@pytest.mark.parametrize("form", FORMATS)
def test_everything_but_the_georeferencing_is_kept(registered, companion, tmp_path, form):
    before = companion.read_bytes()
    cli("apply", registered / "sar.json", companion, "--format", form, "--out", tmp_path / "out")
    written = tmp_path / f"out/companion.{FORMATS[form]}"
    assert files_in(tmp_path / "out") == [written.name] + [f"{written.name}.aux.xml"] * (form == "cog")
    assert transform_of(written).almost_equals(transform_of(registered / "sar.vrt"), 1e-6)
    assert description(written) == description(companion)
    with rasterio.open(written) as ours, rasterio.open(companion) as theirs:
        np.testing.assert_array_equal(ours.read(), theirs.read())
        np.testing.assert_array_equal(ours.read_masks(), theirs.read_masks())
        assert (ours.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == (form == "cog")
    assert companion.read_bytes() == before
    info = json.loads(program("gdalinfo", "-json", "-checksum", written))
    assert info["geoTransform"] == pytest.approx(transform_of(written).to_gdal(), rel=1e-12)


@pytest.mark.parametrize("factor", [2, 6])
def test_a_10_m_result_serves_coarser_bands(scenes, registered, tmp_path, factor):
    pixels = read(scenes.sar)[:, ::factor, ::factor]
    band = rewrite(scenes.sar, tmp_path / "band.tif", pixels, transform=SAR.stated * Affine.scale(factor))
    cli("apply", registered / "sar.json", band, "--out", tmp_path)
    points, true = SAR.check_points()
    assert rms_px(placed(tmp_path / "band.vrt", points / factor), true) < 0.25


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("placing", [control_points, rpcs])
def test_control_points_and_rpcs_stay_what_they_are(scenes, registered, tmp_path, placing, form):
    raster = rewrite(scenes.sar, tmp_path / "raw.tif", **placing(SAR))
    cli("apply", registered / "sar.json", raster, "--format", form, "--out", tmp_path / "out")
    written = tmp_path / f"out/raw.{FORMATS[form]}"
    with rasterio.open(written) as ours, rasterio.open(raster) as theirs:
        assert (len(ours.gcps[0]), bool(ours.rpcs)) == (len(theirs.gcps[0]), bool(theirs.rpcs))
    assert error_px(written, SAR, height=300) < 0.25
    method = ["-rpc", "-to", "RPC_HEIGHT=300"] if placing is rpcs else ["-tps"]
    program("gdalwarp", "-q", *method, "-t_srs", CRS, "-r", "cubic", written, tmp_path / "warped.tif")
    assert register(scenes.reference, tmp_path / "warped.tif", tmp_path)["offset"]["distance_px"] < 0.25


def test_a_raster_in_another_crs_keeps_it(scenes, registered, tmp_path):
    west, north = reproject(through(SAR.stated, np.array([[0, 0]])), CRS, "EPSG:4326")[0]
    place = {"crs": "EPSG:4326", "transform": Affine(4e-4, 0, west, 0, -3e-4, north)}
    mask = rewrite(scenes.sar, tmp_path / "mask.tif", np.ones((1, 90, 90), "uint8"), **place)
    cli("apply", registered / "sar.json", mask, "--out", tmp_path)
    pixels = np.array([(10.0, 10), (80, 70)])
    true = through(GROUND, SAR.ground(through(~SAR.stated, placed(mask, pixels))))
    assert rms_px(placed(tmp_path / "mask.vrt", pixels), true) < 0.3


@pytest.fixture
def ramps(scenes, tmp_path):
    """On the bent scene's grid: a complex raster whose pixels hold their own coordinates."""
    x, y = np.meshgrid(*[np.arange(320) + 0.5] * 2)
    return rewrite(scenes.bent, tmp_path / "ramps.tif", (x + 1j * y).astype("complex64")[None])


@pytest.mark.parametrize("grid", ["reference", "own"])
@pytest.mark.parametrize("method", ["nearest", "bilinear", "cubic", "lanczos", "average"])
def test_resampling_follows_the_field_and_keeps_complex_data(scenes, bent, ramps, tmp_path, method, grid):
    cli("apply", bent / "bent.json", ramps, "--resample", method, "--grid", grid, "--out", tmp_path / "out")
    with rasterio.open(tmp_path / "out/ramps.tif") as dataset:
        assert dataset.dtypes == ("complex64",)
        assert (dataset.transform, dataset.shape) == (GROUND, (400, 400)) or grid == "own"
        assert (dataset.transform.b, dataset.transform.d) == (0, 0)
        values, to_map = dataset.read(1, masked=True), dataset.transform
    assert values.count() == pytest.approx(320**2, rel=0.01)
    rows, columns = np.mgrid[80:280:7, 80:280:7].reshape(2, -1)
    shown = values.data[rows, columns, None].view("float32")
    error = rms_px(through(GROUND, BENT.ground(shown)), through(to_map, np.column_stack([columns, rows]) + 0.5))
    assert error < (0.45 if method == "nearest" else 0.08)


@pytest.mark.parametrize("form", FORMATS)
def test_gdalwarp_follows_the_field_as_we_do(scenes, bent, tmp_path, form):
    cli("apply", bent / "bent.json", scenes.bent, "--format", form, "--out", tmp_path)
    cli("apply", bent / "bent.json", scenes.bent, "--resample", "bilinear", "--out", tmp_path / "ours")
    grid = ["-te", 500_000, 4_996_000, 504_000, 5_000_000, "-tr", 10, 10, "-r", "bilinear", "-et", 0]
    program("gdalwarp", "-q", "-tps", *grid, tmp_path / f"bent.{FORMATS[form]}", tmp_path / "theirs.tif")
    program("gdalinfo", tmp_path / "ours/bent.tif")
    difference = read(tmp_path / "theirs.tif").astype(int) - read(tmp_path / "ours/bent.tif")
    assert np.abs(difference[:, 60:340, 60:340]).mean() < 0.3


@pytest.mark.parametrize("flags", ["", "--format cog", "--resample cubic", "--resample cubic --grid own --format cog"])
@pytest.mark.parametrize("name", ["sar", "bent"])
def test_registering_an_output_again_finds_nothing_to_correct(scenes, registered, bent, tmp_path, name, flags):
    result = {"sar": registered, "bent": bent}[name] / f"{name}.json"
    cli("apply", result, getattr(scenes, name), *flags.split(), "--out", tmp_path / "a")
    outputs = files_in(tmp_path / "a")
    assert len(outputs) == (2 if name == "bent" and "resample" not in flags else 1)
    for written in outputs:
        assert register(scenes.reference, tmp_path / "a" / written, tmp_path / "b")["offset"]["distance_px"] < 0.1


def test_resampling_lets_no_fill_value_into_the_data(scenes, registered, tmp_path):
    pixels = np.full((1, 320, 320), 100, "int16")
    pixels[:, 100:200, 100:200] = -9999
    raster = rewrite(scenes.sar, tmp_path / "flat.tif", pixels, nodata=-9999)
    cli("apply", registered / "sar.json", raster, "--resample", "lanczos", "--out", tmp_path / "out")
    assert np.unique(read(tmp_path / "out/flat.tif")).tolist() == [-9999, 100]


def test_resampling_keeps_alpha(scenes, registered, tmp_path):
    raster = rewrite(scenes.sar, tmp_path / "rgba.tif", np.full((4, 320, 320), 255, "uint8"))
    cli("apply", registered / "sar.json", raster, "--resample", "cubic", "--out", tmp_path / "out")
    with rasterio.open(tmp_path / "out/rgba.tif") as dataset:
        assert dataset.colorinterp[3] == ColorInterp.alpha
        assert np.count_nonzero(dataset.read_masks(1)) == pytest.approx(320**2, rel=0.01)


@pytest.mark.parametrize("form", FORMATS)
def test_tiles_keep_their_pixels_under_their_own_transforms(scenes, registered, tmp_path, form):
    cli("apply", registered / "sar.json", scenes.sar, "--tiles", "--format", form, "--out", tmp_path)
    assert len(files_in(tmp_path)) == 4
    for tile in json.loads((registered / "sar.json").read_text())["tiles"]:
        path = tmp_path / f"sar_tiles/sar_r{tile['row']:03}_c{tile['column']:03}.{FORMATS[form]}"
        left, top = 160 * tile["column"], 160 * tile["row"]
        np.testing.assert_array_equal(read(path), read(scenes.sar)[:, top : top + 160, left : left + 160])
        assert transform_of(path).almost_equals(Affine(*tile["matrix"]) * SAR.stated * Affine.translation(left, top))
        middle = np.array([[80.0, 80]])
        assert rms_px(placed(path, middle), through(GROUND, SAR.ground(middle + np.array([left, top])))) < 0.5
        program("gdalinfo", path)


def test_an_output_is_not_moved_a_second_time(scenes, registered, tmp_path):
    cli("apply", registered / "sar.json", scenes.sar, "--format", "gtiff", "--out", tmp_path / "a")
    cli("apply", registered / "sar.json", tmp_path / "a/sar.tif", "--out", tmp_path / "b")
    assert error_px(tmp_path / "b/sar.vrt", SAR) < 0.25


def test_a_vrt_opens_from_any_working_directory(scenes, tmp_path, monkeypatch):
    copy(scenes.optical, tmp_path / "in/b.tif")
    monkeypatch.chdir(tmp_path)
    register(scenes.reference, "in/b.tif", "out")
    monkeypatch.chdir("/")
    np.testing.assert_array_equal(read(tmp_path / "out/b.vrt"), read(scenes.optical))
    assert error_px(tmp_path / "out/b.vrt", OPTICAL) < 0.05


def test_what_cannot_be_applied_is_refused_and_nothing_is_written(scenes, registered, rejected, tmp_path):
    result, out = registered / "sar.json", ("--out", tmp_path / "out")
    far = rewrite(scenes.sar, tmp_path / "far.tif", transform=SAR.stated * Affine.translation(900, 0))
    twin = copy(scenes.sar, tmp_path / "sar.tif")
    assert "was rejected (no_match)" in refused("apply", rejected / "unrelated.json", scenes.unrelated, *out)
    assert "far.tif: lies elsewhere" in refused("apply", result, scenes.sar, far, *out)
    assert "both be written here" in refused("apply", result, scenes.sar, twin, *out)
    assert "is an input" in refused("apply", result, twin, "--format", "gtiff", "--out", tmp_path, "--overwrite")
    assert "is not a result" in refused("apply", scenes.sar, scenes.sar, *out)
    assert "either --out DIR or --in-place" in refused("apply", result, scenes.sar, status=2)
    assert files_in(tmp_path) == ["far.tif", "sar.tif"]


def test_a_fill_value_given_to_register_is_kept_out_of_resampled_rasters(scenes, tmp_path):
    register(scenes.reference, scenes.optical, tmp_path, "--target-nodata", -9999)
    pixels = np.where(np.eye(256), -9999, 100).astype("int16")[None]
    rasters = rewrite(scenes.optical, tmp_path / "flat.tif", pixels), scenes.optical
    cli("apply", tmp_path / "optical.json", *rasters, "--resample", "cubic", "--out", tmp_path / "out")
    assert np.unique(read(tmp_path / "out/flat.tif")).tolist() == [-9999, 100]


def test_the_file_behind_a_vrt_is_never_replaced(scenes, registered, tmp_path):
    cli("apply", registered / "sar.json", copy(scenes.sar, tmp_path / "vh.tif"), "--out", tmp_path)
    flags = "--resample", "cubic", "--out", tmp_path, "--overwrite"
    assert "is an input" in refused("apply", registered / "sar.json", tmp_path / "vh.vrt", *flags)


def test_the_tiles_of_several_rasters_are_replaced_together(scenes, registered, tmp_path):
    rasters = scenes.sar, copy(scenes.sar, tmp_path / "vh.tif")
    for _ in range(2):
        cli("apply", registered / "sar.json", *rasters, "--tiles", "--out", tmp_path / "out", "--overwrite")
    assert len(files_in(tmp_path / "out")) == 8


def test_no_moved_copy_of_the_reference_is_written(scenes, registered, tmp_path):
    assert "is the reference" in refused("apply", registered / "sar.json", scenes.reference, "--out", tmp_path)
    assert not files_in(tmp_path)


def test_of_a_vast_reference_only_the_part_that_the_raster_reaches_is_covered(scenes, tmp_path):
    layout = {"count": 1, "dtype": "uint8", "nodata": 0, "tiled": True, "sparse_ok": True, "crs": "EPSG:32633"}
    corner = transform_of(scenes.reference) * Affine.translation(-9000, -9000)
    with rasterio.open(tmp_path / "vast.tif", "w", width=20_000, height=20_000, transform=corner, **layout) as vast:
        vast.write(read(scenes.reference)[:1], window=((9000, 9400), (9000, 9400)))
    register(tmp_path / "vast.tif", scenes.optical, tmp_path)
    cli("apply", tmp_path / "optical.json", scenes.optical, "--resample", "cubic", "--out", tmp_path / "stack")
    assert read(tmp_path / "stack/optical.tif").shape == (3, 257, 257)
    assert ~corner * transform_of(tmp_path / "stack/optical.tif") == Affine.translation(9065, 9081)
