"""Stored results: loading one, and fitting it again to matches that the user has edited or brought."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.inputs.opening import open_scene, open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import Progress, open_runner
from rs_covgmm.registration.ground import Ground
from rs_covgmm.registration.judging.cautions import disagrees_much
from rs_covgmm.registration.judging.final_fit import conclude
from rs_covgmm.registration.judging.verdict import judge_footprints
from rs_covgmm.registration.layout import lay_out
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.pictures import take_pictures
from rs_covgmm.registration.pipeline import wrap_up
from rs_covgmm.registration.plan import Pair, plan_pair
from rs_covgmm.registration.relief.terrain import ground_for
from rs_covgmm.registration.search.overview import read_overviews
from rs_covgmm.report.page import Pictures
from rs_covgmm.results.correction import Correction, assumed_placement
from rs_covgmm.results.geopackage import read_geopackage
from rs_covgmm.results.match_table import ADDED, MatchTable
from rs_covgmm.results.points import read_points
from rs_covgmm.results.record import FORMAT_VERSION, Edits, Finished, InputRecord, Record, read_record
from rs_covgmm.settings import Model, Settings
from rs_covgmm.writeback.history import modified_since
from rs_covgmm.writeback.subject import measured_placement

_BY_HAND = "The correction rests on matches that were placed by hand."
_UNCHECKED = "nothing has checked them against the images"


@dataclass(frozen=True)
class _Stored:
    """A stored result's inputs, which are opened only when something needs them."""

    path: Path
    record: Record

    @cached_property
    def scene(self) -> Scene:
        return open_scene(self.record.target.path)

    @property
    def placement(self) -> Placement:
        return assumed_placement(self.record, measured_placement(self.record, self.scene))

    @cached_property
    def settings(self) -> Settings:
        try:
            return Settings(**self.record.settings)
        except (KeyError, TypeError, CovgmmError) as error:
            raise CovgmmError(f"{self.path}: its settings are damaged ({error}); register the pair again") from None

    def pair(self) -> tuple[Pair, Ground]:
        """As they were when the result was made."""
        record, settings = self.record, self.settings
        settings = replace(settings, model="auto" if record.terrain else "affine") if settings.dem else settings
        reference_placements = [_as_adjusted(each) for each in record.references if record.series and each.transform]
        initial = measured_placement(record, self.scene)
        references = [open_scene_or_vectors(each.path) for each in record.references]
        ground, layout = ground_for(lay_out(references, self.scene, settings, initial, reference_placements))
        pair = plan_pair(layout, layout.modes[0])
        return _as_recorded(pair, record) if record.evidence and record.evidence.found_by != "near" else pair, ground

    def pictures(self, record: Record, table: MatchTable) -> Pictures:
        with open_runner(None, None, None) as runner:
            pair, _ = self.pair()
            return take_pictures(pair, None if judge_footprints(pair) else read_overviews(pair, runner), record, table)


def load(path: Path) -> Registration:
    """From STEM.json or STEM.gpkg. The matches are the GeoPackage's, if it is there."""
    layers = path.with_suffix(".gpkg")
    record, table = read_geopackage(layers) if path == layers else (read_record(path), MatchTable.empty())
    if path != layers and layers.exists():
        table = read_geopackage(layers)[1]
    stored = _Stored(path, record)
    return Registration(record, table, stored, stored.pictures)


def refit(
    given: Path | Registration, points: Path | None, model: Model | None, report: bool, progress: Progress | None
) -> Registration:
    """Fit again, to a result's own matches or to the ``points`` in a file. With no change, the transform is the same.

    Without a ``report``, no pixels are read for one.
    """
    if isinstance(given, Registration):
        path, record, table = Path(given.record.target.path), given.record, given.matches
    else:
        path, points = _beside(given) if given.suffix.lower() == ".points" and not points else (given, points)
        record, table = read_geopackage(path.with_suffix(".gpkg") if path.suffix == ".json" else path)
    stored = _Stored(path, record)
    model = model or stored.settings.model
    if record.layers:
        raise CovgmmError(
            f"{path}: holds the matches of one layer only; register that with --target-band, and refit it"
        )
    if model == "relief" and not record.terrain:
        raise CovgmmError(f"{path}: was matched with no regard to relief; register the pair again with --dem")
    with open_runner(None, None, progress) as runner:
        pair, ground = stored.pair()
        if points:
            table = _with_weights(read_points(points, record, lambda: pair.target.placement), table)
        views = read_overviews(pair, runner) if report and not judge_footprints(pair) else None
        record, table = _judged_again(record, table, model, ground)
    counts = np.bincount(table.tile[table.use & (table.tile >= 0)].astype(int), minlength=len(record.tiles))
    tiles = tuple(replace(tile, matches=int(count)) for tile, count in zip(record.tiles, counts, strict=False))
    warnings = (*record.warnings, *filter(None, [modified_since(record)]))
    fitted = wrap_up(pair, views, ground, replace(record, tiles=tiles, warnings=warnings), table)
    if isinstance(given, Registration):  # its scene may say more than its file does, and may be in a temporary one
        return replace(fitted, target=replace(pair.target, scene=given.target.scene))
    return fitted


