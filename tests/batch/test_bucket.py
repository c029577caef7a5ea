"""Jobs and commands whose inputs, outputs and memory are all in object storage."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray
from obstore.store import from_url
from zarr.storage import ObjectStore

import rs_covgmm
from rs_covgmm.storage.credentials import for_gdal, for_obstore
from rs_covgmm.storage.names import place_of
from rs_covgmm.storage.stores import store_at
from tests.support import OPTICAL, SAR, Archive, cli, error_px, refused, start, wait_for

pytestmark = pytest.mark.children


@pytest.fixture
def job(store, scenes, tmp_path):
    store.put("reference.tif", scenes.reference)

    def write(*lines, dates=2):
        for day in range(1, dates + 1):
            store.put(f"d/2024-01-{day:02}.tif", scenes.optical)
        names = {"reference": "reference.tif", "targets": "d/*.tif", "out": "out"}
        archive = Archive(tmp_path)
        archive.write("report = false", *lines, **{key: f'"{store / name}"' for key, name in names.items()})
        return archive

    return write


def counts(store):
    return json.loads(cli("status", store / "out", "--json"))["counts"]


def cube_in(store):
    inside = from_url(store / "out/cube.zarr", client_options={"allow_http": True})
    return xarray.open_zarr(ObjectStore(inside, read_only=True), zarr_format=2, mask_and_scale=False).load()


def check_cube(store, dates):
    stack, cube = rs_covgmm.stack(store / "out"), cube_in(store)
    assert cube.sizes["time"] == dates
    for name in stack.data_vars:
        np.testing.assert_array_equal(cube[name], stack[name])


def test_a_job_lives_in_a_bucket_and_an_unchanged_rerun_asks_nothing_of_any_scene(job, store, scenes, tmp_path):
    store.put("d/2024-01-01_nir.tif", scenes.optical)
    archive = job('companions = "{stem}_nir.tif"', "mosaic = true", "[apply]", 'format = "cog"')
    assert sorted(archive.run()) == ["2024-01-01.tif", "2024-01-02.tif"]
    for name in ("2024-01-01.tif", "2024-01-01_nir.tif", "2024-01-02.vrt"):
        assert error_px(store.fetch(f"out/{name}", tmp_path), OPTICAL) < 0.2
    assert rs_covgmm.stack(store / "out").sizes["time"] == 2
    assert not any(b"made-up" in store.get(key) for key in store.keys("out/"))
    assert not store.keys("out/.lease")

    archive = job("[apply]", 'format = "cog"', dates=0)
    archive.run(), store.requests()
    assert archive.run() == {}
    asked = store.requests()
    assert not [key for _, key in asked if "2024" in key]
    assert {key[:11] for method, key in asked if method == "PUT"} == {"/out/.lease"}

    store.put("d/2024-01-02.tif", scenes.sar), store.delete("out/2024-01-01.tif")
    assert sorted(archive.run()) == ["2024-01-01.tif", "2024-01-02.tif"]
    assert error_px(store.fetch("out/2024-01-02.tif", tmp_path), SAR) < 1


def test_a_job_replaces_no_object_of_anothers(job, store, scenes):
    archive = job("[apply]", 'format = "cog"')
    store.put("out/2024-01-01.tif", b"mine")
    assert "did not write it" in archive.run(status=1)["2024-01-01.tif"]["message"]
    store.put("out/2024-01-02.gpkg", b"edited"), store.put("d/2024-01-02.tif", scenes.sar)
    archive.run(status=1)
    assert (store.get("out/2024-01-01.tif"), store.get("out/2024-01-02.edited.gpkg")) == (b"mine", b"edited")


def test_a_review_and_a_refit_reach_a_job_and_its_cube(job, store, scenes):
    archive = job("cube = true", dates=10)
    archive.run()
    cli("review", store / "out", "2024-01-02.tif", "--reject")
    assert counts(store) == {"registered": 9, "rejected": 1} and not store.keys("out/2024-01-02.vrt")
    cli("refit", store / "out/2024-01-03.gpkg", "--model", "affine", "-o", store / "out", "--overwrite")
    assert list(archive.run(status=3)) == ["2024-01-03.tif"]
    assert json.loads(store.get("out/2024-01-03.json"))["model"]["kind"] == "affine"
    check_cube(store, dates=9)


def test_a_cube_that_was_cut_off_does_not_open_and_the_next_run_completes_it(job, store, scenes):
    archive = job("cube = true")
    archive.run()
    store.put("d/2023-01-01.tif", scenes.optical)
    store.spoil("PUT .*/time/0", 403)
    assert "refuses access" in cli("batch", archive.job, status=1)
    assert cube_in(store).sizes["time"] == 2
    store.spoil("PUT .*/out/cube.zarr/time/0", 403)
    assert "refuses access" in cli("batch", archive.job, status=1)
    with pytest.raises(FileNotFoundError):
        cube_in(store)
    store.spoil()
    assert archive.run() == {}
    check_cube(store, dates=3)


def test_the_commands_read_and_write_results_in_a_bucket(store, scenes, tmp_path):
    target = store.put("in/sar.tif", scenes.sar)
    store.put("references/a.tif", scenes.reference)
    words = "register", store / "references/*.tif", target, "-o", store / "out"
    assert store / "out/sar.json" in cli(*words)
    assert f"{store / 'out/sar.'}" in refused(*words)
    cli("apply", store / "out/sar.json", target, "--format", "cog", "-o", store / "out")
    assert error_px(store.fetch("out/sar.tif", tmp_path), SAR) < 1
    assert "is an input" in refused(
        "apply", store / "out/sar.json", target, "--format", "cog", "-o", store / "in", "--overwrite"
    )
    cli("displacement", store / "out/sar.json", "-o", store / "out")
    assert store.keys("out/sar.displacement.tif") and len(rs_covgmm.load(store / "out/sar.json").matches) > 50
    store.put("in/sar.tif", scenes.unrelated)
    subprocess.run([sys.executable, "-m", "rs_covgmm", *words, "--overwrite"], capture_output=True)
    assert json.loads(store.get("out/sar.json"))["reason"] and not store.keys("out/sar.vrt")
    assert "no such object" in refused("apply", store / "out/other.json", target, "-o", tmp_path)


@pytest.mark.parametrize("fault", [{"drops_conditions": True}, {"requests": " if$", "status": 501}])
def test_a_store_without_conditional_writes_is_refused(job, store, fault):
    archive = job()
    store.spoil(**fault)
    assert "lacks conditional writes" in refused("batch", archive.job)
    assert not store.keys("out/")


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "stalled"])
def test_a_lease_keeps_runs_apart_and_a_holder_that_lost_it_writes_no_more(job, store, monkeypatch, ending):
    archive = job(dates=12)
    with start("batch", archive.job, "--workers", "1") as first:
        try:
            wait_for(lambda: sum(key.endswith(".json") for key in store.keys("out/")) >= 2)
            assert "another run is using it" in refused("batch", archive.job) or first.poll() is not None
            first.send_signal(ending)
            done = counts(store).get("registered", 0)
            monkeypatch.setattr("rs_covgmm.storage.lease._LAPSES_AFTER", 4)
            assert 0 < done < 12 and 12 - done - len(archive.run()) in (0, 1)  # its worker may end the scene in hand
            store.requests()
            os.kill(first.pid, signal.SIGCONT)
            said = first.communicate(timeout=60)[1]
        finally:
            first.kill()
    assert ending == signal.SIGKILL or (first.returncode == 1 and "taken it over" in said)
    assert {key for method, key in store.requests() if method not in ("GET", "HEAD")} <= {"/out/.lease/"}
    assert counts(store) == {"registered": 12} and not store.keys("out/.lease")


@pytest.mark.parametrize("name", ["p%20q", "q?z"])
def test_a_key_is_no_url(store, scenes, tmp_path, name):
    store.put(f"r/{name}.tif", scenes.reference), store.put(f"d/{name}.tif", scenes.optical)
    rows = [f"{store / f'r/{each}.tif'},{store / f'd/{each}.tif'}" for each in (name, "gone")]
    (tmp_path / "pairs.csv").write_text("\n".join(["reference,target", *rows]))
    (tmp_path / "job.toml").write_text('pairs = "pairs.csv"\nout = "out"\nreport = false')
    assert "line 3" in cli("batch", tmp_path / "job.toml", status=1)
    (vrt,) = (tmp_path / "out").rglob("*.vrt")
    assert f"d/{name}.tif<" in vrt.read_text() and vrt.stem == name.replace("?", "_")


@pytest.mark.parametrize("targets", ["d/*.tif", "d/**/*.tif"])
def test_a_strange_key_stops_nothing(store, scenes, tmp_path, targets):
    for key in ("d/a.tif", "d/logs//note.txt", "d//odd.txt", "d/z.tif"):
        store.put(key, scenes.optical)
    (archive := Archive(tmp_path)).write(reference=f'"{scenes.reference}"', targets=f'"{store / targets}"')
    assert list(archive.plan()) == ["a.tif", "z.tif"]


def test_no_name_is_written_twice_in_a_second(job, store, monkeypatch):
    monkeypatch.setattr("rs_covgmm.storage.buckets.WRITES_APART", 1)
    place, times = store_at(place_of(store / "out")), []
    for _ in range(2):
        place.put("note", b"")
        times.append(store.client.head_object(Bucket=store.name, Key="out/note")["LastModified"])
    assert times[0] < times[1]


def test_a_bucket_in_another_region_is_named(job, store):
    archive = job()
    store.spoil(".", 301)
    assert "another region" in refused("batch", archive.job)


def test_one_set_of_credentials_serves_both_libraries():
    text = "DefaultEndpointsProtocol=https;AccountName=me;AccountKey=c2VjcmV0=="
    assert for_obstore("az", {"AZURE_STORAGE_CONNECTION_STRING": text}) == {
        "account_name": "me",
        "account_key": "c2VjcmV0==",
    }
    assert for_obstore("gs", {"GS_NO_SIGN_REQUEST": "YES"}) == {"skip_signature": True}
    given = {"AZURE_STORAGE_ACCOUNT_NAME": "me", "GOOGLE_SERVICE_ACCOUNT": "key.json"}
    assert for_gdal(given) == {"AZURE_STORAGE_ACCOUNT": "me", "GOOGLE_APPLICATION_CREDENTIALS": "key.json"}
