"""Resampled values are the quantity that went in."""

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine
from scipy import ndimage

import rs_covgmm
from rs_covgmm.simulate.scenes import GROUND, Pose, write_scene
from tests.support import camera, cli, read, register, rewrite, sar

POSE = Pose((200, 200), (100, 100), (4.5, -3.5))
INNER = np.s_[..., 110:290, 110:290]


@pytest.fixture(scope="module")
def applied(scenes, tmp_path_factory):
    """Resamples any pixels, under any name, by a SAR target's result."""
    home = tmp_path_factory.mktemp("quantities")
    amplitude = write_scene(home / "amplitude.tif", sar(), POSE, 0)
    target = rewrite(amplitude, home / "a_vv_power.tif", read(amplitude).astype("float32") ** 2)
    register(scenes.reference, target, home)

    def resample(name, pixels, method, **profile):
        path = rewrite(target, home / method / f"{name}.tif", pixels[None], **profile)
        cli("apply", home / "a_vv_power.json", path, "--resample", method, "--out", home / method / "out")
        return read(home / method / "out" / path.name)[0][INNER]

    return resample


def patches(count):
    return np.random.default_rng(0).integers(1, count + 1, (20, 20)).repeat(10, 0).repeat(10, 1)


@pytest.mark.parametrize(("count", "dtype"), [(3, "uint8"), (60, "int16"), (5, "float32")])
def test_classes_stay_classes_whatever_they_are_called(applied, count, dtype):
    assert not (applied(f"lulc{count}", (10 * patches(count)).astype(dtype), "bilinear") % 10).any()


@pytest.mark.parametrize("method", ["cubic", "lanczos"])
@pytest.mark.parametrize("name", ["a_vh", "unknown"])
def test_power_stays_positive_beside_bright_targets(applied, method, name):
    power = np.random.default_rng(0).lognormal(0, 2, (200, 200)).astype("float32")
    assert applied(name, power, method).min() > 0


@pytest.mark.parametrize(("name", "of_power"), [("b_vh_db", lambda power: 10 * np.log10(power)), ("b_vh_amp", np.sqrt)])
def test_backscatter_keeps_its_mean_power(applied, name, of_power):
    stripes = np.tile(np.float32([0.01, 1]), (200, 100))
    assert np.median(applied(name, of_power(stripes), "bilinear")) == pytest.approx(of_power(0.505), rel=0.15)


@pytest.mark.parametrize("low", [-np.pi, 0])
def test_wrapped_phase_is_blended_as_an_angle(applied, low):
    fringes = np.tile(np.arange(200) * 0.7, (200, 1))
    found = applied(f"wrapped_phase{low:.0f}", ((fringes - low) % (2 * np.pi) + low).astype("float32"), "bilinear")
    assert np.angle(np.exp(1j * np.diff(found))) == pytest.approx(0.7, abs=0.05)
    assert low - 1e-3 < found.min() and found.max() < low + 2 * np.pi + 1e-3


@pytest.mark.parametrize("factor", [2, 2.5])
def test_average_is_the_mean_over_each_pixels_area(scenes, tmp_path, factor):
    fine = read(scenes.reference)[:1].astype("float32")
    side = round(400 / factor)
    true = fine[0].repeat(2, 0).repeat(2, 1).reshape(side, -1, side, round(2 * factor)).mean(axis=(1, 3))
    reference = rewrite(scenes.reference, tmp_path / "a.tif", true[None], transform=GROUND * Affine.scale(factor))
    target = rewrite(scenes.reference, tmp_path / "b.tif", fine + 0.1, transform=GROUND * Affine.translation(7, 4))
    found = rs_covgmm.register(reference, target).resample(method="average")[0].to_numpy() - 0.1
    assert np.quantile(np.abs(found / true - 1)[2:-2, 2:-2], 0.9) < 0.005


@pytest.mark.parametrize("fill", [0, 255])
def test_a_collar_is_left_out_of_all_bands_and_true_zeros_stay(scenes, tmp_path, fill):
    colours = read(write_scene(tmp_path / "whole.tif", camera(), POSE, 0)).clip(30, 220)
    cloud = (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), 6) * 900).clip(0, 100)
    pixels = np.concatenate([colours, colours[:1], cloud[None].astype("uint8")])
    pixels[:, :, :40] = fill
    target = rewrite(tmp_path / "whole.tif", tmp_path / "b.tif", pixels, photometric="minisblack")
    assert register(scenes.reference, target, tmp_path)["target"]["assumed_nodata"] == [fill]
    cli("apply", tmp_path / "b.json", target, "--resample", "bilinear", "--out", tmp_path / "out")
    with rasterio.open(tmp_path / "out/b.tif") as aligned:
        found = aligned.read(masked=True)[:, 110:290]
    assert found.mask[..., :143].all() and not found.mask[..., 146:300].any()
    assert found[4].mean() == pytest.approx(cloud[13:193, 40:].mean(), abs=1)
