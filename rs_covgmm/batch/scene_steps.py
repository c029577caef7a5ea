"""The steps that write one scene's outputs: from its estimate, or after it was rejected, has failed or has left."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from rs_covgmm.auditing.scene import audit_scene
from rs_covgmm.batch.applying import Delivered, apply_to_scene, withdraw_all
from rs_covgmm.batch.build.manifests import Manifest, key_of
from rs_covgmm.batch.build.steps import Bench, Built, Step, build_step
from rs_covgmm.batch.decisions import Decision, as_decided, images_of
from rs_covgmm.batch.estimates import StoredEstimate, load_estimate, renamed, save_estimate
from rs_covgmm.batch.outputs import Outputs
from rs_covgmm.batch.rows import Row, storable
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.batch.versions import Version
from rs_covgmm.errors import CovgmmError, CovgmmWarning, DeniedError, TransientError, redact
from rs_covgmm.formats.reading import parse_record
from rs_covgmm.formats.record import Finished, Registered, Review
from rs_covgmm.inputs.earth_search import with_true_flag
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.verdict.final_fit import reject_keeping
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.registration.verdict.review import decision_in, said_in
from rs_covgmm.registration.writing import write_result
from rs_covgmm.report.thumbnail import THUMBNAIL_SUFFIX
from rs_covgmm.series.delivery import Delivery
from rs_covgmm.series.layers import estimate_alone
from rs_covgmm.storage.stores import Store
from rs_covgmm.storage.underlying_files import local_files
from rs_covgmm.storage.versions import forget_other_versions
from rs_covgmm.writeback.gate import Gate
from rs_covgmm.writeback.history import stat_of

CHANGED = "changed"
"""The reason of a scene that is left for the next run, since an input changed while it was read."""
_PICTURES = (".html", THUMBNAIL_SUFFIX)


class _Changed(Exception):
    pass


def build_scene(store: Store, step: Step, workers: int) -> Manifest | Failure:
    """What a worker does for one scene."""
    try:
        return build_step(store, step, workers)
    except _Changed as changed:
        return Failure(CHANGED, redact(f"{changed}: changed while it was read; left for the next run"))


def planned_row(scene: JobScene, versions: Mapping[str, Version], out: Path) -> Row:
    """What is known of a scene before it is built."""
    return Row(
        scene=storable(scene.key),
        target=redact(scene.target),
        references=list(map(redact, scene.references)),
        contents=[versions[name].content for name, _ in images_of(scene)],
        outputs=scene.outputs_start(out),
        date=scene.date,
        footprint=scene.dated_footprint.outline if scene.dated_footprint else None,
    )


def part_key(record: Finished, outputs: str, suffix: str) -> str:
    """The key of one of a result's files that is kept while that stays the same; or empty. Pictures outlast a move."""
    if suffix in _PICTURES:
        return key_of(outputs, suffix, record.id, record.verdict, record.review, record.accuracy)
    return key_of(outputs, suffix, record) if suffix in (".json", ".gpkg") else ""


