"""Take back all that a batch has corrected in place."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rs_covgmm.batch.build.manifests import where_now
from rs_covgmm.batch.opening import check_own, open_out
from rs_covgmm.errors import CovgmmError
from rs_covgmm.writeback.history import read_undo


def corrected_by(out: Path) -> Iterator[str]:
    """The rasters that hold one of a batch's corrections. Their scenes become pending, for the next run to redo."""
    with open_out(out, may_write=True) as state:
        check_own(state, "undo")
        for manifest, row in list(state.built()):
            changed = {where_now(name, manifest.out, state.out) for name in manifest.changed}
            rasters = dict.fromkeys([row.target, *(each["name"] for each in row.rasters), *sorted(changed)])
            if names := [name for name in rasters if _is_ours(name, name in changed, row.result_id)]:
                state.reconciler.amend(replace(manifest, key="", failure=None, is_whole=False))
                yield from names


def _is_ours(name: str, was_changed: bool, result_id: str | None) -> bool:
    """A correction that someone has applied from another result is not the batch's to take back."""
    try:
        undo = read_undo(name)
    except CovgmmError:
        return True  # undoing it will say what is wrong
    return undo is not None and (was_changed or any(result_id in state.corrections for state in undo.applied))
