"""A joint job's first half: measure the pairs that new scenes need, and solve for their places in the series."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self, cast

from rs_covgmm.batch.estimates import estimate_key
from rs_covgmm.batch.job import Job
from rs_covgmm.batch.pair_meter import Asked, PairMeter
from rs_covgmm.batch.plan import Place
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.series_store import (
    PAIRS,
    PLACES,
    Places,
    Standing,
    StoredPair,
    pair_key,
    place_key,
    read_places,
    stored_pairs,
)
from rs_covgmm.batch.state import JobState
from rs_covgmm.batch.survey import Survey
from rs_covgmm.batch.versions import Versions
from rs_covgmm.formats.reasons import Reason
from rs_covgmm.parallel.runner import Progress, Runner
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.series.delivery import Delivery, stack_of
from rs_covgmm.series.links import REFERENCE, Link, Member, Refusal
from rs_covgmm.series.neighbours import DatedFootprint, Neighbours
from rs_covgmm.series.solving import SeriesSolution, Solved, solve_series
from rs_covgmm.settings import allows_joint

Pairs = dict[tuple[str, str], StoredPair]
"""By their ends."""

_UNTIED = ("untied", "The scenes that it could be tied to have all left the archive, and the job has no reference.")


@dataclass
class Series:
    """A job's scenes as members, by the names of their steps. The solver is given their names in the summary."""

    job: Job
    state: JobState
    survey: Survey
    versions: Versions
    blank: dict[str, Standing]
    """For each scene that can be a member, the keys of what it is now."""
    places: Places

    @classmethod
    def of(cls, job: Job, state: JobState, survey: Survey, versions: Versions, afresh: bool) -> Self:
        """The stored series, without the places of scenes that have changed.

        Other references for any scene move its neighbours too.
        """
        blank = {
            name: Standing(own=estimate_key(scene, versions, False), with_references=estimate_key(scene, versions))
            for name, scene in survey.scenes.items()
            if not (scene.problem or versions[scene.target, False].failure) and (job.joint or _may_be_tied(scene))
        }
        places = read_places(state.store)
        if job.ties_dates and places.delivered_alone:
            kept = {name: replace(blank[name], keeps_own=True) for name in places.delivered_alone if name in blank}
            state.write(PLACES, places := Places(scenes=kept))
        same = {name: each for name, each in places.scenes.items() if name not in blank or each.own == blank[name].own}
        if afresh or any(
            name in blank and each.with_references != blank[name].with_references for name, each in same.items()
        ):
            state.write(PLACES, places := Places(solutions=places.solutions + 1))
            same = {}
        return cls(job, state, survey, versions, blank, replace(places, scenes=same))

    @property
    def estimates(self) -> list[str]:
        """The keys of the estimates in use: the pairs that scenes are delivered from, and each scene's own."""
        sources = (each.source[1] for each in self.places.scenes.values() if each.source)
        return [*sources, *(each.with_references for each in self.blank.values())]

    def place(self, name: str) -> Place | None:
        """A scene's place in the series. None for a scene that is delivered as in a plain job."""
        if name not in self.blank:
            return None
        if not (known := self.places.scenes.get(name)):
            return Place("", None)
        if known.keeps_own or (self.job.ties_dates and known.solved and known.solved.partners == [REFERENCE]):
            return None
        key = place_key(known, self.places.solutions)
        if known.solved is None:
            rejection = known.rejection and Rejection(cast(Reason, known.rejection[0]), known.rejection[1])
            return Place(key, known.failure or rejection, known.with_references)
        named = dict.fromkeys([*([known.source[0]] if known.source else []), *known.solved.partners])
        others = [other for other in named if other == REFERENCE or self._solved(other)]
        others = others or [next((each for each in self.blank if each != name and self._solved(each)), name)]
        partners = [
            None if other == REFERENCE else (self._member(other), cast(Solved, self._solved(other))) for other in others
        ]
        source = known.source[1] if known.source and known.source[0] == others[0] else None
        return Place(key, Delivery(self._member(name), known.solved, partners, source, is_block=self.job.joint))

    def solve(self, wanted: Collection[str], runner: Runner, progress: Progress) -> None:
        """Find places for the ``wanted`` scenes that have none. None is tied to one that a person has rejected."""
        decisions = self.survey.decisions
        usable = [name for name in self.blank if not (name in decisions and decisions[name].rejects)]
        if not (new := [name for name in usable if name in wanted and self._is_unsolved(name)]):
            return
        pairs = {each.ends: each for each in stored_pairs(self.state.store) if self._is_current(each)}
        meter = PairMeter(self.state.store, runner, self.job.time_limit, progress)
        outside = self._match_references(new, pairs, meter)
        outside |= {name for name, each in self.places.scenes.items() if each.keeps_own}
        if new := [name for name in new if name not in outside]:
            self._adjust([name for name in usable if name not in outside], new, pairs, meter)
        self.state.write(PAIRS, list(pairs.values()))
        self.state.write(PLACES, self.places)

    def _match_references(self, new: list[str], pairs: Pairs, meter: PairMeter) -> set[str]:
        """Add each scene's own estimate to the pairs. Returns those that have failed, or that fit no series."""
        names = [name for name in new if self.survey.scenes[name].references and (name, REFERENCE) not in pairs]
        asked = [Asked(self._pair_key(name, REFERENCE), self._member(name), None) for name in names]
        outside = {}
        for name, each, answer in zip(names, asked, meter.measure("References", asked), strict=True):
            if isinstance(answer, Link | Refusal):
                pairs[name, REFERENCE] = StoredPair(estimate=each.key, found=replace(answer, target=name))
            else:
                outside[name] = replace(self.blank[name], failure=answer, keeps_own=answer is None)
        self.places = replace(self.places, scenes=self.places.scenes | outside)
        return set(outside)

    def _adjust(self, usable: list[str], new: list[str], pairs: Pairs, meter: PairMeter) -> None:
        """Measure the pairs that the ``new`` members need, add them to ``pairs``, and solve."""
        scenes = self.survey.scenes
        names, steps = {name: scenes[name].key for name in usable}, {scenes[name].key: name for name in usable}
        known = [each.renamed(names).found for each in pairs.values() if {*each.ends} <= {REFERENCE, *names}]
        members, failures = {names[name]: self._member(name) for name in usable}, dict[str, Failure]()

        def measure_all(wanted: list[tuple[str, str]]) -> list[Link | Refusal]:
            asked = [
                Asked(self._pair_key(steps[one], steps[other]), members[one], members[other]) for one, other in wanted
            ]
            answers = meter.measure("Pairs", asked)
            for ends, each, answer in zip(wanted, asked, answers, strict=True):
                if isinstance(answer, Failure):
                    failures.update({end: answer for end in ends if end not in failures or answer.is_transient})
                elif answer:
                    pair = StoredPair(estimate=each.key, found=answer).renamed(steps)
                    pairs[pair.ends] = pair
            return [each for each in answers if isinstance(each, Link | Refusal)]

        where = {names[name]: dated_footprint for name in usable if (dated_footprint := scenes[name].dated_footprint)}
        solved = {names[name]: each for name in usable if (each := self._solved(name))}
        neighbours, has_reference = Neighbours(where, only_like=self.job.ties_dates), bool(self.job.reference)
        solution = solve_series(
            members, neighbours, [names[each] for each in new], solved, known, measure_all, has_reference
        )
        adjusted = (
            StoredPair(estimate="", found=link, misclosure_px=missed, is_kept=kept)
            for link, missed, kept in solution.links
        )
        for pair in (each.renamed(steps) for each in adjusted):
            pairs[pair.ends] = replace(pair, estimate=pairs[pair.ends].estimate)
        # A pair fails for either scene's fault. One that could be read for another pair is not the one to blame.
        read = {end for ends in pairs for end in ends}
        blamed = {
            name: fault
            for name in new
            if (fault := failures.get(names[name])) and (name not in read or fault.is_transient)
        }
        self._store(solution, steps, set(new), blamed, pairs, {} if has_reference else where)

    def _store(
        self,
        solution: SeriesSolution,
        steps: dict[str, str],
        new: set[str],
        failures: dict[str, Failure],
        pairs: Pairs,
        loose: dict[str, DatedFootprint],
    ) -> None:
        """A group keeps its grid after its lender has left. ``loose`` are the members, if there is no reference."""
        stacks = {each.solved.anchor: each.solved.stack for each in self.places.scenes.values() if each.solved}
        own_links = sorted(
            (each for each in pairs.values() if isinstance(each.found, Link) and each.is_kept),
            key=lambda each: (self.job.ties_dates and each.found.partner == REFERENCE, -cast(Link, each.found).sigma_m),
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
                if self.job.ties_dates and isinstance(own := pairs[name, REFERENCE].found, Refusal):
                    said = own.reason, own.message
                standings[name] = replace(blank, rejection=said)
        self.places = replace(self.places, scenes=self.places.scenes | standings)

    def _cut_off(
        self, solution: SeriesSolution, loose: dict[str, DatedFootprint], anchors: Collection[str]
    ) -> set[str]:
        """Members of a new group, on ground whose earlier dates have all gone. Their median is not those dates'."""
        gone = [name for name in self.survey.gone if name in self.places.scenes and self.places.scenes[name].solved]
        outlines = {
            name: each.row.get("footprint") for name in gone if loose and (each := self.state.ledger.manifest(name))
        }
        earlier = {name: DatedFootprint(outline, 0, "") for name, outline in outlines.items() if outline}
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

    def _is_current(self, pair: StoredPair) -> bool:
        """One whose scenes are not at hand is kept, in case they come back."""
        return not {*pair.ends} <= {REFERENCE, *self.blank} or pair.estimate == self._pair_key(*pair.ends)


def _may_be_tied(scene: JobScene) -> bool:
    """Whether a cube's job may tie a scene unasked. Whether it needs its DEM shows only in its own result."""
    settings = scene.settings
    return (
        bool(scene.dated_footprint and scene.references)
        and not settings.per_layer
        and allows_joint(settings, with_dem=True)
    )
