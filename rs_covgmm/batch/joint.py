"""A joint job's first half: measure the pairs, solve the series, and store both in the ledger."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from operator import attrgetter

from rs_covgmm.batch.due import Planned
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.ledger import Ledger
from rs_covgmm.batch.task import Outcome, SceneTask, digest_of_text, request_digest, scene_fingerprint
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.series.delivery import Delivery, stack_of
from rs_covgmm.series.links import REFERENCE, Link, Member, Refusal, measure
from rs_covgmm.series.neighbours import Neighbours
from rs_covgmm.series.solving import Solution, Solved, solve_series

_MAY_PASS = ("unavailable", "denied")


@dataclass(frozen=True)
class _Series:
    """A job's scenes as members. What the ledger holds of one counts only while its stamp is the same."""

    ledger: Ledger
    members: dict[str, Member]
    stamps: dict[str, str]
    """Of the scene itself and of its references, with a plus between."""

    def stamp(self, target: str, partner: str) -> str | None:
        stamps = (
            [self.stamps.get(key, "").partition("+")[0] for key in (target, partner)]
            if partner
            else [self.stamps.get(target, "")]
        )
        return hashlib.sha256(repr(stamps).encode()).hexdigest()[:16] if all(stamps) else None

    def pairs(self) -> Iterator[Link | Refusal]:
        for target, partner, stamp, stored, _, _ in self.ledger.pairs():
            if stamp == self.stamp(target, partner):
                yield (Refusal if "reason" in stored else Link)(**stored)

    def has_other_references(self) -> bool:
        """Whether an unchanged scene was solved against other references, or none. Its neighbours rest on that."""
        pairs = ((stamp, self.stamps.get(key, "")) for key, stamp, _ in self.ledger.solved())
        return any(then != now and then.partition("+")[0] == now.partition("+")[0] for then, now in pairs)

    def solved(self) -> dict[str, Solved]:
        return {key: Solved(**stored) for key, stamp, stored in self.ledger.solved() if stamp == self.stamps.get(key)}


def solve_job(
    job: Job, planned: list[Planned], ledger: Ledger, runner: Runner, report: Callable[[int, int], None]
) -> Iterator[tuple[Planned, Outcome | None]]:
    """The scenes to finish: each with its outcome if it has no place in the series, and else ready to be delivered.

    A scene that was rejected before is among them if a new one has tied it in.
    """
    usable = {each.scene.key: each for each in planned if not each.scene.problem}
    members = {key: each.scene.as_member(workers=1) for key, each in usable.items()}
    series = _Series(ledger, members, _stamps(usable, ledger))
    if series.has_other_references():
        ledger.unsolve()
        planned = [replace(each, why=each.why or "changed") for each in planned]
        usable = {each.scene.key: each for each in planned if not each.scene.problem}
    solved, failures = series.solved(), dict[str, Failure]()
    outcomes: dict[str, Solved | Rejection] = {}
    if new := [key for key, each in usable.items() if each.why and key not in solved]:
        trusted = (each.scene for key, each in usable.items() if key in new or not _is_rejected_by_review(each))
        neighbours = Neighbours({scene.key: scene.whereabouts for scene in trusted if scene.whereabouts})
        measure_all = partial(_measure, job, series, runner, failures, report)
        solution = solve_series(
            members, neighbours, new, solved, list(series.pairs()), measure_all, bool(job.reference)
        )
        outcomes = solution.outcomes
        solved |= _store(series, solution)
        # A pair fails for either scene's fault. One that could be read for another pair is not the one to blame.
        read = {end for pair in series.pairs() for end in (pair.target, pair.partner)}
        failures = {key: each for key, each in failures.items() if key not in read or each.reason in _MAY_PASS}
    rejected = {key: outcome for key, outcome in outcomes.items() if isinstance(outcome, Rejection)}
    for key, each in usable.items():
        if key in solved and (each.why or key in outcomes or not _is_delivered(each)):
            partners = [
                (members[other], solved[other]) if other else None
                for other in solved[key].partners
                if not other or other in solved
            ]
            delivery = Delivery(members[key], solved[key], partners or _any_partner(series, key, solved))
            yield replace(each, scene=replace(each.scene, delivery=delivery)), None
        elif each.why and key in failures:
            yield each, Outcome("failed", failures[key].reason, failures[key].message)
        elif each.why and key in rejected:
            yield replace(each, scene=replace(each.scene, delivery=rejected[key])), None
    yield from ((each, None) for each in planned if each.why and each.scene.problem)


