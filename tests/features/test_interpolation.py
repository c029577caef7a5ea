import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from rs_covgmm.features.interpolation import area_means, interpolate
from rs_covgmm.transforms.linear import similarity


@pytest.mark.parametrize("order", [1, 3])
def test_it_is_scipys_spline(order):
    rng = np.random.default_rng(0)
    image, places = rng.random((60, 50), "float32"), rng.uniform(0, 50, (100, 30, 2)).astype("float32")
    expected = map_coordinates(image.astype(float), places.transpose(2, 0, 1)[::-1] - 0.5, order=order, mode="nearest")
    assert np.abs(interpolate(image, places, order == 3) - expected).max() < 1e-4


@pytest.mark.parametrize(("degrees", "shift"), [(0, 4.3), (0.01, 5), (0.04, 2.99), (0.04, -3), (1, 8)])
def test_a_correction_that_is_nearly_a_shift_gives_the_same_spline(degrees, shift):
    """On white noise, which curves most."""
    image = np.random.default_rng(0).random((320, 300), "float32")
    places = (np.stack(np.mgrid[:300, :280][::-1], -1) @ similarity(np.radians(degrees)) + shift).astype("float32")
    expected = map_coordinates(image.astype(float), places.transpose(2, 0, 1)[::-1] - 0.5, order=3, mode="nearest")
    errors = np.abs(interpolate(image, places, True) - expected)[4:, 4:]
    assert errors.max() < (0.02 if degrees else 1e-4) and errors.mean() < 0.001


@pytest.mark.parametrize("sides", [(1, 1), (0.25, 0.75), (2.5, 1.25), (7, 3.75)])
def test_an_area_mean_weighs_each_valid_pixel_by_its_share_of_the_box(sides):
    rng = np.random.default_rng(0)
    image, valid = rng.random((20, 20), np.float32), rng.random((20, 20)) > 0.2
    places = rng.uniform(0, 20, (200, 2)).astype("float32")
    places = places[valid[tuple(places.astype(int).T[::-1])]]
    low, high = (places[:, :, None] + np.array(sides)[:, None] * half for half in (-0.5, 0.5))
    across, down = (np.minimum(high, np.arange(1, 21)) - np.maximum(low, np.arange(20))).clip(0).swapaxes(0, 1)
    areas = down[:, :, None] * across[:, None] * valid
    wanted = (areas * image).sum(axis=(1, 2)) / areas.sum(axis=(1, 2))
    assert area_means(image, valid, places[None], np.array(sides, float))[0] == pytest.approx(wanted, abs=1e-4)
