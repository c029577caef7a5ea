import sqlite3
from contextlib import closing

import pyogrio
import pytest

from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.atomic import staging
from rs_covgmm.storage.guard import Guard
from tests.support import cli, refused


def contents(folder):
    return {path.name: path.is_dir() or path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("blocked", ["a", "b", "c"])
def test_if_one_file_cannot_be_replaced_none_is(tmp_path, blocked):
    for name in ("a", "b", "c", "stale"):
        (tmp_path / name).mkdir() if name == blocked else (tmp_path / name).write_text("old")
    before = contents(tmp_path)
    with (
        pytest.raises(CovgmmError, match=f"/{blocked}: cannot write"),
        staging(tmp_path, Guard(overwrite=True), last="b", stale=[tmp_path / "stale"]) as stage,
    ):
        for name in ("a", "b", "c", "added"):
            (stage / name).write_text("new")
    assert contents(tmp_path) == before


def test_a_result_survives_a_geopackage_that_cannot_be_replaced(scenes, tmp_path):
    words = "register", scenes.reference, scenes.optical, "--out", tmp_path, "--no-report", "--overwrite"
    cli(*words)
    (tmp_path / "optical.gpkg").unlink(), (tmp_path / "optical.gpkg").mkdir()
    before = contents(tmp_path)
    assert "optical.gpkg: cannot write" in refused(*words, "--model", "affine")
    assert contents(tmp_path) == before


def test_a_summary_that_a_gis_has_open_is_replaced_whole(scenes, archive):
    summary = archive.home / "out/summary.gpkg"
    archive.add("a.tif", scenes.optical), archive.run()
    with closing(sqlite3.connect(summary)) as gis:
        gis.executescript("PRAGMA journal_mode = WAL; DELETE FROM summary")
        archive.write('tolerance = "4px"'), archive.run()
        assert len(pyogrio.read_dataframe(summary, layer="summary")) == 1
