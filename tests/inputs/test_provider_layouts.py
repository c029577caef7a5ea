"""Providers' own layouts that only their names and attributes explain."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND
from tests.providers import HYP3, rtc, sentinel_2
from tests.support import OPTICAL, error_px, read, register, rewrite


def test_sentinel_2_as_eopf_zarr_is_matched_by_its_reflectance(scenes, tmp_path):
    def group(layers, step=1, **stated):
        centres = np.arange(step / 2, 400, step) * 10
        axes = {"x": GROUND.c + centres, "y": GROUND.f - centres}
        stated |= {"proj:epsg": 32633, "proj:wkt2": pyproj.CRS(CRS).to_wkt()}
        return xarray.Dataset({name: (("y", "x"), each[::step, ::step], stated) for name, each in layers.items()}, axes)

    bands = dict(zip(("b04", "b03", "b02"), read(scenes.reference).astype("uint16") * 10 + 1000, strict=True))
    packing = {"scale_factor": 0.0001, "add_offset": -0.1, "_FillValue": 0}
    groups = {
        "conditions/mask/detector_footprint/r10m": group(dict.fromkeys(bands, np.indices((400, 400), "u1")[1] // 50)),
        "measurements/reflectance/r10m": group(bands, **packing),
        "measurements/reflectance/r20m": group(bands, 2, **packing),
    }
    xarray.DataTree.from_dict(groups).to_zarr(tmp_path / "S2C_MSIL2A.zarr", zarr_format=2)
    register(tmp_path / "S2C_MSIL2A.zarr", scenes.optical, tmp_path)
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.05


def test_axes_that_are_packed_as_whole_numbers(scenes, tmp_path):
    counts = np.arange(400, dtype="int16")
    axes = {
        "x": ("x", counts, {"scale_factor": 10.0, "add_offset": GROUND.c + 5}),
        "y": ("y", counts, {"scale_factor": -10.0, "add_offset": GROUND.f - 5}),
    }
    image = xarray.Dataset({"red": (("y", "x"), read(scenes.reference)[0], {"crs": CRS})}, axes)
    image.to_netcdf(tmp_path / "packed.nc")
    register(tmp_path / "packed.nc", scenes.optical, tmp_path)
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.05


@pytest.mark.parametrize(("clear", "cloud"), [(64, 66), (96, 200), (1, 4)])
def test_fmask_leaves_out_its_cloud_alone(scenes, tmp_path, clear, cloud):
    codes = np.where(np.indices((1, 256, 256))[2] < 100, cloud, clear).astype("uint8")
    mask = rewrite(scenes.optical, tmp_path / "HLS.S30.T33TWK.2024100T100031.v2.0.Fmask.tif", codes, nodata=255)
    assert (
        0.3 < register(scenes.reference, scenes.optical, tmp_path, "--target-mask", mask)["accuracy"]["coverage"] < 0.65
    )


def test_a_band_that_is_given_from_inside_its_safe_keeps_its_offset(scenes, tmp_path):
    safe = sentinel_2(scenes, tmp_path)
    (safe / "MTD_MSIL2A.xml").write_text(
        "<Product><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
        '<BOA_ADD_OFFSET band_id="3">-1000</BOA_ADD_OFFSET></Product>'
    )
    (band,) = safe.rglob("*_B04_10m.jp2")
    register(scenes.reference, band, tmp_path)
    with rasterio.open(tmp_path / f"{band.stem}.vrt") as corrected:
        assert (corrected.scales, corrected.offsets, corrected.nodata) == ((0.0001,), (-0.1,), 0)


@pytest.mark.parametrize(("code", "quantity"), [("gpuned", "power"), ("gawned", "amplitude"), ("sdwfem", "db")])
def test_hyp3_says_in_its_name_what_it_holds(scenes, archive, code, quantity):
    rtc(HYP3.replace("gpuned", code), "ls_map", 1)(scenes, archive.home / "archive")
    archive.write("report = false", "target_radiometry = 'power'", targets='"archive"'), archive.run()
    assert rs_covgmm.stack(archive.home / "out")["VV"].attrs["quantity"] == quantity
