import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from rs_covgmm.features.interpolation import interpolate


@pytest.mark.parametrize("order", [1, 3])
def test_it_is_scipys_spline(order):
    rng = np.random.default_rng(0)
    image, places = rng.random((60, 50), "float32"), rng.uniform(0, 50, (100, 30, 2)).astype("float32")
    expected = map_coordinates(image.astype(float), places.transpose(2, 0, 1)[::-1] - 0.5, order=order, mode="nearest")
    assert np.abs(interpolate(image, places, order == 3) - expected).max() < 1e-4
