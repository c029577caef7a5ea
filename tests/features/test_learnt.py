"""The learnt field, and the parts of its training that need no PyTorch."""

import gc
import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import rs_covgmm
from benchmarks.accuracy import cut_and_match, score
from rs_covgmm.features import learnt
from rs_covgmm.features.correlation import Spectrum, score_offsets
from rs_covgmm.features.learnt import WEIGHTS, learnt_map
from rs_covgmm.features.tensor import tensor_features
from rs_covgmm.simulate.scenes import Pose, write_scene
from tests.support import camera, error_px, read, register, rewrite, sar
from training import calibrate
from training.pairs import Pair, read_pairs, shares, split
from training.samples import draw


def logarithm(tmp_path, sensor, pose):
    return np.log(read(write_scene(tmp_path / "image.tif", sensor, pose, 0)).mean(axis=0)).astype("float32")


def test_the_weights_are_small():
    assert 0 < sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 1_000_000


def test_optical_and_sar_agree_best_at_their_true_shift(tmp_path):
    optical = learnt_map("optical", logarithm(tmp_path, camera(), Pose((96, 96), (100, 100))))
    radar = learnt_map("sar", logarithm(tmp_path, sar(), Pose((96, 96), (105, 97))))
    shifts = [(x, y) for x in range(-8, 9) for y in range(-8, 9)]
    assert max(shifts, key=lambda shift: np.vdot(optical, np.roll(radar, shift, (1, 0)))) == (5, -3)


@pytest.mark.parametrize("x", [4, 5])
@pytest.mark.parametrize("y", [-3, -2])
def test_the_peak_is_one_smooth_hill_whatever_the_shifts_parity(tmp_path, x, y):
    optical = learnt_map("optical", logarithm(tmp_path, camera(), Pose((160, 160), (100, 100))))
    radar = learnt_map("sar", logarithm(tmp_path, sar(), Pose((160, 160), (100 + x, 100 + y))))
    for way in np.array([(1, 0), (-1, 0), (0, 1), (0, -1)]):
        flank = [np.vdot(optical, np.roll(radar, (x, y) + far * way, (1, 0))) for far in range(4)]
        assert flank == sorted(flank, reverse=True)


@pytest.mark.parametrize("kind", ["optical", "sar"])
def test_a_field_has_no_grid_of_its_own(kind):
    """Two such grids would match each other at every fourth or eighth pixel."""
    field = learnt_map(kind, np.random.default_rng(0).standard_normal((320, 320), "float32"))
    by_phase = field.reshape(40, 8, 40, 8, -1).mean(axis=(0, 2))
    assert np.square(by_phase - by_phase.mean(axis=(0, 1))).sum(axis=2).mean() < 0.003


def test_large_patches_do_not_drown_the_peak_of_a_large_chip(tmp_path):
    images = [logarithm(tmp_path, sensor, Pose((256, 256), (80, 80))) for sensor in (camera(), sar())]
    learnt_pair = [learnt_map(kind, image) for kind, image in zip(("optical", "sar"), images, strict=True)]
    learnt_score, tensor_score = (
        score_offsets(*(Spectrum.of(field, (288, 288)) for field in fields), np.full(2, -1), np.full(2, 1))[0].max()
        for fields in (learnt_pair, map(tensor_features, images))
    )
    assert learnt_score > 0.8 * tensor_score


def test_a_field_is_zero_in_gaps_and_alike_on_every_thread(tmp_path):
    image = logarithm(tmp_path, sar(), Pose((75, 90)))
    image[:20] = np.nan
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(partial(learnt_map, "sar"), [image] * 8)
    assert not first[:20].any() and np.square(first[20:]).sum(axis=2).mean() == pytest.approx(1, abs=1e-3)
    assert all(np.array_equal(first, other) for other in others)


def test_a_weak_pair_uses_it_unless_told_not_to(scenes, tmp_path):
    pose = Pose((96, 96), (250, 250), (4, -3))
    target = write_scene(tmp_path / "chip.tif", partial(sar(), looks=0.25), pose, 0)
    one, two = (register(scenes.reference, target, tmp_path / count, "--workers", count) for count in "12")
    assert one == two and one["evidence"]["field"] == "learnt"
    assert error_px(tmp_path / "1/chip.vrt", pose) < 1
    assert register(scenes.reference, target, tmp_path, "--no-learnt-field")["evidence"]["field"] == "tensor"


