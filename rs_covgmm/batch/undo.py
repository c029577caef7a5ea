"""Take back corrections in place: of single rasters, of a folder, or of all that a job has corrected."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from rs_covgmm.batch.build.manifests import where_now
from rs_covgmm.batch.opening import check_own, open_out
from rs_covgmm.batch.state import is_out
from rs_covgmm.errors import CovgmmError
from rs_covgmm.storage.environment import gdal_environment
from rs_covgmm.storage.names import UNDO_SUFFIX, full_name, in_bucket, place_of
from rs_covgmm.writeback import in_place
from rs_covgmm.writeback.history import read_undo, undo_path


def restore_all(given: Iterable[str]) -> Iterator[str | CovgmmError]:
    """Each raster as it is restored, or why it cannot be. The rest are done all the same."""
    seen = set[str]()
    for each in map(full_name, given):
        try:
            with gdal_environment():
                for name in (name for name in _to_undo(each) if name not in seen):
                    seen.add(name)
                    yield _restored(name)
        except CovgmmError as error:
            yield error


def _restored(name: str) -> str | CovgmmError:
    try:
        in_place.restore(name, in_place.undo_record(name))
    except CovgmmError as error:
        return error
    return name


def _to_undo(given: str) -> Iterator[str]:
    folder, name = place_of(given), None
    if not (folder.is_dir() or (in_bucket(folder) and is_out(folder))) or undo_path(given).exists():
        yield given
        return
    below = (str(path).removesuffix(UNDO_SUFFIX) for path in sorted(folder.rglob(f"*{UNDO_SUFFIX}")))
    for name in corrected_by(folder) if is_out(folder) else below:
        yield name
    if name is None:
        raise CovgmmError(f"{folder}: leads to no raster that is corrected in place; there is nothing to undo")


def corrected_by(out: Path) -> Iterator[str]:
    """The rasters that hold one of a batch's corrections. Their scenes become pending, for the next run to redo."""
    with open_out(out, may_write=True) as state:
        check_own(state, "undo")
        for manifest, row in list(state.built()):
            changed = {where_now(name, manifest.out, state.out) for name in manifest.changed}
            rasters = dict.fromkeys([row.target, *(each["name"] for each in row.rasters), *sorted(changed)])
            if names := [name for name in rasters if _is_ours(name, name in changed, row.result_id)]:
                if row.verdict != "rejected":  # which has left only its undo records
                    state.reconciler.amend(replace(manifest, key="", failure=None, is_whole=False))
                yield from names


def _is_ours(name: str, was_changed: bool, result_id: str | None) -> bool:
    """A correction that someone has applied from another result is not the batch's to take back."""
    try:
        undo = read_undo(name)
    except CovgmmError:
        return True  # undoing it will say what is wrong
    return undo is not None and (was_changed or any(result_id in state.corrections for state in undo.applied))
