"""Take over a joint job's pairs and places, so that no delivered scene moves."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from rs_covgmm.batch.estimates import StoredEstimate, estimate_key, save_estimate
from rs_covgmm.batch.importer.old_ledger import OldLedger
from rs_covgmm.batch.refits import read_matches
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.series_store import PAIRS, PLACES, Places, Standing, StoredPair, pair_key, place_key
from rs_covgmm.batch.state import JobState
from rs_covgmm.batch.versions import Versions
from rs_covgmm.formats.record import Finished
from rs_covgmm.series.links import REFERENCE, Link, Refusal
from rs_covgmm.series.solving import Solved


def take_over_series(
    state: JobState,
    versions: Versions,
    old: OldLedger,
    scenes: Mapping[str, tuple[str, JobScene, Finished | Literal[False] | None]],
) -> None:
    """Store an earlier release's pairs and solved places.

    ``scenes`` has, by its old key, each one's step, the scene, and its result if that is still true of it.
    """
    steps = {key: step for key, (step, _, _) in scenes.items()}
    standings = {}
    for key, _, place in old.tables["solved"]:
        step, scene, record = scenes.get(key, ("", None, None))
        if scene and record:
            solved = Solved(**json.loads(place))
            solved = replace(
                solved, partners=[steps.get(each, REFERENCE) for each in solved.partners if each in (*steps, REFERENCE)]
            )
            own, with_references = estimate_key(scene, versions, False), estimate_key(scene, versions)
            standings[step] = Standing(own=own, with_references=with_references, solved=solved)
            matches = read_matches(state.store, scene.outputs_start(state.out), record)
            save_estimate(state.store, place_key(standings[step], solutions=0), StoredEstimate(record, matches))
    pairs = {}
    for target, partner, _, text, misclosure, kept in old.tables["pairs"]:
        if all(steps.get(each) in standings for each in {target, partner} - {REFERENCE}):
            link = json.loads(text)
            key = pair_key(standings[steps[target]], standings.get(steps.get(partner, REFERENCE)))
            found = (Refusal if "reason" in link else Link)(**link)
            pairs[frozenset((target, partner))] = StoredPair(
                estimate=key, found=found, misclosure_px=misclosure, is_kept=bool(kept)
            ).renamed(steps)
    state.write(PAIRS, list(pairs.values()))
    state.write(PLACES, Places(scenes=standings))
