"""How far the matches may all have settled from the true peak, which their own scatter does not show."""

import numpy as np

from rs_covgmm.geometry.placement import lattice
from rs_covgmm.registration.matching.matched import FittedMatching
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.poses import PEAK_RADIUS

_STRONG_SCORE = 7.5  # what a whole image needs in a wide search: chance gives no window that
_RESOLVED_SHIFT = 0.5  # of a pose's own pixels
_RESOLVED_DISTORTION = 1.0  # likewise, as RMS: a turn or shear that moves points less hardly changes a pose's score
_UNSETTLED = 2.0  # times the windows' pixel: a rival at a coarser resolution is past their reach, and they refute it


def drift_of(found: Finding, matching: FittedMatching) -> float:
    """How far the tiles' model lies from the search's pose, in grid pixels, beyond what the pose could resolve.

    The two measure one transform in different ways. Strong matches overrule the pose, but weak ones may have followed
    each other to a rival peak, and their scatter does not show that. Nor does it show a bias of the learnt field on a
    sensor that it has never seen, so the tensor field's peak counts as a pose too, as does the search's own rival.
    Where the pose itself is in doubt, so do the windows that match elsewhere.
    """
    matches = matching.found
    if found.is_local or matches.median_score > _STRONG_SCORE:
        return 0.0
    places = matches.used().target
    apart = (matching.fit.warp(places) - found.warp(places)).mean(axis=0)
    furthest = max(np.hypot(*apart), np.hypot(*(apart - found.to_tensor_peak)))
    pixel = found.pose.step * found.pose.transform.scale
    squared = max(furthest**2 - (_RESOLVED_SHIFT * pixel) ** 2, 0)
    if matching.fit.kind != "nonrigid":  # matches in one corner may give a turn or a shear that the whole image denies
        marks = lattice(matching.overlap.low, matching.overlap.high, 16)
        distortion = (matching.fit.warp(marks) - found.warp(marks)).var(axis=0).sum()
        squared += max(distortion - (_RESOLVED_DISTORTION * pixel) ** 2, 0)
    if not found.beyond_doubt:
        squared += _of_dissent(matching)
    return float(np.sqrt(squared + _of_rival(found, matching.plan.step)))


def _of_rival(found: Finding, window_step: float) -> float:
    """The least squared distance to a rival that would pass by itself, weighed by its share of the pose's margin.

    SAR sees a forest's crowns and its floor, or a ridge and its valley, at two shifts, and both are true peaks.
    """
    pose = found.pose
    share = max((found.rival or 0) - pose.threshold, 0) / max(pose.margin, 1e-6)
    step = min(pose.step, _UNSETTLED * window_step)
    return share * (PEAK_RADIUS * step * pose.transform.scale) ** 2


def _of_dissent(matching: FittedMatching) -> float:
    """The mean squared distance to the rival peaks that windows of a usual score, or a better one, have found.

    The mixture casts such windows out, so the scatter of the rest hides them. On mountains and rebuilt ground they
    may be the ones that are right.
    """
    found = matching.found
    is_clear = found.score >= found.median_score
    dissents = is_clear & ~found.use & ~found.moved
    apart = found.reference[dissents, :, 2] - matching.fit.warp(found.target[dissents, :, 2])
    return float((apart**2).sum() / is_clear.sum())
