"""What a joint job remembers: where each scene was solved to lie, and the pairs that were measured.

Delivered scenes never move, so a solution depends on its history. Scenes are named here by their steps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rs_covgmm.batch.build.manifests import HIDDEN, key_of
from rs_covgmm.batch.state import read_record_of_job
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.series.links import REFERENCE, Link, Refusal
from rs_covgmm.series.solving import Solved
from rs_covgmm.storage.stores import Store

PLACES, PAIRS = f"{HIDDEN}/places", f"{HIDDEN}/pairs"


@dataclass(frozen=True, kw_only=True)
class Standing:
    """One scene's place in its series, or why it has none."""

    own: str
    """The ``estimate_key`` of the scene by itself."""
    with_references: str
    solved: Solved | None = None
    rejection: tuple[str, str] | None = None
    failure: Failure | None = None
    source: tuple[str, str] | None = None
    """The partner and the stored estimate of the best pair in which it is the target."""
    keeps_own: bool = False
    """Whether it is in no series, and is delivered as a plain job would."""


@dataclass(frozen=True, kw_only=True)
class Places:
    solutions: int = 0
    """How many times the series has been solved anew."""
    scenes: dict[str, Standing] = field(default_factory=dict)
    delivered_alone: tuple[str, ...] = ()
    """The dates of a cube that an earlier release has made without tying them. They stay where they are."""


@dataclass(frozen=True, kw_only=True)
class StoredPair:
    estimate: str
    """The key of what it was measured on."""
    found: Link | Refusal
    misclosure_px: float | None = None
    is_kept: bool = False
    """By the last adjustment."""

    def renamed(self, names: Mapping[str, str]) -> "StoredPair":
        target, partner = (each if each == REFERENCE else names[each] for each in self.ends)
        return replace(self, found=replace(self.found, target=target, partner=partner))

    @property
    def ends(self) -> tuple[str, str]:
        return self.found.target, self.found.partner


def pair_key(target: Standing, partner: Standing | None) -> str:
    """The key of a pair's estimate. With no partner, it is the target's own, as a plain job has it."""
    return key_of("pair", target.own, partner.own) if partner else target.with_references


def place_key(standing: Standing, solutions: int) -> str:
    """The key of the estimate that delivers a scene at its place."""
    return key_of(standing.with_references, standing.solved, standing.rejection, solutions)


def read_places(store: Store) -> Places:
    return read_record_of_job(store, PLACES, Places) or Places()


def stored_pairs(store: Store) -> list[StoredPair]:
    return read_record_of_job(store, PAIRS, list[StoredPair]) or []


def read_pairs(store: Store, names: Mapping[str, str]) -> list[dict[str, Any]]:
    """The summary's rows for the pairs among some scenes, whose ``names`` are by their steps."""
    rows = []
    for pair in (each for each in stored_pairs(store) if {*each.ends} <= {REFERENCE, *names}):
        scene, partner = pair.renamed(names).ends
        reason = pair.found.reason if isinstance(pair.found, Refusal) else None
        if reason or pair.misclosure_px is not None:
            status = "unmatched" if reason else "kept" if pair.is_kept else "dropped"
            known = {"status": status, "reason": reason, "misclosure_px": pair.misclosure_px}
            rows.append({"scene": scene, "partner": partner or None, **known})
    return sorted(rows, key=lambda row: (row["scene"], row["partner"] or ""))
