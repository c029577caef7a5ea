"""A job's scenes as one cube: each variable one quantity, and a store that follows the archive."""

import json
import os
import shutil
import signal

import numpy as np
import odc.geo.xr  # noqa: F401  (adds the accessor .odc)
import pytest
import rasterio
import xarray
from rasterio.transform import Affine

import rs_covgmm
from rs_covgmm.simulate.scenes import CRS, GROUND
from tests.providers import stac_item
from tests.support import cli, read, rewrite, start, wait_for

PART = np.s_[..., 100:196, 100:196]
CLAIMED = GROUND * Affine.translation(103, 98)


@pytest.fixture
def ground(scenes):
    return read(scenes.reference)[:1][PART].astype("uint16") * 10 + 200


def add(archive, name, pixels, **profile):
    profile = {"transform": CLAIMED, "nodata": 0} | profile
    return rewrite(archive.home / "reference.tif", archive.home / "archive" / name, pixels, **profile)


def add_item(archive, name, day, bands, **properties):
    """``bands`` has each asset's pixels and its further fields."""
    item = stac_item(name, **{key: str(add(archive, f"{name}/{key}.tif", each[0])) for key, each in bands.items()})
    item["properties"] = {"datetime": f"{day}T10:54:41.024000Z", **properties}
    for key, (_, fields) in bands.items():
        item["assets"][key] |= fields
    (archive.home / f"archive/{name}.json").write_text(json.dumps(item))


def stacked(archive, targets="archive/*.json", *lines):
    archive.write("report = false", "workers = 1", *lines, targets=f'"{targets}"')
    archive.run()
    return xarray.decode_cf(rs_covgmm.stack(archive.home / "out", resample="nearest"))


def test_sentinel_2_is_one_reflectance_however_its_offset_is_told(archive, ground):
    listed = {
        "raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": -0.1}],
        "eo:bands": [{"name": "red", "common_name": "red"}],
    }
    ground[:, 40:50, 40:50] = 150  # a lake
    uri = "S2B_MSIL2A_20250731T105619_N0511_R094_T30SXH_20250731T135040.SAFE"
    for month, key, added, fields, baseline, more in (
        (1, "B04", 0, {}, "03.00", {}),
        (2, "B04", 1000, {}, "04.00", {}),
        (3, "red", 0, listed, "05.11", {"earthsearch:boa_offset_applied": True, "s2:product_uri": uri}),
        (4, "red", 0, listed, "05.11", {"earthsearch:boa_offset_applied": False}),  # in error
        (5, "red", 1000, listed, "05.11", {"earthsearch:boa_offset_applied": False}),
    ):
        stated = {"platform": "Sentinel-2B", "s2:processing_baseline": baseline, **more}
        add_item(archive, f"item{month}", f"2025-0{month}-01", {key: (ground + added, fields)}, **stated)
    cube = stacked(archive)
    assert list(cube) == ["red"] and cube.relative_orbit[2] == 94
    np.testing.assert_allclose(cube.red[PART], np.tile(ground / 10_000, (5, 1, 1)), atol=1e-6)


@pytest.mark.parametrize(
    ("earlier", "later", "numbers"),
    [
        ("LE07_L2SP", "LC08_L2SP", (3, 4, 4, 5)),
        ("LM02_L1TP", "LM05_L1TP", (5, 6, 2, 3)),
        ("HLS.L30.T", "HLS.S30.T", (4, 5, 4, "8A")),
    ],
)
def test_bands_are_matched_by_what_they_are_and_not_by_number(archive, ground, earlier, later, numbers):
    for sensor, day, (red, nir) in ((earlier, "20210329", numbers[:2]), (later, "20210406", numbers[2:])):
        add(archive, f"{sensor}_{day}/{sensor}_{day}_first_B{red}.tif", ground)
        add(archive, f"{sensor}_{day}/{sensor}_{day}_B{nir}.tif", 3 * ground)
    for path in archive.home.glob("archive/*/*.tif"):
        with rasterio.open(path, "r+") as file:
            file.scales = [0.5]
    cube = stacked(archive, "archive/*/*_first_*.tif", 'companions = "*.tif"')
    red, nir = (cube[name][PART] for name in cube)
    assert (red == ground / 2).all() and (nir == 1.5 * ground).all()


