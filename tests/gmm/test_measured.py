"""The mixture for partners that come with their own covariance."""

import numpy as np
import pytest

from rs_covgmm.gmm.em import Mixture, run_em
from rs_covgmm.gmm.measured import MeasuredPairs
from rs_covgmm.transforms.linear import Linear, LinearFamily
from rs_covgmm.transforms.projective import Projective, ProjectiveFamily
from rs_covgmm.transforms.spline import Lattice, Spline, SplineFamily
from rs_covgmm.transforms.warp import frames_at

TRUE = Linear(np.array([[1.01, 0.02], [-0.01, 0.99]]), np.array([2.0, -1]))
COUNT = 200


def estimated(errors, covariance, model):
    target = frames_at(np.random.default_rng(0).uniform(0, 200, (COUNT, 2)))
    reference = TRUE.move(target)
    reference[:, :, 2] += errors
    pairs = MeasuredPairs(reference, np.arange(COUNT), np.ones(COUNT), covariance, 0.01)
    mixture = Mixture(pairs, np.array([False, False, True]), np.full(COUNT, -12.0), np.full(3, 1e-4))
    knots, identity = Lattice.covering(np.zeros(2), np.full(2, 200), 50), Linear.identity()
    family, start = {
        "affine": (LinearFamily("affine", target, identity), identity),
        "projective": (ProjectiveFamily(target), Projective(identity, np.full(2, 100.0), np.zeros(2))),
        "nonrigid": (SplineFamily(target, knots, 1e3), Spline.flat(identity, knots)),
    }[model]
    found = run_em(mixture, family, start, np.full(3, 9.0))
    assert (np.diff(found.gains) > -1e-6).all()
    return np.sqrt(((found.warp(target[:, :, 2]) - TRUE(target[:, :, 2])) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("model", ["affine", "projective", "nonrigid"])
def test_a_shore_pulls_across_itself_only(model):
    """Half of the matches lie on a shore that runs north, along which they have all slid; the rest run east."""
    along = np.eye(2)[np.arange(COUNT) % 2]
    errors = 0.8 * along + np.random.default_rng(1).normal(0, 0.1, (COUNT, 2))
    covariance = 0.01 * np.eye(2) + 4 * along[:, :, None] * along[:, None]
    assert estimated(errors, covariance, model) < 0.05


def test_roofs_that_all_lean_one_way_hardly_pull():
    errors = np.random.default_rng(1).normal(0, 0.1, (COUNT, 2))
    errors[::6, 0] += 1
    assert estimated(errors, np.tile(0.01 * np.eye(2), (COUNT, 1, 1)), "affine") < 0.05
