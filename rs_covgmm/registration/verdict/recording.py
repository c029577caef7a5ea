"""Turn what was planned and found into a record. Nothing here decides anything."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import rasterio

from rs_covgmm._version import __version__
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import (
    FORMAT_VERSION,
    XY,
    BandShift,
    DisplacedPart,
    Evidence,
    GridRecord,
    InputRecord,
    Record,
    SurfaceRecord,
    TerrainRecord,
    TileRecord,
)
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.grid import Grid
from rs_covgmm.geometry.placement import Placement, lattice, ring
from rs_covgmm.geometry.resample import Overview
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.band_offsets import SlightShift
from rs_covgmm.raster.source import Source, sample_of
from rs_covgmm.registration.estimation.scope import Doubts, Scope
from rs_covgmm.registration.heights import height_error
from rs_covgmm.registration.matching.displaced import Displaced
from rs_covgmm.registration.matching.tiles import Tile
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.odds import score_needed
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.registration.terrain_model import TerrainModel
from rs_covgmm.registration.verdict.surface import surface_of
from rs_covgmm.settings import Role, Settings, dems_of, masks_of, parse_codes
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.names import full_name
from rs_covgmm.transforms.linear import Linear, LinearModel, fit_linear
from rs_covgmm.transforms.warp import CENTRES_ONLY, MStepStatistics, frames_at
from rs_covgmm.writeback.history import stat_of, states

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


@dataclass(frozen=True)
class Inputs:
    """A pair's images and terrain as a record describes them."""

    pair: Pair
    references: tuple[InputRecord, ...]
    target: InputRecord
    terrain: TerrainRecord | None

    @classmethod
    def of(
        cls, pair: Pair, terrain_model: TerrainModel, overviews: Overviews | None, found: SearchResult | None
    ) -> Self:
        """A pair's inputs, with what a match has shown of the images' kinds and cloud."""
        # One that spans the globe may be read at both its ends.
        sources = {source.name: source for source in pair.references}.values()
        references = [_describe_input(each, each.placement, pair.settings, "reference") for each in sources]
        target = _describe_input(pair.target, pair.initial, pair.settings, "target")
        if overviews and found and found.is_match:
            kinds, clouds = found.kinds or (None, None), found.clouds
            references = [_as_matched(each, kinds[0], clouds.reference, overviews.reference) for each in references]
            target = _as_matched(target, kinds[1], clouds.target, overviews.target)
        return cls(pair, tuple(references), target, terrain_model.describe(pair))

    @cached_property
    def footprint(self) -> tuple[XY, ...]:
        outline = self.pair.grid.to_map(self.pair.grid.outline(self.pair.target.placement))
        return tuple((x, y) for x, y in outline.tolist())

    @cached_property
    def scope(self) -> Scope:
        return Scope(
            grid=self.pair.grid,
            outline=np.array(_site(self.pair) or self.footprint),
            reference=self.references[0],
            target=self.target,
            terrain=self.terrain,
            has_dem=bool(self.pair.settings.dem),
            is_assumed=self.pair.is_assumed,
        )


def describe(
    inputs: Inputs,
    found: SearchResult | None,
    tiles: Sequence[Tile] = (),
    table: MatchTable | None = None,
    window: int | None = None,
    doubts: Doubts | None = None,
    surface: SurfaceRecord | None = None,
) -> Record:
    """The record of a pair's inputs and of all the evidence that it got as far as, which ``conclude`` finishes."""
    pair = inputs.pair
    counts = np.bincount(table.tile[table.use].astype(int), minlength=len(tiles)).tolist() if table else []
    return Record(
        format_version=FORMAT_VERSION,
        id="",
        verdict="rejected",
        reason=None,
        message="",
        warnings=(),
        offset=None,
        accuracy=None,
        evidence=_describe_evidence(found, doubts, surface) if found else None,
        crs=pair.grid.crs,
        model=None,
        footprint=inputs.footprint,
        assumed_transform=pair.target.placement.georef.transform if pair.is_assumed else None,
        grid=GridRecord(transform=matrix_of(pair.grid.to_map), pixel_m=None, window_px=window),
        references=inputs.references,
        target=inputs.target,
        settings=stated_settings(pair.settings),
        versions={"rs-covgmm": __version__, "gdal": rasterio.__gdal_version__, "numpy": np.__version__},
        tiles=tuple(_describe_tile(tile, count, pair) for tile, count in zip(tiles, counts, strict=True)),
        displaced=doubts.displaced if doubts else (),
        terrain=inputs.terrain,
        site=_site(pair),
    )


