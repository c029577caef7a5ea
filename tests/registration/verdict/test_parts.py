"""A part, a date or a band that lies off the rest is mended, within the bound, or left empty."""

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray
from scipy import ndimage

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND, through
from tests.support import partly_displaced, read, register, rewrite


def test_transform_gives_no_place_on_withheld_ground(tmp_path):
    result = rs_covgmm.register(*partly_displaced(tmp_path, lambda x: 12 * (x > 450)))
    points = through(GROUND, np.array([(100.0, 150), (490, 150)]))
    placed = result.transform(points)
    assert placed[0] == pytest.approx(points[0], abs=1) and np.isnan(placed[1]).all()
    assert result.transform(points, force=True) == pytest.approx(points, abs=1)


def test_a_strip_between_the_cores_of_a_large_scene_is_withheld(scenes, tmp_path):
    ground = ndimage.gaussian_filter(np.random.default_rng(0).normal(100, 60, (1, 3072, 3072)).astype("f4"), (0, 3, 3))
    torn = ground.copy()
    torn[:, 1450:1610] = np.roll(ground, 20, axis=2)[:, 1450:1610]
    pair = (rewrite(scenes.reference, tmp_path / name, each) for name, each in (("a.tif", ground), ("b.tif", torn)))
    placed = rs_covgmm.register(*pair).transform(through(GROUND, np.array([(1500.0, 500), (1500, 1530)])))
    assert np.isfinite(placed[0]).all() and np.isnan(placed[1]).all()


def test_a_strip_that_only_a_coarse_level_reaches_is_withheld_to_its_edges(scenes, tmp_path):
    ground = ndimage.gaussian_filter(np.random.default_rng(0).normal(100, 60, (1, 2048, 2048)).astype("f4"), (0, 5, 5))
    torn = ground.copy()
    torn[:, 980:1330] = np.roll(ground, 90, axis=2)[:, 980:1330]
    pair = (rewrite(scenes.reference, tmp_path / name, each) for name, each in (("a.tif", ground), ("b.tif", torn)))
    result = rs_covgmm.register(*pair)
    places = np.mgrid[200:1900:50, 981:1330:12].reshape(2, -1).T.astype(float)
    assert np.isnan(result.transform(through(GROUND, places))).all()
    assert np.isfinite(result.transform(through(GROUND, np.array([(1000.0, 600), (1000, 1700)])))).all()


def test_a_date_with_a_seam_is_left_empty(scenes):
    ground = read(scenes.reference)[0].astype("float32")
    torn = ground.copy()
    torn[:, 300:] = np.roll(ground, -9, axis=0)[:, 300:]
    x, y = through(GROUND, np.arange(400)[:, None] + np.array([0.5, 0.5])).T
    dates = np.array(["2024-01-01", "2024-02-01", "2024-03-01"], "datetime64[ns]")
    cube = xarray.Dataset(
        {"red": (("time", "y", "x"), np.stack([ground, torn, ground]))}, {"time": dates, "y": y, "x": x}
    )
    cube = cube.rio.write_crs(CRS)
    mended = rs_covgmm.register(scenes.reference, cube).resample(cube, "nearest").red.values[:, 20:-20, 20:-20]
    assert np.isnan(mended[1]).all() and np.array_equal(mended[2], ground[20:-20, 20:-20])


@pytest.mark.parametrize("off", [0, 0.7])
def test_the_bound_holds_a_band_that_lies_under_a_pixel_off(scenes, tmp_path, off):
    pixels = ndimage.gaussian_filter(read(scenes.optical).astype("float32"), (0, 1, 1))
    pixels[2] = ndimage.shift(pixels[2], (0, off), mode="nearest")
    record = register(scenes.reference, rewrite(scenes.optical, tmp_path / "b.tif", pixels), tmp_path)
    assert not record["layers"] and off < record["accuracy"]["uncertainty_px"] < 2 * off + 0.5


def test_a_band_with_a_displaced_strip_is_left_empty(scenes, tmp_path):
    bands = read(scenes.reference)[:3]
    bands[2, :, 250:320] = np.roll(bands[2], 8, axis=0)[:, 250:320]
    layers = register(scenes.reference, rewrite(scenes.reference, tmp_path / "b.tif", bands), tmp_path)["layers"]
    assert [each["reason"] for each in layers] == [None, None, "poor_fit"]


def test_a_bow_whose_ends_would_be_withheld_is_followed(tmp_path):
    def sag(x):
        return 4 * ((x - 270) / 250) ** 2

    result = rs_covgmm.register(*partly_displaced(tmp_path, sag))
    places = np.column_stack([np.linspace(35, 505, 20), np.full(20, 170)])
    true = places + sag(places[:, :1]) * (0, 1)
    assert result.transform(through(GROUND, places)) == pytest.approx(through(GROUND, true), abs=0.3 * GROUND.a)


@pytest.mark.parametrize("amplitude", [3, 6])
def test_a_bent_image_under_cloud_is_delivered_only_as_far_as_its_bound_holds(tmp_path, amplitude):
    def sway(x):
        return amplitude * np.sin(x / 70)

    reference, target = partly_displaced(tmp_path, sway)
    pixels = read(reference)
    pixels[:, :, 340:] = pixels.max()
    result = rs_covgmm.register(rewrite(reference, tmp_path / "cloudy.tif", pixels), target, model="nonrigid")
    places = np.mgrid[30:515:10, 30:315:10].reshape(2, -1).T.astype(float)
    true = through(GROUND, places + sway(places[:, :1]) * (0, 1))
    missed = np.linalg.norm(result.transform(through(GROUND, places)) - true, axis=1)
    assert np.isfinite(missed[places[:, 0] < 300]).mean() > 0.95 and np.isnan(missed[places[:, 0] > 480]).all()
    assert np.nanquantile(missed, 0.9) < 1.5 * result.to_dict()["accuracy"]["uncertainty_m"]
