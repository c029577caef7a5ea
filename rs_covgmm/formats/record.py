"""STEM.json, field for field. docs/outputs.md describes it; unknown is None, never 0.

Fields with a default are those that an earlier version lacks.
"""

import base64
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Final, Literal, Self

import numpy as np

from rs_covgmm.errors import CovgmmError, CovgmmWarning, WarningCode
from rs_covgmm.formats.reasons import Reason
from rs_covgmm.geometry.georef import GeorefKind, Matrix
from rs_covgmm.inputs.acquisition import Acquisition
from rs_covgmm.inputs.identity import PixelSample

FORMAT_VERSION: Final = 5

ModelKind = Literal["translation", "rigid", "affine", "projective", "nonrigid", "relief"]
FoundBy = Literal["near", "frames", "sweep"]
TileStatus = Literal["ok", "empty", "unmatched", "disagrees"]
XY = tuple[float, float]
Bounds = tuple[float, float, float, float]


@dataclass(frozen=True, kw_only=True)
class FieldRecord:
    """A cubic B-spline whose knot (row, column) lies at ``origin + spacing * (column - 1, row - 1)``."""

    origin: XY
    spacing: XY
    rows: int
    columns: int
    dx: tuple[float, ...]
    dy: tuple[float, ...]

    def __post_init__(self) -> None:
        if min(self.rows, self.columns) < 4 or not len(self.dx) == len(self.dy) == self.rows * self.columns:
            raise ValueError("the field needs one dx and one dy for each of at least 4 by 4 knots")
        if not all(self.spacing):
            raise ValueError("the field's spacing is zero")


@dataclass(frozen=True, kw_only=True)
class Perspective:
    """The perspective part of a projective model.

    Before the matrix, a point goes to ``origin + u / (1 + tilt · u)``, where ``u`` is its offset from ``origin``.
    """

    origin: XY
    tilt: XY


@dataclass(frozen=True, kw_only=True)
class ReliefRecord:
    """How far ground appears from its place: a polynomial, whose terms docs/outputs.md lists."""

    origin: XY
    scale: XY
    level_m: float
    dx: tuple[float, ...]
    dy: tuple[float, ...]

    def __post_init__(self) -> None:
        if not len(self.dx) == len(self.dy) == 10 or not all(self.scale):
            raise ValueError("the relief needs ten dx, ten dy and a scale")


@dataclass(frozen=True, kw_only=True)
class TerrainRecord:
    dem: tuple[str, ...]
    span_m: XY
    """The least and the greatest height under the target."""
    cover: float
    start: ReliefRecord
    """What the target's sensor model says; zero if it has none."""
    probe_m: tuple[float | None, ...] = ()
    """A few of the DEM's heights, by which another DEM under the same name is noticed."""


@dataclass(frozen=True, kw_only=True)
class Look:
    azimuth_deg: float
    """Clockwise from the map's north, the way that the sensor looks."""
    incidence_deg: float


@dataclass(frozen=True, kw_only=True)
class ModelRecord:
    """A correction, from where the target's file puts a point to where it belongs, in map coordinates."""

    kind: ModelKind
    matrix: Matrix
    field: FieldRecord | None
    perspective: Perspective | None = None
    relief: ReliefRecord | None = None
    """With it, the matrix leads to where ground appears."""
    look: Look | None = None

    def __post_init__(self) -> None:
        if not np.linalg.det(np.reshape(self.matrix, (2, 3))[:, :2]) > 0:
            raise ValueError("the matrix flattens or mirrors the image")


