import numpy as np
import pytest
from pycpd import AffineRegistration, DeformableRegistration, RigidRegistration
from scipy.optimize import minimize

from rs_covgmm.gmm.em import Mixture, run_em
from rs_covgmm.gmm.expectation import AllPairs, ListedPairs
from rs_covgmm.gmm.families import BETA, LAMBDA, PAPERS
from rs_covgmm.gmm.kernel import KernelFamily
from rs_covgmm.gmm.methods import broad_variances
from rs_covgmm.gmm.outliers import estimated_density, printed_density
from rs_covgmm.transforms.linear import Linear, LinearFamily, similarity, stretch
from rs_covgmm.transforms.spline import Lattice, Spline, SplineFamily
from rs_covgmm.transforms.warp import MStepStatistics, radius
from tests.gmm.frames import TRUTHS, Wave, random_frames, two_sets

ALL = np.ones(3, bool)
FLOORS = np.full(3, 1e-6)
KNOTS = Lattice.covering(np.zeros(2), np.full(2, 500.0), 250)


def family_of(model, target):
    """A family, and its member that moves nothing."""
    if model == "spline":
        return SplineFamily(target, KNOTS, 0.01), Spline.flat(Linear.identity(), KNOTS)
    if model == "kernel":
        family = KernelFamily(target, Linear.identity(), radius(target), PAPERS)
        return family, family.start
    return LinearFamily(model, target, Linear.identity()), Linear.identity()


def every_pair(reference, target):
    return ListedPairs(reference, np.argwhere(np.ones((len(reference), len(target)))), np.ones(len(reference) ** 2))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("model", ["translation", "rigid", "affine", "spline", "kernel"])
def test_the_likelihood_never_falls(model, sparse):
    for seed in range(3):
        reference, target = two_sets(Wave(), true=40, seed=seed)
        pairing = every_pair(reference, target) if sparse else AllPairs(reference)
        mixture = Mixture(pairing, ALL, estimated_density(reference, ALL), np.full(3, 0.01))
        found = run_em(mixture, *family_of(model, target), broad_variances(reference, target), tolerance=-np.inf)
        assert found.gains[-1] > found.gains[0] + 1
        assert np.diff(found.gains).min() > -1e-6


WARPS = {
    "translation": (np.zeros(2), lambda p: Linear.scaling(1, p)),
    "rigid": (np.array([0.0, 1, 0, 0]), lambda p: Linear(similarity(p[0], p[1]), p[2:])),
    "affine": (np.eye(3)[:2].ravel(), Linear.from_matrix),
    "spline": (
        np.r_[np.eye(3)[:2].ravel(), np.zeros(50)],
        lambda p: Spline(Linear.from_matrix(p[:6]), KNOTS, p[6:].reshape(-1, 2)),
    ),
}


@pytest.mark.parametrize("model", WARPS)
def test_one_iteration_is_the_minimiser_of_q(model):
    """Q is written out here over all pairs, and minimised over the warp and then the variances."""
    reference, target = two_sets(TRUTHS["affine"] if model != "translation" else TRUTHS[model], true=20, outliers=5)
    (family, start), (first, build) = family_of(model, target), WARPS[model]
    variances, weight, log_outlier = np.array([9.0, 16, 6000]), 0.2, estimated_density(reference, ALL)

    def squares(warp):
        return ((reference[:, None] - warp.move(target)) ** 2).sum(axis=2)

    density = np.exp(-(squares(start) / (2 * variances) + np.log(2 * np.pi * variances)).sum(axis=2))
    inlier = (1 - weight) / len(target) * density
    posterior = inlier / (inlier.sum(axis=1) + weight * np.exp(log_outlier))[:, None]

    def q(warp, variances):
        each = (squares(warp) / (2 * variances) + np.log(variances)).sum(axis=2)
        return (posterior * each).sum() + family.penalty(warp)

    best = build(minimize(lambda p: q(build(p), variances), first, jac="3-point", tol=1e-9).x)
    spreads = np.exp(minimize(lambda logs: q(best, np.exp(logs)), np.log(variances), tol=1e-9).x)
    mixture = Mixture(AllPairs(reference), ALL, log_outlier, FLOORS)
    found = run_em(mixture, family, start, variances, outlier_weight=weight, iterations=1)
    np.testing.assert_allclose(found.warp.move(target), best.move(target), atol=2e-3)
    np.testing.assert_allclose(found.variances, spreads, rtol=1e-3)
    assert found.outlier_weight == pytest.approx(1 - posterior.sum() / len(reference))


