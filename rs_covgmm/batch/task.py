"""One unit of a batch, and what can become of it."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any, Literal

from rs_covgmm._types import Points
from rs_covgmm.batch.decision import Decision
from rs_covgmm.batch.keeping import Keeper, kept_copy
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs.acquisition import day_in
from rs_covgmm.inputs.fingerprint import fingerprint
from rs_covgmm.inputs.identity import aids_digest
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import Input, name_of
from rs_covgmm.inputs.stac_fields import Asset, meaning_only
from rs_covgmm.registration.verdict.recording import stated_settings
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.series.delivery import Delivery
from rs_covgmm.series.links import Member
from rs_covgmm.series.neighbours import Whereabouts
from rs_covgmm.settings import COPERNICUS, ApplySettings, DisplacementSettings, Settings, aids_of
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.lease import Lease
from rs_covgmm.storage.names import export_parts, full_name, parts_of
from rs_covgmm.storage.working_copy import starts_of
from rs_covgmm.writeback.history import content_fingerprint

Verdict = Literal["registered", "rejected", "failed", "pending"]

ITEM_NAME = "item.stac.json"


@dataclass(frozen=True, kw_only=True, slots=True)
class SceneTask:
    """A target with all that a worker needs to process it."""

    key: str
    """Its name in the ledger."""
    target: str
    folder: Path
    out: Path
    settings: Settings
    companions: dict[str, Path] = field(default_factory=dict)
    """Each with the folder for its outputs."""
    references: tuple[str, ...] = ()
    apply: ApplySettings | None = None
    displacement: DisplacementSettings | None = None
    report: bool = True
    item: dict[str, Any] | None = None
    """Its STAC item, with absolute links."""
    footprint: list[list[float]] | None = None
    """Longitudes and latitudes, where pairing has had to read them."""
    problem: str | None = None
    """Why it cannot be processed, where that is known beforehand."""
    problem_reason: str = "error"
    twins: tuple[str, ...] = ()
    """The keys of its item's assets that repeat another, and so are left as they are."""
    optional: tuple[str, ...] = ()
    """Its item's assets that the job has not asked for by name. It is finished without any that are refused."""
    joint: bool = False
    mosaic: bool = False
    whereabouts: Whereabouts | None = None
    """Where pairing has had to read them."""
    versions: dict[str, str] = field(default_factory=dict)
    """Of those of its inputs that are on a server."""
    contents: tuple[str, ...] = ()
    """In a joint job: what its target and each of its references hold, whatever their files' names and times."""
    delivery: Delivery | Rejection | None = None
    """What a joint adjustment has made of it."""
    decision: Decision | None = None
    former_result: str | None = None
    """The path below ``out`` of the STEM.json that it had under another key."""
    lease: Lease | None = None

    @property
    def inputs(self) -> list[str]:
        return [self.target, *self.references, *self.companions, *aids_of(self.settings, "reference", "target")]

    @property
    def receivers(self) -> dict[str, Path]:
        """All that get its correction, each with the folder for its outputs. An export's parts follow the whole."""
        wholes = {self.target: self.folder} | self.companions
        return {name: folder for whole, folder in wholes.items() for name in (whole, *export_parts(whole))}

    @property
    def in_place(self) -> bool:
        return bool(self.apply and self.apply.in_place)

    @property
    def needs_map(self) -> bool:
        """Whether a bent VRT has to come with a resampled copy. Not if the job makes one anyway."""
        return not (self.apply and self.apply.resample)

    @property
    def keeper(self) -> Keeper:
        return Keeper(self.out, [self.key, *map(stem, self.receivers)])

    @contextmanager
    def on_disk(self) -> Iterator["SceneTask"]:
        """The scene with its outputs in a local folder, which is ``out`` itself unless that is in a bucket."""
        stems = [folder / stem(name) for name, folder in self.receivers.items()]
        stems += [self.folder / ITEM_NAME.removesuffix(".json")] if self.item else []
        stems += [self.out / self.former_result.removesuffix(".json")] if self.former_result else []
        starts = starts_of(each.relative_to(self.out).as_posix() for each in stems)
        with kept_copy(self.out, starts, self.lease, self.inputs) as out:
            companions = {name: out / folder.relative_to(self.out) for name, folder in self.companions.items()}
            yield replace(self, out=out, folder=out / self.folder.relative_to(self.out), companions=companions)

    def input(self, name: str) -> Input:
        """One of its files, with what its item says of that."""
        if self.item:
            for key, fields in self.item["assets"].items():
                if full_name(fields["href"]) == name:
                    return Asset(name, key, fields, self.item["properties"])
        return name

    def as_member(self, workers: int) -> Member:
        settings = replace(self.settings, workers=workers)
        return Member(self.key, self.input(self.target), settings, self.references, self.in_place, self.optional)

    def trusts(self, name: str) -> bool:
        return name in self.references or name in aids_of(self.settings, "reference")


