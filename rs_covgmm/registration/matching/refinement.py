"""From the search's coarse transform to a precise model: at each level, correlate, take tie points and estimate."""

from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.features.volume import SURE_SCORE, Volume
from rs_covgmm.formats.match_table import MEASURED, MatchTable
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.estimation.fits import extrapolated
from rs_covgmm.registration.estimation.model_choice import Models
from rs_covgmm.registration.estimation.scope import Estimate, Scope
from rs_covgmm.registration.matching.correlating import Measurement, correlate
from rs_covgmm.registration.matching.levels import coarse_levels, finest_level
from rs_covgmm.registration.matching.tie_points import FEWEST, TiePoints, tie_points
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.registration.search.search_result import SearchResult
from rs_covgmm.registration.terrain_model import TerrainModel
from rs_covgmm.transforms.warp import Warp

_MOST_VOLUMES = 4  # at one level, unless each brings matches on new ground
_MOST_GROWING = 16  # each of which reaches about a window further from the matches
_NEW_GROUND = 1.03  # times the last volume's matches
_ALL_MATCHED = 0.8  # of the windows: water and featureless ground explain the rest, and a spline has no room to grow
_OF_THE_RADIUS = 1 / 3, 1 / 2  # a model that has moved further has lost matches; a large scene can spare more of them
_USUAL_NOISE = 0.25  # grid pixels: a match's residual between two dates of one sensor
_OF_THE_NOISE = 0.3, 2.0  # times that residual, for precise and for rough matches: a smaller move's bias is lost in it
_OF_CURVED_NOISE = 0.7  # likewise under a spline or relief, whose detail sharpens with each volume
_SHARPENING = 1.5  # steps of the coarser level: how far its own peaks may be off
_DISSENTING_SCORE = 5.0  # of a whole level: a model that was fitted to chance peaks seldom reaches it
_SHARP_SCORE = 15.0  # of a whole level: twice what decides a match, so the images do share its detail
_FADED = 0.4  # of the coarser level's score: what is left at half the pixel size when that adds nothing but noise
_AMPLE_SCORE = 30.0  # of a large scene's cores together: better placed ones would add nothing


@dataclass(frozen=True)
class Matched:
    """One correlation volume, and what has come of it."""

    pair: Pair
    """As it was measured. Over relief, the volume and the tie points are of the orthorectified target."""
    measured: Measurement
    ties: TiePoints
    table: MatchTable
    """The tie points on the map, with their target ends where the target's file puts them."""
    estimate: Estimate | None
    """None if there are too few matches."""

    @property
    def model(self) -> Warp:
        return self.estimate.fit.warp if self.estimate else self.measured.volume.initial_transform


@dataclass(frozen=True)
class Refined:
    best: Matched
    """The finest level at which the images match."""
    coarser: tuple[Volume, ...]
    """The last volume of each level above that, finest first."""
    dissent: float
    """How far from its model the next finer level matches, if that is beyond chance, in grid pixels."""


def refine(
    pair: Pair,
    overviews: Overviews,
    found: SearchResult,
    terrain_model: TerrainModel,
    scope: Scope,
    models: Models,
    runner: Runner,
    read: Measurement | None = None,
) -> Refined | None:
    """Refine a coarse transform into a precise model, level by level.

    None if the images share no data where they match. ``read`` is the finest level, if it came with the overviews.
    """
    initial_transform: Warp = found.coarse.warp
    done: list[Matched] = []
    finest = finest_level(pair, found, models)
    for level in [*coarse_levels(pair, found), finest]:
        coarser = done[-1].measured.volume if done else None
        latest, spent = None, 0
        for _ in range(_MOST_GROWING):
            is_read = (
                not latest
                and read
                and read.level.decimation == level.decimation
                and _still_serves(read, initial_transform)
            )
            measured = read if is_read else correlate(pair, overviews, level, initial_transform, found, coarser, runner)
            if measured is None:
                break
            runner.report("Fitting")
            matched = _match(pair, measured, terrain_model, scope, models)
            if not matched.estimate:
                latest = latest or matched
                break
            has_grown = bool(latest and matched.table.use.sum() > _NEW_GROUND * latest.table.use.sum())
            pair, initial_transform = terrain_model.orthorectified(pair, matched.estimate.fit), matched.model
            latest, spent = matched, 1 if has_grown else spent + 1
            if matched.estimate.fit.kind == "nonrigid" and spent == 1 and matched.table.use.mean() < _ALL_MATCHED:
                initial_transform = extrapolated(matched.estimate.fit, matched.estimate.matches)
            elif spent >= _MOST_VOLUMES or not _has_moved(matched, is_finest=level is finest):
                break
        done += [latest] if latest else []
    if not done:
        return None
    best = len(done) - 1
    while best and _is_blurred(done[best], done[best - 1]):
        best -= 1
    finer = [each for each in done[best + 1 : best + 2] if each.estimate and _score(each) > _DISSENTING_SCORE]
    dissent = max((_distance(each, done[best]) for each in finer), default=0.0)
    return Refined(done[best], tuple(each.measured.volume for each in done[:best][::-1]), dissent)


