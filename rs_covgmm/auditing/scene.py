"""What an audit says of one scene. Lengths are metres, and a shift is the one that would correct the scene."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import shapely

from rs_covgmm._types import Array, Points
from rs_covgmm.formats.correction import Correction, grid_pixel, ground_scale
from rs_covgmm.formats.offsets import ground_points, rmse_and_ce90, shifts_at
from rs_covgmm.formats.record import Finished, InputRecord, Registered
from rs_covgmm.formats.validity import is_withheld, lies_in, unvouched_parts
from rs_covgmm.geometry.crs import convert, is_geodetic, lon_lat_of
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.registration.verdict.review import as_proposed
from rs_covgmm.settings import parse_distance
from rs_covgmm.storage.names import parts_of
from rs_covgmm.transforms.linear import Linear

Outcome = Literal["pass", "fail", "undecided"]

_VECTORS_A_SIDE = 5  # enough to show a rotation or a bow, and few enough to keep for 100,000 scenes
_MATCHES_ALL_THE_SAME = (None, "poor_fit", "too_far")  # the reasons of results that are measured
_LEAST_MATCHED = 0.5  # of a scene that passes: water and cloud are taken to lie with the rest, but not most of it
_QUANTILES = np.linspace(0, 1, 21)


@dataclass(frozen=True, kw_only=True)
class BandMisregistration:
    """The shift that would put a band on the scene's first measured one. Its direction needs a geotransform."""

    name: str
    distance_m: float
    east_m: float | None
    north_m: float | None
    uncertainty_m: float


@dataclass(frozen=True, kw_only=True)
class Measured:
    """A scene's offset. If its bands lie apart, that of the worst."""

    ce90_m: float
    rmse_m: float
    east_m: float
    north_m: float
    distortion_m: float
    """The RMS that is left once the mean shift is taken out."""
    uncertainty_m: float
    """The 90% uncertainty of each of the figures above."""
    measured_share: float
    matched_share: float
    least_ce90_m: float
    most_ce90_m: float | None
    """What the CE90 may be, given the uncertainty and the ground that is not measured. None is no limit."""
    pixel_m: float
    quantiles_m: Sequence[float]
    """Quantiles of the offset's length, in equal steps, from which a delivery's CE90 is pooled."""
    vectors: Sequence[Sequence[float]]
    """Rows of a longitude and a latitude as delivered, the same when corrected, and the shift east and north."""
    bands: Sequence[BandMisregistration] = ()

    def outcome(self, limit: str) -> Outcome:
        """Whether the scene passes or fails the limit beyond its uncertainty."""
        most, unit = parse_distance(limit, "limit")
        most *= self.pixel_m if unit == "px" else 1
        if self.least_ce90_m > most:
            return "fail"
        return "pass" if self.most_ce90_m is not None and self.most_ce90_m <= most else "undecided"


@dataclass(frozen=True, kw_only=True)
class SceneAudit:
    references: Sequence[str]
    """A description of each, with no path."""
    measured: Measured | None
    note: str
    """Why it is not measured, or not all of it."""


class _Field(NamedTuple):
    """The shifts of one band's ground in map units, NaN where they are not known; and their uncertainty in pixels."""

    shifts: Points
    uncertainty_px: float


def audit_scene(judged: Finished) -> SceneAudit:
    """A scene that surely matches, but whose correction was rejected, can fail and never pass."""
    references = [_described(each) for each in judged.references]
    if not (record := as_proposed(judged) if judged.reason in _MATCHES_ALL_THE_SAME else None):
        return SceneAudit(references=references, measured=None, note=judged.message)
    if record.offset.ce90_m is None or not is_geodetic(record.crs):
        return SceneAudit(references=references, measured=None, note="It has no usable georeferencing to measure.")
    points = ground_points(record, shapely.Polygon(record.matched_outline).buffer(0))
    fields = [_measured(record, points, each) for each in _fields(record, points) if np.isfinite(each.shifts).any()]
    if not fields:
        return SceneAudit(references=references, measured=None, note="Too little of its ground can be measured.")
    unmatched, limits = [each.name for each in record.layers if each.reason], [each.most_ce90_m for each in fields]
    is_sparse = record.accuracy.coverage < _LEAST_MATCHED and not record.settings.get("stable")
    unchecked = [each.name for each in record.target.band_shifts if each.x_px is None]
    measured = replace(
        max(fields, key=lambda each: each.ce90_m),
        least_ce90_m=max(each.least_ce90_m for each in fields),
        most_ce90_m=None
        if judged.reason or is_sparse or unmatched or None in limits
        else max(filter(None, limits), default=0.0),
        bands=list(_band_offsets(record)),
    )
    notes = [
        "No one correction can be trusted for it." * bool(judged.reason),
        f"{1 - measured.measured_share:.0%} of its ground could not be measured." * (measured.measured_share < 0.995),
        f"Only {record.accuracy.coverage:.0%} of it has matches." * is_sparse,
        f"These bands cannot be compared with the others: {', '.join(unchecked)}." * bool(unchecked),
        "A part of it lies off the rest." * bool(unvouched_parts(record)),
        "Its bands lie apart, and the figures are those of the worst." * bool(record.layers),
        f"These layers match nothing: {', '.join(unmatched)}." * bool(unmatched),
    ]
    return SceneAudit(references=references, measured=measured, note=" ".join(filter(None, notes)))


