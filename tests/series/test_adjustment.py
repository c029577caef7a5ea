import numpy as np
import pytest

from rs_covgmm.series.adjustment import adjust
from rs_covgmm.series.links import REFERENCE, Link, design
from rs_covgmm.series.neighbours import DatedFootprint, Neighbours

MARKS = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)]) * 0.58
RADIUS = 5000.0


def link(truth, one, other, error=(0, 0)):
    """What matching would measure between two members that claim the same ground."""
    gap = np.zeros((4, 2))
    for _ in range(5):
        gap = design(MARKS) @ truth[one] - design(MARKS + gap / RADIUS) @ truth[other]
    sizes = {"partner_radius_m": RADIUS, "sigma_m": 2, "pixel_m": 10, "uncertainty_px": 0.3}
    return Link(
        target=one,
        partner=other,
        kind="affine",
        marks=np.hstack([MARKS, MARKS, gap + error]).tolist(),
        turn=[1, 0, 0, 1],
        **sizes,
    )


def series(count):
    rng = np.random.default_rng(0)
    truth = {str(number): np.r_[rng.normal(0, 80, 2), np.zeros(4)] for number in range(count)}
    pairs = [(str(one), str(one - step)) for one in range(count) for step in (1, 2, 3) if one >= step]
    return truth | {REFERENCE: np.zeros(6)}, pairs


def test_a_series_is_held_at_its_median_and_one_turned_member_turns_no_other():
    truth, pairs = series(9)
    truth["4"][2] = 60
    rng = np.random.default_rng(1)
    found = adjust([link(truth, *pair, rng.normal(0, 0.5, 2)) for pair in pairs], {})
    median = np.r_[np.median([truth[str(number)][:2] for number in range(9)], axis=0), np.zeros(4)]
    assert all(found.terms[str(number)] == pytest.approx(truth[str(number)] - median, abs=1.5) for number in range(9))


def test_a_pair_that_does_not_close_is_dropped():
    truth, pairs = series(8)
    links = [link(truth, *pair, (90, -40) if pair == ("5", "3") else (0, 0)) for pair in [*pairs, ("0", REFERENCE)]]
    found = adjust(links, {})
    assert [pair for pair, kept in zip(pairs, found.kept, strict=False) if not kept] == [("5", "3")]
    assert found.terms["7"] == pytest.approx(truth["7"], abs=0.05)


def test_a_member_whose_two_pairs_disagree_is_not_placed():
    truth, pairs = series(6)
    truth["x"] = np.zeros(6)
    found = adjust(
        [*(link(truth, *pair) for pair in pairs), link(truth, "x", "1"), link(truth, "x", "2", (150, 0))], {}
    )
    assert found.disputed == {"x"}
    assert {"x"} in found.groups


def test_pairs_grow_in_proportion_and_keep_to_one_sensor_first():
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    neighbours = Neighbours(
        {f"{kind}{day:03}": DatedFootprint(square, day, kind) for day in range(300) for kind in "ab"}
    )
    chosen = neighbours.first_choice("a100")
    assert (len(chosen), chosen[:2], [key for key in chosen if key[0] == "b"]) == (11, ["a101", "a099"], ["b100"])
