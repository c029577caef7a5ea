"""Take a result that a person has refitted into ``out`` for one of the job's inputs."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rs_covgmm.batch.build.checksums import checksum_of
from rs_covgmm.batch.build.manifests import File, Manifest
from rs_covgmm.batch.build.publishing import present_checksum
from rs_covgmm.batch.decisions import Decision
from rs_covgmm.batch.estimates import StoredEstimate, pin_estimate
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.scene_steps import part_key
from rs_covgmm.batch.state import JobState
from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.reading import parse_record
from rs_covgmm.formats.record import Finished
from rs_covgmm.registration.writing import RESULT_SUFFIXES
from rs_covgmm.storage.stores import Store


def follow_result(state: JobState, step: str, planned: Row) -> None:
    """Adopt or end the refit of a scene whose STEM.json is not as the job left it.

    A refit there is adopted, and deleting it ends one.
    """
    manifest = state.ledger.manifest(step) or Manifest(name=step, key="", out=str(state.out), row=planned.stored)
    row, decision = Row.of(manifest, state.out), state.decisions.get(step)
    name = f"{row.outputs}.json"
    written, stamp = manifest.files.get(name), state.reconciler.stamp_of(name)
    if stamp is None:
        if written and manifest.is_whole and decision and decision.refit:
            ended = replace(decision, refit=None, accepted=None, review=decision.review if decision.rejects else None)
            state.decide({step: ended})
        return
    if written and present_checksum(state.store, name, stamp, written) == written.checksum:
        return
    if not ((record := read_result(state.store, name)) and record.refitted and state.reconciler.may_write):
        return
    pinned = pin_estimate(state.store, StoredEstimate(record, read_matches(state.store, row.outputs, record)))
    contents = row.contents if written else planned.contents
    rejection = decision.review if decision and decision.rejects and decision.contents[0] == contents[0] else None
    state.decide({step: Decision(contents=contents, refit=pinned, review=rejection)})
    files = {**manifest.files, **_as_ours(state.store, row.outputs, record)}
    state.reconciler.amend(replace(manifest, key="", files=files))


def read_result(store: Store, name: str) -> Finished | None:
    """The result in a file of ``out``; None if the file is no result."""
    with suppress(CovgmmError):
        return parse_record(store.read(name) or b"", name)
    return None


def read_matches(store: Store, outputs: str, record: Finished) -> MatchTable:
    """The matches in the GeoPackage beside a result; none if that is missing or another's."""
    from rs_covgmm.formats.geopackage import read_geopackage

    with suppress(CovgmmError, FileNotFoundError), store.fetched(f"{outputs}.gpkg") as path:
        stored, matches = read_geopackage(Path(path))
        if stored.id == record.id:
            return matches
    return MatchTable.empty()


def _as_ours(store: Store, outputs: str, record: Finished) -> dict[str, File]:
    """The files that ``refit`` has written. Its GeoPackage may hold more of the person's work than its matches."""
    files = {}
    for name, stamp in store.stamps(outputs + suffix for suffix in RESULT_SUFFIXES if suffix != ".points").items():
        suffix = name.removeprefix(outputs)
        with store.fetched(name) as path:
            files[name] = File(checksum_of(path), stamp, part_key(record, outputs, suffix), is_edited=suffix == ".gpkg")
    return files
