"""Turn what was planned and found into a record. Nothing here decides anything."""

import hashlib
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import rasterio

from rs_covgmm._version import __version__
from rs_covgmm.features.feature_maps import TENSOR
from rs_covgmm.formats.match_table import MEASURED, MatchTable
from rs_covgmm.formats.record import (
    FORMAT_VERSION,
    XY,
    Evidence,
    GridRecord,
    InputRecord,
    Record,
    TileRecord,
)
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.placement import Placement, best_affine, lattice, ring
from rs_covgmm.geometry.resample import View
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.source import Source, sample_of
from rs_covgmm.registration.ground import Ground
from rs_covgmm.registration.heights import height_error
from rs_covgmm.registration.matching.matched import FittedMatching, Matching
from rs_covgmm.registration.matching.tiles import Tile
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.cloud import Clouds
from rs_covgmm.registration.search.finding import Finding
from rs_covgmm.registration.search.overview import Views
from rs_covgmm.registration.search.prior import hypotheses_for
from rs_covgmm.settings import Role, Settings, dems_of, masks_of, parse_codes
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.names import full_name
from rs_covgmm.transforms.linear import Linear, LinearModel, fit_linear
from rs_covgmm.transforms.warp import CENTRES_ONLY, Pull, Warp, frames_at
from rs_covgmm.writeback.history import input_fingerprint, states

AnyRecord = TypeVar("AnyRecord", bound=Record)


def stated_settings(settings: Settings) -> dict[str, Any]:
    """The settings that can change a result, as JSON holds them."""
    stated = {name: value for name, value in vars(settings).items() if name not in ("workers", "scheduler")}
    stated["sign"] = settings.sign if isinstance(settings.sign, str) else None  # a stored result never names code
    for key in ("stable", "site"):
        value = stated[key]
        stated[key] = list(value) if isinstance(value, tuple) else value and public(full_name(value))
    dems = [public(full_name(name)) for name in dems_of(settings)]
    stated["dem"] = dems[0] if len(dems) == 1 else dems or None
    for role in ("reference", "target"):
        stated[f"{role}_mask"] = [public(full_name(mask)) for mask in masks_of(settings, role)]
        for key in (f"{role}_mask_classes", f"{role}_mask_bits"):
            stated[key] = list(parse_codes(stated[key])) or None
        nodata = stated[f"{role}_nodata"]
        stated[f"{role}_nodata"] = nodata if nodata is not None and np.isfinite(nodata) else None
    return stated


def describe_pair(pair: Pair, found: Finding | None) -> Record:
    """The draft record of a pair that has been searched, and not yet matched."""
    outline = pair.grid.to_map(pair.grid.outline(pair.target.placement))
    # One that spans the globe may be read at both its ends.
    references = {source.name: source for source in pair.references}.values()
    return Record(
        format_version=FORMAT_VERSION,
        id="",
        verdict="rejected",
        reason=None,
        message="",
        warnings=(),
        offset=None,
        accuracy=None,
        evidence=_describe_search(found) if found else None,
        crs=pair.grid.crs,
        model=None,
        footprint=tuple((x, y) for x, y in outline.tolist()),
        assumed_transform=pair.target.placement.georef.transform if pair.is_assumed else None,
        grid=GridRecord(transform=matrix_of(pair.grid.to_map), pixel_m=None, window_px=None),
        references=tuple(_describe_input(each, each.placement, pair.settings, "reference") for each in references),
        target=_describe_input(pair.target, pair.initial, pair.settings, "target"),
        settings=stated_settings(pair.settings),
        versions={"rs-covgmm": __version__, "gdal": rasterio.__gdal_version__, "numpy": np.__version__},
        tiles=(),
        site=_site(pair),
    )


def _site(pair: Pair) -> tuple[XY, ...] | None:
    if not (pair.site and pair.site.area):
        return None
    return tuple((x, y) for x, y in pair.grid.to_map(ring(pair.site.low, pair.site.high, 1)).tolist())


def _describe_input(source: Source, placement: Placement, settings: Settings, role: Role) -> InputRecord:
    values, bands = source.values, source.bands
    return InputRecord(
        path=public(source.name),
        fingerprint=input_fingerprint(source.name, settings, role),
        width=placement.width,
        height=placement.height,
        georeferencing=placement.georef.kind,
        transform=placement.georef.transform,
        crs=placement.georef.crs,
        bands=bands.indexes,
        kind=values.kind,
        kind_from=values.kind_from,
        radiometry=values.radiometry,
        radiometry_from=values.radiometry_from,
        looks=values.looks,
        nodata=tuple(float(fill) for fill in sorted({*bands.nodata, *bands.guessed}) if np.isfinite(fill)),
        assumed_nodata=tuple(map(float, bands.guessed)),
        masks=tuple(dict.fromkeys(public(mask.name) for mask in source.masks)),
        corrections=() if source.drawing else _carried(source.scene, placement),
        acquisition=source.scene.acquisition,
        dates=source.scene.dates if source.scene.layers else (),
        pixels=sample_of(source),
        georeferencing_digest=placement.georef.digest,
        repeats=source.repeats,
        height_error_m=height_error(placement, settings, is_target=role == "target"),
    )


