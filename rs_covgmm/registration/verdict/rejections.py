"""When to say no, and why. A wrong answer called good is the worst fault."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.special import expit

from rs_covgmm._types import Array
from rs_covgmm.features.structure import texture
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.reasons import Reason
from rs_covgmm.formats.record import DisplacedPart, Record, Registered
from rs_covgmm.raster.band_offsets import describe_offsets
from rs_covgmm.registration.calibration import CALIBRATION
from rs_covgmm.registration.estimation.agreement import is_enclosed, share_missed
from rs_covgmm.registration.estimation.displaced import FAR
from rs_covgmm.registration.matching.least_squares import Matches
from rs_covgmm.registration.matching.matched import FittedMatching, Matching
from rs_covgmm.registration.matching.model_choice import Fit
from rs_covgmm.registration.matching.pooling import FEWEST
from rs_covgmm.registration.plan import Pair, may_tilt
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.report.wording import distance
from rs_covgmm.settings import parse_distance
from rs_covgmm.transforms.linear import stretch

THINNEST = 48
"""Pixels: the least overlap that is matched."""
_LOCAL_STRETCH = 1.2  # five times what a near search tries
_WORST_RMSE = 5.0  # pixels
_WORST_UNCERTAINTY = 8.0  # pixels
GROSS_ERROR = 5.0
"""Pixels. Larger errors are too rare in the calibration data for their chance to be fitted."""
_MOST_CHANCE = 0.07  # of a gross error, for the weakest result that is accepted; nearly all have far less
_MOST_MISSED = 0.4  # of the high-scoring matches: a model that is too simple settles on the part that it fits
_MOST_DISPLACED = 0.2  # of the target: a smaller part gets a warning, and the rest is of use
_BAND = 0.5  # of the target: matches over more of it would have shown a tilt
LEAST_SUPPORT = 0.55  # of the threshold: chance gives the rest of the ground that about once in a thousand
_RIVAL_GAP = 1.0  # a rival this close is within the scores' own noise
_RIVAL_SHARE = 0.92  # of a high score: so is one that reaches this


@dataclass(frozen=True)
class Rejection:
    """A reason code, and one sentence for the user."""

    reason: Reason
    message: str


def judge_footprints(pair: Pair) -> Rejection | None:
    """Before any pixel is read. Like every judge here, it returns None if it has no objection."""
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


def judge_views(views: Views) -> Rejection | None:
    """Each image must show something."""
    for role, view in (("target", views.target), ("reference", views.reference)):
        if not np.isfinite(view.image).any():
            return Rejection("no_data", f"The {role} is all nodata or masked where the images overlap.")
        if np.nanmax(view.image) - np.nanmin(view.image) < 1e-4:
            return Rejection("no_texture", f"The {role} has a single value where the images overlap.")
    return None


def is_convincing(found: Finding) -> bool:
    """Whether a pose beats chance, and does not owe that to one spot. It may still have a rival."""
    return found.pose.margin >= 0 and found.support >= LEAST_SUPPORT * found.pose.threshold


def judge_rivals(found: Finding) -> Rejection | None:
    """No clearly different pose may match about as well."""
    if found.rival and found.rival > min(found.pose.score - _RIVAL_GAP, _RIVAL_SHARE * found.pose.score):
        scores = f"{found.pose.score:.1f} and {found.rival:.1f}"
        return Rejection("ambiguous", f"Two different positions match about equally well, at {scores}.")
    return None


def explain_no_match(pair: Pair, views: Views, found: Finding | None) -> Rejection:
    """The most telling reason why a search has found nothing convincing."""
    if pair.mode == "near" and (poor := _judge_overlap(pair, views)):
        return poor
    for role, view in (("target", views.target), ("reference", views.reference)):
        if texture(view.image) < 1:
            return Rejection("no_texture", f"The {role} shows nothing but water or speckle where the images overlap.")
    if found is None and pair.mode == "near":
        return Rejection("small_overlap", "The images share too few valid pixels to be matched.")
    if found is None:
        return Rejection("no_match", "No position, turn or scale comes near to matching.")
    if found.pose.margin >= 0:
        return Rejection("no_match", "The best match rests on a single spot, which may be chance.")
    scores = f"the best scores {found.pose.score:.1f}, and {found.pose.threshold:.1f} is needed"
    return Rejection("no_match", f"No position matches better than chance: {scores}.")


def _judge_overlap(pair: Pair, views: Views) -> Rejection | None:
    """Why nothing was found, if the images as placed have little ground in common."""
    shared = pair.reference_box & pair.target_box
    if not shared.area:
        return Rejection("no_overlap", "The two images do not overlap.")
    if too_thin := _judge_width(shared.size.min()):
        return too_thin
    target = views.target
    both = np.isfinite(target.image) & np.isfinite(views.reference.sample(target.to_grid, target.image.shape))
    if not both.any():
        return Rejection("no_data", "Wherever one image has data, the other has none.")
    return _judge_width(_width(both) * target.step)


def _width(valid: Array) -> float:
    """Of the widest part of a mask, once stripes and specks of nodata are closed."""
    closed = cv2.morphologyEx(valid.view(np.uint8), cv2.MORPH_CLOSE, np.ones((15, 15), np.uint8))
    return 2 * float(cv2.distanceTransform(np.pad(closed, 1), cv2.DIST_L2, 5).max())


def explain_few_matches(pair: Pair, views: Views, found: Finding, matching: Matching) -> Rejection:
    """The most telling reason why the tiles have given no model."""
    if too_thin := _judge_width(matching.overlap.size.min()):
        return too_thin
    if found.found_by == "near" and (poor := _judge_overlap(pair, views)):
        return poor
    return Rejection("few_matches", f"Only {matching.found.use.sum()} precise matches agree; {FEWEST} are needed.")


def judge_matching(found: Finding, matching: FittedMatching) -> Rejection | None:
    """The tiles' model must be of a kind that the search has evidence for."""
    if too_thin := _judge_width(matching.overlap.size.min()):
        return too_thin
    if found.found_by == "near" and stretch(matching.fit.linear.part, np.eye(2)) > _LOCAL_STRETCH:
        return Rejection("poor_fit", "The fitted scale is past what a local search allows.")
    return None


