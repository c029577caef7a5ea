"""The verdict on a fitted model. A wrong answer called good is the worst fault.

Whatever the matches leave in doubt is a term of the bound, and whatever the search leaves in doubt adds to the chance
of a gross error. One threshold on each decides. docs/training.md says how the chance is fitted.
"""

import numpy as np
from scipy.special import expit

from rs_covgmm._types import Array
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import DisplacedPart, Evidence, Record, Registered
from rs_covgmm.registration.calibration import CALIBRATION
from rs_covgmm.registration.estimation.agreement import is_enclosed
from rs_covgmm.registration.estimation.displaced import FAR
from rs_covgmm.registration.plan import may_tilt
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.report.wording import distance
from rs_covgmm.settings import parse_distance

GROSS_ERROR = 5.0
"""Pixels. Larger errors are too rare in the calibration data for their chance to be fitted."""
_MOST_CHANCE = 0.05  # of a gross error, for the weakest result that is accepted; nearly all have far less
_WIDEST_BOUND = 8.0  # pixels
_MOST_DISPLACED = 0.2  # of the target: a smaller part is left empty, and the rest is of use
_BAND = 0.5  # of the target: matches over more of it would have shown a tilt


def judge(record: Registered, table: MatchTable) -> Rejection | None:
    """None if there is no objection. A person who has placed matches has vouched for all but the model's fit."""
    if record.placed_by_hand:
        return _explain_doubt(record) if misses_its_matches(record) else None
    if _share_past_a_seam(record, table) > _MOST_DISPLACED or _may_miss_a_tilt(record):
        return Rejection("poor_fit", describe_displaced(record))
    if record.accuracy.budget_px.of_matching > _WIDEST_BOUND or _chance_of_gross_error(record) > _MOST_CHANCE:
        return _explain_doubt(record)
    return _judge_distance(record)


def misses_its_matches(record: Registered) -> bool:
    """Whether what the model fails to follow is too much by itself."""
    return record.accuracy.budget_px.model > _WIDEST_BOUND


def doubts_of(evidence: Evidence) -> Array:
    """What the chance of a gross error is regressed on. Given these, neither the score nor the bound tells more.

    They are a constant; the pose's lead over the next best answer, in roots of the score, since high scores of one
    place differ by more than low ones; and how far the matches have settled from the pose.
    """
    lead = (evidence.score - (evidence.rival or 0)) / np.sqrt(max(evidence.score, 1))
    return np.array([1, lead, np.log1p(evidence.drift_px or 0)])


def _chance_of_gross_error(record: Record) -> float:
    weights = CALIBRATION.gross_odds, CALIBRATION.gross_by_lead, CALIBRATION.gross_by_drift
    return float(expit(doubts_of(record.evidence) @ weights)) if record.evidence else 0.0


def _explain_doubt(record: Registered) -> Rejection:
    """By its largest cause."""
    accuracy, evidence = record.accuracy, record.evidence
    if evidence and evidence.rival and _chance_of_gross_error(record) > _MOST_CHANCE and not record.placed_by_hand:
        scores = f"{evidence.score:.1f} and {evidence.rival:.1f}"
        return Rejection("ambiguous", f"Another position matches nearly as well: they score {scores}.")
    said = distance(accuracy.uncertainty_m, accuracy.uncertainty_px)
    if accuracy.budget_px.model > GROSS_ERROR:
        return Rejection("poor_fit", f"The {record.model.kind} model misses its matches, and may be off by {said}.")
    return Rejection("uncertain", f"The matches fix the correction only to within {said} over the target.")


def _judge_distance(record: Registered) -> Rejection | None:
    if not (limit := record.settings.get("max_shift")):
        return None
    furthest, unit = parse_distance(limit)
    furthest_px = furthest / ((record.grid.pixel_m or 1) if unit == "m" else 1)
    if record.offset.distance_px <= furthest_px + record.accuracy.budget_px.of_matching:
        return None
    said = distance(record.offset.distance_m, record.offset.distance_px)
    return Rejection("too_far", f"The target matches {said} away, past the limit of {limit}.")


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
