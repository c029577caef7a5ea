"""Whether "auto" should match a pair again under a tilt or a spline, and whether it should keep what that gives."""

import numpy as np

from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Registered, Rejected
from rs_covgmm.formats.validity import POORLY_KNOWN, WITHHELD_SHIFT
from rs_covgmm.registration.ground import Ground
from rs_covgmm.registration.verdict.cautions import disagrees_much
from rs_covgmm.registration.verdict.final_fit import fit_and_measure
from rs_covgmm.registration.verdict.overruling import as_proposed
from rs_covgmm.settings import Model
from rs_covgmm.transforms.linear import Linear

_POOR_MODEL = 1.5  # pixels that a model leaves: less is not worth matching again for
_RICHER_GAIN = 0.5  # of the linear model's bound, or of its RMSE
_PROMISE = 0.7  # likewise, on its own matches, which leave out the worst of a bend
_MOSTLY_STEPS = 0.75  # of the matches: a seam gives nearly all, and a bend up to 0.6


def leaves_much(linear: Finished) -> bool:
    """Whether a linear model's result leaves room for a richer one."""
    if isinstance(linear, Rejected):
        return linear.reason in ("poor_fit", "uncertain")
    budget = linear.accuracy.budget_px
    is_poor = min(budget.model, linear.accuracy.rmse_px or 0) > max(_POOR_MODEL, budget.sensors)
    return is_poor or budget.of_matching > POORLY_KNOWN


def may_help(model: Model, linear: Finished, matches: MatchTable, ground: Ground) -> bool:
    """Matching again takes several times as long, so the model must first do better on the matches that there are."""
    if isinstance(linear, Rejected) or linear.displaced:
        return True
    own, richer = linear.accuracy, fit_and_measure(linear, matches, model, ground)[0].accuracy
    if not (richer and richer.rmse_px and own.rmse_px):
        return True
    narrows_bound = richer.budget_px.of_matching < _PROMISE * own.budget_px.of_matching
    return narrows_bound or richer.rmse_px < _RICHER_GAIN * own.rmse_px


def is_better(richer: Registered, table: MatchTable, linear: Finished) -> bool:
    """It must leave no doubt, and much less error."""
    if _hides_seam(linear, table) or richer.displaced or disagrees_much(richer, table):
        return False
    budget = richer.accuracy.budget_px
    to_beat = _RICHER_GAIN * linear.accuracy.budget_px.of_matching if linear.accuracy else np.inf
    # Nothing is richer than a spline, so it may leave more; but not where that is a seam's flank, or unseen hills.
    is_last_resort = richer.model.kind == "nonrigid" and not linear.displaced and budget.relief < POORLY_KNOWN
    return (budget.model < _POOR_MODEL or is_last_resort) and budget.of_matching < min(to_beat, POORLY_KNOWN)


def _hides_seam(linear: Finished, bent: MatchTable) -> bool:
    """Whether the linear model and its displaced parts' shifts explain a spline's matches. A bend has no such steps."""
    if not (linear.displaced and (proposed := as_proposed(linear))):
        return False
    to_grid = Linear.from_matrix(linear.grid.transform).inverse()
    apart = to_grid(bent.reference[bent.use]) - to_grid(Correction.of(proposed).warp(bent.target[bent.use]))
    shifts = np.array([(0, 0), *((part.x_px, part.y_px) for part in linear.displaced)])
    on_a_step = np.linalg.norm(apart[:, None] - shifts, axis=2).min(axis=1) < WITHHELD_SHIFT
    return bool(on_a_step.mean() > _MOSTLY_STEPS)