@dataclass(frozen=True, kw_only=True)
class Offset:
    """How far off the target was as delivered. Pixels are the matching grid's, with y running down."""

    ce90_m: float | None = None
    """What 90% of its valid ground lay within. This and the RMSE are None for a target that had no place."""
    rmse_m: float | None = None
    ce90_px: float | None = None
    rmse_px: float | None = None
    east_m: float | None
    """The shift that corrects its middle, as are the figures that follow."""
    north_m: float | None
    distance_m: float | None
    x_px: float
    y_px: float
    distance_px: float
    rotation_deg: float
    """Anticlockwise on the map."""
    scale: float
    significant: bool | None = None
    """False if the target was already aligned, to within the correction's uncertainty."""


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The terms of an uncertainty, whose squares add up to its square. docs/accuracy.md says what each one holds."""

    fit: float = 0.0
    model: float = 0.0
    ambiguity: float = 0.0
    sensors: float = 0.0
    resolution: float = 0.0
    relief: float = 0.0
    reference: float = 0.0

    @property
    def total(self) -> float:
        return math.hypot(*vars(self).values())

    @property
    def of_matching(self) -> float:
        """The uncertainty without what the inputs would leave however well they matched."""
        return math.hypot(self.fit, self.model, self.ambiguity, self.sensors)

    def times(self, factor: float) -> "Budget":
        return Budget(**{name: factor * term for name, term in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """How far matches lie from a model that was fitted without their block."""

    rmse_m: float | None
    ce90_m: float | None
    rmse_px: float | None
    ce90_px: float | None
    coverage: float
    """The share of the target that is both among the matches and near one."""
    matches: int
    uncertainty_m: float | None = None
    uncertainty_px: float | None = None
    """A 90% uncertainty on the correction's own error over the target."""
    budget: Budget | None = None
    """Its terms, in metres; in pixels where there is no CRS."""
    relative_m: float | None = None
    """In a series, the uncertainty against the other dates."""

    @property
    def budget_px(self) -> Budget:
        """An uncertainty whose terms are not known counts as the fit's."""
        uncertainty = self.uncertainty_px or 0.0
        return self.budget.times(uncertainty / self.budget.total) if self.budget else Budget(fit=uncertainty)


@dataclass(frozen=True, kw_only=True)
class SurfaceRecord:
    """The correlation of the whole target at each shift, as a small square picture."""

    step_px: float
    """The side of one of its pixels, in those of the matching grid."""
    stated: XY
    """Where, in its pixels, the target would peak if it lay as it says."""
    found: XY
    top: float
    """The score, in standard deviations, that 255 stands for."""
    scores: str
    """A byte for each pixel, row by row, in base 64."""

    def __post_init__(self) -> None:
        count = len(base64.b64decode(self.scores))
        if not count or math.isqrt(count) ** 2 != count:
            raise ValueError("the correlation surface is not square")


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The search's scores, in standard deviations of chance."""

    score: float
    threshold: float
    support: float
    rival: float | None
    hypotheses: int
    found_by: FoundBy | None = None
    field: str | None = None
    """What was correlated: "tensor" or "learnt"."""
    drift_px: float | None = None
    """Only in version 4: how far weak matches had settled from the search's result."""
    jitter_px: float | None = None
    """The RMS of the distortion that small windows show under the model. None where they would show only noise."""
    log_odds: float | None = None
    """The log odds that the pair matches. It is accepted from 0."""
    ambiguity_px: float | None = None
    """How far off the model may be because another peak may be the true one."""
    surface: SurfaceRecord | None = None


@dataclass(frozen=True, kw_only=True)
class DisplacedPart:
    """Ground that matches elsewhere than the model puts it."""

    share: float
    x_px: float
    y_px: float
    boxes: tuple[Bounds, ...]
    """Where it lies in the uncorrected target."""
    margin_px: float | None = None
    """How far it may reach past those."""


@dataclass(frozen=True, kw_only=True)
class Validity:
    """The part of the target in which the uncertainty holds."""

    outline: tuple[tuple[tuple[XY, ...], ...], ...]
    """Before correction: polygons, each an outer ring and then its holes, as in a GeoJSON MultiPolygon."""
    share: float
    doubt: str | None = None
    """Why the correction may not be the one that the original needs."""


@dataclass(frozen=True, kw_only=True)
class Edits:
    """What a person has done to the matches since they were measured."""

    measured: int
    """How many were in use at first."""
    added: int
    moved: int
    dropped: int


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """A correction as the program found it, where that is not what the result delivers."""

    message: str
    warnings: tuple[str, ...]
    warning_codes: tuple[WarningCode, ...]
    offset: Offset
    accuracy: Accuracy
    model: ModelRecord
    valid: Validity

    @classmethod
    def of(cls, record: "Registered") -> Self:
        return cls(**{field.name: getattr(record, field.name) for field in fields(cls)})


