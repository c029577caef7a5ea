"""Arrays lie where their own libraries say, in memory and in files. Each pixel here holds its own true place."""

import dask.array
import numpy as np
import odc.geo.xr
import odc.stac
import pyproj
import pystac
import pytest
import rasterio
import rioxarray
import stackstac
import xarray
from odc.geo.geobox import GeoBox
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine
from rasterio.windows import Window

import rs_covgmm
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.pixels import open_pixels
from rs_covgmm.inputs.spool import Spool
from rs_covgmm.raster.source import place
from rs_covgmm.simulate.scenes import CRS, GROUND, through
from tests.providers import stac_item
from tests.support import OPTICAL, cli, error_px, read, refused, register, reproject

SHAPE = 40, 48
TURNED = GROUND * Affine.rotation(20)
DEGREES = Affine(1e-4, 0, 15, 0, -1e-4, 45)
CUT = {"y": slice(7, 35), "x": slice(9, None, 2)}


def own_places(transform, crs=CRS):
    """Two bands: each pixel centre's easting and northing."""
    centres = np.dstack(np.indices(SHAPE)[::-1] + 0.5).reshape(-1, 2)
    return reproject(through(transform, centres), crs, CRS).T.reshape(2, *SHAPE)


def filed(home, grid, **georef):
    with rasterio.open(
        home / "a.tif", "w", "GTiff", *SHAPE[::-1], 2, dtype="float64", **{"crs": CRS, "transform": grid} | georef
    ) as sink:
        sink.write(own_places(grid))
    return home / "a.tif"


def by_control_points(home):
    corners = [(0, 0), (48, 0), (0, 40), (48, 40), (20, 20)]
    points = [GroundControlPoint(row, column, *(TURNED * (column, row))) for column, row in corners]
    return rioxarray.open_rasterio(filed(home, TURNED, transform=None, gcps=points))


def by_odc(geobox, transform):
    return odc.geo.xr.wrap_xr(own_places(transform), geobox, time=["2020-01-01", "2020-01-02"])


def item_of(home):
    west, south, east, north = bounds = (GROUND.c, GROUND.f - 400, GROUND.c + 480, GROUND.f)
    stated = stac_item("a")
    for name, band in zip(("east", "north"), own_places(GROUND), strict=True):
        with rasterio.open(home / f"{name}.tif", "w", "GTiff", *SHAPE[::-1], 1, CRS, GROUND, "float64") as sink:
            sink.write(band, 1)
        stated["assets"][name] = {"href": str(home / f"{name}.tif"), "type": "image/tiff; application=geotiff"}
    ring = reproject(
        np.array([(west, south), (east, south), (east, north), (west, north), (west, south)]), CRS, "EPSG:4326"
    )
    stated |= {"geometry": {"type": "Polygon", "coordinates": [ring.tolist()]}, "bbox": [*ring.min(0), *ring.max(0)]}
    return stated, bounds


def by_stackstac(home, **options):
    stated, bounds = item_of(home)
    return stackstac.stack([stated], epsg=32633, resolution=10, bounds=bounds, **options)


def by_odc_stac(home):
    return odc.stac.load([pystac.Item.from_dict(item_of(home)[0])], geobox=GeoBox(SHAPE, GROUND, CRS), dtype="float64")


def by_axes(transform, crs, names=("y", "x"), per_unit=1, units=None, mapping=None):
    y, x = (
        (start + step * (np.arange(count) + 0.5)) / per_unit
        for start, step, count in zip((transform.f, transform.c), (transform.e, transform.a), SHAPE, strict=True)
    )
    stated = {"grid_mapping": "projection"} if mapping else {}
    cube = xarray.Dataset(
        {name: (names, band, stated) for name, band in zip(("east", "north"), own_places(transform, crs), strict=True)},
        {name: (name, values, {"units": units} if units else {}) for name, values in zip(names, (y, x), strict=True)},
    )
    return cube.assign(projection=((), 0, mapping)) if mapping else cube


