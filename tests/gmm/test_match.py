import cv2
import numpy as np
import pytest

import rs_covgmm
from rs_covgmm import CovgmmError, match_frames
from rs_covgmm.transforms.linear import Linear, similarity
from tests.gmm.frames import TRUTHS, Wave, f1, random_frames, two_sets
from tests.support import camera

MODELS = ["translation", "rigid", "affine", "nonrigid"]
METHODS = ["covariant", "paper", "cpd"]


@pytest.mark.parametrize("model", MODELS)
def test_recovers_the_warp_and_learns_the_noise(model):
    truth = TRUTHS.get(model) or Wave()
    reference, target = two_sets(truth, true=200, outliers=200)
    match = match_frames(reference, target, model=model)
    assert f1(match, 200) > 0.98
    assert np.linalg.norm(match.transform(target[:200, :, 2]) - truth(target[:200, :, 2]), axis=1).mean() < 0.25
    assert np.sqrt(match.variances) == pytest.approx([0.3] * 3, abs=0.11)
    assert match.outlier_weight == pytest.approx(0.5, abs=0.02)
    assert match.posteriors.min() > 0.8
    assert 0 < match.iterations < 150


@pytest.mark.parametrize("degrees", [45, 133, 180, 265])
@pytest.mark.parametrize("model", ["rigid", "affine"])
def test_finds_any_rotation_among_80_percent_outliers(model, degrees):
    truth = Linear(similarity(np.radians(degrees), 0.8), np.array([900.0, -40]))
    assert f1(match_frames(*two_sets(truth, true=100, outliers=400, seed=degrees), model=model), 100) > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_places_alone_serve_where_no_orientation_or_size_repeats(seed):
    reference, target = two_sets(Linear(similarity(0.2, 1) @ np.diag([1.1, 1 / 1.1]), np.zeros(2)), 200, 10, seed=seed)
    target[:, :, :2] = np.random.default_rng(seed).permutation(target[:, :, :2])
    assert f1(match_frames(reference, target, model="affine"), 200) > 0.8


def test_a_large_set_is_matched_from_a_sample_of_votes():
    assert f1(match_frames(*two_sets(TRUTHS["rigid"], true=3000, outliers=1500, noise=0.1)), 3000) > 0.99


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["rigid", "affine", "nonrigid"])
def test_results_do_not_depend_on_units_or_origin(model, method):
    reference, target = two_sets(TRUTHS["rigid"], true=60, outliers=6)
    here, there = Linear.scaling(1e-4, (15, 45)), Linear.scaling(30, (5e5, 5e6))
    plain = match_frames(reference, target, model=model, method=method)
    other = match_frames(here.move(reference), there.move(target), model=model, method=method)
    assert f1(plain, 60) > 0.9
    np.testing.assert_array_equal(other.pairs, plain.pairs)
    moved = here.inverse()(other.transform(there(target[:, :, 2])))
    np.testing.assert_allclose(moved, plain.transform(target[:, :, 2]), atol=0.01)


def test_only_candidates_are_paired():
    reference, target = two_sets(TRUTHS["rigid"])
    decoys = np.random.default_rng(0).integers(50, 100, (300, 2))
    candidates = np.concatenate([np.column_stack([np.arange(40)] * 2), decoys[decoys[:, 0] != decoys[:, 1]]])
    np.testing.assert_array_equal(match_frames(reference, target, candidates=candidates).pairs, candidates[:40])


def test_priors_decide_between_equal_partners():
    reference, target = two_sets(TRUTHS["rigid"], true=30, outliers=0)
    candidates = np.column_stack([np.tile(np.arange(30), 2), np.arange(60)])
    match = match_frames(reference, np.tile(target, (2, 1, 1)), candidates=candidates, priors=np.repeat([1, 20], 30))
    np.testing.assert_array_equal(match.pairs, candidates[30:])


def test_a_start_lets_cpd_solve_what_it_otherwise_cannot():
    truth = Linear(similarity(np.pi / 2), np.zeros(2))
    reference, target = two_sets(truth, outliers=0)
    assert f1(match_frames(reference, target, method="cpd"), 80) < 0.2
    assert f1(match_frames(reference, target, method="cpd", start=truth.matrix), 80) > 0.95


def test_unrelated_sets_give_no_pairs():
    rng = np.random.default_rng(0)
    assert not any(len(match_frames(random_frames(150, rng), random_frames(150, rng)).pairs) for _ in range(4))


def degenerate(kind):
    frames = random_frames(20, np.random.default_rng(0))
    if kind == "collinear":
        frames[:, 1, 2] = 2 * frames[:, 0, 2]
    if kind == "one place":
        frames[:, :, 2] = 7
    return {"duplicates": frames[[0] * 20], "empty": frames[:0], "tiny": frames[:2], "three": frames[:3]}.get(
        kind, frames
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["empty", "tiny", "three", "duplicates", "collinear", "one place"])
def test_degenerate_sets_give_true_pairs_or_none_and_never_nan(kind, method):
    frames = degenerate(kind)
    for model in MODELS:
        match = match_frames(frames, frames, model=model, method=method)
        assert match.pairs.shape[1:] == (2,)
        np.testing.assert_array_equal(match.pairs[:, 0], match.pairs[:, 1])
        assert np.isfinite(match.transform(np.array([[1.0, 2.0]]))).all()


GOOD = random_frames(5, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("frames", "options", "said"),
    [
        (GOOD * np.nan, {}, "NaN"),
        (GOOD * np.inf, {}, "infinity"),
        (GOOD[:, :, :2], {}, "shape"),
        (GOOD * (0, 0, 1), {}, "no area"),
        ("frames", {}, "not an array"),
        (GOOD, {"model": "bendy"}, "should be 'translation'"),
        (GOOD, {"candidates": [[0, 5]]}, "candidates must"),
        (GOOD, {"priors": [1]}, "pass candidates"),
        (GOOD, {"candidates": [[0, 0]], "priors": [0]}, "positive"),
        (GOOD, {"start": np.zeros((2, 3))}, "invertible"),
    ],
)
def test_nonsense_is_refused(frames, options, said):
    with pytest.raises(CovgmmError, match=said):
        match_frames(frames, GOOD, **options)


def test_descriptors_and_the_projective_model_follow_a_tilted_image():
    image = camera()(np.moveaxis(np.indices((400, 400))[::-1] + 0.5, 0, -1), np.random.default_rng(0))[0]
    matrix = np.array([[0.9, 0.3, 10], [-0.1, 1.2, 30], [0, 0.001, 1]])
    images = image, cv2.warpPerspective(image, matrix, (400, 400), flags=cv2.WARP_INVERSE_MAP | cv2.INTER_CUBIC)
    frames = [rs_covgmm.detect_frames(each, detector="hessian-affine") for each in images]
    descriptors = tuple(map(rs_covgmm.describe_frames, images, frames))
    match = rs_covgmm.match_frames(*frames, model="projective", descriptors=descriptors)
    points = np.array([[60.0, 60], [300, 80], [200, 320]])
    true = cv2.perspectiveTransform(points[None] - 0.5, matrix)[0] + 0.5
    assert np.abs(match.transform(points) - true).max() < 0.5
