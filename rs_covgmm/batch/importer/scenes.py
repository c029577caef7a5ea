"""Turn an earlier release's ledger into manifests, estimates and decisions.

Its scenes are stale once more, since what they were written with is not known. They are not matched again if their
images are unchanged, and a file that comes out the same is left alone.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from xml.etree import ElementTree as xml

from rs_covgmm.batch.build.checksums import checksum_of
from rs_covgmm.batch.build.manifests import File, Manifest, key_of, where_now
from rs_covgmm.batch.decisions import Decision, images_of
from rs_covgmm.batch.estimates import StoredEstimate, estimate_key, pin_estimate, save_estimate, settings_key
from rs_covgmm.batch.identity import step_name
from rs_covgmm.batch.importer.old_ledger import JOURNAL, RECEIPTS, LedgerEntry, OldLedger, read_old_ledger, receipt_of
from rs_covgmm.batch.importer.series import take_over_series
from rs_covgmm.batch.job_file import TOLERANCE
from rs_covgmm.batch.refits import read_matches, read_result
from rs_covgmm.batch.rows import Row, storable
from rs_covgmm.batch.scene_steps import part_key
from rs_covgmm.batch.scenes import ITEM_NAME, JobScene
from rs_covgmm.batch.series_store import PLACES, Places
from rs_covgmm.batch.state import JobState, Note
from rs_covgmm.batch.summary import SUMMARY_NAMES, SUMMARY_STEP
from rs_covgmm.batch.versions import Versions
from rs_covgmm.errors import CovgmmError, TransientError, redact
from rs_covgmm.formats.record import Accuracy, Finished, Offset, Review
from rs_covgmm.inputs.identity import ALL_OF_IT
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene, open_scene_or_vectors
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.settings import Role, Settings, ancillary_of
from rs_covgmm.storage.names import full_name
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.history import stat_of

_FIGURES = [each.name for kind in (Offset, Accuracy) for each in fields(kind) if each.name != "budget"]
_FIGURES += ["model", "valid", "edits", "is_torn", "pairs", "closure_px"]
_AS_THEY_WERE = ("date", "footprint", "footprint_crs", "review", "warnings", "warning_codes", "report", "picture")


@dataclass(frozen=True)
class Imported:
    """One scene of the old ledger."""

    step: str
    row: Row
    scene: JobScene
    """As the job has it now; or else as its result tells."""
    record: Finished | None = None
    is_same_target: bool = False
    is_unchanged: bool = False
    """Whether its references are the same too."""


def take_over(state: JobState, versions: Versions, scenes: list[JobScene] | None) -> None:
    """Turn an earlier release's ``out`` into manifests, estimates and decisions.

    ``scenes`` are the job's, if it is at hand. A reader learns only the rows, and writes nothing.
    """
    if not (old := read_old_ledger(state.store)):
        return
    found = {key: scene for scene in scenes or () for key in (storable(scene.key), redact(scene.target))}
    decisions = {key: json.loads(text) for key, text in old.tables["decisions"]}
    claimed, imported = set[str](), dict[str, Imported]()
    for entry in old.entries:
        row = _row(old, entry)
        scene = found.get(row.target) or (found.get(entry.key) if entry.in_job else None)
        each = Imported(step_name(entry.key), row, scene or _as_recorded(state, row))
        if state.reconciler.may_write:
            each = _examined(state, versions, each)
            _take_decision(state, each, decisions.get(entry.key), has_job=scenes is not None)
        names = [name for name in _files_of(state, entry.outputs) if name not in claimed]
        claimed.update(names)
        failure = Failure(entry.reason or "error", entry.message) if entry.verdict == "failed" else None
        files = _as_ours(state, old, names, entry.updated, each)
        imported[entry.key] = each = replace(each, row=_with_estimate(state, versions, old, each))
        manifest = Manifest(
            name=each.step, key="", out=str(state.out), files=files, row=each.row.stored, updated=entry.updated
        )
        state.reconciler.amend(replace(manifest, changed=_changed_in_place(state, old, entry), failure=failure))
    is_joint = bool(old.tables["pairs"])
    if state.reconciler.may_write:
        _take_products(state, old, imported)
        if is_joint:
            take_over_series(
                state,
                versions,
                old,
                {key: (each.step, each.scene, each.is_unchanged and each.record) for key, each in imported.items()},
            )
        elif state.ledger.manifest("cube"):
            dates = tuple(each.step for each in imported.values() if each.is_unchanged and each.row.result_id)
            state.write(PLACES, Places(delivered_alone=dates))
    job = where_now(old.note("job") or "", old.out, state.out)
    is_copy = job == old.note("job") and scenes is None
    mosaic = any(each.row.piece for each in imported.values())
    state.set_note(
        Note(
            job=job,
            out=old.out if is_copy else str(state.out),
            tolerance=old.note("tolerance") or TOLERANCE,
            mosaic=mosaic,
            joint=is_joint,
        )
    )
    if state.reconciler.may_write:
        state.store.remove([*state.store.below(RECEIPTS), *state.store.below(JOURNAL)])


def _row(old: OldLedger, entry: LedgerEntry) -> Row:
    facts, out = entry.facts, old.store.out
    target, *references = (where_now(name, old.out, out) for name in (facts["target"], *facts["references"]))
    result = next((name for name in entry.outputs if name.endswith(".json") and not name.endswith(ITEM_NAME)), None)
    vrts = [str(out / name) for name in entry.outputs if name.endswith(".vrt") and not name.endswith(".pan.vrt")]
    rasters = facts.get("rasters") or [{"name": name} for name in (facts["target"], *vrts[1:])]
    corrected = {name.rpartition("/")[2] for name in entry.outputs}
    rasters = [rasters[0], *(each for each in rasters[1:] if f"{stem(each['name'])}.vrt" in corrected)]
    is_delivered = entry.verdict == "registered"
    uncertainty = facts.get("uncertainty_m") or facts.get("uncertainty_px") or 0
    return Row(
        scene=entry.key,
        target=target,
        references=references,
        contents=[key_of("unknown", entry.key)],
        outputs=result.removesuffix(".json") if result else "",
        verdict=entry.verdict,
        reason=entry.reason,
        message=entry.message,
        figures={name: facts[name] for name in _FIGURES if name in facts}
        | {"offset_rmse_px": facts.get("move_px", facts.get("distance_px"))},
        has_correction=facts.get("has_correction", is_delivered),
        result=result,
        item=next((name for name in entry.outputs if name.endswith(ITEM_NAME) and is_delivered), None),
        rasters=[each | {"name": where_now(each["name"], old.out, out)} for each in rasters] * is_delivered,
        pixels=key_of("imported", entry.key) if is_delivered else None,
        result_id=(facts.get("result_id") or "imported") if is_delivered else None,
        piece=facts["mosaic"] | {"bound": uncertainty} if is_delivered and facts.get("mosaic") else None,
        is_dropped=not (entry.in_job or entry.outputs),
        **{name: facts[name] for name in _AS_THEY_WERE if name in facts},
    )


def _as_recorded(state: JobState, row: Row) -> JobScene:
    record, settings = (
        read_result(state.store, row.result) if row.result and state.reconciler.may_write else None,
        Settings(),
    )
    with suppress(CovgmmError, TypeError):
        settings = Settings(**record.settings) if record else settings
    folder = (state.out / row.outputs).parent
    return JobScene(
        key=row.scene, target=row.target, folder=folder, settings=settings, references=tuple(row.references)
    )


def _examined(state: JobState, versions: Versions, each: Imported) -> Imported:
    """An imported scene with its result, and whether its digests show the images to be those that were measured."""
    scene, record = each.scene, read_result(state.store, each.row.result) if each.row.result else None
    versions.look_up((name, scene.trusts(name)) for name in scene.inputs)
    each = replace(each, record=record)
    try:
        if record:
            (gate := Gate(record, quick=True)).check_target(open_scene(scene.input(scene.target)))
            each = replace(
                each, is_same_target=True, row=replace(each.row, contents=[versions[scene.target, False].content])
            )
            for recorded, name in () if record.series else zip(record.references, scene.references, strict=True):
                if recorded.pixels or recorded.fingerprint:
                    gate.check_reference(recorded, open_scene_or_vectors(name))
            contents = [versions[image].content for image in images_of(scene)]
            each = replace(each, is_unchanged=True, row=replace(each.row, contents=contents))
    except TransientError:
        raise
    except (CovgmmError, ValueError):
        pass
    return each


def _with_estimate(state: JobState, versions: Versions, old: OldLedger, each: Imported) -> Row:
    """Store its result where the job will look for it, if the job would now ask for the very same."""
    record, scene = each.record, each.scene
    if record is None:
        return each.row
    estimate, key = (
        StoredEstimate(record, read_matches(state.store, each.row.outputs, record)),
        key_of("imported", each.step),
    )
    # What releases before 2.0 only warned of is now corrected or left empty.
    if each.is_unchanged and not (record.series or record.refitted or (old.version < 3 and record.warnings)):
        with suppress(CovgmmError, TypeError):
            if settings_key(Settings(**record.settings)) == settings_key(scene.settings) and _is_all_known(
                record, scene
            ):
                key = estimate_key(scene, versions)
    save_estimate(state.store, key, estimate)
    decision = state.decisions.get(each.step)
    return replace(each.row, estimate=(decision and decision.pinned) or key, result_id=each.row.result_id and record.id)


def _is_all_known(record: Finished, scene: JobScene) -> bool:
    """Whether the images' times are as recorded, or else their digests are of every pixel and there is no mask."""
    images = (record.target, *record.references)
    now = [_with_ancillary(name, scene.settings, "reference") for name in scene.references]
    if [each.fingerprint for each in images] == [_with_ancillary(scene.target, scene.settings, "target"), *now]:
        return True
    is_small = all(each.pixels and each.pixels.part.area * max(each.bands, default=1) <= ALL_OF_IT for each in images)
    return is_small and not ancillary_of(scene.settings, "reference", "target")


