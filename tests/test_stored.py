"""What a release has stored opens whole in every later one."""

import json
import shutil
import sqlite3
from contextlib import closing

import pyogrio
import pytest
import shapely

import rs_covgmm
from rs_covgmm.batch.job import read_job
from rs_covgmm.formats.geopackage import read_geopackage
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.stored import to_json
from rs_covgmm.simulate.scenes import Pose
from tests.support import ROOT, cli, copy, error_px, refused, transform_of

POSE = Pose((160, 160), (120, 120), (5, -4), waves=3)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")


def holds(now, then):
    if isinstance(then, dict):
        return all(holds(now[key], value) for key, value in then.items())
    return len(now) == len(then) and all(map(holds, now, then)) if isinstance(then, list) else now == then


@pytest.mark.parametrize("name", ["bent.json", "far.json"])
def test_a_result_loses_nothing(stored, name):
    assert holds(json.loads(to_json(read_record(stored / name))), json.loads((stored / name).read_text()))


def test_an_undo_record_restores_and_a_result_corrects(stored):
    assert "Already corrected" in cli("apply", stored / "bent.json", stored / "bent.tif", "--in-place")
    cli("undo", stored / "bent.tif")
    assert transform_of(stored / "bent.tif") == POSE.stated
    cli("apply", stored / "bent.json", stored / "bent.tif", "--out", stored)
    assert error_px(stored / "bent.vrt", POSE) < 0.2


def test_a_geopackage_can_be_refitted(stored, scenes):
    result, then = rs_covgmm.load(stored / "bent.gpkg"), json.loads((stored / "bent.json").read_text())
    assert holds(result.to_dict(), then) and result.matches["use"].sum() == then["accuracy"]["matches"]
    cli("undo", stored / "bent.tif"), copy(stored / "bent.tif", stored / "archive/bent.tif")
    copy(scenes.reference, stored / "reference.tif")
    with closing(sqlite3.connect(stored / "bent.gpkg")) as database, database:
        database.execute("UPDATE result SET json = replace(json, '/data/example', ?)", [str(stored)])
    again = rs_covgmm.refit(stored / "bent.gpkg", force=True).to_dict()
    assert again["offset"]["x_px"] == pytest.approx(then["offset"]["x_px"], abs=0.1)


def test_a_job(stored):
    job = read_job(stored / "job.toml")
    assert (job.settings.model, job.settings.max_shift, job.outputs.apply.format) == ("nonrigid", "300m", "cog")
    assert (job.companions, job.time_limit, job.outputs.report) == (("{stem}_mask.tif",), 600, False)
    assert job.exclude == (f"{stored}/archive/old_*.tif",)


def test_a_ledger_gives_the_summary_that_was_stored_with_it(stored):
    rows = json.loads(cli("status", stored, "--json"))["scenes"]
    layer = pyogrio.read_dataframe(stored / "summary.gpkg", layer="scenes")
    assert [row["verdict"] for row in rows] == list(layer["verdict"]) == ["failed", "rejected", "registered"]
    assert rows[2].items() >= layer.drop(columns=["geometry", "references"]).iloc[2].dropna().to_dict().items()


def test_formats_from_a_later_release_are_refused(stored):
    for path in (stored / "bent.json", stored / "bent.tif.covgmm-undo.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    for name, change in (
        ("ledger.sqlite", "PRAGMA user_version = 99"),
        ("bent.gpkg", "UPDATE result SET format_version = 99"),
    ):
        with closing(sqlite3.connect(stored / name)) as database, database:
            database.execute(change)
    for words in (
        ["apply", stored / "bent.json", stored / "bent.tif", "--in-place"],
        ["undo", stored / "bent.tif"],
        ["status", stored],
        ["refit", stored / "bent.gpkg", "--out", stored / "out"],
    ):
        assert "has format version 99" in refused(*words)


@pytest.mark.parametrize("name", ["hills", "joint", "layers"])
def test_version_2_results_lose_nothing(name):
    path = ROOT / f"tests/stored/v2/{name}.json"
    assert holds(json.loads(to_json(read_record(path))), json.loads(path.read_text()))


def test_version_2_layers_ledgers_and_undo_records_open(tmp_path):
    stored = shutil.copytree(ROOT / "tests/stored/v2", tmp_path / "v2")
    record, table = read_geopackage(stored / "joint.gpkg")
    assert (record, table.use.sum()) == (read_record(stored / "joint.json"), record.accuracy.matches)
    assert read_job(stored / "job.toml").joint
    assert json.loads(cli("status", stored, "--json"))["counts"] == {"registered": 3}
    assert len(pyogrio.read_dataframe(stored / "summary.gpkg", layer="pairs")) == 3
    cli("undo", stored / "joint.tif")
    assert transform_of(stored / "joint.tif") == Pose((96, 96), (100, 100)).stated


def test_a_version_3_result_loses_nothing():
    path = ROOT / "tests/stored/v3/site.json"
    record, table = read_geopackage(path.with_suffix(".gpkg"))
    assert holds(json.loads(to_json(record)), json.loads(path.read_text()))
    assert (record, table.use.sum()) == (read_record(path), record.accuracy.matches)
    assert record.site and record.evidence.field and record.target.acquisition.time.startswith("2024-06-15")


def test_version_4_loses_nothing(tmp_path):
    stored = shutil.copytree(ROOT / "tests/stored/v4", tmp_path / "v4")
    record, table = read_geopackage(stored / "joint.gpkg")
    assert holds(json.loads(to_json(record)), json.loads((stored / "joint.json").read_text()))
    assert record.accuracy.budget.total == pytest.approx(record.accuracy.uncertainty_m) and record.accuracy.relative_m
    assert table.jacobian[table.use, 0, 0] == pytest.approx(1, abs=0.1)
    assert read_job(stored / "job.toml").cube
    assert json.loads(cli("status", stored, "--json"))["counts"] == {"registered": 2}
    cli("undo", stored / "joint.tif")
    assert transform_of(stored / "joint.tif") == Pose((96, 96), (100, 100)).stated


def test_a_version_4_results_drift_stays_in_its_bound(tmp_path):
    record = json.loads((ROOT / "tests/stored/v4/joint.json").read_text())
    record["evidence"]["drift_px"] = 3.0
    (tmp_path / "drifted.json").write_text(json.dumps(record))
    evidence = read_record(tmp_path / "drifted.json").evidence
    assert (evidence.drift_px, evidence.log_odds) == (3.0, None)
    assert evidence.ambiguity_px == pytest.approx(2.5, abs=0.05)


def test_an_earlier_result_learns_where_it_is_valid():
    record = read_record(ROOT / "tests/stored/v3/site.json")
    site, footprint = shapely.Polygon(record.site), shapely.Polygon(record.footprint)
    assert record.valid.share == pytest.approx(site.area / footprint.area)
    assert shapely.Polygon(record.valid.outline[0][0]).equals(site)
