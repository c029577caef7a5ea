"""``refit``: a fresh result from matches that the user has edited or brought."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.gmm.em import CONFIDENT
from rs_covgmm.parallel.runner import Progress, open_runner
from rs_covgmm.registration.judging.final_fit import MANY_MISSED, conclude, share_missed
from rs_covgmm.registration.judging.verdict import judge_footprints
from rs_covgmm.registration.pipeline import result_of
from rs_covgmm.registration.plan import plan_pair
from rs_covgmm.registration.result import Result
from rs_covgmm.registration.search.overview import read_overviews
from rs_covgmm.results.geopackage import read_geopackage
from rs_covgmm.results.match_table import MatchTable
from rs_covgmm.results.points import read_points
from rs_covgmm.results.record import Record
from rs_covgmm.settings import Model, Settings
from rs_covgmm.writeback.history import modified_since
from rs_covgmm.writeback.subject import measured_placement


def refit(path: Path, points: Path | None, model: Model | None, report: bool, progress: Progress) -> Result:
    """Fit again. With no edits and no other model, the transform is the same."""
    record, table = read_geopackage(path)
    try:
        settings = replace(Settings(**record.settings), model=model or record.settings["model"])
    except (KeyError, TypeError, CovgmmError) as error:
        raise CovgmmError(f"{path}: its settings are damaged ({error}); register the pair again") from None
    with open_runner(None, None, progress) as runner:
        claimed = measured_placement(record, record.target.path)
        pair = plan_pair([each.path for each in record.references], record.target.path, settings, claimed)
        if points:
            table = _with_weights(read_points(points, record, lambda: pair.target.placement), table)
        views = read_overviews(pair, runner) if report and not judge_footprints(pair) else None
        record, table = _judged_again(record, table, settings.model)
    counts = np.bincount(table.tile[table.use & (table.tile >= 0)].astype(int), minlength=len(record.tiles))
    tiles = tuple(replace(tile, matches=int(count)) for tile, count in zip(record.tiles, counts, strict=False))
    warnings = (*record.warnings, *filter(None, [modified_since(record)]))
    return result_of(pair, views, replace(record, tiles=tiles, warnings=warnings), table)


def _judged_again(stored: Record, table: MatchTable, model: Model) -> tuple[Record, MatchTable]:
    """A rejection gives way to the user's own matches, or to a change after which the clear matches agree."""
    asked = replace(stored, settings=stored.settings | {"model": model})
    record, fitted = conclude(asked, table, model)
    counted = sum(tile.matches for tile in stored.tiles)
    edited = not np.array_equal(table.use, table.posterior > CONFIDENT) or table.use.sum() != counted
    remodelled = stored.reason == "poor_fit" and model != stored.settings["model"]
    if stored.model or np.isnan(table.score[table.use]).any():
        return record, fitted
    mended = (edited or remodelled) and share_missed(record, fitted) <= MANY_MISSED
    return (record, fitted) if mended else (asked, table)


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
    for name in ("shape", "score", "posterior", "weight", "tile"):
        columns[name] = getattr(points, name).copy()
        columns[name][same] = getattr(stored, name)[nearest[same]]
    return replace(points, **columns)