def _match(pair: Pair, measured: Measurement, terrain_model: TerrainModel, scope: Scope, models: Models) -> Matched:
    # Non-rigid distortion, perspective and relief are the model's to follow, and stable ground has been vouched for.
    may_move = not (models.forced or models.is_oblique or terrain_model.has_relief or pair.settings.stable)
    ties = tie_points(measured, models, scope.box, may_move)
    to_map, target = pair.grid.to_map, terrain_model.uncorrected(pair, ties.target[:, :, 2], ties.reference[:, :, 2])
    table = MatchTable(
        target=to_map(target),
        reference=to_map(ties.reference[:, :, 2]),
        shape=to_map.linear_part @ ties.reference[:, :, :2],
        covariance=(ties.covariance + ties.covariance.swapaxes(1, 2)) / 2,  # exactly as a GeoPackage holds it
        jacobian=ties.jacobian,
        origin=np.full(len(target), MEASURED),
        residual=np.full((len(target), 2), np.nan),
        score=ties.score,
        posterior=ties.posterior,
        weight=np.where(ties.use, ties.weight, np.nan),
        tile=np.full(len(target), np.nan),
        use=ties.use,
    )
    if ties.use.sum() < FEWEST:
        return Matched(pair, measured, ties, table, None)
    return Matched(pair, measured, ties, table, Estimate.of(table, replace(scope, window=round(ties.window)), models))


def _still_serves(read: Measurement, initial_transform: Warp) -> bool:
    """Whether a volume that was made under an earlier transform has the new one well within its radius, and matches."""
    moved = np.linalg.norm(read.volume.shifts_under(initial_transform), axis=1)
    is_within = np.quantile(moved, 0.9) < read.level.radius / 2
    return bool(
        is_within and read.volume.within(read.level.radius // 2).along(initial_transform).total().max() > _AMPLE_SCORE
    )


def _has_moved(matched: Matched, is_finest: bool) -> bool:
    """Whether the estimate lies so far from the volume's initial transform that a new volume would tell more.

    A peak that lies between samples is drawn a little towards the nearer one, and a window blurs what the guide has
    not followed. Both biases are a share of the move, and matter only beside precise matches.
    """
    assert matched.estimate
    fit, matches, ties = matched.estimate.fit, matched.estimate.matches, matched.ties
    before = ties.reference[ties.use, :, 2] - matched.measured.volume.initial_transform(ties.target[ties.use, :, 2])
    after = matches.reference - fit.warp(matches.target)
    moved = float(np.quantile(np.linalg.norm(after - before, axis=1), 0.9)) / fit.linear.scale
    noise = float(np.median(np.linalg.norm(fit.residuals(matches), axis=1))) / fit.linear.scale
    is_sparse = bool(matched.measured.level.core)
    limit = _OF_THE_RADIUS[is_sparse] * ties.radius
    if fit.relief or (is_finest and not is_sparse):
        is_curved = fit.kind in ("nonrigid", "relief")
        limit = min(limit, noise * (_OF_CURVED_NOISE if is_curved else np.clip(noise / _USUAL_NOISE, *_OF_THE_NOISE)))
    return moved > limit


def _is_blurred(finer: Matched, coarser: Matched) -> bool:
    """A blurred image, or a hillshade of a noisy DEM, has false peaks at full resolution and true ones when reduced.

    A finer level with weak windows and a lower score may sharpen the coarser one's model, but not overrule it.
    """
    if not (finer.estimate and coarser.estimate):
        return bool(coarser.estimate)
    if np.median(finer.ties.score) > SURE_SCORE or _score(finer) > min(_score(coarser), _SHARP_SCORE):
        return False
    has_moved = _distance(finer, coarser) > _SHARPENING * coarser.measured.level.decimation
    return has_moved or _score(finer) < _FADED * _score(coarser)


def _distance(one: Matched, other: Matched) -> float:
    """Within which the two models agree on nine tenths of the target, in grid pixels."""
    volume = other.measured.volume
    apart = np.linalg.norm(volume.shifts_under(one.model) - volume.shifts_under(other.model), axis=1)
    return float(np.quantile(apart, 0.9)) * volume.decimation


def _score(matched: Matched) -> float:
    """The score of all cells together, at their model."""
    return float(matched.measured.volume.along(matched.model).within(1).total().max())