def test_the_low_rank_kernel_step_is_the_papers_full_one():
    rng = np.random.default_rng(0)
    reference, target = two_sets(Wave(), true=60, outliers=0)
    statistics, unit = MStepStatistics(reference, rng.uniform(0.2, 1, 60), np.array([2, 3, 0.05])), radius(target)
    family = KernelFamily(target, Linear.identity(), unit, PAPERS)
    moved = family.fit(statistics, family.start).move(target)
    for block in range(3):
        points = target[:, :, block]
        kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * BETA * unit**2))
        system = kernel + np.diag(LAMBDA / unit**2 / statistics.weight / statistics.precision[block])
        expected = points + kernel @ np.linalg.solve(system, reference[:, :, block] - points)
        np.testing.assert_allclose(moved[:, :, block], expected, atol=0.02)


@pytest.mark.parametrize("count", [40, 700])  # the larger takes the single-precision path
def test_dense_and_sparse_e_steps_agree(count):
    reference, target = two_sets(TRUTHS["rigid"], true=count, outliers=count // 4)
    arguments = TRUTHS["rigid"].move(target), np.array([1, 1, 0.001]), np.full(len(reference), 8.0)
    dense, sparse = (pairing.expect(*arguments) for pairing in (AllPairs(reference), every_pair(reference, target)))
    np.testing.assert_allclose(dense.weight, sparse.weight, atol=1e-4)
    np.testing.assert_allclose(dense.scatter, sparse.scatter, rtol=1e-3)
    np.testing.assert_allclose(dense.goal[:count], sparse.goal[:count], atol=1e-2)
    assert dense.log_odds == pytest.approx(sparse.log_odds, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "peer"),
    [("rigid", RigidRegistration), ("affine", AffineRegistration), ("kernel", DeformableRegistration)],
)
def test_centres_alone_follow_pycpd_step_by_step(model, peer):
    reference, target = two_sets(TRUTHS["rigid"], true=60, outliers=6)
    unit, centres = radius(reference), np.array([False, False, True])
    reference, target = reference / unit, target / unit
    family, start = family_of(model, target)
    if model == "kernel":
        family = KernelFamily(target, Linear.identity(), 1.0, PAPERS)
        start = family.start
    mixture = Mixture(AllPairs(reference), centres, printed_density(reference, centres), FLOORS, False)
    ours = run_em(mixture, family, start, broad_variances(reference, target), iterations=8, tolerance=-np.inf)
    theirs = peer(X=reference[:, :, 2], Y=target[:, :, 2], w=0.1, alpha=LAMBDA, beta=BETA**0.5)
    for _ in range(8):
        theirs.iterate()
        # pycpd's own variance and outlier term depart from the published CPD; these two lines are Myronenko's.
        theirs.sigma2 = (theirs.P * ((theirs.TY[:, None] - theirs.X) ** 2).sum(axis=2)).sum() / (2 * theirs.Np)
    np.testing.assert_allclose(ours.warp(target[:, :, 2]), theirs.TY, atol=1e-3)


def test_scale_stays_within_its_bound_when_everything_pulls_to_one_point():
    target = random_frames(30, np.random.default_rng(0))
    family, warp = LinearFamily("affine", target, Linear.identity(), bound=2), Linear.identity()
    for _ in range(20):
        warp = family.fit(MStepStatistics(np.zeros_like(target), np.ones(30), np.ones(3)), warp)
    assert 1.9 < stretch(warp.linear_part, np.eye(2)) <= 2


def test_a_spline_never_folds_even_when_pulled_to():
    target = random_frames(200, np.random.default_rng(0))
    goal = target.copy()
    goal[:, 0, 2] += 150 * np.sin(target[:, 0, 2] / 60)
    knots = Lattice.covering(np.zeros(2), np.full(2, 500.0), 50)
    family, statistics = SplineFamily(target, knots, 1e-3), MStepStatistics(goal, np.ones(200), np.array([0, 0, 1.0]))
    assert family.optima(statistics, Linear.identity(), [1e-3])[0].folds()
    assert not family.fit(statistics, Spline.flat(Linear.identity(), knots)).folds()