NO_WKT = {key: value for key, value in pyproj.CRS(CRS).to_cf().items() if key != "crs_wkt"}
ARRAYS = {
    "rioxarray, cut": lambda home: rioxarray.open_rasterio(filed(home, GROUND)).isel(CUT),
    "rioxarray, rotated and cut": lambda home: rioxarray.open_rasterio(filed(home, TURNED)).isel(CUT),
    "rioxarray, rotated window": lambda home: rioxarray.open_rasterio(
        filed(home, TURNED), parse_coordinates=False
    ).rio.isel_window(Window(9, 7, 30, 20)),
    "rioxarray, control points": by_control_points,
    "rioxarray, control points' window": lambda home: by_control_points(home).rio.isel_window(Window(9, 7, 30, 20)),
    "odc-geo, rotated and cut": lambda home: by_odc(GeoBox(SHAPE, TURNED, CRS), TURNED).isel(CUT),
    "odc-geo, control points and cut": lambda home: by_odc(by_control_points(home).odc.geobox, TURNED).isel(CUT),
    "odc-stac": lambda home: by_odc_stac(home).isel(CUT),
    "stackstac": lambda home: by_stackstac(home).isel(CUT),
    "stackstac, centres": lambda home: by_stackstac(home, xy_coords="center").isel(x=slice(9, None)),
    "stackstac, every second centre": lambda home: by_stackstac(home, xy_coords="center")[..., ::2, ::2],
    "stackstac, averaged": lambda home: by_stackstac(home).coarsen(x=2, y=2).mean(keep_attrs=True),
    "stackstac, without attributes": lambda home: by_stackstac(home).mean("time", keep_attrs=False),
    "CF with no WKT": lambda home: by_axes(GROUND, CRS, mapping=NO_WKT),
    "CF in kilometres": lambda home: by_axes(GROUND, CRS, per_unit=1000, units="km", mapping=NO_WKT),
    "latitude and longitude": lambda home: by_axes(DEGREES, "EPSG:4326", ("lat", "lon")),
    "rising latitude": lambda home: by_axes(DEGREES, "EPSG:4326", ("latitude", "longitude")).sortby("latitude"),
    "longitude first": lambda home: by_axes(DEGREES, "EPSG:4326", ("lat", "lon")).transpose("lon", "lat"),
}
STORES = {
    "a.nc": lambda cube, path: cube.to_netcdf(path),
    "2.zarr": lambda cube, path: cube.to_zarr(path, zarr_format=2),
    "3.zarr": lambda cube, path: cube.to_zarr(path, zarr_format=3, consolidated=False),
}


def metres_off(scene):
    whole = Box(np.zeros(2), np.array([scene.width, scene.height]))
    with open_pixels(scene) as pixels:
        true = np.column_stack([pixels.read(band, whole).ravel() for band in (1, 2)])
    centres = np.dstack(np.indices(whole.shape)[::-1] + 0.5).reshape(-1, 2)
    return np.abs(place(scene).to_map(centres, CRS) - true).max()


@pytest.mark.parametrize("kind", ARRAYS)
def test_an_array_lies_where_its_library_puts_it(tmp_path, kind):
    spool = Spool()
    assert metres_off(spool.input_of(ARRAYS[kind](tmp_path), "target")) < 0.01


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("kind", [kind for kind in ARRAYS if "stac" not in kind])
def test_and_so_does_its_file(tmp_path, kind, store):
    array = ARRAYS[kind](tmp_path)
    STORES[store](array.to_dataset(name="places") if isinstance(array, xarray.DataArray) else array, tmp_path / store)
    assert metres_off(open_scene(str(tmp_path / store))) < 0.01


def test_a_slice_that_has_lost_its_place_is_refused(scenes, tmp_path):
    with pytest.raises(rs_covgmm.CovgmmError, match="where it was cut is lost"):
        rs_covgmm.register(by_control_points(tmp_path).isel(CUT), scenes.optical)


