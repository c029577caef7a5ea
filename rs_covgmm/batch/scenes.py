"""A scene as a job finds it: a target with its references, its companions and its place under ``out``."""

from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from rs_covgmm.inputs.acquisition import day_in
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.opening import Input
from rs_covgmm.inputs.stac_fields import Asset, meaning_only
from rs_covgmm.parallel.tasks import Failure
from rs_covgmm.series.links import Member
from rs_covgmm.series.neighbours import DatedFootprint
from rs_covgmm.settings import Settings, ancillary_of
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.names import export_parts, full_name, parts_of

ITEM_NAME = "item.stac.json"


@dataclass(frozen=True, kw_only=True, slots=True)
class JobScene:
    key: str
    """Its name in the summary."""
    target: str
    folder: Path
    settings: Settings
    references: tuple[str, ...] = ()
    companions: dict[str, Path] = field(default_factory=dict)
    """Each with the folder for its outputs."""
    item: dict[str, Any] | None = None
    """Its STAC item, with absolute links."""
    twins: tuple[str, ...] = ()
    """The keys of its item's assets that repeat another, and so are left as they are."""
    optional: tuple[str, ...] = ()
    """Its item's assets that the job has not asked for by name. It is finished without any that are refused."""
    dated_footprint: DatedFootprint | None = None
    """Where pairing has had to read them."""
    in_place: bool = False
    """Whether the job corrects it in place, or has done. It is then measured from where it first lay."""
    corrected_stat: str | None = None
    """In an audit, that of a target which has been corrected in place, and is measured as it lies now."""
    problem: Failure | None = None
    """Why it cannot be processed, where that is known beforehand."""

    @property
    def ancillary(self) -> list[str]:
        return ancillary_of(self.settings, "reference", "target")

    @property
    def inputs(self) -> list[str]:
        return [self.target, *self.references, *self.companions, *self.ancillary]

    @property
    def corrected_files(self) -> dict[str, Path]:
        """All that get its correction, each with the folder for its outputs. An export's parts follow the whole."""
        wholes = {self.target: self.folder} | self.companions
        return {name: folder for whole, folder in wholes.items() for name in (whole, *export_parts(whole))}

    @property
    def date(self) -> str | None:
        stated = self.item["properties"] if self.item else {}
        day = int(self.dated_footprint.order) if self.dated_footprint else None
        day = day or day_in(
            str(stated.get("datetime")), str(stated.get("start_datetime")), *parts_of(self.target)[::-1]
        )
        return date.fromordinal(day).isoformat() if day else None

    def refused(self, why: str) -> "JobScene":
        """The scene with a problem, unless it has one already."""
        return replace(self, problem=self.problem or Failure("error", why))

    def outputs_start(self, out: Path) -> str:
        """The path below ``out`` of its target's outputs, without their suffixes."""
        return f"{self.folder.as_posix()}/{stem(self.target)}"[len(out.as_posix()) :].lstrip("/")

    def trusts(self, name: str) -> bool:
        """Whether one of its inputs is taken as it lies now, even if it has been corrected in place."""
        return name != self.target and (name in self.references or name in ancillary_of(self.settings, "reference"))

    def input(self, name: str) -> Input:
        """One of its files, with what its item says of that."""
        for key, fields in self.item["assets"].items() if self.item else ():
            if self.item and full_name(fields["href"]) == name:
                return Asset(name, key, fields, self.item["properties"])
        return name

    def stated(self, name: str) -> dict[str, Any]:
        """The fields of that ``Asset`` which are fit to be stored, so that a stack can open it as the job did."""
        given = self.input(name)
        return (vars(meaning_only(given)) if isinstance(given, Asset) else {}) | {"name": public(name)}

    def as_member(self, workers: int) -> Member:
        settings = replace(self.settings, workers=workers)
        return Member(self.key, self.input(self.target), settings, self.references, self.in_place, self.optional)