@dataclass(frozen=True, kw_only=True)
class Review:
    """A person's word on a result."""

    decision: Literal["accepted", "rejected"]
    by: str
    time: str
    reason: Reason | None = None
    """Why the program had rejected it, if it had."""
    message: str = ""
    """What the program had said."""
    as_delivered: bool = False
    """Whether the target is accepted where it says it lies, with no correction and no uncertainty."""


@dataclass(frozen=True, kw_only=True)
class StackGrid:
    crs: str | None
    transform: Matrix
    width: int
    height: int


@dataclass(frozen=True, kw_only=True)
class SeriesRecord:
    """How a joint adjustment ties the target in."""

    pairs: int
    dropped: int
    closure_px: float | None
    """The RMS by which its pairs miss the joint solution."""
    stack: StackGrid | None
    """What every member is resampled onto, if that is not the grid of the result's own reference."""
    inherited_px: float = 0.0
    """The part of its uncertainty that comes from its partners' own places."""
    in_cube: Matrix | None = None
    """Its correction in a cube, where that leaves out an insignificant one which all its dates share."""


@dataclass(frozen=True, kw_only=True)
class LayerRecord:
    """One band's own correction."""

    band: int
    name: str
    """Its whole label."""
    date: str | None = None
    reason: Reason | None = None
    matrix: Matrix | None = None
    east_m: float | None = None
    north_m: float | None = None
    uncertainty_px: float | None = None
    closure_px: float | None = None


@dataclass(frozen=True, kw_only=True)
class GridRecord:
    """The matching grid."""

    transform: Matrix
    pixel_m: float | None
    window_px: int | None


@dataclass(frozen=True, kw_only=True)
class TileRecord:
    row: int
    column: int
    status: TileStatus
    bounds: Bounds
    matrix: Matrix | None
    matches: int
    variances_px2: tuple[float, float, float] | None
    outlier_weight: float | None
    iterations: int | None


@dataclass(frozen=True, kw_only=True)
class BandShift:
    """The shift that would put one band on the first that was matched, in the file's own pixels.

    It is None for a band that matches that one nowhere, as a band of water vapour or cirrus may not.
    """

    band: int
    name: str
    x_px: float | None
    y_px: float | None
    uncertainty_px: float | None


@dataclass(frozen=True, kw_only=True)
class InputRecord:
    """One input, and what was assumed about it."""

    path: str
    fingerprint: str | None
    """A digest of its files' sizes and times.

    Up to version 4, those of its masks and the DEM follow, each after a plus.
    """
    width: int
    height: int
    georeferencing: GeorefKind
    transform: Matrix | None
    crs: str | None
    bands: tuple[int, ...]
    kind: Literal["optical", "sar"]
    kind_from: str
    radiometry: str | None
    radiometry_from: str | None
    looks: float | None
    nodata: tuple[float, ...]
    assumed_nodata: tuple[float, ...]
    masks: tuple[str, ...]
    corrections: tuple[str, ...]
    """The results that had been applied to it before."""
    cloud: float | None = None
    """The share of it that was left out as cloud or shadow, with no mask."""
    acquisition: Acquisition | None = None
    dates: tuple[str, ...] = ()
    """The dates of a cube's layers."""
    pixels: PixelSample | None = None
    """For a vector file, the digest is of its lines. None for a basemap on a server, and for a lazy array."""
    georeferencing_digest: str | None = None
    repeats: int = 1
    """How many times each way its true pixels are repeated."""
    height_error_m: float = 0.0
    """The RMS by which its RPCs may misplace it, since the height of the ground is not well known."""
    band_shifts: tuple[BandShift, ...] = ()
    """The shifts of a target's bands that lie together and so share one correction."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """All that STEM.json holds. A finished one is a ``Registered`` or a ``Rejected``; any other is still a draft."""

    format_version: Literal[1, 2, 3, 4, 5]
    id: str
    verdict: Literal["registered", "rejected"]
    reason: Reason | None
    message: str
    warnings: tuple[str, ...]
    warning_codes: tuple[WarningCode, ...] = ()
    """One for each warning."""
    offset: Offset | None
    accuracy: Accuracy | None
    evidence: Evidence | None
    crs: str | None
    model: ModelRecord | None
    footprint: tuple[XY, ...]
    """The target's outline before correction."""
    assumed_transform: Matrix | None
    """The geotransform that the model corrects, where the target's own was missing or of no use."""
    grid: GridRecord
    references: tuple[InputRecord, ...]
    target: InputRecord
    settings: dict[str, Any]
    versions: dict[str, str]
    tiles: tuple[TileRecord, ...]
    displaced: tuple[DisplacedPart, ...] = ()
    edits: Edits | None = None
    terrain: TerrainRecord | None = None
    series: SeriesRecord | None = None
    layers: tuple[LayerRecord, ...] = ()
    site: tuple[XY, ...] | None = None
    """The outline, before correction, of the only part of the target that was matched."""
    valid: Validity | None = None
    request: str | None = None
    """In a job: a digest of the settings, masks and DEM that it was made with, by which a rerun knows it again."""
    refitted: bool = False
    proposal: Proposal | None = None
    review: Review | None = None

    @property
    def matched_outline(self) -> tuple[XY, ...]:
        """What the figures speak for."""
        return self.site or self.footprint

    @property
    def placed_by_hand(self) -> int:
        """How many of the matches a person has added or moved."""
        return self.edits.added + self.edits.moved if self.edits else 0

    @property
    def is_ungeoreferenced(self) -> bool:
        """Whether neither image has any georeferencing, so that the map is the reference's pixels."""
        return self.target.georeferencing == self.references[0].georeferencing == "none"

    @property
    def starts_in_place(self) -> bool:
        """Whether the model starts from where the target lay: on the map, or pixel on pixel of another picture."""
        return self.assumed_transform is None or (
            self.is_ungeoreferenced and self.assumed_transform == (1, 0, 0, 0, 1, 0)
        )

    def with_warnings(self, warnings: Iterable[CovgmmWarning]) -> Self:
        """The record with these warnings after its own. None is said twice."""
        codes = dict(zip(self.warnings, self.warning_codes, strict=True)) | {
            each.sentence: each.code for each in warnings
        }
        return replace(self, warnings=tuple(codes), warning_codes=tuple(codes.values()))

    def __post_init__(self) -> None:
        if (self.verdict == "registered") != (self.model is not None) or not self.references or len(self.footprint) < 4:
            raise ValueError("its verdict, model, references and footprint do not fit together")


