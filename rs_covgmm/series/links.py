"""A link is what matching one pair says of its two members, in a few numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from rs_covgmm._types import Array, Points
from rs_covgmm.errors import CovgmmError, CovgmmWarning, TransientError
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.reasons import Reason
from rs_covgmm.formats.record import Finished, InputRecord, Rejected
from rs_covgmm.formats.validity import lies_far_off, unvouched_parts
from rs_covgmm.geometry.crs import convert, metres_per_unit
from rs_covgmm.geometry.grid import Grid
from rs_covgmm.geometry.placement import Placement, lattice
from rs_covgmm.inputs.opening import Input, name_of, open_scene
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.source import place
from rs_covgmm.registration.estimation.model_choice import LINEAR_MODELS, Models
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.pipeline import plan, register_pair
from rs_covgmm.registration.references import open_reference
from rs_covgmm.settings import Settings, masks_of, parse_distance
from rs_covgmm.tolerances import TO_90_PERCENT
from rs_covgmm.transforms.linear import LINEAR_TERMS, Linear, LinearModel
from rs_covgmm.writeback.history import original_georef

REFERENCE = ""
"""The name of the one member that never moves."""
_MARK = 0.58  # of a member's half side: four marks this far out have the spread of its whole area
_UNLIKE = 3.0  # times the sigma: what two sensors disagree on is the same on every date, and does not average out
_OWN_SETTINGS = ("band", "kind", "radiometry", "nodata", "mask", "mask_classes", "mask_bits")


@dataclass(frozen=True)
class Member:
    """One image of a series: a scene, or a layer of a file."""

    key: str
    image: Input
    settings: Settings
    """With which it is a target."""
    references: Sequence[Input] = ()
    in_place: bool = False
    optional_masks: Sequence[str] = ()
    """The masks that came with it unasked, as a STAC item's quality layer does."""

    @property
    def name(self) -> str:
        return name_of(self.image)

    @cached_property
    def scene(self) -> Scene:
        """A job leaves opening it to a child process, since even that can hang."""
        return open_scene(self.image)

    @cached_property
    def without_refused_masks(self) -> tuple[Settings, tuple[CovgmmWarning, ...]]:
        """The member's settings, less the optional masks that cannot be opened; and a warning for each of those."""
        masks, warnings = [], []
        for mask in masks_of(self.settings, "target"):
            try:
                if mask in self.optional_masks:
                    open_scene(str(mask))
                masks.append(mask)
            except TransientError:
                raise
            except CovgmmError as error:
                warnings.append(CovgmmWarning("asset_left_out", f"It was matched without its quality layer: {error}."))
        return replace(self.settings, target_mask=tuple(masks)) if warnings else self.settings, tuple(warnings)

    def delivered(self) -> Placement:
        """A job in place measures from where an image first lay, so that a new result replaces the last."""
        placement = place(self.scene, self.settings.height)
        return replace(placement, georef=original_georef(self.scene)) if self.in_place else placement


@dataclass(frozen=True)
class Frame:
    """A member's own coordinates: metres east and north of its middle, over half its side."""

    crs: str | None
    middle: Array
    metres: Array
    """In one map unit, along x and y."""
    radius: float

    @classmethod
    def of(cls, placement: Placement) -> Self:
        crs = placement.working_crs
        middle = placement.to_map(placement.size[None] / 2, crs)[0]
        return cls(
            crs,
            middle,
            metres_per_unit(crs, middle),
            float(np.sqrt(placement.size.prod())) / 2 * placement.pixel_metres,
        )

    def places(self, points: Points) -> Points:
        return (points - self.middle) * self.metres / self.radius

    def correction(self, terms: Array) -> Linear:
        """The linear map, in map coordinates, that these terms stand for."""
        part = np.tensordot(terms[2:], LINEAR_TERMS, 1) / self.radius * self.metres / self.metres[:, None]
        return Linear(np.eye(2) + part, terms[:2] / self.metres - part @ self.middle)


def rms_shift(terms: Array) -> float:
    """The RMS, in metres, by which a correction's terms move a member's ground."""
    return float(np.sqrt(((design(lattice((-_MARK, -_MARK), (_MARK, _MARK), 2)) @ terms) ** 2).sum() / 4))


def design(places: Array) -> Array:
    """(..., 2, 6): how each term moves each place."""
    linear = np.einsum("kij,...j->...ik", LINEAR_TERMS, places)
    return np.concatenate([np.broadcast_to(np.eye(2), (*places.shape, 2)), linear], axis=-1)


@dataclass(frozen=True, kw_only=True)
class Link:
    target: str
    partner: str
    kind: LinearModel
    marks: list[list[float]]
    """Four rows: a place in the target's frame and in the partner's, and the gap from it to its match, in metres."""
    turn: list[float]
    """From the partner's east and north to the target's, row by row."""
    partner_radius_m: float
    sigma_m: float
    pixel_m: float
    uncertainty_px: float
    may_stay: bool = False
    """Whether the target lies on its partner's grid, with an offset that is not significant."""

    @property
    def uncertainty_m(self) -> float:
        return self.uncertainty_px * self.pixel_m


