"""Measure a job's pairs on its workers. Each estimate is stored as it is made, so a kill costs little."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from rs_covgmm.batch.estimates import StoredEstimate, load_estimate, save_estimate
from rs_covgmm.parallel.runner import Progress, Runner
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.series.layers import estimate_alone
from rs_covgmm.series.links import Link, Member, Refusal, fits_a_series, link_of, match
from rs_covgmm.storage.stores import Store

Answer = Link | Refusal | Failure | None
"""None is that of a scene whose own result no series can take over from."""


class Asked(NamedTuple):
    """A pair to measure."""

    key: str
    """The key of its estimate."""
    member: Member
    partner: Member | None
    """None stands for the member's references."""


@dataclass(frozen=True)
class PairMeter:
    store: Store
    runner: Runner
    time_limit: float
    progress: Progress

    def measure(self, stage: str, pairs: list[Asked]) -> list[Answer]:
        """Measure the pairs, and return their answers in the order of the pairs.

        ``stage`` is what the progress calls them.
        """
        answers: dict[int, Answer] = {}

        def done(number: int, answer: Answer) -> None:
            answers[number] = answer
            self.progress(stage, len(answers), len(pairs))

        names = (member.name for pair in pairs for member in (pair.member, pair.partner) if member)
        self.runner.check_access(names, self.store.shared_folder)
        threads = 1 if self.runner.client else max(self.runner.workers // max(len(pairs), 1), 1)
        tasks = [(pair.member.name, partial(_link, self.store, pair, threads)) for pair in pairs]
        self.runner.run_isolated(tasks, self.time_limit, done)
        return [answers[number] for number in range(len(pairs))]


def _link(store: Store, pair: Asked, workers: int) -> Answer:
    member = replace(pair.member, settings=replace(pair.member.settings, workers=workers))
    if not (estimate := load_estimate(store, pair.key)):
        found = match(member, pair.partner) if pair.partner else estimate_alone(member)
        save_estimate(
            store, pair.key, estimate := StoredEstimate(replace(found.record, request=pair.key), found.matches)
        )
    return link_of(*estimate, member, pair.partner) if pair.partner or fits_a_series(estimate.record) else None