@pytest.mark.parametrize(("side", "looks"), [(96, 1), (148, 0.3)])
def test_a_doubtful_match_stands_only_if_the_learnt_field_bears_it_out(scenes, tmp_path, monkeypatch, side, looks):
    """In place of the networks comes noise, which bears nothing out."""
    pose = Pose((side, side), (346 - side, 346 - side), (4, -3))
    target = write_scene(tmp_path / "chip.tif", partial(sar(), looks=looks), pose, 0)
    register_chip = partial(rs_covgmm.register, scenes.reference, target, target_kind="sar", search="local")
    assert register_chip(learnt_field=False).registered and register_chip().registered
    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        learnt, "learnt_map", lambda _, image: rng.standard_normal((*image.shape, learnt.CHANNELS), "float32")
    )
    assert register_chip().to_dict()["reason"] == "no_match"


def test_no_field_waits_for_the_collector_of_cycles(scenes):
    """In a batch, they would add up to gigabytes."""
    rs_covgmm.register(scenes.reference, scenes.sar, workers=1)  # which fills whatever is kept on purpose
    gc.collect(), gc.disable(), tracemalloc.start()
    try:
        assert rs_covgmm.register(scenes.reference, scenes.sar, workers=1).registered
        held = tracemalloc.get_traced_memory()[0]
        gc.collect()
        assert held - tracemalloc.get_traced_memory()[0] < 128 * 128 * 3 * 4  # the smallest field
    finally:
        tracemalloc.stop(), gc.enable()


def test_a_clear_pair_does_without_it(registered):
    assert json.loads((registered / "sar.json").read_text())["evidence"]["field"] == "tensor"


@pytest.fixture
def folder(tmp_path):
    for number in range(8):
        for kind, sensor in (("optical", camera()), ("sar", sar())):
            write_scene(tmp_path / f"{number}-{kind}.tif", sensor, Pose((160, 160), (30 * number, 100)), number)
    return tmp_path


def test_samples_are_seeded_and_a_known_shift_apart(folder):
    optical = read_pairs(folder)[0].optical
    same = Pair("a", "a", optical, optical)
    one, again = (draw(same, np.random.default_rng(3), 64) for _ in range(2))
    np.testing.assert_array_equal(one.sar, again.sar)
    plain = draw(same, np.random.default_rng(4), 64, varied=False)
    moved = np.roll(plain.sar, plain.shift, (1, 0))
    assert np.corrcoef(moved[10:-10, 10:-10].ravel(), plain.optical[10:-10, 10:-10].ravel())[0, 1] > 0.95


def test_no_group_is_both_trained_on_and_held_out():
    trained, held_out = split([Pair(str(number), f"group {number // 3}", None, None) for number in range(300)])
    assert trained and held_out and not {pair.group for pair in trained} & {pair.group for pair in held_out}


def test_a_large_group_is_drawn_from_more_often_but_not_in_proportion():
    chip = np.zeros((1, 8, 8))
    often = shares([Pair(str(number), "large" if number else "small", chip, chip) for number in range(17)])
    assert often.sum() == pytest.approx(1) and often[1:].sum() / often[0] == pytest.approx(8)


def test_a_tail_is_extrapolated_past_its_trials():
    log_odds = np.random.default_rng(0).gumbel(-8, 1.2, size=20_000)
    assert calibrate.reached_once_in(log_odds, 100_000) == pytest.approx(-8 + 1.2 * np.log(100_000), abs=0.8)


def test_the_bounds_factors_are_found_again():
    rng = np.random.default_rng(0)
    own, of_bias, of_noise = rng.exponential(1, (3, 3000)) * [[1], [1], [3]]
    squared_bound = 1 + own + 1.5**2 * of_bias + 0.4 * of_noise
    errors = squared_bound * rng.exponential(1 / np.log(10), 3000)  # a tenth are past it
    fitted = calibrate.fit_terms(np.column_stack([errors, own, of_bias, of_noise]), truth_px=1)
    assert fitted == pytest.approx({"unlike_bias": 1.5, "shared_noise": 0.4}, abs=0.2)


def test_calibration_measures_pairs_from_a_folder(folder):
    error, own, of_bias, of_noise = calibrate.error_trial(folder, 0, 1)
    assert -20 < calibrate.chance_trial(folder, 0, 0) < 0
    assert error < 1 and min(own, of_bias, of_noise) > 0
    assert "100.0% of 1 right" in score("simulated", [cut_and_match(folder, 0, True, 1)])


def test_a_smoothed_sar_chip_is_known_by_how_it_matches(scenes, tmp_path):
    """It has no tags, and too little speckle to be told by."""
    chip = write_scene(tmp_path / "chip.tif", sar(), Pose((96, 96), (220, 220), (3, -2)), 0)
    smooth = gaussian_filter(np.sqrt(read(chip).astype("float32")), (0, 1.2, 1.2))
    grey = rewrite(chip, tmp_path / "grey.tif", (200 * smooth / np.quantile(smooth, 0.99)).clip(1, 255).astype("uint8"))
    target = rs_covgmm.register(scenes.reference, grey, search="local").to_dict()["target"]
    assert (target["kind"], target["kind_from"]) == ("sar", "match")
