"""Why a pair gives no model at all: it cannot be searched, nothing beats chance, or too little matches."""

from dataclasses import dataclass

import cv2
import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.features.structure import texture
from rs_covgmm.formats.reasons import Reason
from rs_covgmm.geometry.grid import Box
from rs_covgmm.raster.band_offsets import describe_offsets
from rs_covgmm.registration.matching.tie_points import FEWEST
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.odds import score_needed
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.registration.search.search_result import SearchResult

THINNEST = 48
"""Pixels: the least overlap that is matched."""


@dataclass(frozen=True)
class Rejection:
    """A reason code, and one sentence for the user."""

    reason: Reason
    message: str


def judge_footprints(pair: Pair) -> Rejection | None:
    """Reject a pair by its footprints, before any pixel is read.

    Like every judge here, it returns None if it has no objection.
    """
    if pair.site and not pair.site.area:
        return Rejection("no_overlap", "The target does not reach the site.")
    if not (pair.reference_box.area and pair.target_box.area):
        return Rejection("no_overlap", "The two images do not overlap.")
    return _judge_width(min(pair.reference_box.size.min(), pair.target_box.size.min()))


def _judge_width(pixels: float) -> Rejection | None:
    if round(pixels) >= THINNEST:
        return None
    return Rejection("small_overlap", f"The images share a strip only {pixels:.0f} px wide; {THINNEST} are needed.")


def judge_layers(pair: Pair) -> Rejection | None:
    """Bands or dates that lie apart cannot share a correction."""
    if not pair.target.misaligned:
        return None
    matched, apart = pair.target.bands.indexes[0], describe_offsets(pair.target.misaligned)
    return Rejection("layers_apart", f"The target's bands or dates lie apart. Off band {matched} lie {apart}.")


def judge_overviews(overviews: Overviews) -> Rejection | None:
    """Each image must show something."""
    for role, overview in (("target", overviews.target), ("reference", overviews.reference)):
        if not np.isfinite(overview.image).any():
            return Rejection("no_data", f"The {role} is all nodata or masked where the images overlap.")
        if np.nanmax(overview.image) - np.nanmin(overview.image) < 1e-4:
            return Rejection("no_texture", f"The {role} has a single value where the images overlap.")
    return None


def explain_no_match(pair: Pair, overviews: Overviews, found: SearchResult | None) -> Rejection:
    """The most telling reason why a search has found nothing convincing."""
    if pair.mode == "near" and (poor := _explain_overlap(pair, overviews)):
        return poor
    for role, overview in (("target", overviews.target), ("reference", overviews.reference)):
        if texture(overview.image) < 1:
            return Rejection("no_texture", f"The {role} shows nothing but water or speckle where the images overlap.")
    if found is None and pair.mode == "near":
        return Rejection("small_overlap", "The images share too few valid pixels to be matched.")
    if found is None:
        return Rejection("no_match", "No position, rotation or scale comes near to matching.")
    scores = f"the best scores {found.coarse.score:.1f}, and {score_needed(found.coarse.log_prior):.1f} is needed"
    return Rejection("no_match", f"No position matches better than chance: {scores}.")


def _explain_overlap(pair: Pair, overviews: Overviews) -> Rejection | None:
    """Why nothing was found, if the images as placed have little ground in common."""
    shared = pair.reference_box & pair.target_box
    if not shared.area:
        return Rejection("no_overlap", "The two images do not overlap.")
    if too_thin := _judge_width(shared.size.min()):
        return too_thin
    target = overviews.target
    both = np.isfinite(target.image) & np.isfinite(overviews.reference.sample(target.to_grid, target.image.shape))
    if not both.any():
        return Rejection("no_data", "Wherever one image has data, the other has none.")
    return _judge_width(_width(both) * target.decimation)


def _width(valid: Array) -> float:
    """The width of the widest part of a mask, once stripes and specks of nodata are closed."""
    closed = cv2.morphologyEx(valid.view(np.uint8), cv2.MORPH_CLOSE, np.ones((15, 15), np.uint8))
    return 2 * float(cv2.distanceTransform(np.pad(closed, 1), cv2.DIST_L2, 5).max())


def judge_overlap(overlap: Box) -> Rejection | None:
    """The coarse transform must leave the images enough ground in common."""
    return _judge_width(overlap.size.min())


def explain_few_matches(pair: Pair, overviews: Overviews, found: SearchResult, matches: int) -> Rejection:
    """The most telling reason why so few tie points have been found that they give no model."""
    if found.found_by == "near" and (poor := _explain_overlap(pair, overviews)):
        return poor
    return Rejection("few_matches", f"Only {matches} precise matches agree; {FEWEST} are needed.")