def _with_ancillary(name: str, settings: Settings, role: Role) -> str | None:
    """An image's fingerprint as results up to version 4 hold it: with those of its masks and the DEM."""
    own, *ancillary = (stat_of(full_name(each), role == "reference") for each in (name, *ancillary_of(settings, role)))
    return own and "+".join(filter(None, [own, *ancillary]))


def _take_decision(state: JobState, each: Imported, stored: dict[str, dict[str, str]] | None, has_job: bool) -> None:
    record = each.record
    review = Review(**stored["review"]) if stored else record.review if record else None  # type: ignore[arg-type]
    review = review and replace(review, reason=None, message="")
    if not (review or (record and record.refitted)):
        return
    if record and not (each.is_same_target or has_job):
        raise CovgmmError(
            f"{each.row.target}: is not as an earlier release left it; run the job once, and then this again"
        )
    pinned = None
    if record and each.is_unchanged and (record.refitted or (review and review.decision == "accepted")):
        pinned = pin_estimate(state.store, StoredEstimate(record, read_matches(state.store, each.row.outputs, record)))
    accepts = bool(review and review.decision == "accepted")
    if not accepts or pinned:
        refit = pinned if record and record.refitted else None
        state.decide(
            {
                each.step: Decision(
                    contents=each.row.contents, review=review, refit=refit, accepted=pinned if accepts else None
                )
            }
        )