def _beside(points: Path) -> tuple[Path, Path]:
    result = points.with_name(points.stem.removesuffix(".tif").removesuffix(".tiff") + ".gpkg")
    if not result.exists():
        raise CovgmmError(f"{points}: has no {result.name} beside it; run refit RESULT.gpkg --points {points}")
    return result, points


def _as_adjusted(partner: InputRecord) -> Placement:
    return Placement(Georef(partner.crs, partner.transform), partner.width, partner.height)


def _as_recorded(pair: Pair, record: Record) -> Pair:
    """A wide search may have mirrored the target, changed the grid, and found it far from where it claims to lie."""
    if pair.mode == "near" and record.format_version == 1:
        return pair
    grid, correction = Grid(record.crs, Linear.from_matrix(record.grid.transform)), Correction.of(record)
    searched = Box.around(np.concatenate([grid.outline(each.placement) for each in pair.references]))
    placement = assumed_placement(record, pair.initial)
    return pair.placed(
        placement, grid, lambda points: grid.from_crs(correction.warp(grid.to_map(points)), grid.crs), searched
    )


def _judged_again(stored: Finished, table: MatchTable, model: Model, ground: Ground) -> tuple[Finished, MatchTable]:
    """A rejection gives way to the user's own matches, or to a change after which the high-scoring ones agree."""
    edits = _count_edits(stored, table)
    asked = replace(stored, format_version=FORMAT_VERSION, settings=stored.settings | {"model": model}, edits=edits)
    record, fitted = conclude(asked, table, model, ground)
    own = edits.added + edits.moved if edits else 0
    unchecked = not stored.model or _UNCHECKED in " ".join(stored.warnings)
    if record.model and own and (unchecked or 2 * own > table.use.sum()):
        said = f"{own:,} of the {table.use.sum():,} matches were placed by hand, and {_UNCHECKED}."
        return replace(record, message=_BY_HAND, warnings=(said, *record.warnings)), fitted
    if stored.model or own:
        return record, fitted
    remodelled = stored.reason in ("poor_fit", "uncertain") and model != stored.settings["model"]
    mended = (edits or remodelled) and not disagrees_much(record, fitted)
    return (record, fitted) if mended else (asked, table)


def _count_edits(stored: Record, table: MatchTable) -> Edits | None:
    """Since the matches were measured, over however many refits."""
    first = stored.edits.measured if stored.edits else sum(tile.matches for tile in stored.tiles)
    measured, added, moved = np.bincount(table.origin[table.use], minlength=3).tolist()
    dropped = max(first - measured - moved, 0)
    return Edits(measured=first, added=added, moved=moved, dropped=dropped) if added or moved or dropped else None


def _with_weights(points: MatchTable, stored: MatchTable) -> MatchTable:
    """A .points file holds no weights. Points that are still our matches get theirs back."""
    from scipy.spatial import KDTree

    if not len(stored.use):
        return points
    apart, nearest = KDTree(np.hstack([stored.target, stored.reference])).query(
        np.hstack([points.target, points.reference])
    )
    same = apart <= 1e-5 * np.ptp(stored.target, axis=0).max()
    columns = {}
    for name in ("shape", "score", "posterior", "weight", "tile", "covariance", "origin"):
        columns[name] = getattr(points, name).copy()
        columns[name][same] = getattr(stored, name)[nearest[same]]
    columns["origin"][same & ~stored.use[nearest] & points.use] = ADDED
    return replace(points, **columns)
