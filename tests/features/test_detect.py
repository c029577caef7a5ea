import numpy as np
import pytest
from scipy.spatial import KDTree
from skimage.transform import AffineTransform, warp

from rs_covgmm import CovgmmError, detect_frames, match_frames
from rs_covgmm.transforms.linear import Linear, similarity
from rs_covgmm.transforms.warp import sizes
from tests.support import read

DETECTORS = ["dog", "hessian-affine"]


@pytest.fixture(scope="module")
def image(scenes):
    return read(scenes.reference).mean(axis=0)


def blob(centre, shape):
    gaps = np.stack(np.meshgrid(*[np.arange(128) + 0.5] * 2), axis=-1) - centre
    return np.exp(-((gaps @ np.linalg.inv(shape).T) ** 2).sum(axis=2) / 2)


def warped(image, part):
    """The image under a linear map about its middle, and that map."""
    truth = Linear.about(part, np.full(2, 200), np.full(2, 200))
    between_indices = Linear.scaling(1, (-0.5, -0.5)) @ truth @ Linear.scaling(1, (0.5, 0.5))
    matrix = np.vstack([between_indices.matrix, (0, 0, 1)])
    return warp(image, AffineTransform(matrix).inverse, order=3, mode="reflect", preserve_range=True), truth


def repeated(image, part, detector):
    """For the frames that are found again: the error of the centre in pixels, and of the shape relative to size."""
    other, truth = warped(image, part)
    expected, found = truth.move(detect_frames(image, detector=detector)), detect_frames(other, detector=detector)
    expected = expected[np.abs(expected[:, :, 2] - 200).max(axis=1) < 150]
    apart, nearest = KDTree(found[:, :, 2]).query(expected[:, :, 2])
    close = apart < 1.5
    shapes = np.linalg.norm(expected[:, :, :2] - found[nearest, :, :2], axis=(1, 2)) / sizes(expected) / np.sqrt(2)
    return close.mean(), np.median(apart[close]), np.median(shapes[close])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sigma", [2.5, 4, 9])
@pytest.mark.parametrize("detector", DETECTORS)
def test_a_blob_is_found_to_a_fraction_of_a_pixel(detector, sigma, sign):
    frame = detect_frames(sign * blob((60.3, 70.8), sigma * np.eye(2)), detector=detector)[:1]
    assert frame[0, :, 2] == pytest.approx((60.3, 70.8), abs=0.025 * sigma)
    assert sizes(frame)[0] == pytest.approx(sigma, rel=0.12)


def test_hessian_affine_finds_an_ellipse():
    shape = similarity(0.6) @ np.diag([7, 3.5])
    found = detect_frames(blob((64, 64), shape), detector="hessian-affine")[0, :, :2]
    found, shape = (each @ each.T / abs(np.linalg.det(each)) for each in (found, shape))
    np.testing.assert_allclose(found, shape, atol=0.1)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(("degrees", "scale"), [(30, 1), (140, 1.3), (-75, 0.85)])
def test_frames_follow_rotation_and_scale(image, detector, degrees, scale):
    share, centre, shape = repeated(image, similarity(np.radians(degrees), scale), detector)
    assert share > 0.5
    assert centre < 0.3
    assert shape < 0.1


def test_hessian_affine_follows_shear_where_dog_does_not(image):
    part = similarity(0.4) @ np.diag([1.25, 0.8])
    assert repeated(image, part, "hessian-affine")[2] < 0.6 * repeated(image, part, "dog")[2]


@pytest.mark.parametrize("detector", DETECTORS)
def test_detected_frames_can_be_matched_with_no_hint(image, detector):
    other, truth = warped(image, similarity(2.2, 1.1))
    match = match_frames(detect_frames(other, detector=detector), detect_frames(image, detector=detector))
    corners = np.array([[50.0, 50], [350, 350]])
    np.testing.assert_allclose(match.transform(corners), truth(corners), atol=0.15)


def test_gaps_hold_no_frames(image):
    gappy = np.ma.masked_array(image, np.zeros(image.shape, bool), copy=True)
    gappy[:, :100], gappy[:, 100:150], gappy[:, 150:200] = np.ma.masked, np.nan, np.inf
    frames = detect_frames(gappy, max_frames=50)
    assert frames.shape == (50, 2, 3)
    assert frames[:, 0, 2].min() > 200


@pytest.mark.parametrize("blank", [np.zeros((64, 64)), np.full((64, 64), np.nan), np.eye(3), np.zeros((0, 0))])
@pytest.mark.parametrize("detector", DETECTORS)
def test_a_blank_or_tiny_image_has_no_frames(blank, detector):
    assert detect_frames(blank, detector=detector).shape == (0, 2, 3)


@pytest.mark.parametrize("unfit", [np.zeros((3, 9, 9)), np.zeros((9, 9), complex), "image.tif"])
def test_only_one_real_band_is_taken(unfit):
    with pytest.raises(CovgmmError, match="one band of real numbers"):
        detect_frames(unfit)
