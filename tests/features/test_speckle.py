import numpy as np
import pytest

from rs_covgmm.features.speckle import despeckle, estimate_looks, whole_blocks

FILTERS = ["lee", "refined-lee", "frost"]


def speckled(looks):
    """A dark half and a half ten times as bright."""
    truth = np.repeat([1, 10], 100) * np.ones((200, 1))
    return (truth * np.random.default_rng(0).gamma(looks, 1 / looks, truth.shape)).astype(np.float32)


@pytest.mark.parametrize("method", FILTERS)
def test_keeps_the_mean_and_the_edge_and_removes_most_speckle(method):
    filtered = despeckle(speckled(4), method, 4)
    assert filtered[:, :90].mean() == pytest.approx(1, rel=0.04)
    assert filtered[:, :90].var() < 0.25 / 4
    assert filtered[:, 99].mean() < 2.7  # a plain 3 × 3 mean gives 4


@pytest.mark.parametrize("method", FILTERS)
def test_gaps_neither_grow_nor_shrink(method):
    power = speckled(4)
    power[50:70, 20:40] = power[::9] = np.nan
    np.testing.assert_array_equal(np.isnan(despeckle(power, method, 4)), np.isnan(power))


def test_none_changes_nothing():
    np.testing.assert_array_equal(despeckle(speckled(1), "none", 1), speckled(1))


@pytest.mark.parametrize("looks", [1, 4.4, 20])
def test_looks_are_estimated(looks):
    assert estimate_looks(whole_blocks(speckled(looks))) == pytest.approx(looks, rel=0.15)