def test_an_array_past_the_limit_is_refused_before_it_is_computed(scenes):
    vast = odc.geo.xr.xr_zeros(GeoBox((100_000, 100_000), GROUND, CRS), "uint8", chunks=(50_000, 50_000))
    with pytest.raises(rs_covgmm.CovgmmError, match="over the limit"):
        rs_covgmm.register(vast, scenes.optical)


@pytest.fixture(scope="module")
def dated(scenes):
    """Two dates, of which the second lies three pixels further east, each with its classes."""
    red = rioxarray.open_rasterio(scenes.optical)[0, :128, :128].drop_vars("band")
    classes = red.copy(data=np.where(np.indices(red.shape)[1] < 64, 4, 6).astype("uint8"))
    time = xarray.DataArray(np.array(["2024-01-01", "2024-02-01"], "M8[ns]"), dims="time")
    return xarray.Dataset(
        {name: xarray.concat([each, each.roll(x=3)], time) for name, each in (("red", red), ("scl", classes))}
    )


def test_each_date_gets_its_own_correction_by_its_label(dated):
    result = rs_covgmm.register(dated.red[0], dated, per_layer=True, workers=1)
    assert [each["name"] for each in result.to_dict()["layers"]] == [
        f"{name} 2024-0{month}-01" for name in ("red", "scl") for month in (1, 2)
    ]
    aligned = result.resample(dated.isel(time=[1, 0]), "nearest").to_dataarray("band")[..., 8:-8, 8:-8]
    assert list(aligned.time.dt.month) == [2, 1]
    np.testing.assert_array_equal(aligned[:, 0], aligned[:, 1])
    np.testing.assert_array_equal(result.resample(dated.red[1].rename("nir"), "nearest")[8:-8, 8:-8], aligned[0, 0])
    np.testing.assert_array_equal(
        result.resample(method="nearest").sel(time="2024-02-01")[..., 8:-8, 8:-8], aligned[:, 0]
    )
    with pytest.raises(rs_covgmm.CovgmmError, match="has the date 2025-01-01"):
        result.resample(dated.isel(time=[0]).assign_coords(time=np.array(["2025-01-01"], "M8[ns]")))


def test_a_vrt_that_shifts_by_part_of_a_pixel_blends_no_classes(scenes, dated, tmp_path):
    cube = dated.copy(deep=True)
    cube["red"][1] = cube.red[1] // 2 + cube.red[1].roll(x=1) // 2
    cube.to_netcdf(tmp_path / "cube.nc")
    layers = register(scenes.reference, tmp_path / "cube.nc", tmp_path, "--per-layer")["layers"]
    assert layers[0]["east_m"] - layers[1]["east_m"] == pytest.approx(35, abs=2)
    assert set(np.unique(read(tmp_path / "cube.vrt")[2:, 8:-8, 8:-8])) == {4, 6}


def test_zarr_3_is_a_scene_of_a_job_and_its_vrt_opens(scenes, archive):
    cube = rioxarray.open_rasterio(scenes.optical, band_as_variable=True)
    cube.to_zarr(archive.home / "archive/cube.zarr", zarr_format=3, consolidated=False)
    archive.write("[apply]", 'resample = "cubic"', targets='"archive"')
    assert archive.run()["cube.zarr"]["verdict"] == "registered"
    assert error_px(archive.home / "out/cube.vrt", OPTICAL) < 0.05
    np.testing.assert_array_equal(read(archive.home / "out/cube.vrt"), read(scenes.optical))
    assert archive.run() == {}
    assert "never changed" in refused(
        "apply", archive.home / "out/cube.json", archive.home / "archive/cube.zarr", "--in-place"
    )


