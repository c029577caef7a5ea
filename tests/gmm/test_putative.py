"""Matches that another program has made."""

import cv2
import numpy as np
import pytest

import rs_covgmm
from rs_covgmm.transforms.warp import frames_at
from tests.support import read

TILT = np.array([[0.9, 0.2, 30], [-0.25, 1.1, -20], [3e-4, -1e-4, 1]])
TRUTHS = {
    "translation": lambda points: np.add(points, (40, -25)),
    "rigid": lambda points: points @ np.array([[0.3, 1.2], [-1.2, 0.3]]) + 9,
    "affine": lambda points: points @ TILT[:2, :2].T,
    "projective": lambda points: cv2.perspectiveTransform(points[None], TILT)[0],
    "nonrigid": lambda points: points + 12 * np.sin(points[:, ::-1] / 200),
}


def matches(model, wrong, seed=0, count=600):
    """The wrong ones come first."""
    rng = np.random.default_rng(seed)
    target = rng.uniform(0, 800, (count, 2))
    reference = TRUTHS[model](target) + rng.normal(0, 0.5, (count, 2))
    reference[: int(wrong * count)] = rng.uniform(reference.min(axis=0), reference.max(axis=0), (int(wrong * count), 2))
    return reference, target


def missed(match, model, target):
    return np.sqrt(((match.transform(target) - TRUTHS[model](target)) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("model", TRUTHS)
@pytest.mark.parametrize(("wrong", "seed"), [(0, 0), (0.5, 1), (0.8, 2), (0.8, 3)])
def test_every_model_bears_four_wrong_matches_in_five(model, wrong, seed):
    reference, target = matches(model, wrong, seed)
    match = rs_covgmm.match_points(reference, target, model=model)
    is_right = match.pairs[:, 0] >= wrong * 600
    assert missed(match, model, target) < (1.5 if model == "nonrigid" else 0.25)
    assert is_right.sum() > 0.95 * (1 - wrong) * 600 and is_right.mean() > 0.98
    if model != "nonrigid":
        assert cv2.perspectiveTransform(target[None], match.matrix)[0] == pytest.approx(match.transform(target))


@pytest.mark.parametrize("model", TRUTHS)
@pytest.mark.parametrize("count", [0, 4, 12, 600])
def test_chance_gives_no_pairs(model, count):
    for seed in range(5):
        reference, target = np.random.default_rng(seed).uniform(0, 800, (2, count, 2))
        reference[: count // 10] = 400  # as a matcher's hub does
        assert rs_covgmm.match_points(reference, target, model=model).matrix is None
        assert not len(rs_covgmm.match_points(reference, target, model=model).pairs)


@pytest.mark.parametrize("model", ["translation", "rigid", "affine"])
def test_a_model_that_is_too_simple_gives_no_pairs(model):
    assert not len(rs_covgmm.match_points(*matches("projective", 0.1), model=model).pairs)


@pytest.mark.parametrize("shapes", ["unit", "random"])
def test_frames_whose_shapes_say_nothing_are_matched_by_their_centres(shapes):
    frames = [frames_at(each) for each in matches("projective", 0.3)]
    for each in frames if shapes == "random" else ():
        each[:, :, :2] = np.random.default_rng(int(each[0, 0, 2])).normal(0, 5, (600, 2, 2))
    match = rs_covgmm.match_frames(*(each[None] for each in frames), model="projective", candidates=np.c_[:600, :600])
    assert missed(match, "projective", frames[1][:, :, 2]) < 0.2 and len(match.pairs) > 400


@pytest.mark.parametrize("detector", [cv2.SIFT_create, cv2.ORB_create])
def test_opencvs_keypoints_and_descriptors_serve_as_they_come(scenes, detector):
    image = cv2.normalize(read(scenes.reference)[0], None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    turn = cv2.getRotationMatrix2D((200, 200), 50, 1.1)
    images = cv2.warpAffine(image, turn, (400, 400)), image
    keypoints, descriptors = zip(*(detector(800).detectAndCompute(each, None) for each in images), strict=True)
    match, points = rs_covgmm.match_frames(*keypoints, descriptors=descriptors), np.array([[100, 100], [300, 200]])
    assert match.transform(points) == pytest.approx(cv2.transform(points[None] * 1.0, turn)[0], abs=0.7)
    assert np.sqrt(match.variances[0]) < 0.3 * np.median([each.size for each in keypoints[0]])


def test_the_papers_constants_can_be_set():
    reference, target = map(frames_at, matches("nonrigid", 0, count=150))
    errors = [
        missed(
            rs_covgmm.match_frames(reference, target, model="nonrigid", method="cpd", **given),
            "nonrigid",
            target[:, :, 2],
        )
        for given in ({"kernel_width": 0.5}, {"kernel_width": 500}, {"smoothness": 1e7})
    ]
    assert 3 * errors[0] < min(errors[1:])
    assert rs_covgmm.match_frames(target, target, method="cpd", outlier_weight=0.3).outlier_weight == 0.3