@dataclass(frozen=True, slots=True)
class Correcting:
    """Writes a scene's outputs from its estimate, which it makes first if that is not stored."""

    scene: JobScene
    outputs: Outputs
    versions: Mapping[str, Version]
    """The versions of its inputs, as planned."""
    estimate: str
    decision: Decision | None = None
    place: Delivery | Rejection | None = None
    """What a joint adjustment has made of it; or why it cannot be matched at all."""
    own_estimate: str | None = None
    """The key of its estimate against its references, of a scene that a joint adjustment has rejected."""

    def __call__(self, bench: Bench) -> Built:
        row = planned_row(self.scene, self.versions, bench.store.out)
        if isinstance(self.place, Rejection) and not self.scene.references:
            withdraw_all(bench.changed)
            return Built(replace(row, verdict="rejected", reason=self.place.reason, message=self.place.message).stored)
        forget_other_versions({name: each.served for name, each in self.versions.items() if each.served})
        try:
            self._check_unchanged()
            scene = replace(self.scene, item=self.scene.item and with_true_flag(self.scene.item))
            return replace(self, scene=scene)._correct(bench, row)
        finally:  # a failure to read a file that was changing is no failure of the scene
            self._check_unchanged()

    def _correct(self, bench: Bench, row: Row) -> Built:
        scene, review = self.scene, self.decision.review if self.decision else None
        bench.sources = [file for name in (*scene.corrected_files, *scene.references) for file in local_files(name)]
        target = open_scene(scene.input(scene.target))
        found = self._stored(bench, target, row, self.estimate) or self._measured(bench, target, row)
        if self.outputs.is_audit:
            row = replace(row.with_result(found.record), estimate=self.estimate, result=None)
            return Built(replace(row, audit=asdict(audit_scene(found.record))).stored)
        found = replace(found, record=as_decided(found.record, review))
        wanted = [THUMBNAIL_SUFFIX, *[".html"] * self.outputs.report]
        row = _with_files(bench, found, replace(row, estimate=self.estimate), wanted, self.outputs.needs_map)
        record, warnings = found.record, list[CovgmmWarning]()
        if not isinstance(record, Registered):
            withdraw_all(bench.changed)
            return Built(row.stored)
        try:
            delivered = apply_to_scene(bench, row, scene, self.outputs, target, record, warnings.append)
        except (TransientError, DeniedError):
            raise
        except CovgmmError as error:  # the result stays, so that a person can look at it, and accept it
            return Built(row.stored, Failure.of(error, scene.target))
        return Built(self._with_delivery(row.with_result(record.with_warnings(warnings)), record, delivered).stored)

    def _with_delivery(self, row: Row, record: Registered, delivered: Delivered) -> Row:
        rasters, version = [self.scene.stated(name) for name in delivered.rasters], self.versions[self.scene.target]
        held = [
            (stem(name), self.versions[name].content, {**each, "name": None})
            for name, each in zip(delivered.rasters, rasters, strict=True)
        ]
        pixels = key_of(record.id, record.valid, record.series, held, row.date)
        stat = f"{version.stat}{version.served}"
        return replace(
            row,
            rasters=rasters,
            pixels=pixels,
            result_id=record.id,
            stat=stat,
            piece=delivered.piece,
            item=delivered.item,
        )

    def _stored(self, bench: Bench, target: Scene, row: Row, key: str) -> Registration | None:
        """The registration in a stored estimate.

        None if there is no such estimate, or a person has deleted STEM.json to have it made again.
        """
        is_pinned = bool(self.decision and self.decision.pinned)
        is_unwanted = not is_pinned and bench.was_deleted(f"{row.outputs}.json")
        if not (stored := None if is_unwanted else load_estimate(bench.store, key)):
            if is_pinned:
                raise CovgmmError(f"{self.scene.target}: its accepted or refitted result is lost; refit or reset it")
            return None
        partners = self.place.partner_names if isinstance(self.place, Delivery) else []
        record = renamed(stored.record, self.scene.target, [*self.scene.references, *partners], self.scene.settings)
        record = replace(record, target=replace(record.target, acquisition=target.acquisition))
        try:
            Gate(record, quick=True).check_target(target)
        except (TransientError, DeniedError):
            raise
        except CovgmmError:  # it was measured on a correction in place that has been taken back since
            if is_pinned:
                raise
            return None
        in_memory = {record.target.path: target}
        return Reopened(bench.store.out / f"{row.outputs}.json", record, in_memory=in_memory).registration(
            stored.matches
        )

    def _measured(self, bench: Bench, target: Scene, row: Row) -> Registration:
        if isinstance(self.place, Delivery):
            found = self.place.registration(lambda key: load_estimate(bench.store, key))
        else:
            found = (self.own_estimate and self._stored(bench, target, row, self.own_estimate)) or estimate_alone(
                replace(self.scene.as_member(bench.workers), image=target)
            )
        if isinstance(self.place, Rejection):
            found = replace(found, record=reject_keeping(found.record, self.place))
        found = replace(found, record=replace(found.record, request=self.estimate))
        self._check_unchanged()
        save_estimate(bench.store, self.estimate, StoredEstimate(found.record, found.matches))
        return found

    def _check_unchanged(self) -> None:
        for name, version in self.versions.items():
            if stat_of(name, self.scene.trusts(name)) != version.stat:
                raise _Changed(name)


