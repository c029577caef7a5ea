"""``refit``: a fresh result from matches that the user has edited or brought."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.gmm.linear import Linear
from rs_covgmm.parallel.runner import Progress, open_runner
from rs_covgmm.raster.grid import Box, Grid
from rs_covgmm.registration.judging.final_fit import conclude, disagrees_much
from rs_covgmm.registration.judging.verdict import judge_footprints
from rs_covgmm.registration.pipeline import result_of
from rs_covgmm.registration.plan import Pair, plan_pair
from rs_covgmm.registration.result import Result
from rs_covgmm.registration.search.overview import read_overviews
from rs_covgmm.results.correction import Correction, assumed_placement
from rs_covgmm.results.geopackage import read_geopackage
from rs_covgmm.results.match_table import ADDED, MatchTable
from rs_covgmm.results.points import read_points
from rs_covgmm.results.record import Edits, Record
from rs_covgmm.settings import Model, Settings
from rs_covgmm.writeback.history import modified_since
from rs_covgmm.writeback.subject import measured_placement

_BY_HAND = "The correction rests on matches that were placed by hand."
_UNCHECKED = "nothing has checked them against the images"


def refit(path: Path, points: Path | None, model: Model | None, report: bool, progress: Progress) -> Result:
    """Fit again. With no edits and no other model, the transform is the same."""
    record, table = read_geopackage(path)
    try:
        settings = replace(Settings(**record.settings), model=model or record.settings["model"])
    except (KeyError, TypeError, CovgmmError) as error:
        raise CovgmmError(f"{path}: its settings are damaged ({error}); register the pair again") from None
    with open_runner(None, None, progress) as runner:
        claimed = measured_placement(record, record.target.path)
        if settings.model == "relief" and not record.terrain:
            raise CovgmmError(f"{path}: was matched with no regard to relief; register the pair again with --dem")
        as_matched = replace(settings, model="auto" if record.terrain else "affine") if settings.dem else settings
        pair = plan_pair([each.path for each in record.references], record.target.path, as_matched, claimed)
        pair = _as_recorded(pair, record) if record.evidence and record.evidence.found_by != "near" else pair
        if points:
            table = _with_weights(read_points(points, record, lambda: pair.target.placement), table)
        views = read_overviews(pair, runner) if report and not judge_footprints(pair) else None
        record, table = _judged_again(record, table, settings.model)
    counts = np.bincount(table.tile[table.use & (table.tile >= 0)].astype(int), minlength=len(record.tiles))
    tiles = tuple(replace(tile, matches=int(count)) for tile, count in zip(record.tiles, counts, strict=False))
    warnings = (*record.warnings, *filter(None, [modified_since(record)]))
    return result_of(pair, views, replace(record, tiles=tiles, warnings=warnings), table)


def _as_recorded(pair: Pair, record: Record) -> Pair:
    """A wide search may have mirrored the target, changed the grid, and found it far from where it claims to lie."""
    if pair.max_shift and record.format_version == 1:
        return pair
    grid, correction = Grid(record.crs, Linear.from_matrix(record.grid.transform)), Correction.of(record)
    searched = Box.around(np.concatenate([grid.outline(each.placement) for each in pair.references]))
    placement = assumed_placement(record, pair.claimed)
    return pair.placed(
        placement, grid, lambda points: grid.from_crs(correction.warp(grid.to_map(points)), grid.crs), searched
    )


def _judged_again(stored: Record, table: MatchTable, model: Model) -> tuple[Record, MatchTable]:
    """A rejection gives way to the user's own matches, or to a change after which the high-scoring ones agree."""
    edits = _count_edits(stored, table)
    asked = replace(stored, format_version=2, settings=stored.settings | {"model": model}, edits=edits)
    record, fitted = conclude(asked, table, model)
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
