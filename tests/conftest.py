import pickle
import shutil
import subprocess
import sys
from contextlib import ExitStack
from datetime import timedelta
from functools import partialmethod

import cloudpickle
import geopandas
import pytest
import shapely
from hypothesis import settings

from rs_covgmm.parallel.pool import Pool
from rs_covgmm.parallel.tasks import run_away
from rs_covgmm.simulate.scenes import CRS, GROUND
from tests.server import answering_with
from tests.store import Store
from tests.support import ROOT, Archive, Scenes, cli, copy

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def children_in_this_process(request, monkeypatch):
    """Starting a child takes longer than most tests. Those of isolation itself are marked, and get real ones."""

    def call(_pool, name, task, options, _seconds=None):
        return pickle.loads(cloudpickle.dumps(run_away(name, pickle.loads(cloudpickle.dumps(task)), options)))

    if not any(map(request.node.get_closest_marker, ("children", "slow"))):
        monkeypatch.setattr(Pool, "call", call)
        monkeypatch.setattr(Pool, "__init__", partialmethod(_without_children, Pool.__init__))
        monkeypatch.setattr("rs_covgmm.parallel.tasks.use_one_thread", lambda: None)


def _without_children(pool, begin, preload, _start=0):
    begin(pool, preload)


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """Shared by all tests: copy a file before changing it."""
    return Scenes.write(tmp_path_factory.mktemp("scenes"))


@pytest.fixture(scope="session")
def registered(scenes, tmp_path_factory):
    """The folder with the SAR scene's outputs."""
    out = tmp_path_factory.mktemp("registered")
    cli("register", scenes.reference, scenes.sar, "--out", out, "--tile-size", 160, "--write-points")
    return out


@pytest.fixture(scope="session")
def bent(scenes, tmp_path_factory):
    """The folder with the bent optical scene's non-rigid outputs."""
    out = tmp_path_factory.mktemp("bent")
    cli("register", scenes.reference, scenes.bent, "--out", out, "--model", "nonrigid")
    return out


@pytest.fixture(scope="session")
def rejected(scenes, tmp_path_factory):
    """The folder with the outputs for a scene of another place."""
    out = tmp_path_factory.mktemp("rejected")
    cli("register", scenes.reference, scenes.unrelated, "--out", out, status=3)
    return out


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A working directory with the project's examples in it."""
    for name in ("example_scenes", "pipelines"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("out"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The host and port at which ``tmp_path / "served"`` is served."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    words = [sys.executable, "-m", "tests.server", tmp_path / "served"]
    with subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        yield f"127.0.0.1:{int(server.stdout.readline())}"
        server.kill()


@pytest.fixture
def answering(monkeypatch):
    """Starts a loopback server for a function from a request's path and fields to a status and a body.

    It is in this process, so it cannot serve GDAL. Returns its address.
    """
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("rs_covgmm.storage.web.PAUSES", (0.01, 0.01))
    with ExitStack() as servers:
        yield lambda answer: servers.enter_context(answering_with(answer))


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("s3")
    with Store.started(folder) as address:
        yield folder, address


@pytest.fixture
def store(s3_server, monkeypatch):
    """An empty bucket on a loopback server."""
    monkeypatch.setattr("rs_covgmm.storage.buckets.WRITES_APART", 0)
    monkeypatch.setattr("rs_covgmm.storage.buckets.RETRY_FOR", timedelta(seconds=1))
    Store.point_at(s3_server[1], monkeypatch)
    return Store(*s3_server)


@pytest.fixture
def archive(scenes, tmp_path):
    copy(scenes.reference, tmp_path / "reference.tif")
    archive = Archive(tmp_path)
    archive.write()
    return archive


@pytest.fixture
def project(tmp_path):
    """A GeoPackage with a layer that covers everything, and one of which a part does."""
    everything, pond = (
        shapely.box(*GROUND * (0, 400), *GROUND * (400, 0)),
        shapely.Point(GROUND * (150, 150)).buffer(300),
    )
    geopandas.GeoSeries([everything], crs=CRS).to_file(tmp_path / "site.gpkg", layer="study area")
    water = geopandas.GeoDataFrame({"kind": ["sea", "pond"]}, geometry=[everything, pond], crs=CRS)
    water.to_file(tmp_path / "site.gpkg", layer="water")
    water[1:].to_file(tmp_path / "site.gpkg", layer="ponds")
    return tmp_path / "site.gpkg"
