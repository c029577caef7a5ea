"""Which linear model "auto" takes for the matches of a small chip."""

import numpy as np
from scipy.ndimage import gaussian_filter

from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.model_choice import fit_scene

CHIP = Box(np.zeros(2), np.full(2, 256.0))
PLACES = lattice(CHIP.low + 16, CHIP.high - 16, 13)


def model_for(shifts, rng):
    measured = PLACES + shifts + rng.normal(0, 0.3, PLACES.shape)
    covariance = np.broadcast_to(0.3**2 * np.eye(2), (len(PLACES), 2, 2))
    return fit_scene(
        Matches(PLACES, measured, np.ones(len(PLACES)), covariance, covariance * np.nan), "auto", CHIP, 64
    ).kind


def test_hills_are_seldom_taken_for_a_shear():
    def over_hills(rng):
        heights = gaussian_filter(rng.normal(size=(64, 64)), 3, mode="wrap")
        parallax = 2 * heights[:13, :13].ravel() / heights.std()
        return model_for(np.outer(parallax, (1, 0)), rng)

    assert [over_hills(np.random.default_rng(seed)) for seed in range(60)].count("affine") <= 3


def test_a_true_shear_of_one_percent_is_found():
    assert model_for(0.01 * PLACES[:, ::-1], np.random.default_rng(0)) == "affine"
