"""A scene's key follows the job's layout. What a person has done for the scene follows it to a new one."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from rs_covgmm.batch.ledger import Entry, Ledger, storable
from rs_covgmm.batch.task import SceneTask
from rs_covgmm.errors import redact


def former_entries(scenes: Sequence[SceneTask], entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """By its new key, the entry that a scene has under another: that of its target, and if need be its reference."""
    by_key = {storable(scene.key): scene for scene in scenes}
    if by_key.keys() == {key for key, entry in entries.items() if entry.in_job}:
        return {}  # the usual rerun, for which no entry need be decoded
    targets = {key: redact(scene.target) for key, scene in by_key.items()}
    staying, moved = set(), defaultdict(list)
    for entry in sorted(entries.values(), key=lambda entry: (entry.in_job, entry.updated), reverse=True):
        target = entry.outcome.facts["target"]
        if entry.in_job and targets.get(entry.key) == target:
            staying.add(entry.key)
        else:
            moved[target].append(entry)
    pairs, found = Counter(targets.values()), {}
    for key, scene in by_key.items():
        choices = [] if key in staying else moved[targets[key]]
        if pairs[targets[key]] > 1 or sum(entry.in_job for entry in choices) > 1:
            references = list(map(redact, scene.references))
            choices = [entry for entry in choices if entry.outcome.facts["references"] == references]
        if choices and choices[0].key != key:
            found[key] = choices[0]
    return found


def move_decisions(ledger: Ledger, former: Mapping[str, Entry]) -> None:
    decisions = ledger.decisions()
    moved = {key: decisions[entry.key] for key, entry in former.items() if entry.key in decisions}
    ledger.decide(dict.fromkeys(former[key].key for key in moved) | moved)
