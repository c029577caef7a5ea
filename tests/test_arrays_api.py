"""Chips in memory, as those who train models hold them."""

import inspect
import multiprocessing
import os
import pickle
import re
import tempfile
import threading
import time
from dataclasses import fields
from itertools import count, islice, repeat

import cv2
import numpy as np
import pytest
import rioxarray

import rs_covgmm
from rs_covgmm.api.keywords import SettingsKeywords
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.simulate.scenes import GROUND
from tests.support import OPTICAL, SAR, read, transform_of


@pytest.fixture
def chips(scenes):
    """The second shows the ground 5 px further east and 3 px further north."""
    ground = read(scenes.reference)
    return ground[:, 100:228, 100:228], ground[:, 97:225, 105:233]


def shift(result):
    return (result.matrix @ (64, 64, 1))[:2] - 64


LAYOUTS = {
    "bands first": lambda chip: chip,
    "bands last": lambda chip: np.moveaxis(chip, 0, -1),
    "grey": lambda chip: chip[0].astype("float16"),
    "big-endian": lambda chip: chip.astype(">u2"),
    "lists": lambda chip: chip[0].tolist(),
    "masked": lambda chip: np.ma.masked_array(
        np.where(np.arange(128) < 30, 77, chip), np.broadcast_to(np.arange(128) < 30, chip.shape)
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_array_registers_through_no_file_and_comes_back_as_it_was(chips, monkeypatch, layout):
    monkeypatch.setattr(tempfile, "mkdtemp", None)
    reference, target = map(LAYOUTS[layout], chips)
    result = rs_covgmm.register(reference, target, max_shift="12px")
    assert shift(result) == pytest.approx((5, -3), abs=0.05) and result.accuracy.uncertainty_px < 0.5
    moved, given = result.resample(target), np.ma.asarray(target)
    assert (moved.shape, moved.dtype) == (given.shape, given.dtype)
    assert np.ma.abs(moved.astype(float) - reference).mean() < 1
    assert moved.count() == pytest.approx(given.count() * 123 * 125 / 128**2, rel=0.03)


@pytest.mark.parametrize("shape", [(64, 128, 128), (3, 128, 3), (2, 3, 128, 128), (128,)])
def test_an_ambiguous_shape_is_refused_by_name(chips, shape):
    with pytest.raises(rs_covgmm.CovgmmError, match=re.escape(f"target has the shape {shape}")):
        rs_covgmm.register(chips[0], np.ones(shape))


@pytest.mark.parametrize("dtype", ["int64", "bool"])
def test_labels_stay_labels(scenes, dtype):
    labels = (np.random.default_rng(0).integers(0, 999, (320, 320)) * 1000).astype(dtype)
    moved = rs_covgmm.register(scenes.reference, scenes.sar).resample(labels, "cubic")
    assert moved.dtype == dtype and moved.shape == (400, 400) and np.isin(moved.compressed(), labels).all()


def test_a_mask_may_be_an_array_and_a_result_of_arrays_can_be_written(chips, tmp_path):
    result = rs_covgmm.register(*chips, target_mask=np.broadcast_to(np.arange(128) < 50, (128, 128)))
    assert result.matches.target_x.min() > 45
    result.write(tmp_path)
    assert (read(tmp_path / "target.vrt") == chips[1]).all()
    assert rs_covgmm.load(tmp_path / "target.json").offset == result.offset


@pytest.mark.parametrize("model", ["auto", "projective"])
def test_the_matrix_of_files_leads_from_pixels_to_pixels(scenes, model):
    pixels, true = SAR.check_points()
    found = cv2.perspectiveTransform(pixels[None], rs_covgmm.register(scenes.reference, scenes.sar, model=model).matrix)
    assert found[0] == pytest.approx(np.transpose(~GROUND * true.T), abs=0.8)


def test_a_spline_has_no_matrix(bent):
    with pytest.raises(rs_covgmm.CovgmmError, match="from any matrix"):
        _ = rs_covgmm.load(bent / "bent.json").matrix


@pytest.mark.parametrize("kind", ["array", "xarray", "file"])
def test_a_result_can_be_pickled_and_outlives_its_first_copy(chips, scenes, kind):
    target = {"array": chips[1], "xarray": rioxarray.open_rasterio(scenes.optical).load(), "file": scenes.optical}[kind]
    result = rs_covgmm.register(chips[0] if kind == "array" else scenes.reference, target)
    stored, record, pixels = pickle.dumps(result), result.to_dict(), np.asarray(result.resample())
    del result
    again = pickle.loads(stored)
    assert again.to_dict() == record and np.array_equal(again.resample(), pixels, equal_nan=True)


@pytest.mark.children
def test_samples_come_in_order_few_at_a_time_and_fail_alone(chips):
    taken, buffer = [], np.empty_like(chips[1])

    def targets():
        for number in count():
            taken.append(number)
            buffer[:] = np.roll(chips[1], number % 3, axis=2)
            yield {1: np.ones(7), 2: 0 * buffer}.get(number, buffer)

    results = list(islice(rs_covgmm.register_each((chips[0] for _ in count()), targets(), workers=2), 6))
    assert [each.reason for each in results] == [None, "error", "no_data", None, None, None]
    assert [round(shift(results[number])[0]) for number in (0, 3, 4, 5)] == [5, 5, 4, 3]
    assert "shape (7,)" in results[1].message and results[1].offset is None and len(taken) < 16
    with pytest.raises(rs_covgmm.CovgmmError, match="as many"):
        rs_covgmm.register_each([chips[0]], [])


@pytest.mark.parametrize("way", ["fork", "spawn"])
def test_a_data_loaders_worker_can_register(chips, way):
    cv2.GaussianBlur(np.ones((2000, 2000), "float32"), (0, 0), 3)  # which starts OpenCV's threads
    with multiprocessing.get_context(way).Pool(1) as pool:
        assert shift(pool.apply_async(rs_covgmm.register, chips).get(120)) == pytest.approx((5, -3), abs=0.05)


@pytest.mark.children
def test_a_program_may_fork_amid_samples_and_no_thread_outlives_them(chips, monkeypatch):
    def slow(*sample):
        with held:
            time.sleep(0.2)

    held, before = threading.Lock(), set(threading.enumerate())
    monkeypatch.setattr("rs_covgmm.api.samples._register", slow)
    results = rs_covgmm.register_each(repeat(chips[0]), repeat(chips[1]), workers=1)
    next(results), time.sleep(0.05)
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(held.locked()))
    child.start(), child.join(), results.close()
    assert child.exitcode == 0 and set(threading.enumerate()) <= before


def test_no_thread_outlives_a_task_that_failed():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        Runner(workers=2).run("tiles", [lambda: time.sleep(0.3), lambda: 1 / 0])
    assert set(threading.enumerate()) <= before


def test_review_status_and_undo(scenes, archive):
    out, paths = archive.home / "out", [archive.add(name, scenes.optical) for name in ("a.tif", "b.tif")]
    archive.write("report = false", "[apply]", "in_place = true"), archive.run()
    assert list(rs_covgmm.review(out, reject=paths[0]).verdict) == ["rejected", "registered"]
    assert [transform_of(path) == OPTICAL.stated for path in paths] == [True, False]
    assert paths[1] in rs_covgmm.undo(out) and transform_of(paths[1]) == OPTICAL.stated
    assert list(rs_covgmm.status(out).verdict) == ["rejected", "pending"]


def test_every_keyword_and_setting_is_typed_and_described():
    settings = [each.name for each in fields(rs_covgmm.Settings)]
    assert list(SettingsKeywords.__annotations__) == settings
    described = {rs_covgmm.Settings: settings}
    for function in filter(inspect.isfunction, (getattr(rs_covgmm, name) for name in rs_covgmm.__all__)):
        described[function] = list(inspect.signature(function).parameters)
    for owner, names in described.items():
        headings = re.findall(r"\w+", " ".join(re.findall(r"^(\S.*)\n    \S", inspect.getdoc(owner), re.MULTILINE)))
        assert set(names) <= set(headings), owner
