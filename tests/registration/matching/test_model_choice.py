"""Which linear model "auto" takes for the matches of a small chip."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import rs_covgmm
from rs_covgmm.simulate.scenes import through
from tests.support import OPTICAL

PLACES = np.dstack(np.meshgrid(*[np.linspace(16, 240, 13)] * 2)).reshape(-1, 2)


@pytest.fixture
def model_for(scenes, tmp_path):
    result = rs_covgmm.register(scenes.reference, scenes.optical)

    def refitted(shifts, rng):
        true = through(OPTICAL.stated, PLACES + shifts + rng.normal(0, 0.3, PLACES.shape))
        np.savetxt(tmp_path / "points.csv", np.c_[PLACES, true], delimiter=",", header="col,row,x,y", comments="")
        return rs_covgmm.refit(result, points=tmp_path / "points.csv").to_dict()["model"]["kind"]

    return refitted


def test_hills_are_seldom_taken_for_a_shear(model_for):
    def over_hills(rng):
        heights = gaussian_filter(rng.normal(size=(64, 64)), 3, mode="wrap")
        parallax = 2 * heights[:13, :13].ravel() / heights.std()
        return model_for(np.outer(parallax, (1, 0)), rng)

    assert [over_hills(np.random.default_rng(seed)) for seed in range(60)].count("affine") <= 3


def test_a_true_shear_of_one_percent_is_found(model_for):
    assert model_for(0.01 * PLACES[:, ::-1], np.random.default_rng(0)) == "affine"