def judge_fit(fit: Fit, matches: Matches) -> Rejection | None:
    """A model must keep the image whole, and come near its own matches."""
    residuals = matches.reference - fit.warp(matches.target) if fit.held_out is None else fit.held_out
    if not np.isfinite(stretch(fit.linear.part, np.eye(2))):
        return Rejection("poor_fit", "The matches flatten or mirror the image.")
    if (rmse := np.sqrt((residuals**2).sum(axis=1).mean()) / fit.linear.scale) > _WORST_RMSE:
        return Rejection("poor_fit", f"The {fit.kind} model misses its matches by {rmse:.1f} px RMS.")
    return None


def judge_result(record: Registered, table: MatchTable) -> Rejection | None:
    """What a fitted model still has to pass, unless a person has placed matches of their own."""
    if record.edits and record.edits.added + record.edits.moved:
        return None
    missed, bound = share_missed(record, table, FAR), record.accuracy.budget_px.of_matching
    if missed > _MOST_MISSED:
        return Rejection("poor_fit", f"The model misses {missed:.0%} of the high-scoring matches by over {FAR:g} px.")
    if _share_past_a_seam(record, table) > _MOST_DISPLACED or _may_miss_a_tilt(record):
        return Rejection("poor_fit", describe_displaced(record))
    if bound > _WORST_UNCERTAINTY or _chance_of_gross_error(record) > _MOST_CHANCE:
        said = distance(record.accuracy.uncertainty_m, record.accuracy.uncertainty_px)
        return Rejection("uncertain", f"The matches fix the correction only to within {said} over the target.")
    if limit := record.settings.get("max_shift"):
        furthest, unit = parse_distance(limit)
        if record.offset.distance_px > bound + furthest / ((record.grid.pixel_m or 1) if unit == "m" else 1):
            said = distance(record.offset.distance_m, record.offset.distance_px)
            return Rejection("too_far", f"The target matches {said} away, past the limit of {limit}.")
    return None


def doubts_of(record: Registered) -> Array:
    """What the chance of a gross error is regressed on: a constant, the bound and the pose's score."""
    strength = record.evidence.score / record.evidence.threshold if record.evidence else 1.0
    return np.r_[1, np.log([record.accuracy.budget_px.of_matching, max(strength, 1)])]


def _chance_of_gross_error(record: Registered) -> float:
    weights = CALIBRATION.gross_odds, CALIBRATION.gross_by_bound, CALIBRATION.gross_by_score
    return float(expit(doubts_of(record) @ weights))


def _share_past_a_seam(record: Record, table: MatchTable) -> float:
    """Nothing tells which side of a seam is right, but ground that encloses a part is surely the still one."""
    return sum(part.share for part in _far_parts(record) if not is_enclosed(part, table.target[table.use]))


def _may_miss_a_tilt(record: Registered) -> bool:
    """A linear model fits only a band of a tilted view, and the ground beside that band matches further off."""
    is_linear = record.model.kind not in ("projective", "nonrigid")
    may_be_tilted = may_tilt(record.settings["model"], record.target.crs)
    return may_be_tilted and is_linear and bool(_far_parts(record)) and record.accuracy.coverage < _BAND


def _far_parts(record: Record) -> list[DisplacedPart]:
    return [part for part in record.displaced if np.hypot(part.x_px, part.y_px) >= FAR]


def describe_displaced(record: Record) -> str:
    """A sentence on a record's displaced parts, of which it must have some."""
    largest = max(record.displaced, key=lambda part: part.share)
    share, shift = sum(part.share for part in record.displaced), np.hypot(largest.x_px, largest.y_px)
    pixels = f"{shift:.0f}" if shift >= FAR else f"{shift:.1f}"
    return f"About {share:.0%} of the target matches {pixels} px off the rest; the layer `displaced` shows where."