def _fields(record: Registered, points: Points) -> Iterator[_Field]:
    """One for the scene, or for each correction of its layers. A displaced part counts with its own shift."""
    to_map, beyond_model = Linear.from_matrix(record.grid.transform), np.zeros_like(points)
    beyond_model[is_withheld(record, points) | ~_has_reference(record, points)] = np.nan
    for part in unvouched_parts(record):
        beyond_model[lies_in([part], points)] = to_map.linear_part @ (part.x_px, part.y_px)
    if not record.layers:
        yield _Field(shifts_at(record, points) + beyond_model, record.accuracy.uncertainty_px or 0.0)
    for matrix, uncertainty in {each.matrix: each.uncertainty_px for each in record.layers if each.matrix}.items():
        yield _Field(Linear.from_matrix(matrix)(points) - points + beyond_model, uncertainty or 0.0)


def _has_reference(record: Registered, points: Points) -> Array:
    """(N,): which points of the uncorrected map have a reference under them, or within a correlation window."""
    covered, corrected = np.zeros(len(points), bool), Correction.of(record).warp(points)
    for each in record.references:
        if not (each.transform and each.crs):
            return ~np.zeros(len(points), bool)
        to_pixels = Linear.from_matrix(each.transform).inverse()
        pixels = to_pixels(convert(corrected, record.crs, each.crs, near=each.transform[2]))
        margin = (record.grid.window_px or 0) * np.ptp(pixels, axis=0).max() / _side_px(record, points)
        covered |= ((pixels >= -margin) & (pixels <= margin + np.array([each.width, each.height]))).all(axis=1)
    return covered


def _side_px(record: Registered, points: Points) -> float:
    return max(float((np.ptp(points, axis=0) / grid_pixel(record)).max()), 1.0)


def _measured(record: Registered, points: Points, field: _Field) -> Measured:
    pixel, known = record.grid.pixel_m or 1.0, np.isfinite(field.shifts).all(axis=1)
    shifts, uncertainty = field.shifts[known] * ground_scale(record), field.uncertainty_px * pixel
    (rmse, ce90), mean, lengths = rmse_and_ce90(shifts), shifts.mean(axis=0), np.hypot(*shifts.T)
    # Ground that is not measured may lie exactly right. That and a displaced part may also lie anywhere.
    valid = known & ~is_withheld(record, points)
    low, high = 1 - 0.1 / known.mean(), 0.9 / max(valid.mean(), 1e-9)
    return Measured(
        ce90_m=ce90,
        rmse_m=rmse,
        east_m=float(mean[0]),
        north_m=float(mean[1]),
        distortion_m=rmse_and_ce90(shifts - mean)[0],
        uncertainty_m=uncertainty,
        measured_share=float(known.mean()),
        matched_share=record.accuracy.coverage,
        least_ce90_m=max(float(np.quantile(lengths, low)) - uncertainty, 0.0) if low >= 0 else 0.0,
        most_ce90_m=float(np.quantile(lengths[valid[known]], high)) + uncertainty if high <= 1 else None,
        pixel_m=pixel,
        quantiles_m=np.quantile(lengths, _QUANTILES).round(3).tolist(),
        vectors=_vectors(record, points[known], field.shifts[known]).tolist(),
    )


def _vectors(record: Registered, points: Points, shifts: Points) -> Array:
    low, size = points.min(axis=0), np.ptp(points, axis=0)
    wanted = lattice(low + size / 12, low + size * 11 / 12, _VECTORS_A_SIDE)
    chosen = np.unique(np.linalg.norm(points[:, None] - wanted, axis=2).argmin(axis=0))
    points, shifts, degrees = points[chosen], shifts[chosen], lon_lat_of(record.crs)
    near = convert(points[:1], record.crs, degrees, near=0)[0, 0]
    ends = (convert(each, record.crs, degrees, near=near).round(8) for each in (points, points + shifts))
    return np.hstack([*ends, (shifts * ground_scale(record)).round(3)])


def _band_offsets(record: Registered) -> Iterator[BandMisregistration]:
    target, pixel = record.target, record.grid.pixel_m or 1.0
    layers = sorted((each for each in record.layers if each.matrix), key=lambda each: each.band != target.bands[0])
    for layer in layers[1:]:
        east, north = ((getattr(layer, name) - getattr(layers[0], name)) for name in ("east_m", "north_m"))
        uncertainty = float(np.hypot(layer.uncertainty_px or 0, layers[0].uncertainty_px or 0)) * pixel
        distance = float(np.hypot(east, north))
        yield BandMisregistration(
            name=layer.name, distance_m=distance, east_m=east, north_m=north, uncertainty_m=uncertainty
        )
    scale = ground_scale(record)
    own_pixel = float(np.sqrt(shapely.Polygon(record.footprint).area * scale.prod() / (target.width * target.height)))
    for band in () if layers else target.band_shifts:
        if band.x_px is None or band.y_px is None or band.uncertainty_px is None:
            continue
        east = north = None
        if target.transform and target.crs == record.crs:
            east, north = (Linear.from_matrix(target.transform).linear_part @ (band.x_px, band.y_px) * scale).tolist()
        distance, uncertainty = float(np.hypot(band.x_px, band.y_px)) * own_pixel, band.uncertainty_px * own_pixel
        yield BandMisregistration(
            name=band.name, distance_m=distance, east_m=east, north_m=north, uncertainty_m=uncertainty
        )


def _described(reference: InputRecord) -> str:
    taken, crs = reference.acquisition, reference.crs or ""
    facts = [
        "SAR" if reference.kind == "sar" else "optical",
        taken.platform if taken else None,
        taken.time[:10] if taken and taken.time else None,
        f"{reference.width:,} × {reference.height:,} px",
        crs if "[" not in crs else crs.split('"')[1],
    ]
    return f"{parts_of(reference.path)[-1]}: {', '.join(filter(None, facts))}"
