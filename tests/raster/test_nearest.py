import numpy as np
import pytest
from scipy.spatial import KDTree

from rs_covgmm.geometry.nearest import nearest_to, pairs_within


@pytest.mark.parametrize("count", [1, 3])
def test_few_points_have_the_neighbours_that_a_tree_finds(count):
    places, among = np.random.default_rng(0).uniform(0, 100, (2, 60, 2))
    for ours, theirs in zip(nearest_to(places, among, count), KDTree(among).query(places, count), strict=True):
        np.testing.assert_allclose(ours, theirs, strict=True)
    assert set(map(tuple, pairs_within(places, 20).tolist())) == KDTree(places).query_pairs(20, p=np.inf)