@dataclass(frozen=True, slots=True)
class Withdrawing:
    """Takes back all that a scene has delivered, since a person has rejected it. Its images need not be at hand."""

    row: Row
    review: Review
    refit: str | None

    def __call__(self, bench: Bench) -> Built:
        withdraw_all(bench.changed)
        before = bench.earlier and Row.of(bench.earlier, bench.store.out)
        is_of_it = before and before.contents[:1] == list(self.row.contents[:1])
        name = self.refit or (before.estimate if before and is_of_it else None)
        if not (stored := load_estimate(bench.store, name) if name else None):
            said = {"message": said_in(self.review), "review": decision_in(self.review)}
            return Built({**self.row.stored, "verdict": "rejected", "reason": "by_review", **said})
        record = as_decided(renamed(stored.record, self.row.target, self.row.references, None), self.review)
        found = Reopened(bench.store.out, record).registration(stored.matches)
        bench.sources = [file for name in (self.row.target, *self.row.references) for file in local_files(name)]
        bench.sources = bench.sources if all(map(os.path.exists, bench.sources)) else None
        row = replace(self.row, estimate=name)
        with suppress(CovgmmError):
            wanted = [THUMBNAIL_SUFFIX, *[".html"] * bool(before and before.report)]
            return Built(_with_files(bench, found, row, wanted, with_map=False).stored)
        return Built(_with_files(bench, found, row, [], with_map=False).stored)


def _with_files(bench: Bench, found: Registration, row: Row, pictures: list[str], with_map: bool) -> Row:
    """Write a result's files, and give the row that tells of them."""
    names, folder = list[str](), bench.stage / PurePosixPath(row.outputs).parent
    folder.mkdir(parents=True, exist_ok=True)

    def make(suffix: str, write: Callable[[], Iterable[Path]]) -> None:
        names.extend(bench.make(part_key(found.record, row.outputs, suffix), write))

    bench.adopts = not (bench.earlier and bench.earlier.files) and _holds_a_result(bench.store, row.outputs)
    index = f"{'../' * row.outputs.count('/') or './'}index.html#{quote(row.scene, safe='')}"
    write_result(found, found.record, folder, folder, pictures, with_map, make, index)
    report, picture = (name if (name := row.outputs + suffix) in names else None for suffix in _PICTURES)
    return replace(row.with_result(found.record), report=report, picture=picture)


def _holds_a_result(store: Store, outputs: str) -> bool:
    """Whether a result lies under these names already, as ``register`` may have written one."""
    with suppress(CovgmmError):
        return bool((text := store.read(f"{outputs}.json")) and parse_record(text, outputs))
    return False


def failing(row: Row, failure: Failure) -> Callable[[Bench], Built]:
    """The build of a scene that has failed. Its earlier outputs stay, as long as they are true of its target."""

    def build(bench: Bench) -> Built:
        before = Row.of(bench.earlier, bench.store.out) if bench.earlier and bench.earlier.is_whole else None
        if before is None or not (failure.is_transient or before.contents[:1] == list(row.contents[:1])):
            return Built(row.stored, failure)
        bench.keep_all()
        return Built(replace(before, scene=row.scene, target=row.target, is_dropped=False).stored, failure)

    return build


def emptying(row: Row) -> Callable[[Bench], Built]:
    """The build of a scene that gives up its outputs. Its estimate stays, in case it is wanted again."""
    kept = replace(
        row.without_verdict("pending"),
        result=None,
        report=None,
        picture=None,
        item=None,
        pixels=None,
        result_id=None,
        piece=None,
    )
    return lambda _: Built(kept.stored)