@dataclass(frozen=True, kw_only=True)
class Registered(Record):
    verdict: Literal["registered"]
    reason: None
    offset: Offset
    accuracy: Accuracy
    model: ModelRecord
    valid: Validity


@dataclass(frozen=True, kw_only=True)
class Rejected(Record):
    verdict: Literal["rejected"]
    reason: Reason
    offset: None
    accuracy: None
    model: None


Finished = Registered | Rejected
_UNREVIEWED: dict[str, Any] = {"proposal": None, "review": None}


def as_registered(record: Record, model: ModelRecord, offset: Offset, accuracy: Accuracy, message: str) -> Registered:
    """The record with a correction. It is valid everywhere, until that has been judged."""
    found: dict[str, Any] = {"verdict": "registered", "model": model, "offset": offset, "accuracy": accuracy}
    found |= {"reason": None, "message": message, "valid": Validity(outline=((record.footprint,),), share=1.0)}
    return Registered(**vars(record) | found | _UNREVIEWED)


def as_rejected(record: Record, reason: Reason, message: str) -> Rejected:
    """The record as a rejection, with no model, no figures and no warnings."""
    found: dict[str, Any] = {"verdict": "rejected", "model": None, "offset": None, "accuracy": None}
    found |= {"reason": reason, "message": message, "valid": None, "warnings": (), "warning_codes": ()}
    return Rejected(**vars(record) | found | _UNREVIEWED)


def require_registered(record: Record, name: object) -> Registered:
    """Refuse a result that holds no correction. ``name`` is what the error calls the result."""
    if not isinstance(record, Registered):
        raise CovgmmError(f"{name}: was rejected ({record.reason}) and holds no correction; register or refit again")
    return record


def inputs_of(record: Record) -> list[str]:
    """Every file that a result was made from."""
    images = [path for each in (record.target, *record.references) for path in (each.path, *each.masks)]
    given = [record.settings.get(key) for key in ("stable", "site", "dem")]
    ancillary = [
        name for each in given for name in (each if isinstance(each, list) else [each]) if isinstance(name, str)
    ]
    return [*images, *ancillary, *(record.terrain.dem if record.terrain else ())]
