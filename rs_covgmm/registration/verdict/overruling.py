"""A person's word over the program's verdict. The result keeps both, so that the word can be taken back."""

from dataclasses import replace
from typing import Any

from rs_covgmm.formats.record import Finished, Proposal, Registered, Review, as_rejected
from rs_covgmm.registration.verdict.recording import with_id


def as_proposed(record: Finished) -> Registered | None:
    """With the correction that was found, whatever has been said of it since. None if there is none."""
    if record.proposal is None:
        return record if isinstance(record, Registered) else None
    if record.settings.get("per_layer") and not record.layers:  # it is that of one layer alone
        return None
    plain: dict[str, Any] = {"verdict": "registered", "reason": None, "proposal": None, "review": None}
    proposed = Registered(**vars(record) | vars(record.proposal) | plain)
    return proposed if record.model else with_id(proposed)


def as_judged(record: Finished) -> Finished:
    """As it was before its review."""
    if not (review := record.review):
        return record
    if review.reason:
        return with_id(replace(as_rejected(record, review.reason, review.message), proposal=record.proposal))
    return as_proposed(record) or record


def as_reviewed(record: Finished, review: Review | None) -> Finished:
    """Accepting ends any doubt. It changes neither the bound nor the ground that is left empty."""
    judged = as_judged(record)
    proposed = as_proposed(judged)
    if review is None:
        return judged
    review = replace(review, reason=judged.reason, message=judged.message)
    proposal = Proposal.of(proposed) if proposed else None
    if review.decision == "rejected":
        return with_id(replace(as_rejected(judged, "by_review", said_in(review)), proposal=proposal, review=review))
    if proposed is None:
        return judged
    valid = replace(proposed.valid, doubt=None)
    return replace(proposed, message=said_in(review), valid=valid, proposal=proposal, review=review)


def said_in(review: Review) -> str:
    return f"It was {review.decision} by {review.by} on {review.time[:10]}."
