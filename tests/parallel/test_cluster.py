"""A real scheduler and two workers, on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
from distributed import Client

import rs_covgmm
from rs_covgmm import CovgmmError
from tests.support import OPTICAL, Archive, copy, error_px, refused, register, start, wait_for


@pytest.fixture
def cluster(tmp_path):
    with started(tmp_path) as running:
        yield running


@contextmanager
def started(tmp_path):
    """The scheduler's address, and the workers' processes. Each has a working and a temporary folder of its own."""
    file, processes = tmp_path / "scheduler.json", []

    def launch(*words):
        common = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--scheduler-file", file
        (home := tmp_path / f"machine{len(processes)}").mkdir()
        own = {"cwd": home, "env": os.environ | {"TMPDIR": str(home)}, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen([sys.executable, "-m", "dask", *words, *common], **own))

    try:
        launch("scheduler", "--port", "0")
        for _ in range(2):
            launch("worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path)
        with Client(scheduler_file=file, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_results_equal_the_local_ones_though_a_worker_is_killed(scenes, archive, cluster):
    (address, workers), home = cluster, archive.home
    for number in range(8):
        archive.add(f"{number}.tif", scenes.sar if number % 2 else scenes.optical)
    with start("batch", archive.job, "--scheduler", address) as run:
        wait_for(lambda: list(home.glob("out/*.json")) or run.poll() is not None)
        workers[0].kill()
        assert len(list(home.glob("out/*.json"))) < 8
        printed, complaints = run.communicate()
    assert (run.returncode, complaints) == (0, "")
    assert "8 scenes: 8 registered" in printed
    archive.write(out='"local"')
    archive.run()
    for path in home.glob("out/*.json"):
        assert json.loads(path.read_text()) == json.loads((home / "local" / path.name).read_text())


@pytest.mark.slow
def test_with_a_bucket_workers_need_no_shared_disk_and_one_may_be_killed(scenes, store, tmp_path):
    for number in range(8):
        store.put(f"d/{number}.tif", scenes.optical)
    names = {"reference": store.put("reference.tif", scenes.reference), "targets": store / "d", "out": store / "out"}
    (archive := Archive(tmp_path)).write(
        "[apply]", 'format = "cog"', **{key: f'"{name}"' for key, name in names.items()}
    )
    with started(tmp_path) as (address, workers), start("batch", archive.job, "--scheduler", address) as run:
        wait_for(lambda: store.keys("out/0") + store.keys("out/1") or run.poll() is not None)
        workers[0].kill()
        assert len([key for key in store.keys("out/") if key.endswith(".json")]) < 8
        printed, complaints = run.communicate()
    assert (run.returncode, complaints) == (0, "") and "8 scenes: 8 registered" in printed
    assert all(error_px(store.fetch(f"out/{number}.tif", tmp_path), OPTICAL) < 0.2 for number in range(8))
    assert archive.run() == {} and not list(tmp_path.glob("machine2/**/*.json"))


def test_register_runs_there_too_under_the_clients_gdal_options(scenes, cluster, served, tmp_path, monkeypatch):
    """The server wants a user agent that only the client's options name."""
    copy(scenes.optical, tmp_path / "served/named/b.tif")
    monkeypatch.setenv("GDAL_HTTP_USERAGENT", "the-client")
    monkeypatch.setattr("rs_covgmm.registration.search.overview._HELD_SIDE", 128)  # or the client needs no worker
    pair, flags = (scenes.reference, f"http://{served}/named/b.tif"), ("--tile-size", 128)
    local = register(*pair, tmp_path / "a", *flags)
    assert register(*pair, tmp_path / "b", *flags, "--scheduler", cluster[0]) == local


def test_no_scheduler_is_one_line(scenes, tmp_path, monkeypatch):
    monkeypatch.setattr("rs_covgmm.parallel.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        line = refused("register", scenes.reference, scenes.sar, "--out", tmp_path, "--scheduler", address)
    assert "no Dask scheduler answers" in line


def test_a_run_whose_workers_have_all_died_ends(scenes, archive, cluster, monkeypatch):
    address, workers = cluster
    monkeypatch.setattr("rs_covgmm.registration.search.overview._HELD_SIDE", 128)  # or the client needs no worker
    monkeypatch.setattr("rs_covgmm.parallel.cluster._WORKER_SECONDS", 1)

    def kill_workers(*_):
        for worker in workers:
            worker.kill()

    with pytest.raises(CovgmmError, match="has no workers"):
        rs_covgmm.register(scenes.reference, scenes.sar, scheduler=address, progress=kill_workers)
    archive.add("a.tif", scenes.sar)
    assert "has no workers" in refused("batch", archive.job, "--scheduler", address)


@pytest.mark.parametrize("address", ["nonsense", "tcp://127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:99999", "a b:1"])
def test_a_bad_address_is_refused_without_connecting(scenes, archive, monkeypatch, address):
    monkeypatch.setattr("distributed.Client", lambda *_, **__: pytest.fail("it tried to connect"))
    for words in (["register", scenes.reference, scenes.sar, "--out", archive.home], ["batch", archive.job]):
        assert "with its port" in refused(*words, "--scheduler", address, status=2)


def test_workers_that_cannot_do_the_work_are_found_first(scenes, archive, cluster, monkeypatch):
    """Below /proc/self/cwd, each process sees its own working directory."""
    archive.add("a.tif", scenes.optical)
    monkeypatch.chdir(archive.home)
    words = "batch", archive.job, "--scheduler", cluster[0]
    archive.write(targets='"/proc/self/cwd/archive"')
    assert "does not see this file" in refused(*words)
    archive.write(out='"/proc/self/cwd/out"')
    assert "cannot write to this folder" in refused(*words)
    monkeypatch.setattr("rs_covgmm.parallel.cluster.__version__", "0.0")
    assert "install 0.0 there" in refused(*words)
