"""The API inside a larger program, and inputs that would cost too much."""

import subprocess
import sys
import zipfile

import dask.array
import geopandas
import numpy as np
import pytest
import shapely
import xarray

import rs_covgmm
from rs_covgmm.parallel.runner import default_workers
from tests.providers import sentinel_2
from tests.support import picture_pair, refused

HOST = """
import multiprocessing, sys, threading, warnings
import cv2, rasterio, scipy.linalg, threadpoolctl
import rs_covgmm

def one(progress=None):
    result = rs_covgmm.register(*sys.argv[1:3], progress=progress)
    result.write(f"{sys.argv[3]}/{threading.get_ident()}", overwrite=True)
    return result.registered

def state():
    return cv2.getNumThreads(), {each["num_threads"] for each in threadpoolctl.threadpool_info()}, warnings.filters[:]

one()  # libraries add filters of their own as they are imported
assert not [each for each in warnings.filters if each[2].__module__.startswith(("rasterio", "rs_covgmm"))]
cv2.setNumThreads(2), threadpoolctl.threadpool_limits(2), warnings.simplefilter("error", UserWarning)
before, first_began, second_began = state(), threading.Event(), threading.Event()
first = threading.Thread(target=one, args=[lambda *_: (first_began.set(), second_began.wait())])
first.start(), first_began.wait()
assert one(lambda *_: (second_began.set(), first.join()))
assert state() == before
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(one).get(100)
"""


def test_a_programs_threads_filters_and_forks_are_left_working(tmp_path):
    picture_pair(*(pair := (tmp_path / "a.png", tmp_path / "b.png")), (3, 2), 0)
    run = subprocess.run([sys.executable, "-c", HOST, *pair, tmp_path], capture_output=True, text=True, timeout=200)
    assert (run.returncode, run.stderr) == (0, "")


def test_workers_keep_to_a_containers_quota(monkeypatch):
    """Dask reads the quota, here from a cgroup that allows one core."""
    monkeypatch.setattr("dask.system._try_extract_cgroup_cpu_quota", lambda: (100_000, 100_000))
    assert default_workers() == 1


def test_a_vast_chunk_is_refused(scenes, tmp_path):
    pixels = dask.array.zeros((40_000, 40_000), dtype="f4", chunks=-1)
    cube = xarray.Dataset({"red": (("y", "x"), pixels)}, {"y": -np.arange(40_000.0), "x": np.arange(40_000.0)})
    cube.to_zarr(tmp_path / "a.zarr", compute=False, consolidated=False)
    assert "1 GiB" in refused("register", tmp_path / "a.zarr", scenes.optical, "-o", tmp_path)


def test_vast_metadata_is_refused(scenes, tmp_path):
    product = sentinel_2(scenes, tmp_path)
    with zipfile.ZipFile(archive := product.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as packed:
        for path in (path for path in product.rglob("*") if path.is_file()):
            packed.write(path, path.relative_to(tmp_path))
        packed.writestr(f"{product.name}/MTD_MSIL2A.xml", b"<a>" + b"<b/>" * 2**23 + b"</a>")
    assert "limit of 16 MiB" in refused("register", archive, scenes.sar, "-o", tmp_path)


@pytest.mark.parametrize("crs", [None, 4326, 3857])
def test_a_site_that_covers_the_world_is_refused(scenes, tmp_path, crs):
    site = [-180, -85, 180, 85]
    if crs:
        geopandas.GeoSeries([shapely.box(*site)], crs=4326).to_crs(crs).to_file(site := tmp_path / "world.gpkg")
    with pytest.raises(rs_covgmm.CovgmmError, match="limit of 5,000 km"):
        rs_covgmm.register(scenes.reference, scenes.optical, site=site)