def describe_parts(parts: Sequence[Displaced], grid: Grid) -> tuple[DisplacedPart, ...]:
    """Displaced parts on the map."""
    return tuple(
        DisplacedPart(
            share=part.share,
            x_px=float(part.shift[0]),
            y_px=float(part.shift[1]),
            boxes=(*map(grid.bounds, part.boxes),),
            margin_px=part.margin,
        )
        for part in parts
    )


def _site(pair: Pair) -> tuple[XY, ...] | None:
    if not (pair.site and pair.site.area):
        return None
    return tuple((x, y) for x, y in pair.grid.to_map(ring(pair.site.low, pair.site.high, 1)).tolist())


def _describe_input(source: Source, placement: Placement, settings: Settings, role: Role) -> InputRecord:
    values, bands = source.values, source.bands
    return InputRecord(
        path=public(source.name),
        fingerprint=stat_of(source.name, is_trusted=role == "reference"),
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
        band_shifts=tuple(_describe_shift(source.scene, each) for each in source.slight),
    )


def _describe_shift(scene: Scene, slight: SlightShift) -> BandShift:
    x, y = (None, None) if slight.shift is None else slight.shift.tolist()
    name = scene.layer(slight.band).label or f"band {slight.band}"
    return BandShift(band=slight.band, name=name, x_px=x, y_px=y, uncertainty_px=slight.uncertainty)


def _carried(scene: Scene, placement: Placement) -> tuple[str, ...]:
    """The results that had been applied to a raster when it lay like this."""
    known = states(scene)
    return next((state for state in known if state.georef.resembles(placement.georef)), known[0]).corrections


def _describe_evidence(found: SearchResult, doubts: Doubts | None, surface: SurfaceRecord | None) -> Evidence:
    coarse = found.coarse
    support, rival = found.support_and_second_peak()
    return Evidence(
        score=coarse.score,
        threshold=score_needed(coarse.log_prior),
        support=support,
        rival=rival,
        hypotheses=round(np.exp(-coarse.log_prior)),
        found_by=found.found_by,
        field=found.features.name,
        jitter_px=doubts.distortion if doubts else None,
        log_odds=coarse.log_odds,
        ambiguity_px=doubts.ambiguity if doubts else None,
        surface=surface or surface_of([found.volume], coarse.warp),
    )


def _as_matched(image: InputRecord, kind: Any, cloud: Overview | None, overview: Overview) -> InputRecord:
    """An input's record with the kind that its match shows, and the share of its overview that is left out as cloud."""
    if kind and image.kind != kind:
        image = replace(image, kind=kind, kind_from="match", radiometry=None, radiometry_from=None, looks=None)
    if not cloud:
        return image
    return replace(
        image, cloud=float(cloud.image[np.isfinite(overview.sample(cloud.to_grid, cloud.image.shape))].mean())
    )


def _describe_tile(tile: Tile, matches: int, pair: Pair) -> TileRecord:
    to_map, transform = pair.grid.to_map, tile.transform
    if transform and pair.settings.model in ("translation", "rigid"):
        transform = _nearest("rigid" if pair.settings.model == "rigid" else "translation", transform, tile)
    return TileRecord(
        row=tile.row,
        column=tile.column,
        status=tile.status,
        bounds=pair.grid.bounds(tile.box),
        matrix=matrix_of(to_map @ transform @ to_map.inverse()) if transform else None,
        matches=matches,
        variances_px2=None if tile.variances is None else tuple(tile.variances.tolist()),
        outlier_weight=tile.outlier_weight,
        iterations=tile.iterations,
    )


def _nearest(model: LinearModel, transform: Linear, tile: Tile) -> Linear:
    """The transform of a simpler kind that is closest over the tile."""
    frames = frames_at(lattice(tile.box.low, tile.box.high, 2))
    return fit_linear(
        model, frames, MStepStatistics(transform.move(frames), np.ones(4), CENTRES_ONLY), Linear.identity()
    )


def with_id(record: AnyRecord) -> AnyRecord:
    """Name a result by its content, so that a raster can tell whether it has received it."""
    content = stem(record.target.path), record.target.corrections, record.footprint, record.model, record.layers
    text = json.dumps(content, default=vars, sort_keys=True)
    return replace(record, id=hashlib.sha256(text.encode()).hexdigest()[:16])
