"""When to say no, and what to warn of when saying yes. A wrong answer called good is the worst fault."""

from dataclasses import dataclass

import cv2
import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.features.structure import texture
from rs_covgmm.gmm.linear import stretch
from rs_covgmm.registration.judging.remainder import remainder_shift
from rs_covgmm.registration.matching.fit import Fit, Matches, block_numbers
from rs_covgmm.registration.matching.passes import Matching
from rs_covgmm.registration.matching.pooling import FEWEST
from rs_covgmm.registration.matching.tiles import SURE_SCORE
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.survey import Survey
from rs_covgmm.results.reasons import Reason

_THINNEST = 48  # pixels
_LOCAL_STRETCH = 1.2
_WORST_RMSE = 5.0  # pixels
_FAR, _MOST_FAR = 6, 0.15  # pixels, and the share of clear matches that may be missed by more
_SUPPORT_SLACK = 1.2  # what leaving out its best spot costs a true match at the threshold
_RIVAL_SHARE = 0.92


@dataclass(frozen=True)
class Rejection:
    reason: Reason
    message: str


def judge_footprints(pair: Pair) -> Rejection | None:
    if not (pair.reference_box.area and pair.target_box.area):
        return Rejection("no_overlap", "The two images do not overlap.")
    thinnest = min(pair.reference_box.size.min(), pair.target_box.size.min())
    return _too_thin(thinnest) if thinnest < _THINNEST else None


def _too_thin(pixels: float) -> Rejection:
    return Rejection("small_overlap", f"The images share a strip only {pixels:.0f} px wide; {_THINNEST} are needed.")


def judge_views(views: Views) -> Rejection | None:
    for role, view in (("target", views.target), ("reference", views.reference)):
        if not np.isfinite(view.image).any():
            return Rejection("no_data", f"The {role} is all nodata or masked where the images overlap.")
        if np.nanmax(view.image) - np.nanmin(view.image) < 1e-4:
            return Rejection("no_texture", f"The {role} has a single value where the images overlap.")
    return None


def judge_survey(pair: Pair, views: Views, found: Survey | None) -> Rejection | None:
    if found and found.pose.score >= found.threshold and found.support >= found.threshold - _SUPPORT_SLACK:
        if found.rival > max(found.threshold, _RIVAL_SHARE * found.pose.score):
            return Rejection("ambiguous", "Two different positions match about equally well.")
        return None
    if pair.max_shift is not None and (poor := _judge_overlap(pair, views)):
        return poor
    for role, view in (("target", views.target), ("reference", views.reference)):
        if texture(view.image) < 1:
            return Rejection("no_texture", f"The {role} shows nothing but water or speckle where the images overlap.")
    if found is None:
        return Rejection("small_overlap", "The images share too few valid pixels to be matched.")
    if found.pose.score >= found.threshold:
        return Rejection("no_match", "The best match rests on a single spot, which may be chance.")
    scores = f"the best scores {found.pose.score:.1f}, and {found.threshold:.1f} is needed"
    return Rejection("no_match", f"No position matches better than chance: {scores}.")


def _judge_overlap(pair: Pair, views: Views) -> Rejection | None:
    """Why nothing was found, if the images as placed have little ground in common."""
    shared = pair.reference_box & pair.target_box
    if not shared.area:
        return Rejection("no_overlap", "The two images do not overlap.")
    if shared.size.min() < _THINNEST:
        return _too_thin(shared.size.min())
    target = views.target
    both = np.isfinite(target.image) & np.isfinite(views.reference.sample(target.to_grid, target.image.shape))
    if not both.any():
        return Rejection("no_data", "Wherever one image has data, the other has none.")
    if (pixels := both.sum() * target.step**2) < 4 * _THINNEST**2:
        return Rejection("small_overlap", f"The images share only {pixels:,.0f} valid pixels.")
    return None


def judge_matching(pair: Pair, views: Views, matching: Matching) -> Rejection | None:
    found = matching.found
    if matching.box.size.min() < _THINNEST + matching.plan.radius:
        return _too_thin(max(matching.box.size.min() - matching.plan.radius, 0))
    if matching.fit is None:
        return Rejection("few_matches", f"Only {found.use.sum()} precise matches agree; {FEWEST} are needed.")
    if pair.max_shift is not None and stretch(matching.fit.linear.part, np.eye(2)) > _LOCAL_STRETCH:
        return Rejection("poor_fit", "The fitted scale is past what a local search allows.")
    sure = found.score > SURE_SCORE
    if np.count_nonzero(sure & ~found.use) > max(int(found.use.sum()), FEWEST):
        return Rejection("poor_fit", "Most of the clear matches disagree with the model.")
    # A model that is too simple can settle on the part of the scene that it fits, and look good there.
    sure &= np.array([tile.status == "ok" for tile in matching.tiles])[found.tile]
    misses = np.linalg.norm(found.reference[sure, :, 2] - matching.fit.warp(found.target[sure, :, 2]), axis=1)
    if (far := np.count_nonzero(misses > _FAR * matching.fit.linear.scale)) > max(_MOST_FAR * len(misses), 10):
        return Rejection(
            "poor_fit", f"The model misses {far / len(misses):.0%} of the clear matches by over {_FAR} px."
        )
    shift = remainder_shift(views, matching.fit.warp, found.target[sure & found.use, :, 2], matching.plan.spacing)
    if shift > _FAR:
        return Rejection("poor_fit", f"A part of the target matches about {shift:.0f} px off the rest.")
    return None


def judge_fit(fit: Fit, matches: Matches) -> Rejection | None:
    residuals = matches.reference - fit.warp(matches.target) if fit.held_out is None else fit.held_out
    if not np.isfinite(stretch(fit.linear.part, np.eye(2))):
        return Rejection("poor_fit", "The matches flatten or mirror the image.")
    if (rmse := np.sqrt((residuals**2).sum(axis=1).mean()) / fit.linear.scale) > _WORST_RMSE:
        return Rejection("poor_fit", f"The {fit.kind} model misses its matches by {rmse:.1f} px RMS.")
    return None


def coverage(points: Points, outline: Points) -> float:
    """The share of an outline's area inside the points' convex hull."""
    hull, whole = (
        cv2.contourArea(cv2.convexHull((each - outline[0]).astype(np.float32))) for each in (points, outline)
    )
    return float(min(hull / whole, 1.0))


def has_structure(residuals: Points, places: Points, window: float) -> bool:
    """Whether residuals are alike in neighbouring blocks, which share few pixels, and large enough to matter."""
    cells = block_numbers(places, 1.5 * window)
    means, counts = np.zeros((*cells.max(axis=0) + 1, 2)), np.zeros(cells.max(axis=0) + 1)
    np.add.at(means, tuple(cells.T), residuals)
    np.add.at(counts, tuple(cells.T), 1)
    means /= np.where(counts, counts, np.nan)[:, :, None]
    products = np.concatenate([(means[1:] * means[:-1]).sum(2).ravel(), (means[:, 1:] * means[:, :-1]).sum(2).ravel()])
    products = products[np.isfinite(products)]
    return bool(len(products) >= 12 and products.mean() > max(0.4**2, 3 * products.std() / np.sqrt(len(products))))
