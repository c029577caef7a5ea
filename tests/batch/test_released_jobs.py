"""The folders that earlier releases have left are taken over: nothing is corrected twice, set aside or refused."""

import json
import os
import shutil
import sqlite3
import tarfile
import time
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import xarray

from tests.batch.stubs import Stubs
from tests.support import ROOT, Archive, cli, copy, files_in, transform_of

DAYS = [f"2024-01-0{day}.tif" for day in range(1, 5)]
REFITTED = "out/2024-01-02.edited.gpkg"
"""The job has moved, and so needs a new one. Nothing says whether this was edited after its refit, so it is kept."""


@pytest.fixture
def released(tmp_path):
    """Two jobs of release 2.0. In the first, the second date was refitted, the third rejected and the last accepted."""
    with tarfile.open(ROOT / "tests/stored/jobs/2.0.tar.gz") as stored:
        stored.extractall(tmp_path, filter="data")
    return Archive(tmp_path / "archive-job"), Archive(tmp_path / "joint-job")


def places(job):
    return {path.name: transform_of(path) for path in (*job.home.glob("scenes/*.tif"), *job.home.glob("out/2*.vrt"))}


def results(job):
    return {path.name: json.loads(path.read_text())["id"] for path in job.home.glob("out/*.json")}


def as_format_2(job):
    """As release 1 left its ledger, with no receipts."""
    shutil.rmtree(job.home / "out/.receipts")
    with closing(sqlite3.connect(job.home / "out/ledger.sqlite")) as ledger:
        ledger.executescript("DROP TABLE versions; DROP TABLE members; DROP TABLE notes; PRAGMA user_version = 2")


@pytest.mark.parametrize("harm", [None, "ledger deleted", "times lost"])
def test_a_job_keeps_its_corrections_reviews_refits_and_cube(released, monkeypatch, harm):
    job, stubs = released[0], Stubs(monkeypatch, matching=False)
    monkeypatch.setattr("rs_covgmm.series.layers.register_scene", lambda *_, **__: pytest.fail("matched again"))
    before, ids, cube = places(job), results(job), xarray.open_zarr(job.home / "out/cube.zarr").load()
    assert job.status()["counts"] == {"registered": 3, "rejected": 1}
    if harm == "ledger deleted":
        (job.home / "out/ledger.sqlite").unlink()
    for path in job.home.rglob("*") if harm == "times lost" else ():
        path.touch()
    job.run(status=3)
    assert (places(job), results(job)) == (before, ids)
    assert [name for name in files_in(job.home) if ".edited" in name or ".receipts" in name] == [REFITTED]
    reviews = {row["scene"]: row["review"] for row in job.status()["scenes"] if row["review"]}
    assert reviews == {DAYS[2]: "rejected by a reviewer", DAYS[3]: "accepted by a reviewer"}
    now = xarray.open_zarr(job.home / "out/cube.zarr")
    assert all(np.array_equal(now[name], cube[name], equal_nan=True) for name in cube)
    writes = stubs.writes
    assert not job.run(status=3) and stubs.writes == writes
    cli("undo", job.home / "out")
    assert len({transform_of(path) for path in job.home.glob("scenes/*.tif")}) == 1


def test_a_date_that_was_cleared_before_the_upgrade_stays_in_the_cube(released):
    job = released[0]
    cube = xarray.open_zarr(job.home / "out/cube.zarr").load()
    (job.home / "scenes" / DAYS[0]).unlink()
    job.run(status=3)
    now = xarray.open_zarr(job.home / "out/cube.zarr")
    assert all(np.array_equal(now[name], cube[name], equal_nan=True) for name in cube)


def test_a_review_is_the_first_command_after_the_upgrade(released):
    job = released[0]
    cli("review", job.home / "out", DAYS[0], "--reject")
    job.run(status=3)
    assert transform_of(job.home / "scenes" / DAYS[0]) == transform_of(job.home / "scenes" / DAYS[2])
    assert list(xarray.open_zarr(job.home / "out/cube.zarr").scene) == [DAYS[1], DAYS[3]]


def test_a_joint_job_moves_no_delivered_scene(released):
    job = released[1]
    before = places(job)
    copy(released[0].home / "scenes" / DAYS[2], job.home / "scenes" / DAYS[2])
    job.run()
    assert places(job).items() > before.items()
    assert list(pyogrio.read_dataframe(job.home / "out/summary.gpkg", layer="pairs")["status"]) == ["kept"] * 3


def test_a_job_from_before_receipts_replaces_its_outputs_and_keeps_edits(released):
    job = released[0]
    as_format_2(job)
    before, edited = places(job), job.home / "out/2024-01-01.vrt"
    edited.write_text("my notes"), os.utime(edited, (later := time.time() + 999, later))
    job.run(status=3)
    (job.home / REFITTED).unlink()
    (aside,) = job.home.glob("out/*.edited.*")
    assert aside.read_text() == "my notes"
    aside.unlink()
    assert places(job) == before


def test_an_earlier_scene_that_had_a_warning_is_measured_again_and_corrected_once(released):
    job = released[0]
    result = job.home / "out/2024-01-01.json"
    before, record = transform_of(job.home / "scenes" / DAYS[0]), json.loads(result.read_text())
    result.write_text(json.dumps(record | {"warnings": ["About 9% matches 8 px off"], "warning_codes": ["displaced"]}))
    as_format_2(job)
    job.run(status=3)
    assert not json.loads(result.read_text())["warnings"]
    assert transform_of(job.home / "scenes" / DAYS[0]) * (40, 40) == pytest.approx(before * (40, 40), abs=2)
