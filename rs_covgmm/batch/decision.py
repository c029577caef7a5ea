"""A person's decision on a scene, as the ledger keeps it, and how long it stands."""

from dataclasses import dataclass

from rs_covgmm.formats.record import Finished, Review
from rs_covgmm.inputs.identity import PixelSample
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.registration.verdict.overruling import as_proposed, as_reviewed


@dataclass(frozen=True)
class Decision:
    review: Review
    state: str | None
    """Of the target's files when it was made."""
    pixels: PixelSample | None
    """None if the scene had no result."""
    correction: str | None
    """The id of that which was accepted."""

    def stands_for(self, target: Scene, state: str | None) -> bool:
        return state == self.state or bool(self.pixels and self.pixels.is_of(target))


def as_decided(record: Finished, decision: Decision | None) -> Finished:
    """Nobody has vouched for another correction than the one that they saw."""
    if decision and decision.correction and decision.correction != getattr(as_proposed(record), "id", None):
        decision = None
    return as_reviewed(record, decision.review if decision else None)


def review_fact(review: Review) -> str:
    """As the summary has it."""
    return f"{review.decision} by {review.by}"
