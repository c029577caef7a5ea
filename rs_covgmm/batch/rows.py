"""What has become of one scene: the row of its manifest, from which the summary, the mosaic and the cube are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from rs_covgmm._types import Points
from rs_covgmm.batch.build.manifests import Manifest, where_now
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Finished, Registered
from rs_covgmm.formats.validity import lies_far_off, unvouched_parts
from rs_covgmm.geometry.crs import convert, is_geodetic, is_on_earth, lon_lat_of
from rs_covgmm.registration.verdict.review import as_proposed, decision_in
from rs_covgmm.report.advice import with_job_keys
from rs_covgmm.report.wording import edits_made

Verdict = Literal["registered", "rejected", "failed", "pending"]


@dataclass(frozen=True, kw_only=True)
class Row:
    """Inputs are named as users may see them, and outputs by their paths below ``out``."""

    scene: str
    target: str
    references: Sequence[str] = ()
    contents: Sequence[str] = ()
    """The ``Version.content`` of the target, and then of each reference."""
    outputs: str = ""
    """How the names of its target's outputs start."""
    date: str | None = None
    footprint: list[list[float]] | None = None
    """Longitudes and latitudes."""
    footprint_crs: str | None = None
    """Unless that is the Earth's."""

    verdict: Verdict = "pending"
    reason: str | None = None
    message: str = ""
    review: str | None = None
    figures: Mapping[str, Any] = field(default_factory=dict)
    """The figures of its result, by the summary's columns."""
    warnings: str | None = None
    warning_codes: str | None = None
    has_correction: bool = False
    """Whether there is one to accept."""
    proposed: Mapping[str, Any] = field(default_factory=dict)
    """The figures of that correction, if it is not the one delivered."""
    has_place: bool = False
    """Whether it could be accepted as delivered."""
    audit: Mapping[str, Any] | None = None
    """What an audit has measured."""

    estimate: str | None = None
    """The name of the stored estimate that its outputs were made from."""
    result: str | None = None
    report: str | None = None
    picture: str | None = None
    item: str | None = None
    rasters: Sequence[Mapping[str, Any]] = ()
    """Its target and the companions that it has corrected, as ``JobScene.stated`` gives them."""
    pixels: str | None = None
    """A digest of all that its corrected pixels depend on; None if it delivers none."""
    result_id: str | None = None
    """The id of the correction that it delivers."""
    stat: str | None = None
    """The size and time of its target."""
    piece: Mapping[str, Any] | None = None
    """Its part of the mosaic."""
    is_dropped: bool = False
    """Whether the job no longer names it. It is remembered in case it comes back."""

    # These are not stored.
    updated: str = ""
    is_gone: bool = False
    """Whether its file has left the archive."""
    has_lost_reference: bool = False
    """Whether it has gone, and the job has other references now than it was registered to."""

    @classmethod
    def of(cls, manifest: Manifest, out: Path) -> Self:
        """A manifest's row as it was built, with its inputs where they lie now."""
        row = cls(**manifest.row, updated=manifest.updated)
        if manifest.out == str(out):
            return row
        target, *references = (where_now(name, manifest.out, out) for name in (row.target, *row.references))
        rasters = [{**each, "name": where_now(each["name"], manifest.out, out)} for each in row.rasters]
        return replace(row, target=target, references=references, rasters=rasters)

    @property
    def stored(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if value and name not in ("updated", "is_gone", "has_lost_reference")
        }

    @property
    def is_at_hand(self) -> bool:
        """Whether its pixels can be read as they were when it was registered."""
        return self.verdict == "registered" and not self.is_gone

    def without_verdict(self, verdict: Verdict, reason: str | None = None, message: str = "") -> Self:
        """The row as it is shown while its scene has failed or is waiting. What the scene has delivered stays."""
        unknown: dict[str, Any] = {
            "figures": {},
            "proposed": {},
            "audit": None,
            "warnings": None,
            "warning_codes": None,
        }
        return replace(self, verdict=verdict, reason=reason, message=with_job_keys(message), **unknown)

    def with_result(self, record: Finished) -> Self:
        proposed = as_proposed(record)
        row = replace(
            self,
            verdict=record.verdict,
            reason=record.reason,
            message=with_job_keys(record.message),
            review=decision_in(record.review) if record.review else None,
            figures=_figures(record),
            warnings=with_job_keys(" ".join(record.warnings)) or None,
            warning_codes=" ".join(dict.fromkeys(record.warning_codes)) or None,
            has_correction=proposed is not None,
            proposed=_figures(proposed) if proposed and proposed.model != record.model else {},
            has_place=record.starts_in_place,
            result=f"{self.outputs}.json",
        )
        if not (is_geodetic(record.crs) and (record.model or not record.assumed_transform)):
            return row
        outline, degrees = Correction.of(record).warp(np.array(record.footprint)), lon_lat_of(record.crs)
        outline = convert(outline, record.crs, degrees, near=convert(outline[:1], record.crs, degrees, near=0)[0, 0])
        footprint = brief_outline(outline[np.isfinite(outline).all(axis=1)])
        return replace(row, footprint=footprint, footprint_crs=None if is_on_earth(record.crs) else degrees)


def _figures(record: Finished) -> dict[str, Any]:
    figures = {"pairs": record.series.pairs, "closure_px": record.series.closure_px} if record.series else {}
    if not isinstance(record, Registered):
        return figures
    accuracy = {name: value for name, value in vars(record.accuracy).items() if name != "budget"}
    return {
        **figures,
        **{f"offset_{name}" if name in accuracy else name: value for name, value in vars(record.offset).items()},
        **accuracy,
        "model": record.model.kind,
        "valid": record.valid.share,
        "edits": edits_made(record),
        "is_torn": any(map(lies_far_off, unvouched_parts(record))),
    }


def brief_outline(outline: Points) -> list[list[float]]:
    """Some 16 of its longitudes and latitudes, to a centimetre."""
    return outline[:: max(len(outline) // 16, 1)].round(7).tolist()


def storable(text: str) -> str:
    """File names need not be UTF-8, but a summary's text must be."""
    return text.encode(errors="backslashreplace").decode()
