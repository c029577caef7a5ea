"""Busy servers and expired addresses."""

import json

import pytest

from tests.server import SECRET
from tests.support import copy, refused

pytestmark = pytest.mark.children


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.01")
    monkeypatch.setattr("rs_covgmm.batch.run.RETRY_PAUSES", (0.01,))


def serve(scenes, folder, name, **fault):
    copy(scenes.optical, folder / "served" / name)
    (folder / f"served/{name}.fault").write_text(json.dumps(fault))
    return folder / f"served/{name}.fault"


@pytest.mark.parametrize("after", [-1, 0, 20_000], ids=["head", "header", "pixels"])
@pytest.mark.parametrize(("status", "said"), [(403, "renew the address"), (503, "HTTP 503"), (429, "try again later")])
def test_a_servers_fault_is_not_blamed_on_the_file(scenes, served, tmp_path, after, status, said):
    serve(scenes, tmp_path, "b.tif", status=status, after=after)
    line = refused("register", scenes.reference, f"http://{served}/b.tif?sig={SECRET}", "--out", tmp_path / "out")
    assert said in line and "corrupt" not in line and SECRET not in line


def test_faults_fail_alone_and_those_that_may_pass_are_tried_again(scenes, archive, served):
    archive.add("a.tif", scenes.optical)
    archive.add("b.tif", scenes.sar).write_bytes(scenes.sar.read_bytes()[:60_000])
    serve(scenes, archive.home, "brief.tif", status=503, after=-1, times=5)
    faults = [serve(scenes, archive.home, f"{status}.tif", status=status, after=20_000) for status in (403, 500)]
    urls = [f"http://{served}/{name}.tif" for name in (403, 500, "brief")]
    archive.write("workers = 1", "report = false", targets=json.dumps(["archive", *urls]))
    reasons = {key.rpartition("/")[2]: each["reason"] for key, each in archive.run(status=1).items()}
    assert reasons == {
        "a.tif": None,
        "b.tif": "error",
        "403.tif": "denied",
        "500.tif": "unavailable",
        "brief.tif": None,
    }
    for fault in faults:
        fault.unlink()
    done = {key.rpartition("/")[2]: each["verdict"] for key, each in archive.run(status=1).items()}
    assert done == dict.fromkeys(["403.tif", "500.tif", "brief.tif"], "registered")  # the last gave no version at first
    assert not archive.run(status=1)


def test_a_scene_whose_partners_were_unavailable_is_tried_again(scenes, archive, served):
    def run(*targets, status=0):
        archive.job.write_text(
            f'targets = {json.dumps(targets)}\nout = "out"\njoint = true\nreport = false\nworkers = 1'
        )
        return {key.rpartition("/")[2]: each["reason"] for key, each in archive.run(status=status).items()}

    faults = [serve(scenes, archive.home, f"2020-01-0{day}.tif", status=503, after=-1, times=0) for day in (1, 2)]
    earlier, new = (
        [f"http://{served}/{fault.stem}" for fault in faults],
        str(archive.add("2020-01-03.tif", scenes.optical)),
    )
    run(*earlier)
    for fault in faults:
        fault.write_text(json.dumps({"status": 503, "after": -1}))
    assert run(*earlier, new, status=1) == {"2020-01-03.tif": "unavailable"}
    for fault in faults:
        fault.unlink()
    assert run(*earlier, new) == {"2020-01-03.tif": None}


def test_a_dropped_connection_is_a_fault_that_may_pass(scenes, archive, served):
    fault = serve(scenes, archive.home, "b.tif", status=206, after=20_000)
    archive.write("report = false", targets=f'"http://{served}/b.tif"')
    assert [each["reason"] for each in archive.run(status=1).values()] == ["unavailable"]
    fault.unlink()
    assert len(archive.run()) == 1