def _files_of(state: JobState, outputs: Iterable[str]) -> list[str]:
    """A folder of tiles was listed as one."""
    listed = (state.store.below(name) if name.endswith("_tiles") else [name] for name in outputs)
    return [name for names in listed for name in names] if state.reconciler.may_write else []


def _as_ours(
    state: JobState, old: OldLedger, names: list[str], updated: str | None, each: Imported | None = None
) -> dict[str, File]:
    files = {}
    for name, stamp in state.store.stamps(names).items():
        suffix = name.removeprefix(each.row.outputs) if each else ""
        part = part_key(each.record, each.row.outputs, suffix) if each and each.record else ""
        with state.store.fetched(name) as path:
            if part and each and each.record and each.record.refitted:  # which leaves no receipts
                is_edited = suffix == ".gpkg"  # it may hold more of a person's work than its matches
            else:
                is_edited = old.is_edited(name, path, updated, each.row.result if each else None)
            files[name] = File(checksum_of(path), stamp, part, is_edited)
    return files


def _changed_in_place(state: JobState, old: OldLedger, entry: LedgerEntry) -> tuple[str, ...]:
    """The user's rasters that an old entry corrected in place.

    Before format 3, an entry named its companions only through their VRTs.
    """
    if not entry.facts.get("in_place"):
        return ()
    names = {
        entry.facts["target"],
        *entry.facts.get("companions", ()),
        *(each["name"] for each in entry.facts.get("rasters", ())),
    }
    for name in (name for name in entry.outputs if name.endswith(".vrt") and old.version < 3):
        with suppress(xml.ParseError):
            sources = xml.fromstring(state.store.read(name) or b"").iter("SourceFilename")
            names |= {str((state.out / name).parent / (each.text or "")) for each in sources}
    return tuple(sorted(where_now(name, old.out, state.out) for name in names))


def _take_products(state: JobState, old: OldLedger, imported: dict[str, Imported]) -> None:
    has_items = any(each.row.item for each in imported.values()) or bool(state.store.read(receipt_of("catalog.json")))
    has_mosaic = any(each.row.piece for each in imported.values()) or bool(state.store.read(receipt_of("mosaic.vrt")))
    products = {SUMMARY_STEP: [*SUMMARY_NAMES, *["catalog.json"] * has_items], "mosaic": ["mosaic.vrt"] * has_mosaic}
    for step, names in products.items():
        if files := _as_ours(state, old, names, None):
            state.reconciler.amend(Manifest(name=step, key="", out=str(state.out), files=files))
    if state.store.stamps(["cube.zarr/.rs-covgmm.json"]):
        from rs_covgmm.batch.importer.cube import take_over_cube

        take_over_cube(state, old, {key: (each.step, each.row) for key, each in imported.items()})
