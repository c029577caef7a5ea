"""A joint job's first half: measure the pairs that new scenes need, and solve for their places in the series."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

from rs_covgmm.batch.estimates import Estimate, estimate_key, load_estimate, save_estimate
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.plan import Place
from rs_covgmm.batch.series_store import (
    PAIRS,
    PLACES,
    Pair,
    Places,
    Standing,
    pair_key,
    place_key,
    read_places,
    stored_pairs,
)
from rs_covgmm.batch.state import JobState
from rs_covgmm.batch.survey import Survey
from rs_covgmm.batch.versions import Versions
from rs_covgmm.formats.reasons import Reason
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.series.delivery import Delivery, stack_of
from rs_covgmm.series.links import REFERENCE, Link, Member, Refusal, link_of, match
from rs_covgmm.series.neighbours import Neighbours, Whereabouts
from rs_covgmm.series.solving import Solution, Solved, solve_series
from rs_covgmm.storage.stores import Store

_UNTIED = ("untied", "The scenes that it could be tied to have all left the archive, and the job has no reference.")


@dataclass
class Series:
    """A job's scenes as members, by the names of their steps. The solver is given their names in the summary."""

    state: JobState
    survey: Survey
    versions: Versions
    blank: dict[str, Standing]
    """For each scene that can be a member, the keys of what it is now."""
    places: Places

    @classmethod
    def of(cls, state: JobState, survey: Survey, versions: Versions, afresh: bool) -> Self:
        """Without the places of scenes that have changed. Other references for any scene move its neighbours too."""
        blank = {
            name: Standing(own=estimate_key(scene, versions, False), with_references=estimate_key(scene, versions))
            for name, scene in survey.scenes.items()
            if not (scene.problem or versions[scene.target, False].failure)
        }
        places = read_places(state.store)
        same = {name: each for name, each in places.scenes.items() if name not in blank or each.own == blank[name].own}
        if afresh or any(
            name in blank and each.with_references != blank[name].with_references for name, each in same.items()
        ):
            state.write(PLACES, places := Places(solutions=places.solutions + 1))
            same = {}
        return cls(state, survey, versions, blank, replace(places, scenes=same))

    @property
    def estimates(self) -> list[str]:
        """Those of the pairs that scenes are delivered from."""
        return [each.source[1] for each in self.places.scenes.values() if each.source]

    def place(self, name: str) -> Place:
        if name not in self.blank or not (known := self.places.scenes.get(name)):
            return Place("", None)
        key = place_key(known, self.places.solutions)
        if known.solved is None:
            return Place(
                key,
                known.failure or (known.rejection and Rejection(cast(Reason, known.rejection[0]), known.rejection[1])),
            )
        named = dict.fromkeys([*([known.source[0]] if known.source else []), *known.solved.partners])
        others = [other for other in named if other == REFERENCE or self._solved(other)]
        others = others or [next((each for each in self.blank if each != name and self._solved(each)), name)]
        partners = [
            None if other == REFERENCE else (self._member(other), cast(Solved, self._solved(other))) for other in others
        ]
        source = known.source[1] if known.source and known.source[0] == others[0] else None
        return Place(key, Delivery(self._member(name), known.solved, partners, source))

    def solve(self, wanted: Collection[str], job: Job, runner: Runner, report: Callable[[int, int], None]) -> None:
        """Find places for the ``wanted`` scenes that have none. None is tied to one that a person has rejected."""
        scenes, decisions = self.survey.scenes, self.survey.decisions
        usable = [name for name in self.blank if not (name in decisions and decisions[name].rejects)]
        if not (new := [name for name in usable if name in wanted and self._is_unsolved(name)]):
            return
        names, steps = {name: scenes[name].key for name in usable}, {scenes[name].key: name for name in usable}
        stored = [each for each in stored_pairs(self.state.store) if self._is_current(each)]
        pairs = {each.ends: each for each in stored}
        known = [each.renamed(names).found for each in stored if {*each.ends} <= {REFERENCE, *names}]
        members, failures = {names[name]: self._member(name) for name in usable}, dict[str, Failure]()

        def measure_all(asked: list[tuple[str, str]]) -> list[Link | Refusal]:
            keys = [self._pair_key(steps[target], steps.get(partner, REFERENCE)) for target, partner in asked]
            answers = _measure(self.state.store, members, asked, keys, job, runner, report)
            for ends, key, answer in zip(asked, keys, answers, strict=True):
                if isinstance(answer, Failure):
                    failures.update({end: answer for end in ends if end not in failures or answer.may_pass})
                else:
                    pair = Pair(estimate=key, found=answer).renamed(steps)
                    pairs[pair.ends] = pair
            return [each for each in answers if not isinstance(each, Failure)]

        where = {names[name]: whereabouts for name in usable if (whereabouts := scenes[name].whereabouts)}
        solved = {names[name]: each for name in usable if (each := self._solved(name))}
        solution = solve_series(
            members, Neighbours(where), [names[each] for each in new], solved, known, measure_all, bool(job.reference)
        )
        adjusted = (
            Pair(estimate="", found=link, misclosure_px=missed, is_kept=kept) for link, missed, kept in solution.links
        )
        for pair in (each.renamed(steps) for each in adjusted):
            pairs[pair.ends] = replace(pair, estimate=pairs[pair.ends].estimate)
        # A pair fails for either scene's fault. One that could be read for another pair is not the one to blame.
        read = {end for ends in pairs for end in ends}
        blamed = {
            name: fault for name in new if (fault := failures.get(names[name])) and (name not in read or fault.may_pass)
        }
        self._store(solution, steps, set(new), blamed, list(pairs.values()), where if not job.reference else {})

    def _store(
        self,
        solution: Solution,
        steps: dict[str, str],
        new: set[str],
        failures: dict[str, Failure],
        pairs: list[Pair],
        loose: dict[str, Whereabouts],
    ) -> None:
        """A group keeps its grid after its lender has left. ``loose`` are the members, if there is no reference."""
        stacks = {each.solved.anchor: each.solved.stack for each in self.places.scenes.values() if each.solved}
        own_links = sorted(
            (each for each in pairs if isinstance(each.found, Link) and each.is_kept),
            key=lambda each: -cast(Link, each.found).sigma_m,
        )
        sources = {
            each.found.target: (each.found.partner, each.estimate)
            for each in own_links
            if each.found.partner in (REFERENCE, *steps.values())
        }
        cut_off, standings = self._cut_off(solution, loose, stacks), {}
        for key, outcome in solution.outcomes.items():
            blank = self.blank[name := steps[key]]
            if isinstance(outcome, Solved) and key not in cut_off:
                if outcome.anchor not in stacks:
                    lender = steps.get(outcome.anchor) or next(
                        each for each in self.blank if self.survey.scenes[each].references
                    )
                    stacks[outcome.anchor] = vars(stack_of(self._member(lender)))
                partners = [steps.get(each, REFERENCE) for each in outcome.partners]
                solved = replace(outcome, partners=partners, stack=stacks[outcome.anchor])
                standings[name] = replace(blank, solved=solved, source=sources.get(name))
            elif name in failures:
                standings[name] = replace(blank, failure=failures[name])
            elif name in new:
                said = _UNTIED if isinstance(outcome, Solved) else (outcome.reason, outcome.message)
                standings[name] = replace(blank, rejection=said)
        self.places = replace(self.places, scenes=self.places.scenes | standings)
        self.state.write(PAIRS, pairs)
        self.state.write(PLACES, self.places)

    def _cut_off(self, solution: Solution, loose: dict[str, Whereabouts], anchors: Collection[str]) -> set[str]:
        """Members of a new group, on ground whose earlier dates have all gone. Their median is not those dates'."""
        gone = [name for name in self.survey.gone if name in self.places.scenes and self.places.scenes[name].solved]
        outlines = {
            name: each.row.get("footprint") for name in gone if loose and (each := self.state.ledger.manifest(name))
        }
        earlier = {name: Whereabouts(outline, 0, "") for name, outline in outlines.items() if outline}
        if not earlier:
            return set()
        neighbours = Neighbours(loose | earlier)
        fresh = (
            key for key, each in solution.outcomes.items() if isinstance(each, Solved) and each.anchor not in anchors
        )
        return {key for key in fresh if neighbours.overlap([key], earlier)}

    def _is_unsolved(self, name: str) -> bool:
        known = self.places.scenes.get(name)
        return not known or bool(
            known.failure and self.versions.may_retry(self.survey.scenes[name].target, known.failure)
        )

    def _solved(self, name: str) -> Solved | None:
        return known.solved if name in self.blank and (known := self.places.scenes.get(name)) else None

    def _member(self, name: str) -> Member:
        return self.survey.scenes[name].as_member(workers=1)

    def _pair_key(self, target: str, partner: str) -> str:
        return pair_key(self.blank[target], self.blank.get(partner))

    def _is_current(self, pair: Pair) -> bool:
        """One whose scenes are not at hand is kept, in case they come back."""
        return not {*pair.ends} <= {REFERENCE, *self.blank} or pair.estimate == self._pair_key(*pair.ends)


def _measure(
    store: Store,
    members: dict[str, Member],
    pairs: list[tuple[str, str]],
    keys: list[str],
    job: Job,
    runner: Runner,
    report: Callable[[int, int], None],
) -> list[Link | Refusal | Failure]:
    answers: dict[int, Link | Refusal | Failure] = {}

    def done(number: int, answer: Link | Refusal | Failure) -> None:
        answers[number] = answer
        report(len(answers), len(pairs))

    runner.check_access((members[end].name for pair in pairs for end in pair if end != REFERENCE), store.shared_folder)
    tasks = [
        (members[target].name, partial(_link, store, key, members[target], members.get(partner)))
        for (target, partner), key in zip(pairs, keys, strict=True)
    ]
    runner.run_isolated(tasks, job.time_limit, done)
    return [answers[number] for number in range(len(pairs))]


def _link(store: Store, key: str, member: Member, partner: Member | None) -> Link | Refusal:
    """Each pair's estimate is stored as it is made, so a kill costs only those in progress."""
    if not (estimate := load_estimate(store, key)):
        found = match(member, partner)
        save_estimate(store, key, estimate := Estimate(found.record, found.matches))
    return link_of(*estimate, member, partner)
