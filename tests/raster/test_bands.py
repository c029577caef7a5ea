"""Bands are chosen by what they hold, and read as what they stand for."""

import numpy as np
import pytest
import rasterio

from rs_covgmm.raster.bands import Bands, guess_nodata
from tests.support import OPTICAL, SAR, error_px, read, register, rewrite


@pytest.fixture
def cube(scenes):
    return np.repeat(read(scenes.optical), 6, axis=0).astype("int16")


def chosen(scenes, target):
    bands = register(scenes.reference, target, target.parent / "out")["target"]["bands"]
    assert error_px(target.parent / f"out/{target.stem}.vrt", OPTICAL) < 0.1
    return bands


@pytest.mark.parametrize("spoilt", ["nodata", "zeros", "noise", "stripes"])
def test_bands_with_no_picture_are_passed_over(scenes, cube, tmp_path, spoilt):
    noise = np.random.default_rng(0).integers(1, 255, cube[:5].shape)
    cube[:5] = {"nodata": -32768, "zeros": 0, "noise": noise, "stripes": noise[:, :1]}[spoilt]
    assert min(chosen(scenes, rewrite(scenes.optical, tmp_path / "b.tif", cube, nodata=-32768))) > 5


def test_the_one_band_with_data_is_found_among_many(scenes, tmp_path):
    cube = np.zeros((30, *OPTICAL.shape), "uint8")
    cube[5] = read(scenes.optical)[0]
    assert chosen(scenes, rewrite(scenes.optical, tmp_path / "b.tif", cube, nodata=0)) == [6]


def test_a_full_mask_band_does_not_displace_bands_with_a_gap(scenes, tmp_path):
    pixels = np.where(np.arange(256) < 90, np.nan, read(scenes.optical)).astype("float32")
    pixels = np.concatenate([pixels, np.isfinite(pixels[:1])])
    assert chosen(scenes, rewrite(scenes.optical, tmp_path / "b.tif", pixels)) == [1, 2, 3]


@pytest.mark.parametrize("role", ["target", "reference"])
def test_bands_that_disagree_are_named_and_the_rest_are_matched(scenes, tmp_path, role):
    paths = {"reference": scenes.reference, "target": scenes.optical}
    pixels = read(paths[role])
    pixels[0] = np.roll(pixels[0], (3, -4), (0, 1))
    with rasterio.open(path := rewrite(paths[role], tmp_path / "optical.tif", pixels), "r+") as dataset:
        dataset.descriptions = "May", "June", "July"
    record = register(*(paths | {role: path}).values(), tmp_path / "out")
    if role == "target":
        may, june, july = ((layer["east_m"], layer["north_m"]) for layer in record["layers"])
        assert np.subtract([may, july], june) == pytest.approx(np.array([(40, 30), (0, 0)]), abs=1)
    else:
        (warning,) = record["warnings"]
        assert "The reference's bands" in warning and "band 1 (May) by 5.0 px" in warning
    assert error_px(tmp_path / "out/optical.vrt", OPTICAL) < 0.05


def test_an_empty_polarisation_is_passed_over(scenes, tmp_path):
    pixels = np.concatenate([np.full((1, *SAR.shape), -9999), read(scenes.sar)]).astype("float32")
    with rasterio.open(target := rewrite(scenes.sar, tmp_path / "b.tif", pixels), "r+") as dataset:
        dataset.descriptions = "VV ascending", "VV descending"
    assert register(scenes.reference, target, tmp_path)["target"]["bands"] == [2]


def test_envis_wavelengths_and_bad_bands_count(scenes, cube, tmp_path):
    target = rewrite(scenes.optical, tmp_path / "b.img", cube, driver="ENVI")
    (tmp_path / "b.img.aux.xml").unlink(missing_ok=True)
    with (tmp_path / "b.hdr").open("a") as header:
        header.write(f"wavelength = {{{', '.join(str(0.37 + 0.03 * k) for k in range(18))}}}\n")
        header.write(f"bbl = {{{', '.join(str(int(k != 4)) for k in range(18))}}}\n")
    assert chosen(scenes, target) in ([4, 7, 11, 17], [6, 7, 11, 17])


@pytest.mark.parametrize(("dtype", "scale", "offset"), [("int16", 0.01, 0), ("uint8", 0.25, -45), ("int16", None, 0)])
def test_decibels_stored_as_integers(scenes, tmp_path, dtype, scale, offset):
    decibels = 20 * np.log10(read(scenes.sar) / 500).clip(-2.2, 0.9)
    target = rewrite(scenes.sar, tmp_path / "vv.tif", np.rint((decibels - offset) / (scale or 0.01)).astype(dtype))
    with rasterio.open(target, "r+") as dataset:
        dataset.scales, dataset.offsets = [scale or 1], [offset]
    assert register(scenes.reference, target, tmp_path)["target"]["radiometry"] == "db"
    assert error_px(tmp_path / "vv.vrt", SAR) < 0.25


def test_a_colour_table_in_no_order(scenes, tmp_path):
    order = np.random.default_rng(0).permutation(256).astype("uint8")
    target = rewrite(scenes.optical, tmp_path / "b.tif", order[read(scenes.optical)[:1]], photometric="palette")
    with rasterio.open(target, "r+") as dataset:
        dataset.write_colormap(1, {int(index): (grey,) * 3 for grey, index in enumerate(order)})
    assert chosen(scenes, target) == [1]


@pytest.mark.parametrize("one", [1, 255])
def test_a_raster_of_two_values_is_an_image(scenes, tmp_path, one):
    red = read(scenes.optical)[:1]
    target = rewrite(scenes.optical, tmp_path / "b.tif", (red > np.median(red)) * np.uint8(one))
    assert chosen(scenes, target) == [1]


@pytest.mark.parametrize(("steps", "fill"), [(8, ()), (60, (0.0,))], ids=["dark", "bright"])
def test_zeros_are_water_where_the_levels_run_into_them(steps, fill):
    """In an enlarged image, so that no zero lies alone."""
    image = np.round(steps * np.random.default_rng(0).exponential(size=(64, 64))).repeat(2, 0).repeat(2, 1)
    image[:, :50] = 0
    assert guess_nodata(Bands((1,)), [image[None].astype("float32")]).guessed == fill
