"""Take back all that a batch has corrected in place."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rs_covgmm.batch.ledger import Entry, open_ledger
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.reading import read_record
from rs_covgmm.writeback.history import read_undo


def corrected_by(out: Path) -> Iterator[str]:
    """The rasters that hold one of a batch's corrections. Their scenes become pending, for the next run to redo."""
    with open_ledger(out) as ledger:
        for entry in ledger.entries().values():
            result_id = _result_id(out, entry)
            if names := [name for name in rasters_of(entry) if _is_ours(name, entry, result_id)]:
                ledger.record([(entry.key, entry.fingerprint, replace(entry.outcome, verdict="pending"))])
                ledger.set_in_job({entry.key: entry.in_job})
                yield from names


def rasters_of(entry: Entry) -> list[str]:
    """A scene's target and its companions, those of earlier runs too."""
    facts = entry.outcome.facts
    present = (each["name"] for each in facts.get("rasters", ()))
    return list(dict.fromkeys([facts["target"], *facts.get("companions", ()), *present]))


def _result_id(out: Path, entry: Entry) -> str | None:
    """None if the scene has no correction on record just now, as when it failed midway."""
    for name in (name for name in entry.outcome.outputs if name.endswith(".json")):
        with suppress(CovgmmError):
            record = read_record(out / name)
            return record.id if record.model else None
    return None


def _is_ours(name: str, entry: Entry, result_id: str | None) -> bool:
    """A correction that someone has applied from another result is not the batch's to take back."""
    try:
        undo = read_undo(name)
    except CovgmmError:
        return True  # undoing it will say what is wrong
    applied = {each for state in undo.applied for each in state.corrections} if undo else set()
    return bool(undo) and (result_id in applied or entry.outcome.facts.get("in_place", False))
