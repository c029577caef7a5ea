"""Seeded properties of the readers: what was written is read, and anything else is read or refused in one line."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rs_covgmm import CovgmmError
from rs_covgmm.batch.job import read_job
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.points import read_points
from rs_covgmm.formats.reading import parse_record, read_record
from rs_covgmm.formats.spreadsheet import find_sheet
from rs_covgmm.formats.stored import to_json
from tests.support import ROOT

STORED = ROOT / "tests/stored/v1"
VALUES = st.recursive(
    st.booleans() | st.integers(-5, 5000) | st.floats(-1e9, 1e9) | st.text("ab/\\*[{~0", max_size=5),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("readers")


@st.composite
def damaged(draw, data):
    start = draw(st.integers(0, len(data)))
    return data[:start] + draw(st.binary(max_size=3)) + data[start + draw(st.integers(0, 8)) :]


@given(
    st.lists(st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7)), min_size=1, max_size=5),
    st.sampled_from([(",", ".", ""), (";", ",", ""), (";", ",", "."), ("\t", ".", ","), (";", ",", "\u00a0")]),
    st.sampled_from([1, 2, 4]),
)
def test_numbers_are_read_in_any_locale(rows, locale, digits):
    delimiter, mark, group = locale
    spelling = str.maketrans({".": mark, ",": group})
    lines = [delimiter.join(f"{value:,.{digits}f}".translate(spelling) for value in row) for row in rows]
    sheet = find_sheet(Path("p.csv"), "\n".join([f"X{delimiter}Y", *lines]), lambda keys: keys == ["x", "y"])
    np.testing.assert_allclose(sheet.numbers(["x", "y"]), rows, rtol=0, atol=0.51 * 10**-digits)


@settings(max_examples=200)
@given(damaged(b"target_x,target_y,x,y\n501500,4998500,501550,4998540\n502500.5,4997500,502550.5,4997540\n"))
def test_damaged_points_are_refused_or_lie_near_the_target(folder, data):
    (folder / "points.csv").write_bytes(data)
    with suppress(CovgmmError):
        table = read_points(folder / "points.csv", read_record(STORED / "bent.json"), None)
        assert np.abs(np.concatenate([table.target, table.reference]) - (502_000, 4_998_000)).max() < 3000


@settings(max_examples=200)
@given(damaged((STORED / "job.toml").read_bytes()))
def test_a_damaged_job_is_refused_or_whole(folder, data):
    (folder / "job.toml").write_bytes(data)
    with suppress(CovgmmError):
        job = read_job(folder / "job.toml")
        assert job.out.is_absolute() and job.reference and job.targets


KEYS = "reference targets out companions time_limit report apply looks dem target_band target_mask tile_size workers"


@settings(max_examples=300)
@given(st.sampled_from(KEYS.split()), VALUES)
def test_a_job_key_of_any_value_is_taken_or_named(folder, key, value):
    table = {"reference": "a.tif", "targets": "b.tif", "out": "out", key: value}
    (folder / "job.toml").write_text("\n".join(f"{name} = {json.dumps(each)}" for name, each in table.items()))
    try:
        read_job(folder / "job.toml")
    except CovgmmError as error:
        assert key in str(error).partition("job.toml: ")[2]


@settings(max_examples=200)
@given(st.data(), VALUES | st.none())
def test_a_result_with_any_one_value_changed_is_refused_or_usable(data, value):
    holder = document = json.loads((STORED / "bent.json").read_text())
    key = data.draw(st.sampled_from(sorted(document)))
    while isinstance(holder[key], dict) and data.draw(st.booleans()):
        holder, key = holder[key], data.draw(st.sampled_from(sorted(holder[key])))
    holder[key] = value
    with suppress(CovgmmError):
        record = parse_record(json.dumps(document), "result.json")
        assert parse_record(to_json(record), "again.json") == record
        assert np.isfinite(Correction.of(record).forward(np.array([[15.03, 45.13]]), "EPSG:4326")).all()