def test_a_variable_on_another_grid_is_kept_if_it_fits_and_else_named(scenes, tmp_path):
    fine = rioxarray.open_rasterio(scenes.optical)[0].drop_vars("band")
    coarse = fine[1::2, 1::2].assign_coords(x=fine.x[::2] + 5, y=fine.y[::2] - 5).rename(x="x20", y="y20")
    coarse.x20.attrs["axis"], coarse.y20.attrs["axis"] = "X", "Y"
    cube = xarray.Dataset({"swir": coarse, "red": fine, "angles": (("row", "column"), np.ones((5, 9)))})
    cube.to_netcdf(tmp_path / "cube.nc")
    (warning,) = register(scenes.reference, tmp_path / "cube.nc", tmp_path)["warnings"]
    assert "lack angles" in warning
    np.testing.assert_array_equal(read(tmp_path / "cube.vrt"), [coarse.to_numpy().repeat(2, 0).repeat(2, 1), fine])
    assert "lack angles" in cli(
        "apply", tmp_path / "cube.json", tmp_path / "cube.nc", "--resample", "cubic", "-o", tmp_path / "out"
    )


def test_a_dataset_comes_out_as_it_went_in(dated):
    cube = dated.assign(sun=("time", [40.0, 45.0]), water=(dated.scl == 6).transpose("y", "x", "time"))
    cube = cube.assign_attrs(title="a cube")
    cube.red.attrs["units"] = "DN"
    aligned = rs_covgmm.register(dated.red[0], dated, per_layer=True, workers=1).resample(cube)
    assert isinstance(aligned, xarray.Dataset) and aligned.rio.crs == CRS
    assert {key: (each.dtype, each.dims) for key, each in aligned.items()} == {
        key: (each.dtype, each.dims) for key, each in cube.items()
    }
    assert (aligned.title, aligned.red.units, list(aligned.sun)) == ("a cube", "DN", [40, 45])
    np.testing.assert_array_equal(aligned.scl[1, 8:-8, 8:-8], dated.scl[0, 8:-8, 8:-8])
    np.testing.assert_array_equal(aligned.water[8:-8, 8:-8, 1], dated.scl[0, 8:-8, 8:-8] == 6)


def test_a_date_is_measured_once_on_its_best_bands(dated):
    noise = dated.red.copy(data=np.random.default_rng(0).integers(1, 255, dated.red.shape, "uint8"))
    totals = {}
    cube = dated.assign({f"cirrus{number}": noise for number in range(6)}).chunk()  # lazy, and so on threads
    result = rs_covgmm.register(cube, cube, per_layer=True, progress=lambda stage, _, n: totals.setdefault(stage, n))
    layers = result.to_dict()["layers"]
    assert len(layers) == 16 and len({(each["date"], each["east_m"]) for each in layers}) == 2
    assert layers[0]["east_m"] - layers[1]["east_m"] == pytest.approx(30, abs=1)
    assert totals["Matching layers"] == 1


def test_only_what_is_matched_of_a_lazy_array_is_computed(scenes, tmp_path):
    computed, ground = [], read(scenes.reference)[0]

    def variable(name):
        def chunk(block_id):
            computed.append((name, *block_id))
            return ground if block_id == (0, 0) else np.ones_like(ground)

        pixels = dask.array.map_blocks(chunk, chunks=((400,) * 10,) * 2, meta=ground[:0, :0])
        return odc.geo.xr.wrap_xr(pixels, GeoBox((4000, 4000), GROUND, CRS))

    cube = xarray.Dataset({name: variable(name) for name in ("coastal", "red", "swir")})
    result = rs_covgmm.register(cube, scenes.optical, max_shift="50px")
    result.write(tmp_path)
    assert error_px(tmp_path / "optical.vrt", OPTICAL) < 0.1
    assert computed == [("red", 0, 0)]


def test_a_lazy_target_is_written_and_resampled(scenes, tmp_path):
    result = rs_covgmm.register(
        scenes.reference, rioxarray.open_rasterio(scenes.optical, chunks={"x": 100}).rename("a")
    )
    result.write(tmp_path)
    np.testing.assert_array_equal(read(tmp_path / "a.vrt"), read(scenes.optical))
    np.testing.assert_array_equal(result.resample(), result.resample(scenes.optical))
