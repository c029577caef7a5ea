"""The correlation volume, and the residual field that is summed from it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from rs_covgmm.features.residuals import ResidualField
from rs_covgmm.features.volume import correlate_cells, matching_volume, search_volume
from rs_covgmm.geometry.grid import Box
from rs_covgmm.registration.matching.displaced import residuals_of
from rs_covgmm.transforms.linear import Linear

IDENTITY = Linear.identity()


def noise(seed, side):
    return gaussian_filter(np.random.default_rng(seed).normal(size=(side, side, 3)), (1, 1, 0)).astype("float32")


def seen(fixed, radius, x, y):
    """The middle of a feature map, with ground that lies (x, y) further on."""
    return np.roll(fixed, (-y, -x), (0, 1))[radius:-radius, radius:-radius].copy()


def test_each_cell_holds_its_sum_of_products_at_each_shift():
    moving, fixed = noise(0, 24)[:16], noise(1, 30)[:22]
    wanted = [
        [
            [np.vdot(moving[top:, left:][:8, :8], fixed[top + y :, left + x :][:8, :8]) for x in range(7)]
            for y in range(7)
        ]
        for top in (0, 8)
        for left in (0, 8, 16)
    ]
    assert correlate_cells(moving, fixed, 8) == pytest.approx(np.array(wanted), abs=1e-4)


@pytest.mark.parametrize("make", [search_volume, matching_volume])
def test_scores_of_unrelated_images_are_in_deviations_of_chance(make):
    volume = make(noise(0, 256), noise(1, 256 + 40), 16, IDENTITY, IDENTITY)
    windows = volume.windows(volume.cells[::7], 3)
    assert volume.scores(windows).std() == pytest.approx(1, abs=0.1)
    assert volume.total().std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("make", [search_volume, matching_volume])
def test_the_peak_lies_at_the_true_shift_and_gaps_have_no_cells(make):
    moving = seen(fixed := noise(0, 148), 10, 3, -5)
    moving[:32] = 0
    volume = make(moving, fixed, 16, IDENTITY, IDENTITY)
    assert len(volume.cells) == 6 * 8
    assert np.unravel_index(volume.total().argmax(), (21, 21)) == (10 - 5, 10 + 3)
    assert np.unravel_index(volume.along(Linear.scaling(1, (3, -5))).total().argmax(), (21, 21)) == (10, 10)


@pytest.mark.parametrize("noisiness", [0.5, 4])
def test_a_strip_that_lies_elsewhere_is_found_and_nothing_else(noisiness):
    fixed, added = noise(0, 340), noisiness * noise(1, 320)
    whole, torn = seen(fixed, 10, 0, 0), seen(fixed, 10, 0, 0)
    torn[:, 256:] = seen(fixed, 10, 0, 7)[:, 256:]
    sound, broken = (
        ResidualField.of(matching_volume(each + added, fixed, 16, IDENTITY, IDENTITY), IDENTITY)
        for each in (whole, torn)
    )
    assert not sound.displaced_parts(2) and sound.distortion() < 0.2
    (part,) = broken.displaced_parts(2)
    columns = broken.volume.cells[:, 0]
    assert part.shift == pytest.approx((0, 7), abs=0.5)
    assert part.cells[columns >= 16].mean() > 0.95 and not part.cells[columns < 13].any()


def test_distortion_is_measured_without_the_windows_noise():
    fixed = noise(0, 404)
    moving = np.hstack([seen(fixed, 10, 0, 2 - 4 * (left // 192))[:, left : left + 192] for left in (0, 192)])
    volume = matching_volume(moving + 2 * noise(1, 384), fixed, 16, IDENTITY, IDENTITY)
    assert ResidualField.of(volume, IDENTITY).distortion() == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(("finer_matches", "distortion"), [(True, 0), (False, 4)])
def test_a_coarse_level_speaks_only_for_ground_that_finer_ones_leave_unchecked(finer_matches, distortion):
    def volume(side, to_grid, move):
        fixed = noise(0, side + 20)
        halves = [seen(fixed, 10, 0, move * sign) for sign in (1, -1)]
        moving = np.where(np.arange(side)[:, None] < side / 2, *halves) + noise(1, side)
        return matching_volume(moving if move or finer_matches else noise(2, side), fixed, 16, to_grid, IDENTITY)

    finer, coarse = volume(512, IDENTITY, 0), volume(256, Linear.scaling(2), 2)
    level = SimpleNamespace(box=Box(np.zeros(2), np.full(2, 512)), core=128)
    unsure = SimpleNamespace(use=np.ones(20, bool), score=np.full(20, 3.0), window=64)
    found = residuals_of([finer, finer, coarse], IDENTITY, level, unsure)
    assert not found.displaced and found.distortion == pytest.approx(distortion, abs=0.5)


@pytest.mark.parametrize(("smoothness", "noisiness"), [(2, 0), (1, 2.5)], ids=["wide peaks", "faint peaks"])
def test_all_of_a_block_that_lies_two_steps_off_is_found(smoothness, noisiness):
    fixed = gaussian_filter(noise(0, 524), (smoothness, smoothness, 0))
    moving = seen(fixed, 6, 0, 0)
    moving[160:320, 160:320] = seen(fixed, 6, 2, 0)[160:320, 160:320]
    moving += noisiness * gaussian_filter(noise(1, 512), (smoothness, smoothness, 0))
    volume = matching_volume(moving, fixed, 16, IDENTITY, IDENTITY)
    (part,) = ResidualField.of(volume, IDENTITY).displaced_parts(0.6)
    beyond = np.abs(volume.cells - 14.5).max(axis=1) - 4.5  # cells past the block's outermost
    assert part.cells[beyond < 0].all() and not part.cells[beyond > 3].any()