def file_state(name: str, trusted: bool = False) -> str | None:
    """A file's fingerprint, even if its undo record is damaged: processing it will say so.

    Correcting a file in place counts as a change only if others are measured against it.
    """
    try:
        return fingerprint(name) if trusted else content_fingerprint(name)
    except (CovgmmError, OSError):
        return "unreadable"


def with_version(state: str | None, version: str | None) -> str | None:
    """An input's state on this machine together with that on its servers, if it has any."""
    return f"{state}@{version}" if version else state


def scene_fingerprint(scene: SceneTask, states: dict[str, str | None]) -> str:
    """Of everything that a scene's outputs depend on. Settings at their defaults add nothing, so new ones can come."""
    chosen = [
        {name: value for name, value in vars(given).items() if value != getattr(type(given), name)}
        for given in (replace(scene.settings, sign=None), scene.apply)
        if given
    ]
    inputs = [(redact(name), with_version(states[name], scene.versions.get(name))) for name in scene.inputs]
    content: tuple[object, ...] = inputs, chosen, str(scene.folder), scene.report, scene.item, scene.problem
    if scene.joint:
        content = *content, "joint"
    if scene.mosaic:
        content = *content, "mosaic"
    if scene.displacement:
        content = *content, scene.displacement
    return digest_of_text(redact(repr(content)))


def request_digest(scene: SceneTask) -> str:
    """Of how a scene is to be matched: its settings, and what its masks and DEM hold, wherever those lie."""
    aids = aids_of(scene.settings, "reference", "target")
    stated, usual = stated_settings(replace(scene.settings, sign=None)), stated_settings(Settings())
    stated |= {name: len(stated[name]) or [] for name in ("reference_mask", "target_mask")}
    stated |= {name: "a file" for name in ("dem", "stable") if stated[name] and COPERNICUS not in stated[name]}
    stated |= {"site": "a file"} if isinstance(stated["site"], str) else {}
    chosen = {name: value for name, value in stated.items() if value != usual[name]}
    versions = [scene.versions.get(name) for name in aids]
    return digest_of_text(repr((chosen, aids_digest(map(full_name, aids)), versions)))


def digest_of_text(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    reason: str | None = None
    message: str = ""
    outputs: tuple[str, ...] = ()
    """Their paths below ``out``."""
    facts: dict[str, Any] = field(default_factory=dict)
    """Columns of the summary, and ``footprint`` in longitude and latitude."""


def result_name(outcome: Outcome) -> str | None:
    """That of its STEM.json."""
    return next((name for name in outcome.outputs if name.endswith(".json") and not name.endswith(ITEM_NAME)), None)


def footprint_fact(outline: Points) -> list[list[float]]:
    return outline[:: max(len(outline) // 16, 1)].round(7).tolist()


def date_of(scene: SceneTask) -> str | None:
    stated = scene.item["properties"] if scene.item else {}
    day = int(scene.whereabouts.order) if scene.whereabouts else None
    day = day or day_in(str(stated.get("datetime")), str(stated.get("start_datetime")), *parts_of(scene.target)[::-1])
    return date.fromordinal(day).isoformat() if day else None


def rasters_fact(scene: SceneTask) -> list[dict[str, Any]]:
    """Its target and companions, each with the fields of an ``Asset``, so that a stack can open them as the job did."""
    listed = []
    for given in map(scene.input, (scene.target, *scene.companions)):
        stated = vars(meaning_only(given)) if isinstance(given, Asset) else {}
        listed.append(stated | {"name": public(name_of(given))})
    return listed