def test_decibels_and_power_become_one_variable_and_amplitudes_stay_apart(archive, ground):
    power = (ground / 3000).astype("float32") ** 2
    add(archive, "2024-01-01_desc_vv_db.tif", 10 * np.log10(power), nodata=np.nan)
    add(archive, "2024-01-02_asc_vv_power.tif", power, nodata=np.nan)
    add(archive, "2024-01-03_vv.tif", ground)
    cube = stacked(archive, "archive")
    np.testing.assert_allclose(cube.vv_backscatter[PART][:2], np.tile(power, (2, 1, 1)), rtol=1e-4)
    assert cube.vv_backscatter[2].isnull().all() and (cube.vv_amplitude[PART][2] == ground[0]).all()
    assert set(cube.kind.values) == {"sar"} and list(cube.orbit_state) == ["descending", "ascending", ""]


def test_tiles_of_one_pass_are_one_step_and_the_cube_keeps_its_crs(scenes, archive, ground):
    add(archive, "S2A_20240101T105441_west_B04.tif", ground[..., :70])
    add(archive, "S2A_20240101T105455_east_B04.tif", ground[..., 26:], transform=CLAIMED * Affine.translation(26, 0))
    archive.add("S2A_20240111T105441_B04.tif", scenes.unrelated)
    archive.write("report = false", 'search = "local"'), archive.run(status=3)
    cube = rs_covgmm.stack(archive.home / "out", resample="nearest")
    assert (cube.B04[PART] == ground).all() and list(cube.platform) == ["Sentinel-2A"]
    assert cube.rejected.startswith("2024-01-11") and cube.odc.geobox.transform == GROUND
    cube.to_netcdf(archive.home / "cube.nc")
    with xarray.open_dataset(archive.home / "cube.nc", decode_coords="all") as saved:
        assert saved.B04.rio.crs == cube.rio.crs == CRS


def test_the_store_follows_its_archive_and_resamples_each_date_once(scenes, archive, ground):
    def days():
        with xarray.open_zarr(store, mask_and_scale=False) as cube:
            xarray.testing.assert_equal(cube.compute(), rs_covgmm.stack(store.parent, resample="cubic").compute())
            assert (np.round((cube.B04[PART] - ground).median(("y", "x")) / 50) == cube.time.dt.day).all()
            return cube.time.dt.day.values.tolist()

    def deliver(*numbers):
        return [add(archive, f"2024-01-{day:02}_B04.tif", ground + 50 * day) for day in numbers]

    store = archive.home / "out/cube.zarr"
    archive.write("report = false", 'search = "local"', "[cube]", 'resample = "cubic"')
    first, *_ = deliver(*range(2, 20, 2))
    archive.run()
    chunk = (store / "B04/0.0.0").stat().st_ino
    deliver(30), archive.run()
    assert days() == [*range(2, 20, 2), 30] and (store / "B04/0.0.0").stat().st_ino == chunk
    unchanged = store.stat().st_ino
    assert not archive.run() and store.stat().st_ino == unchanged

    deliver(3), shutil.copyfile(scenes.unrelated, first)
    archive.run(status=3)
    assert days() == [3, *range(4, 20, 2), 30]
    with rasterio.open(f'ZARR:"{store}":/B04:0') as by_gdal:
        assert (by_gdal.crs, by_gdal.transform, by_gdal.nodata) == (CRS, GROUND, 0)
        assert np.median(by_gdal.read()[PART] - ground) == 150


