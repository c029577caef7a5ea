"""Fit the log odds' offset and the bound's factors on held-out ground: ``python -m training.calibrate FOLDER...``.

The folders are as for ``benchmarks.accuracy``. Each fit corrects the values that are in force, so a second run should
change them little.
"""

import argparse
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.accuracy import TRUTH_PX, Crop, cut_and_match
from rs_covgmm.parallel.tuning import use_one_thread
from rs_covgmm.registration.calibration import CALIBRATION, FILE
from rs_covgmm.registration.estimation import budget
from rs_covgmm.registration.estimation.model_choice import LINEAR_MODELS, Models
from rs_covgmm.registration.estimation.scope import Doubts, Scope
from rs_covgmm.registration.search.odds import FALSE_ALARMS
from rs_covgmm.registration.verdict.assessment import Assessed, assess

_UNRELATED_SIDES = (64, 96, 128, 192, 256)  # pixels: a larger crop is searched at more levels, each a further chance
_TOP = 0.05  # of the trials: the part that the tail is fitted to
_COVERED = 0.9
_TERMS = ("unlike_bias", "shared_noise")


def chance_trial(folder: Path, seed: int, number: int) -> float:
    """The log odds of two crops of separate ground."""
    evidence = cut_and_match(folder, seed, False, number, _UNRELATED_SIDES).record.evidence
    return evidence.log_odds if evidence else -np.inf


def reached_once_in(log_odds: np.ndarray, trials: float) -> float:
    """The log odds that one in so many trials reaches, from an exponential tail (Davison and Smith 1990)."""
    start = np.quantile(log_odds, 1 - _TOP, method="lower")
    return float(start + (log_odds[log_odds > start] - start).mean() * np.log(_TOP * trials))


def _squared_bound(crop: Crop, **factors: float) -> float:
    with mock.patch.object(budget, "CALIBRATION", replace(CALIBRATION, **dict.fromkeys(_TERMS, 0.0) | factors)):
        outcome = assess(crop.matches, Scope.of(crop.record), Models(LINEAR_MODELS), Doubts.of(crop.record), False)
    assert isinstance(outcome, Assessed)
    return outcome.budget.total**2


def error_trial(folder: Path, seed: int, number: int) -> list[float] | None:
    """A crop's squared error; and its squared bound's own part, and that of each fitted term at a factor of 1."""
    crop = cut_and_match(folder, seed, True, number)
    if not crop.record.model:
        return None
    own = _squared_bound(crop)
    return [crop.error**2, own, *(_squared_bound(crop, **{name: 1.0}) - own for name in _TERMS)]


def fit_terms(trials: np.ndarray, truth_px: float) -> dict[str, float]:
    """By quantile regression (Koenker and Bassett 1978): the bound, with the truth's own error, holds 90% of errors."""
    error, own, of_bias, of_noise = trials.T
    bias, noise = (each.reshape(-1, 1) for each in np.meshgrid(np.arange(0, 3, 0.1), np.arange(0, 1.01, 0.1)))
    beyond = np.sqrt(error) - np.sqrt(truth_px**2 + own + bias**2 * of_bias + noise * of_noise)
    best = np.maximum(_COVERED * beyond, (_COVERED - 1) * beyond).mean(axis=1).argmin()
    print(f"{len(trials)} crops are registered, and {(beyond[best] <= 0).mean():.0%} lie within their bound")
    return {name: float(each.flat[best]) for name, each in zip(_TERMS, (bias, noise), strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=FILE)
    parser.add_argument("--unrelated", type=int, default=1500, help="crops from each folder, for the offset")
    parser.add_argument("--related", type=int, default=600, help="crops from each folder, for the bound")
    parser.add_argument("--truth-px", type=float, default=TRUTH_PX, help="how far the pairs' own alignment may be off")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    chance, errors = [], []
    with ProcessPoolExecutor(options.jobs, initializer=use_one_thread) as pool:
        for folder in options.folders:
            chance += pool.map(partial(chance_trial, folder, options.seed), range(options.unrelated), chunksize=8)
            errors += pool.map(partial(error_trial, folder, options.seed), range(options.related), chunksize=8)
    print(f"{sum(each >= 0 for each in chance)} of {len(chance)} unrelated crops reach even odds")
    fitted = {"odds_offset": CALIBRATION.odds_offset + reached_once_in(np.array(chance), 1 / FALSE_ALARMS)}
    fitted |= fit_terms(np.array(list(filter(None, errors))), options.truth_px)
    partial_file = options.out.with_suffix(".part")
    partial_file.write_text(json.dumps({name: round(value, 2) for name, value in fitted.items()}, indent=2) + "\n")
    print(partial_file.replace(options.out).read_text())


if __name__ == "__main__":
    main()
