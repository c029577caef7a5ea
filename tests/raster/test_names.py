import numpy as np
import pytest
from rasterio.crs import CRS
from scipy.io import netcdf_file

from rs_covgmm.inputs.naming import stem
from rs_covgmm.storage.names import full_name, subdataset
from tests.support import OPTICAL, cli, error_px, read, refused, register


@pytest.fixture
def stack(scenes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    centres, grid = np.arange(256) + 0.5, OPTICAL.stated
    with netcdf_file("stack.nc", "w") as file:
        for name, values in (("y", grid.f + grid.e * centres), ("x", grid.c + grid.a * centres)):
            file.createDimension(name, 256)
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.standard_name, axis.units = values, f"projection_{name}_coordinate", "m"
        file.createVariable("crs", "i", ()).crs_wkt = CRS.from_epsg(32633).to_wkt()
        for name, band in zip(("red", "green"), read(scenes.optical), strict=False):
            variable = file.createVariable(name, "f", ("y", "x"))
            variable[:], variable.grid_mapping = band, "crs"


def test_subdatasets_open_by_any_name_and_keep_apart(scenes, stack, tmp_path, monkeypatch):
    register(scenes.reference, f'NETCDF:"{tmp_path / "stack.nc"}":red', "out")
    register(scenes.reference, 'netcdf:"stack.nc":green', "out")
    targets = ["NETCDF:*.nc:red", 'NETCDF:"stack.nc":green']
    (tmp_path / "job.toml").write_text(f"reference = '{scenes.reference.as_uri()}'\ntargets = {targets}\nout = 'job'")
    monkeypatch.chdir("/")
    cli("batch", tmp_path / "job.toml")
    for path in (tmp_path / folder / f"stack_{name}.vrt" for folder in ("out", "job") for name in ("red", "green")):
        assert error_px(path, OPTICAL) < 0.05
        assert read(path).any()


@pytest.mark.parametrize(
    ("name", "file", "output"),
    [
        (r'NETCDF:"C:\data\a.nc":red', r"C:\data\a.nc", "a_red"),
        (r"NETCDF:C:/data/a.nc:red", "C:/data/a.nc", "a_red"),
        ('HDF5:"/data/a.h5"://grids/HH', "/data/a.h5", "a_grids_HH"),
        ("HDF5:/data/a.h5://grids/HH", "/data/a.h5", "a_grids_HH"),
        ("GTIFF_DIR:2:/data/a.tif", "/data/a.tif", "a_2"),
        ("NETCDF:/vsicurl/http://127.0.0.1:80/a.nc:red", "/vsicurl/http://127.0.0.1:80/a.nc", "a_red"),
    ],
)
def test_the_file_in_a_subdatasets_name(name, file, output):
    assert subdataset(name).file == file
    assert stem(name.replace("\\", "/")) == output


@pytest.mark.parametrize("url", ["file:///data/a%20b.tif", "file://localhost/data/a b.tif", "file:/data/a%20b.tif"])
def test_file_addresses_are_paths(url):
    assert full_name(url) == "/data/a b.tif"
    assert full_name(f'NETCDF:"{url}":red') == 'NETCDF:"/data/a b.tif":red'


def test_the_subdataset_that_an_error_suggests_opens(scenes, stack, tmp_path):
    """Under this suffix it is no cube of ours, and GDAL opens it as a container."""
    container = (tmp_path / "stack.nc").rename(tmp_path / "my stack.cdf")
    suggested = refused("register", scenes.reference, container, "--out", "out").partition("such as ")[2]
    register(scenes.reference, suggested, "out")
    assert error_px(tmp_path / "out/my stack_red.vrt", OPTICAL) < 0.05
    assert read(tmp_path / "out/my stack_red.vrt").any()
