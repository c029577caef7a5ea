"""Fit a result again, to matches that the user has edited or brought."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from rs_covgmm.errors import CovgmmError, CovgmmWarning
from rs_covgmm.formats.geopackage import read_geopackage
from rs_covgmm.formats.match_table import ADDED, MEASURED, MatchTable
from rs_covgmm.formats.points import read_points
from rs_covgmm.formats.record import FORMAT_VERSION, Edits, Finished, Record
from rs_covgmm.geometry.grid import Box
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import Progress, open_runner
from rs_covgmm.registration.estimation.model_choice import LINEAR_MODELS, Models, models_for
from rs_covgmm.registration.estimation.scope import Doubts, Scope
from rs_covgmm.registration.layout import MOST_SHIFT
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.pipeline import wrap_up
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.search.overview import read_overviews
from rs_covgmm.registration.verdict.assessment import assess
from rs_covgmm.registration.verdict.final_fit import conclude
from rs_covgmm.registration.verdict.recording import stated_settings
from rs_covgmm.registration.verdict.rejections import Rejection, judge_footprints
from rs_covgmm.registration.verdict.result_warnings import disagrees_much
from rs_covgmm.registration.verdict.review import as_judged
from rs_covgmm.registration.verdict.stable import on_stable_ground
from rs_covgmm.settings import Model, PathLike, Settings
from rs_covgmm.storage.buckets import exists
from rs_covgmm.storage.environment import signing
from rs_covgmm.storage.names import full_name

_BY_HAND = "The correction rests on matches that were placed by hand."


def refit(
    given: Path | Registration,
    points: Path | None,
    model: Model | None,
    report: bool,
    progress: Progress | None,
    stable: PathLike | None = None,
    force: bool = False,
    in_memory: Mapping[str, Scene] | None = None,
) -> Registration:
    """Fit again, to a result's own matches or to the ``points`` in a file. With no change, the transform is the same.

    With ``stable``, only the matches on that ground count. Without a ``report``, no pixels are read for one.
    """
    if isinstance(given, Registration):
        path, record, table = Path(given.record.target.path), given.record, given.matches
    else:
        path, points = _beside(given) if given.suffix.lower() == ".points" and not points else (given, points)
        record, table = read_geopackage(path.with_suffix(".gpkg") if path.suffix == ".json" else path)
    record = replace(as_judged(record), refitted=True)
    if stable is not None:
        stated = stated_settings(Settings(stable=stable))["stable"]
        record = replace(record, settings=record.settings | {"stable": stated})
    stored = Reopened(path, record, force, in_memory or {})
    model = model or stored.settings.model
    if record.layers:
        raise CovgmmError(
            f"{path}: holds the matches of one layer only; register that with --target-band, and refit it"
        )
    if model == "relief" and not record.terrain:
        raise CovgmmError(f"{path}: was matched with no regard to relief; register the pair again with --dem")
    with signing(stored.settings.sign), open_runner(None, None, progress) as runner:
        pair, terrain_model = stored.pair()
        if points:
            table = _with_weights(read_points(points, record, lambda: pair.target.placement), table)
        _check_own_matches(points or path, pair, table)
        overviews = read_overviews(pair, runner) if report and not judge_footprints(pair) else None
        edits = _count_edits(record, table)
        if stable is not None:
            kept = on_stable_ground(pair, record, table)
            if edits:  # what lies on moving ground was not dropped by hand
                edits = replace(edits, measured=edits.measured + int(kept.use.sum() - table.use.sum()))
            record, table = replace(record, displaced=()), kept
        record, table = _judged_again(record, table, model, edits, is_narrowed=stable is not None)
    counts = np.bincount(table.tile[table.use & (table.tile >= 0)].astype(int), minlength=len(record.tiles))
    tiles = tuple(replace(tile, matches=int(count)) for tile, count in zip(record.tiles, counts, strict=False))
    fitted = wrap_up(pair, overviews, terrain_model, replace(record, tiles=tiles), table)
    fitted = replace(fitted, other_inputs=(full_name(points),) if points else (), is_forced=force)
    if isinstance(given, Registration):  # its scene may say more than its file does, and may be in a temporary one
        return replace(fitted, target=replace(pair.target, scene=given.target.scene))
    return fitted


def _check_own_matches(path: Path, pair: Pair, table: MatchTable) -> None:
    """Each must belong near the target or a reference. Nothing else tells degrees from metres in a rejected pair."""
    true = table.reference[table.use & (table.origin != MEASURED)]
    near = np.zeros(len(true), bool)
    for placement in (source.placement for source in (pair.target, *pair.references)) if len(true) else ():
        surroundings = Box(np.zeros(2), placement.size).grown(max(placement.size.max(), MOST_SHIFT))
        near |= surroundings.holds(placement.to_pixels(true, pair.grid.crs))
    if not near.all():
        raise CovgmmError(
            f"{path}: {np.count_nonzero(~near)} of {len(near)} points belong far from both images; check their CRS, "
            "and call the columns lon and lat if they are in degrees"
        )


def _beside(points: Path) -> tuple[Path, Path]:
    result = points.with_name(points.stem.removesuffix(".tif").removesuffix(".tiff") + ".gpkg")
    if not exists(result):
        raise CovgmmError(f"{points}: has no {result.name} beside it; run refit RESULT.gpkg --points {points}")
    return result, points


def _judged_again(
    stored: Finished,
    table: MatchTable,
    model: Model,
    edits: Edits | None,
    is_narrowed: bool,
) -> tuple[Finished, MatchTable]:
    """A rejection gives way to the user's own matches, or to a change after which the high-scoring ones agree."""
    draft = replace(stored, format_version=FORMAT_VERSION, settings=stored.settings | {"model": model}, edits=edits)
    scope = Scope.of(draft)
    models = models_for(model, scope.box, bool(draft.target.crs), bool(draft.terrain))
    if draft.series and model == "auto":  # its partners' places rest on a linear correction
        models = Models(LINEAR_MODELS)
    outcome = assess(table, scope, models, Doubts.of(draft), bool(draft.settings.get("stable")))
    record, fitted = conclude(draft, outcome), table if isinstance(outcome, Rejection) else outcome.table
    own = draft.placed_by_hand
    unchecked = not stored.model or "unchecked_points" in stored.warning_codes
    if record.model and own and (unchecked or 2 * own > table.use.sum()):
        said = f"{own:,} of the {table.use.sum():,} matches were placed by hand, and nothing has checked them."
        return replace(record, message=_BY_HAND).with_warnings([CovgmmWarning("unchecked_points", said)]), fitted
    if stored.model or own:
        return record, fitted
    remodelled = stored.reason in ("poor_fit", "uncertain") and (is_narrowed or model != stored.settings["model"])
    is_repaired = (edits or remodelled) and not disagrees_much(replace(record, displaced=()), fitted)  # none is excused
    return (record, fitted) if is_repaired else (draft, table)


def _count_edits(stored: Record, table: MatchTable) -> Edits | None:
    """Since the matches were measured, over however many refits."""
    first = stored.edits.measured if stored.edits else sum(tile.matches for tile in stored.tiles)
    measured, added, moved = np.bincount(table.origin[table.use], minlength=3).tolist()
    dropped = max(first - measured - moved, 0)
    return Edits(measured=first, added=added, moved=moved, dropped=dropped) if added or moved or dropped else None


def _with_weights(points: MatchTable, stored: MatchTable) -> MatchTable:
    """A .points file holds no weights. Points that are still our matches get theirs back."""
    if not len(stored.use):
        return points
    apart, nearest = KDTree(np.hstack([stored.target, stored.reference])).query(
        np.hstack([points.target, points.reference])
    )
    same = apart <= 1e-5 * np.ptp(stored.target, axis=0).max()
    columns = {}
    for name in ("shape", "score", "posterior", "weight", "tile", "covariance", "jacobian", "origin"):
        columns[name] = getattr(points, name).copy()
        columns[name][same] = getattr(stored, name)[nearest[same]]
    columns["origin"][same & ~stored.use[nearest] & points.use] = ADDED
    return replace(points, **columns)
