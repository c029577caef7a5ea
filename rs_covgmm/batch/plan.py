"""A job's plan: from its scenes, their versions and a person's decisions to one step for each scene. It does no I/O."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rs_covgmm.batch.build.manifests import key_of
from rs_covgmm.batch.build.steps import Step
from rs_covgmm.batch.decisions import Decision
from rs_covgmm.batch.estimates import estimate_key
from rs_covgmm.batch.outputs import Outputs
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.scene_steps import Correcting, Withdrawing, emptying, planned_row
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.versions import Version, Versions
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.series.delivery import Delivery
from rs_covgmm.storage.addresses import public, public_document

_NO_REFERENCE = Rejection("no_overlap", "No reference overlaps it.")


class Place(NamedTuple):
    """What a joint adjustment has made of a scene."""

    key: str
    outcome: Delivery | Rejection | Failure | None
    """None if it has yet to be solved."""
    own_estimate: str | None = None
    """The key of its estimate against its references."""


@dataclass(frozen=True, slots=True)
class PlannedScene:
    scene: JobScene
    step: Step
    versions: dict[str, Version]
    problem: Failure | None = None
    """Why the step is known to fail, so that no worker need try."""

    def row(self, out: Path) -> Row:
        return planned_row(self.scene, self.versions, out)


def plan_scene(
    name: str,
    scene: JobScene,
    outputs: Outputs,
    versions: Versions,
    decision: Decision | None,
    place: Place | None,
    out: Path,
) -> PlannedScene:
    """The step that builds one scene, with its key.

    ``name`` is that of its step, and the ``decision`` one that stands.
    """
    own = {each: versions[each, scene.trusts(each)] for each in scene.inputs}
    if decision and decision.review and decision.rejects:
        return PlannedScene(scene, withdrawal(name, planned_row(scene, own, out), decision, out), own)
    pinned, outcome = decision and decision.pinned, place and place.outcome
    if pinned:
        outcome = outcome if isinstance(outcome, Delivery) else None
    elif not (place or scene.references):
        outcome = _NO_REFERENCE
    estimate = pinned or (place.key if place else estimate_key(scene, versions))
    problem = scene.problem or own[scene.target].failure or (outcome if isinstance(outcome, Failure) else None)
    key = key_of(
        estimate,
        decision and decision.review,
        [scene.key, str(scene.folder), *map(public, own)],
        [(str(folder), own[each].content) for each, folder in scene.companions.items()],
        scene.item and public_document(scene.item),
        [outputs.key, scene.twins, bool(scene.settings.sign), problem and problem.message],
    )
    outcome, own_estimate = None if isinstance(outcome, Failure) else outcome, place.own_estimate if place else None
    build = Correcting(scene, outputs, own, estimate, decision, outcome, own_estimate)
    return PlannedScene(scene, Step(name, key, build), own, problem)


def withdrawal(name: str, row: Row, decision: Decision, out: Path, is_partial: bool = False) -> Step:
    """The step of a scene that a person has rejected. It depends on none of the job's settings.

    One that ``is_partial`` cannot reach all that was corrected in place, and so is done again once the scene is at
    hand.
    """
    assert decision.review
    bare = Row(
        **{
            each: getattr(row, each)
            for each in ("scene", "target", "references", "contents", "outputs", "date", "footprint")
        }
    )
    key = key_of(
        decision.review, decision.refit, row.scene, row.target, row.contents[:1], row.outputs, str(out), is_partial
    )
    return Step(name, key, Withdrawing(bare, decision.review, decision.refit))


def dropping(name: str, row: Row) -> Step:
    """The step of a scene that the job no longer names."""
    return Step(name, "dropped", emptying(replace(row, is_dropped=True)))
