"""The verdict on a fitted model. A wrong answer called good is the worst fault.

The search's log odds have decided that the pair matches. Whatever is still in doubt is a term of the uncertainty, so a
weak answer is accepted as long as its uncertainty is of use.
"""

import numpy as np

from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import DisplacedPart, Record, Registered
from rs_covgmm.registration.estimation.agreement import is_enclosed
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.report.wording import distance
from rs_covgmm.settings import parse_distance
from rs_covgmm.tolerances import FAR_SHIFT

_MOST_UNCERTAINTY = 9.0  # pixels: of the real chips whose uncertainty is wider, one in eight is that far off
_MOST_AMBIGUITY = 7.0  # pixels: a ridge of scores that runs right across the finest volume gives a little more
_MOST_DISPLACED = 0.2  # of the target: a smaller part is left empty, and the rest is of use
_BAND = 0.5  # of the target: matches over more of it would have shown a perspective


def judge(record: Registered, table: MatchTable) -> Rejection | None:
    """Why a fitted result has to be rejected.

    None if there is no objection. A person who has placed matches has vouched for all but the model's fit.
    """
    budget = record.accuracy.budget_px
    if record.placed_by_hand:
        return _explain_doubt(record) if budget.model > _MOST_UNCERTAINTY else None
    if _share_past_a_seam(record, table) > _MOST_DISPLACED or _may_miss_perspective(record):
        return Rejection("poor_fit", describe_displaced(record))
    is_of_no_use = budget.of_matching > _MOST_UNCERTAINTY or budget.ambiguity > _MOST_AMBIGUITY
    return _explain_doubt(record) if is_of_no_use else _judge_distance(record)


def _explain_doubt(record: Registered) -> Rejection:
    """The rejection that goes with the largest term of the uncertainty."""
    budget = record.accuracy.budget_px
    said = distance(record.accuracy.uncertainty_m, record.accuracy.uncertainty_px)
    if budget.model > max(budget.ambiguity, _MOST_UNCERTAINTY / 2):
        return Rejection("poor_fit", f"The {record.model.kind} model misses its matches, and may be off by {said}.")
    if budget.ambiguity > budget.fit:
        return Rejection("ambiguous", f"Another position, {budget.ambiguity:.0f} px away, matches nearly as well.")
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
    """The share of the target that lies past a seam.

    Nothing tells which side of a seam is right, but ground that encloses a part is surely the still one.
    """
    return sum(part.share for part in _far_parts(record) if not is_enclosed(part, table.target[table.use]))


def _may_miss_perspective(record: Registered) -> bool:
    """A linear model fits only a band of an oblique view, and the ground beside that band matches further off."""
    is_linear = record.model.kind not in ("projective", "nonrigid")
    may_be_tilted = record.settings["model"] in ("auto", "nonrigid") and not record.target.crs
    return may_be_tilted and is_linear and bool(_far_parts(record)) and record.accuracy.coverage < _BAND


def _far_parts(record: Record) -> list[DisplacedPart]:
    return [part for part in record.displaced if np.hypot(part.x_px, part.y_px) >= FAR_SHIFT]


def describe_displaced(record: Record) -> str:
    """A sentence on a record's displaced parts, of which it must have some."""
    largest = max(record.displaced, key=lambda part: part.share)
    share, shift = sum(part.share for part in record.displaced), np.hypot(largest.x_px, largest.y_px)
    pixels = f"{shift:.0f}" if shift >= FAR_SHIFT else f"{shift:.1f}"
    return f"About {share:.0%} of the target matches {pixels} px off the rest; the layer `displaced` shows where."
