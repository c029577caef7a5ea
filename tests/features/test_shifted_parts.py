"""Parts of an image that match at another shift than the rest."""

import cv2
import numpy as np
import pytest

from rs_covgmm.features.shifted_parts import displaced_parts


@pytest.mark.parametrize(("strength", "least", "most"), [(0.37, 7, 8), (0, 0, 0)])
def test_a_faint_strip_is_found_among_ground_that_matches_nowhere(strength, least, most):
    found = []
    for rng in map(np.random.default_rng, range(8)):
        reference, target = (cv2.GaussianBlur(rng.standard_normal((600, 600), "float32"), (0, 0), 1.5) for _ in "ab")
        target[:, 540:] += strength * np.roll(reference, 25, 0)[:, 540:]
        found += displaced_parts(reference, target, 6)
    assert least <= len(found) <= most
    assert all(np.abs(part.shift - (0, -25)).max() <= 1 for part in found)