@dataclass(frozen=True, kw_only=True)
class Refusal:
    """A pair that did not match."""

    target: str
    partner: str
    reason: Reason
    message: str


def match(member: Member, partner: Member | None, placement: Placement | None = None) -> Registration:
    """Register a member to a partner, taken as delivered unless its ``placement`` is given; or else to its references.

    The adjustment solves for linear corrections, so those are the models to choose from.
    """
    settings, warnings = member.without_refused_masks
    models = Models(LINEAR_MODELS) if settings.model == "auto" else None
    if partner is None:
        references = [open_reference(each, member.scene, settings) for each in member.references]
        planned = plan(references, member.scene, settings, member.delivered())
    else:
        settings = _between_members(settings, partner.without_refused_masks[0])
        placements = [placement or partner.delivered()]
        planned = plan([partner.scene], member.scene, settings, member.delivered(), placements)
    return register_pair(planned, models=models).with_warnings(*warnings)


def _between_members(target: Settings, partner: Settings) -> Settings:
    """The partner is the reference, with the bands and masks that it has as a target."""
    settings = replace(target, **{f"reference_{name}": getattr(partner, f"target_{name}") for name in _OWN_SETTINGS})
    if settings.max_shift:  # both may be off, in opposite directions
        distance, unit = parse_distance(settings.max_shift)
        settings = replace(settings, max_shift=f"{2 * distance:f}{unit}")
    # A wide search of every pair that cloud spoils would take hours. Members that needed a DEM are in no series.
    return replace(settings, search="local", dem=None)


def fits_a_series(record: Finished) -> bool:
    """Whether a series, which gives whole scenes linear corrections, can take over from a scene's own result."""
    if record.assumed_transform or (record.settings.get("dem") and record.target.georeferencing != "geotransform"):
        return False
    if isinstance(record, Rejected):
        return record.reason not in ("too_far", "layers_apart")
    return record.model.kind in LINEAR_MODELS and not (record.layers or "height_fitted" in record.warning_codes)


def measure(member: Member, partner: Member | None, whole: bool = False) -> Link | Refusal:
    """Match a pair, and boil the result down to what the adjustment needs. With no partner, against the references.

    A member that has to match as a ``whole`` is one of which no part could be left empty.
    """
    found = match(member, partner)
    return link_of(found.record, found.matches, member, partner, whole)


def link_of(
    record: Finished, table: MatchTable, member: Member, partner: Member | None, whole: bool = False
) -> Link | Refusal:
    """Boil a pair's result down to what the adjustment needs."""
    key = partner.key if partner else REFERENCE
    if isinstance(record, Rejected):
        return Refusal(target=member.key, partner=key, reason=record.reason, message=record.message)
    if whole and any(map(lies_far_off, unvouched_parts(record))):
        return Refusal(target=member.key, partner=key, reason="poor_fit", message="A part of it lies off the rest.")
    if record.assumed_transform:
        message = "It matches only if its georeferencing is set aside."
        return Refusal(target=member.key, partner=key, reason="too_far", message=message)
    kind = cast(LinearModel, record.model.kind)  # a series' settings allow no other
    uncertainty = record.accuracy.uncertainty_px or 0.0
    mine = Frame.of(member.delivered())
    theirs = Frame.of(partner.delivered()) if partner else mine
    uncorrected = (
        table.target[table.use].mean(axis=0) + lattice((-_MARK, -_MARK), (_MARK, _MARK), 2) * mine.radius / mine.metres
    )
    matched = Correction.of(record).warp(uncorrected)
    there = convert(uncorrected, mine.crs, theirs.crs, theirs.middle[0])
    origin, *steps = convert(
        there[0] + np.array([(0, 0), (1, 0), (0, 1)]) / theirs.metres, theirs.crs, mine.crs, mine.middle[0]
    )
    pixel = float(
        np.sqrt(abs(np.linalg.det(Linear.from_matrix(record.grid.transform).linear_part)) * mine.metres.prod())
    )
    unlike = record.target.kind != record.references[0].kind
    return Link(
        target=member.key,
        partner=key,
        kind=kind,
        marks=np.hstack(
            [mine.places(uncorrected), theirs.places(there), (matched - uncorrected) * mine.metres]
        ).tolist(),
        turn=((np.array(steps) - origin) * mine.metres).T.ravel().tolist(),
        partner_radius_m=theirs.radius,
        sigma_m=uncertainty / TO_90_PERCENT * pixel * (_UNLIKE if unlike else 1),
        pixel_m=pixel,
        uncertainty_px=uncertainty,
        may_stay=not record.offset.significant and _lies_on_grid(member, record.references[0]),
    )


def _lies_on_grid(member: Member, partner: InputRecord) -> bool:
    return bool(
        partner.transform and Grid(partner.crs, Linear.from_matrix(partner.transform)).has_pixels_of(member.delivered())
    )