def _carried(scene: Scene, placement: Placement) -> tuple[str, ...]:
    """The results that had been applied to a raster when it lay like this."""
    known = states(scene)
    return next((state for state in known if state.georef.resembles(placement.georef)), known[0]).corrections


def _describe_search(found: Finding) -> Evidence:
    """A finding's scores, as STEM.json holds them."""
    return Evidence(
        score=found.pose.score,
        threshold=found.pose.threshold,
        support=found.support,
        rival=found.rival,
        hypotheses=round(hypotheses_for(found.pose.threshold)),
        found_by=found.found_by,
        field=found.fine_field.name if found.field == TENSOR else found.field.name,
    )


def describe_doubts(record: Record, found: Finding, drift: float, jitter: float | None) -> Record:
    """Add what the matches' scatter does not show, in grid pixels; the field that they were of, and what it tells."""
    if found.kinds:
        of_reference, of_target = found.kinds
        references = tuple(_of_kind(each, of_reference) for each in record.references)
        record = replace(record, references=references, target=_of_kind(record.target, of_target))
    return replace(record, evidence=replace(_describe_search(found), drift_px=drift, jitter_px=jitter))


def _of_kind(image: InputRecord, kind: Any) -> InputRecord:
    if image.kind == kind:
        return image
    return replace(image, kind=kind, kind_from="match", radiometry=None, radiometry_from=None, looks=None)


def describe_clouds(record: Record, views: Views, clouds: Clouds) -> Record:
    """Add the share of each view that is left out as cloud."""

    def share(cloud: View | None, view: View) -> float | None:
        return float(cloud.image[np.isfinite(view.image)].mean()) if cloud else None

    references = tuple(replace(each, cloud=share(clouds.reference, views.reference)) for each in record.references)
    return replace(
        record, references=references, target=replace(record.target, cloud=share(clouds.target, views.target))
    )


def describe_matching(record: Record, matching: Matching, ground: Ground) -> tuple[Record, MatchTable]:
    """Add the tiles, and list the matches in map coordinates."""
    pair, found = matching.pair, ground.uncorrected(matching)
    to_map = pair.grid.to_map
    counts = np.bincount(found.tile, found.use, len(matching.tiles)).astype(int)
    scene = matching.fit.warp if isinstance(matching, FittedMatching) else matching.plan.guide
    corners, sizes = np.array([(tile.box.low, tile.box.size) for tile in matching.tiles]).swapaxes(0, 1)
    places = np.rint((corners - corners.min(axis=0)) / sizes.mean(axis=0)).astype(int).tolist()  # they may be a sample
    tiles = (
        _describe_tile(tile, row, column, count, pair, scene)
        for tile, (column, row), count in zip(matching.tiles, places, counts.tolist(), strict=True)
    )
    grid = GridRecord(transform=matrix_of(to_map), pixel_m=None, window_px=round(matching.plan.window_on_grid))
    table = MatchTable(
        target=to_map(found.target[:, :, 2]),
        reference=to_map(found.reference[:, :, 2]),
        shape=to_map.part @ found.reference[:, :, :2],
        covariance=(found.covariance + found.covariance.swapaxes(1, 2)) / 2,  # exactly as a GeoPackage holds it
        jacobian=found.jacobian,
        origin=np.full(len(found.use), MEASURED),
        residual=np.full((len(found.use), 2), np.nan),
        score=found.score,
        posterior=found.posterior,
        weight=np.where(found.use, found.weight, np.nan),
        tile=found.tile.astype(float),
        use=found.use,
    )
    return replace(record, grid=grid, tiles=tuple(tiles)), table


def _describe_tile(tile: Tile, row: int, column: int, matches: int, pair: Pair, scene: Warp) -> TileRecord:
    to_map, estimate = pair.grid.to_map, tile.estimate
    transform = estimate.transform if estimate and tile.status != "unmatched" else None
    if tile.status == "ok" and not transform:  # its matches are too few for one of its own
        marks = lattice(tile.box.low, tile.box.high, 3)
        transform = best_affine(marks, scene(marks))[0]
    if transform and pair.settings.model in ("translation", "rigid"):
        transform = _nearest("rigid" if pair.settings.model == "rigid" else "translation", transform, tile)
    return TileRecord(
        row=row,
        column=column,
        status=tile.status,
        bounds=pair.grid.bounds(tile.box),
        matrix=matrix_of(to_map @ transform @ to_map.inverse()) if transform else None,
        matches=matches,
        variances_px2=tuple(estimate.variances.tolist()) if estimate else None,
        outlier_weight=estimate.outlier_weight if estimate else None,
        iterations=tile.iterations,
    )


def _nearest(model: LinearModel, transform: Linear, tile: Tile) -> Linear:
    """The transform of a simpler kind that is closest over the tile."""
    frames = frames_at(lattice(tile.box.low, tile.box.high, 2))
    return fit_linear(model, frames, Pull(transform.move(frames), np.ones(4), CENTRES_ONLY), Linear.identity())


def with_id(record: AnyRecord) -> AnyRecord:
    """Name a result by its content, so that a raster can tell whether it has received it."""
    content = repr(
        (stem(record.target.path), record.target.corrections, record.footprint, record.model, *record.layers)
    )
    return replace(record, id=hashlib.sha256(content.encode(errors="replace")).hexdigest()[:16])
