"""What a person has done for a scene: a review, a refit, or both. These are inputs of the job, kept in ``out``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.versions import Named, Versions
from rs_covgmm.formats.record import Finished, Review
from rs_covgmm.registration.verdict.review import as_reviewed, said_in


@dataclass(frozen=True, kw_only=True)
class Decision:
    contents: Sequence[str]
    """The ``Version.content`` of the target and then of each reference, as the person saw them."""
    identities: Sequence[str] = ()
    """The same images' ``Versions.identity``, once a run has learnt those.

    They outlast a new time on a server.
    """
    review: Review | None = None
    refit: str | None = None
    """The name of a stored estimate."""
    accepted: str | None = None
    """The name of the stored estimate that a person has accepted."""

    @property
    def rejects(self) -> bool:
        return self.review is not None and self.review.decision == "rejected"

    @property
    def pinned(self) -> str | None:
        """The estimate that holds whatever the job's settings become."""
        return self.accepted or self.refit


def images_of(scene: JobScene) -> list[Named]:
    """The images that a decision on a scene rests on: its target and its references."""
    return [(name, scene.trusts(name)) for name in (scene.target, *scene.references)]


def with_identities(decision: Decision, scene: JobScene, versions: Versions) -> Decision:
    """Learn them while the images are still the ones that were decided on."""
    images = images_of(scene)
    if decision.identities or [versions[each].content for each in images] != list(decision.contents):
        return decision
    return replace(decision, identities=[versions.identity(each) for each in images])


def standing(decision: Decision, scene: JobScene, versions: Versions) -> Decision | None:
    """What of it holds for the images as they are now. A rejection rests on the target alone."""
    images = images_of(scene)

    def is_same(number: int) -> bool:
        if versions[images[number]].content == decision.contents[number]:
            return True
        return bool(decision.identities) and versions.identity(images[number]) == decision.identities[number]

    if not is_same(0):
        return None
    if len(images) == len(decision.contents) and all(map(is_same, range(1, len(images)))):
        return decision
    return replace(decision, refit=None, accepted=None) if decision.rejects else None


def as_decided(record: Finished, review: Review | None) -> Finished:
    """A record that has this review already keeps its id."""
    if review and record.review and said_in(review) == said_in(record.review) and review.time == record.review.time:
        return record
    return as_reviewed(record, review)
