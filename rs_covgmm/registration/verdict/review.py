"""A person's word over the program's verdict. The result keeps both, so that the word can be taken back."""

from dataclasses import replace
from typing import Any

from rs_covgmm.formats.record import (
    Accuracy,
    Finished,
    ModelRecord,
    Offset,
    Proposal,
    Registered,
    Review,
    as_registered,
    as_rejected,
)
from rs_covgmm.registration.verdict.recording import with_id


def as_proposed(record: Finished) -> Registered | None:
    """The result with the correction that was found, whatever has been said of it since. None if there is none."""
    is_as_delivered = record.review and record.review.as_delivered
    if record.proposal is None:
        return record if isinstance(record, Registered) and not is_as_delivered else None
    if record.settings.get("per_layer") and not record.layers:  # it is that of one layer alone
        return None
    plain: dict[str, Any] = {"verdict": "registered", "reason": None, "proposal": None, "review": None}
    proposed = Registered(**vars(record) | vars(record.proposal) | plain)
    return proposed if record.model and not is_as_delivered else with_id(proposed)


def as_judged(record: Finished) -> Finished:
    """The result as it was before its review."""
    if not (review := record.review):
        return record
    if review.reason:
        return with_id(replace(as_rejected(record, review.reason, review.message), proposal=record.proposal))
    return as_proposed(record) or record


def as_reviewed(record: Finished, review: Review | None) -> Finished:
    """Accepting ends any doubt. It changes neither the uncertainty nor the ground that is left empty."""
    judged = as_judged(record)
    proposed = as_proposed(judged)
    if review is None:
        return judged
    review = replace(review, reason=judged.reason, message=judged.message)
    proposal = Proposal.of(proposed) if proposed else None
    if review.decision == "rejected":
        return with_id(replace(as_rejected(judged, "by_review", said_in(review)), proposal=proposal, review=review))
    if review.as_delivered:
        return with_id(replace(_uncorrected(judged, said_in(review)), proposal=proposal, review=review))
    if proposed is None:
        return judged
    valid = replace(proposed.valid, doubt=None)
    return replace(proposed, message=said_in(review), valid=valid, proposal=proposal, review=review)


def _uncorrected(record: Finished, message: str) -> Registered:
    """The result with a correction that moves nothing. Nothing is known of its offset or its accuracy."""
    zero = 0.0 if record.crs else None
    return as_registered(
        replace(record, displaced=(), terrain=None, layers=()),
        ModelRecord(kind="translation", matrix=(1.0, 0.0, 0.0, 0.0, 1.0, 0.0), field=None),
        Offset(east_m=zero, north_m=zero, distance_m=zero, x_px=0, y_px=0, distance_px=0, rotation_deg=0, scale=1),
        Accuracy(rmse_m=None, ce90_m=None, rmse_px=None, ce90_px=None, coverage=0.0, matches=0),
        message,
    )


def decision_in(review: Review) -> str:
    """Such as "rejected by" and a login."""
    return f"{review.decision}{' as delivered' * review.as_delivered} by {review.by}"


def said_in(review: Review) -> str:
    return f"It was {decision_in(review)} on {review.time[:10]}."
