"""Swaths, which a longitude and a latitude for each pixel place."""

import numpy as np
import pytest
import rasterio
import xarray

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND, Pose, through
from tests.support import camera, error_px, read, register, reproject, rewrite, rms_px

POSE = Pose((150, 130), (130, 120), degrees=25, scale=1.6, waves=4)
PIXELS = np.dstack(np.indices(POSE.shape)[::-1]) + 0.5
TRUE = through(GROUND, POSE.ground(PIXELS)).reshape(-1, 2)
LON, LAT = reproject(TRUE + np.array([140, -90]), CRS, "EPSG:4326").T.reshape(2, *POSE.shape)


def radiance():
    return camera()(POSE.ground(PIXELS), np.random.default_rng(0)).astype("float32")


def cf_file(home):
    places = {"lon": (("y", "x"), LON, {"units": "degrees_east"}), "lat": (("y", "x"), LAT, {"units": "degrees_north"})}
    xarray.Dataset({"radiance": (("y", "x"), radiance()[0])}, places).to_netcdf(home / "swath.nc")
    return home / "swath.nc"


def in_groups(home):
    """As EMIT has it: bands last, and the places in a group of their own."""
    dims, lon = ("downtrack", "crosstrack"), LON.copy()
    lon[:2] = -9999
    xarray.Dataset({"radiance": ((*dims, "bands"), radiance().transpose(1, 2, 0))}).to_netcdf(home / "swath.nc")
    places = xarray.Dataset({"lon": (dims, lon, {"_FillValue": -9999}), "lat": (dims, LAT)})
    places.to_netcdf(home / "swath.nc", mode="a", group="location")
    return home / "swath.nc"


def gdal_metadata(home):
    profile = {"driver": "GTiff", "width": 130, "height": 150}
    with rasterio.open(home / "places.tif", "w", count=2, dtype="float64", **profile) as sink:
        sink.write(np.array([LON, LAT]))
    stated = {"X_DATASET": home / "places.tif", "X_BAND": 1, "Y_DATASET": home / "places.tif", "Y_BAND": 2}
    with rasterio.open(home / "swath.tif", "w", count=3, dtype="float32", **profile) as sink:
        sink.write(radiance())
        sink.update_tags(ns="GEOLOCATION", GEOREFERENCING_CONVENTION="PIXEL_CENTER", **stated)
    return home / "swath.tif"


def in_memory(home):
    dims = ("along_track", "cross_track")
    return xarray.DataArray(radiance()[0], {"longitude": (dims, LON), "latitude": (dims, LAT)}, dims, "swath")


@pytest.mark.parametrize("make", [cf_file, in_groups, gdal_metadata, in_memory])
def test_a_swath_is_placed_by_its_arrays_and_gets_corrected_ones(scenes, tmp_path, make):
    result = rs_covgmm.register(scenes.reference, make(tmp_path))
    result.write(tmp_path / "out")
    offset = result.to_dict()["offset"]
    assert (offset["east_m"], offset["north_m"]) == pytest.approx((-140, 90), abs=3)
    assert error_px(tmp_path / "out/swath.vrt", POSE) < 0.3
    corrected = read(tmp_path / "out/swath.geolocation.tif").reshape(2, -1).T
    known = np.isfinite(corrected[:, 0])
    assert known.sum() == len(known) - (260 if make is in_groups else 0)
    assert rms_px(reproject(corrected[known], "EPSG:4326", CRS), TRUE[known]) < 0.3


def test_a_regular_grid_that_also_has_longitudes_keeps_its_geotransform(scenes, tmp_path):
    import rioxarray

    image = rioxarray.open_rasterio(rewrite(scenes.optical, tmp_path / "a.tif"))
    lon, lat = reproject(np.dstack(np.meshgrid(image.x, image.y)).reshape(-1, 2), CRS, "EPSG:4326").T.reshape(
        2, 256, 256
    )
    image.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat)).to_dataset(name="v").to_netcdf(tmp_path / "a.nc")
    assert register(scenes.reference, tmp_path / "a.nc", tmp_path)["target"]["georeferencing"] == "geotransform"


def test_overlapping_scans_are_resampled_by_their_own_places(scenes, tmp_path):
    line, sample = np.indices((140, 140))
    within_scan = (line % 10 - 4.5) * (1 + (sample / 139) ** 2)  # twice as long at the edge
    ground = 30 + 2.4 * np.dstack([sample, line // 10 * 10 + 4.5 + within_scan])
    lon, lat = reproject(through(GROUND, ground).reshape(-1, 2) + np.array([140, -90]), CRS, "EPSG:4326").T
    places = {"lon": (("y", "x"), lon.reshape(140, 140)), "lat": (("y", "x"), lat.reshape(140, 140))}
    for name, values in (("swath", camera()(ground, np.random.default_rng(0))[0]), ("rows", ground[..., 1])):
        xarray.Dataset({name: (("y", "x"), values.astype("float32"))}, places).to_netcdf(tmp_path / f"{name}.nc")
    result = rs_covgmm.register(scenes.reference, tmp_path / "swath.nc")
    assert "swath.resampled.tif" in [path.name for path in result.write(tmp_path / "out", report=False)]
    (written,) = rs_covgmm.apply(result, tmp_path / "rows.nc", tmp_path / "map", resample="cubic")
    in_memory = result.resample(xarray.load_dataset(tmp_path / "rows.nc")).rows.to_numpy()
    for rows in (read(written)[0], in_memory):
        missed = np.abs(rows - (np.arange(400)[:, None] + 0.5))[60:340, 300:355] / 2.4
        assert np.quantile(missed, 0.9) < 0.4 and missed.max() < 1.5