def _is_delivered(each: Planned) -> bool:
    return each.earlier is not None and (each.earlier.outcome.verdict != "rejected" or _is_rejected_by_review(each))


def _is_rejected_by_review(each: Planned) -> bool:
    return each.earlier is not None and each.earlier.outcome.reason == "by_review"


def _any_partner(series: _Series, key: str, solved: dict[str, Solved]) -> list[tuple[Member, Solved] | None]:
    """Its own partners have left the job, and it keeps its place all the same."""
    other = next((other for other in solved if other != key and solved[other].anchor == solved[key].anchor), key)
    return [(series.members[other], solved[other])]


def _stamps(usable: dict[str, Planned], ledger: Ledger) -> dict[str, str]:
    """A scene keeps its stamp, and so its pairs and its place, while its files are only moved or touched."""
    known, fresh = ledger.members(), {}
    for key, each in usable.items():
        files = _stamp_of_files(each)
        files_then, content_then, stamp_then = known.get(key, ("", "+", "+"))
        if files != files_then:
            content = _stamp_of_content(each.scene)
            halves = zip(*(text.split("+") for text in (content, content_then, stamp_then, files)), strict=True)
            fresh[key] = files, content, "+".join(old if now == then else new for now, then, old, new in halves)
    ledger.store_members(fresh)
    return {key: stamp for key, (_, _, stamp) in (known | fresh).items() if key in usable}


def _stamp_of_files(each: Planned) -> str:
    """Of what is matched, and not of what is written."""
    scene = each.scene
    alone = SceneTask(
        key="",
        target=scene.target,
        folder=scene.folder,
        out=scene.out,
        settings=scene.settings,
        versions=scene.versions,
    )
    return "+".join(
        scene_fingerprint(task, each.states) for task in (alone, replace(alone, references=scene.references))
    )


def _stamp_of_content(scene: SceneTask) -> str:
    names = scene.target, *scene.references
    held = [(content, scene.versions.get(name)) for name, content in zip(names, scene.contents, strict=True)]
    request = request_digest(scene)
    return "+".join(digest_of_text(repr((request, each))) for each in (held[:1], held))


def _measure(
    job: Job,
    series: _Series,
    runner: Runner,
    failures: dict[str, Failure],
    report: Callable[[int, int], None],
    pairs: list[tuple[str, str]],
) -> list[Link | Refusal]:
    """Each pair is stored as it is done, so a kill costs only those in progress."""
    answers: dict[int, Link | Refusal | Failure] = {}

    def done(number: int, answer: Link | Refusal | Failure) -> None:
        answers[number] = answer
        if isinstance(answer, Failure):
            blamed = (key for key in pairs[number] if key != REFERENCE)
            failures.update({key: answer for key in blamed if key not in failures or answer.reason in _MAY_PASS})
        else:
            series.ledger.store_pair(*pairs[number], series.stamp(*pairs[number]) or "", asdict(answer))
        report(len(answers), len(pairs))

    members = series.members
    runner.check_access(members[other].name for _, other in pairs if other != REFERENCE)
    tasks = [(members[key].name, partial(measure, members[key], members.get(other))) for key, other in pairs]
    runner.run_isolated(tasks, job.time_limit, done)
    return [answer for _, answer in sorted(answers.items()) if not isinstance(answer, Failure)]


def _store(series: _Series, solution: Solution) -> dict[str, Solved]:
    """A group keeps its grid, even once the scene that lent it has left the job."""
    solved = {key: each for key, each in solution.outcomes.items() if isinstance(each, Solved)}
    stacks = {stored["anchor"]: stored["stack"] for _, _, stored in series.ledger.solved()}
    for key, each in solved.items():
        if each.anchor not in stacks:
            lender = series.members.get(each.anchor) or next(filter(attrgetter("references"), series.members.values()))
            stacks[each.anchor] = vars(stack_of(lender))
        solved[key] = replace(each, stack=stacks[each.anchor])
    series.ledger.store_solution(
        [(key, series.stamps[key], asdict(each)) for key, each in solved.items()],
        [(misclosure, kept, link.target, link.partner) for link, misclosure, kept in solution.links],
    )
    return solved