def test_a_kill_leaves_the_store_as_it_was_and_the_next_run_completes_it(archive, ground):
    out = archive.home / "out"
    archive.write("report = false", "workers = 1", "cube = true")
    add(archive, "2024-01-05_B04.tif", ground), archive.run()
    add(archive, "2024-01-01_B04.tif", ground)
    with start("batch", archive.job) as run:
        wait_for(lambda: any(out.glob(".rs-covgmm-*/cube.zarr")) or run.poll() is not None)
        run.send_signal(signal.SIGKILL)
    assert xarray.open_zarr(out / "cube.zarr").B04[PART].notnull().all()
    archive.run()
    assert xarray.open_zarr(out / "cube.zarr").sizes["time"] == 2 and not any(out.glob(".rs-covgmm-*"))


def test_a_store_that_is_not_the_jobs_alone_stays_as_it_is(archive, ground):
    store, source = archive.home / "out/cube.zarr", add(archive, "2024-01-05_B04.tif", ground)
    source.chmod(0o600)
    archive.write("report = false", "cube = true"), archive.run()
    assert not store.stat().st_mode & 0o077
    (store / "ndvi").mkdir(), (store / "ndvi/.zarray").touch(), add(archive, "2024-01-06_B04.tif", ground)
    assert "holds ndvi, which this job did not write" in cli("batch", archive.job, status=1)
    assert "ndvi" in os.listdir(store) and xarray.open_zarr(store).sizes["time"] == 1


@pytest.mark.parametrize("targets", ["archive", "archive/*/*.TIF"], ids=["products", "loose bands"])
def test_landsat_level_1_becomes_one_reflectance_by_each_mtl(archive, ground, targets):
    true = ground / ground.max() * 0.3
    for sensor, day, number, gain, sun, kind in (("LE07", 1, 3, 1.5e-3, 90, "u1"), ("LC08", 9, 4, 2e-5, 30, "u2")):
        name = f"{sensor}_L1TP_199033_2020010{day}_20200822_02_T1"
        counts = ((true * np.sin(np.radians(sun)) + 0.01) / gain).round().astype(kind)
        stated = f"REFLECTANCE_MULT_BAND_{number} = {gain:.4E}\nREFLECTANCE_ADD_BAND_{number} = -0.01\n"
        path = add(archive, f"{name}/{name}_B{number}.TIF", counts)
        path.with_name(f"{name}_MTL.txt").write_text(f"{stated}SUN_ELEVATION = {sun}\n")
    cube = stacked(archive, targets)
    np.testing.assert_allclose(cube.red[PART], np.tile(true, (2, 1, 1)), atol=1e-3)
    assert cube.red.measure == "toa_reflectance"


def test_loose_sentinel_2_bands_are_decoded_by_their_folder_or_kept_apart(archive, ground):
    for day, baseline, added in (("20210601", "0300", 0), ("20220601", "0400", 1000)):
        add(
            archive,
            f"named/S2A_MSIL2A_{day}T105441_N{baseline}_R051_T30SXH/T30SXH_{day}T105441_B04_10m.tif",
            ground + added,
        )
        add(archive, f"bare/T30SXH_{day}T105441_B04_10m.tif", ground + added)
    np.testing.assert_allclose(stacked(archive, "archive/named").B04[PART], np.tile(ground / 1e4, (2, 1, 1)), atol=1e-6)
    assert [int(each[PART].notnull().any(("y", "x")).sum()) for each in stacked(archive, "archive/bare").values()] == [
        1,
        1,
    ]


def test_a_false_flag_is_judged_for_the_whole_item(archive, ground):
    listed, dark = {"raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": -0.1}]}, ground.copy()
    dark[:, 40:50, 40:50] = 150
    stated = {"s2:processing_baseline": "05.00", "earthsearch:boa_offset_applied": False}
    add_item(archive, "item", "2025-01-01", {"red": (dark, listed), "nir": (ground + 2000, listed)}, **stated)
    np.testing.assert_allclose(stacked(archive).nir[PART], (ground + 2000) / 1e4, atol=1e-6)
