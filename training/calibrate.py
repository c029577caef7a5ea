"""Fit the verdict's factors on held-out ground: ``python -m training.calibrate [FOLDER...] [--store STORE]``.

Each fit corrects the values that are in force, so a second run should change them little.
"""

import argparse
import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import cache, partial
from itertools import compress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import rasterio
from rasterio.transform import Affine
from scipy.optimize import minimize

import rs_covgmm
from benchmarks.accuracy import Crop, read_store
from rs_covgmm.formats.record import Finished
from rs_covgmm.registration.calibration import CALIBRATION, FILE, Calibration
from rs_covgmm.registration.estimation import budget
from rs_covgmm.registration.relief.level import LevelGround
from rs_covgmm.registration.search.prior import FALSE_ALARMS
from rs_covgmm.registration.verdict.final_fit import fit_and_measure
from rs_covgmm.registration.verdict.judge import GROSS_ERROR, doubts_of
from rs_covgmm.registration.verdict.rejections import LEAST_SUPPORT
from training.pairs import Pair, read_pairs, split

_GRID = Affine(10, 0, 500_000, 0, -10, 5_000_000)
_SIDES = (64, 96, 128, 192)  # pixels
_KINDS = [("optical", "sar")] * 4 + [("optical", "optical"), ("sar", "sar")]
_TOP = 0.05  # of the trials: the part that a tail is fitted to
_LEARNT_SHARE = 0.5  # of the false alarms: the tensor field has had its own try at the same pair
_COVERED = 0.9
_TERMS = ("unlike_bias", "shared_noise", "drift_share")
_LEAST_DRIFT = 0.25  # a rival peak is more often the true one for sensors that the networks have never seen
_LEAST_TAIL = 1.0  # a Gaussian field's: other ground than this is not to be trusted to do better


@cache
def held_out(folders: tuple[Path, ...]) -> list[Pair]:
    return [pair for folder in folders for pair in split(read_pairs(folder))[1]]


def _write(path: Path, bands: np.ndarray, corner: np.ndarray, side: int) -> Path:
    profile = {"driver": "GTiff", "count": len(bands), "dtype": bands.dtype, "crs": "EPSG:32633", "transform": _GRID}
    with rasterio.open(path, "w", width=side, height=side, **profile) as dataset:
        dataset.write(bands[:, corner[1] : corner[1] + side, corner[0] : corner[0] + side])
    return path


def chance_trial(folders: tuple[Path, ...], seed: int, number: int) -> dict[str, float]:
    """Crops of the two halves of a pair: for each tail that they bear on, their best score over its threshold."""
    rng, pairs, kinds = np.random.default_rng([seed, 0, number]), held_out(folders), _KINDS[number % len(_KINDS)]
    pair = pairs[rng.integers(len(pairs))]
    rows, half = pair.sar.shape[1], pair.sar.shape[2] // 2
    side = rng.choice([side for side in _SIDES if side <= min(rows, half)] or [min(rows, half)])
    corners = [
        rng.integers([half - side + 1, rows - side + 1]) + np.array([left, 0]) for left in rng.permutation([0, half])
    ]
    with tempfile.TemporaryDirectory() as scratch:
        paths = [
            _write(Path(scratch, f"{name}.tif"), getattr(pair, kind), corner, side)
            for name, kind, corner in zip("ab", kinds, corners, strict=True)
        ]
        register = partial(rs_covgmm.register, *paths, search="local", workers=1)
        on_tensor, on_either = (register(learnt_field=is_on).to_dict() for is_on in (False, True))
    is_like = on_tensor["references"][0]["kind"] == on_tensor["target"]["kind"]
    ratios = {"like_tail" if is_like else "unlike_tail": _ratio(on_tensor)}
    if (on_either["evidence"] or {}).get("field") == "learnt":  # grey chips that seem to be of one kind try it too
        ratios["learnt_tail"] = _ratio(on_either)
    return ratios


def _ratio(record: dict[str, Any]) -> float:
    evidence = record["evidence"]
    return min(evidence["score"], evidence["support"] / LEAST_SUPPORT) / evidence["threshold"] if evidence else 0.0


def reached_once_in(ratios: np.ndarray, trials: float) -> float:
    """The ratio that one in so many trials reaches, by peaks over a threshold (Davison and Smith 1990).

    A Gaussian's tail is exponential in the square.
    """
    start = np.quantile(ratios, 1 - _TOP) ** 2
    excess = ratios[ratios**2 > start] ** 2 - start
    return float(np.sqrt(start + excess.mean() * np.log(_TOP * trials)))


def fit_tails(trials: list[dict[str, float]]) -> dict[str, float]:
    """The factors at which unrelated pairs pass as often as the search allows."""
    tails = {}
    for name in sorted({name for trial in trials for name in trial}):
        own = np.array([trial[name] for trial in trials if name in trial])
        factor = reached_once_in(own, 1 / (FALSE_ALARMS * (_LEARNT_SHARE if name == "learnt_tail" else 1)))
        tails[name] = max(getattr(CALIBRATION, name) * factor, _LEAST_TAIL)
        print(f"{name}: {len(own)} pairs; the highest reaches {own.max():.2f} of its threshold; factor {factor:.3f}")
    return tails


def _measured(crop: Crop, calibration: Calibration) -> Finished:
    """Its model and its budget, with no verdict."""
    with mock.patch.object(budget, "CALIBRATION", calibration):
        return fit_and_measure(crop.record, crop.matches, "auto", LevelGround())[0]


def error_trial(crop: Crop) -> list[float] | None:
    """The squared error; and the squared bound's own part, and that of each fitted term at a factor of 1."""
    none = replace(CALIBRATION, **dict.fromkeys(_TERMS, 0.0))
    if not (bare := _measured(crop, none)).model:
        return None
    own = bare.accuracy.uncertainty_px**2
    parts = [_measured(crop, replace(none, **{name: 1.0})).accuracy.uncertainty_px ** 2 - own for name in _TERMS]
    return [crop.error(bare) ** 2, own, *parts]


def fit_terms(trials: np.ndarray, truth_px: float) -> dict[str, float]:
    """By quantile regression (Koenker and Bassett 1978): the bound, with the truth's own error, holds 90% of errors."""
    error, own, of_bias, of_noise, of_drift = trials.T
    factors = np.meshgrid(np.arange(0, 3, 0.1), np.arange(0, 1.01, 0.1), np.arange(_LEAST_DRIFT, 1.01, 0.05))
    bias, noise, drift = (each.reshape(-1, 1) for each in factors)
    beyond = np.sqrt(error) - np.sqrt(truth_px**2 + own + bias**2 * of_bias + noise * of_noise + drift * of_drift)
    best = np.maximum(_COVERED * beyond, (_COVERED - 1) * beyond).mean(axis=1).argmin()
    print(f"terms: {len(trials)} crops have a model, and {(beyond[best] <= 0).mean():.0%} lie within their bound")
    return {name: float(each.flat[best]) for name, each in zip(_TERMS, factors, strict=True)}


def fit_verdict(crops: list[Crop], errors: np.ndarray) -> dict[str, float]:
    """A logistic regression of gross errors on what the verdict knows."""
    doubts, is_gross = np.array([doubts_of(crop.record.evidence) for crop in crops]), errors > GROSS_ERROR
    print(f"verdict: {is_gross.sum()} of {len(errors)} errors are gross")
    signs = np.where(is_gross, -1, 1)
    weights = minimize(lambda weights: np.logaddexp(0, signs * (doubts @ weights)).sum(), np.zeros(3)).x
    return dict(zip(("gross_odds", "gross_by_lead", "gross_by_drift"), weights.tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="for the tails; only held-out groups are used")
    parser.add_argument("--store", type=Path, help="of benchmarks.accuracy, for the bound and the verdict")
    parser.add_argument("--out", type=Path, default=FILE)
    parser.add_argument("--unrelated", type=int, default=3000, help="trials for the tails")
    parser.add_argument("--truth-px", type=float, default=1.0, help="how far the pairs' own alignment may be off")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    folders, fitted = tuple(options.folders), asdict(CALIBRATION)
    if folders and not held_out(folders):
        raise SystemExit(f"{folders[0]}: has too few groups to hold any out; add pairs of other ground")
    with ProcessPoolExecutor(options.jobs) as pool:
        if folders:
            fitted |= fit_tails(list(pool.map(partial(chance_trial, folders, options.seed), range(options.unrelated))))
        if options.store:
            crops = [crop for crop in read_store(options.store) if crop.shift is not None and crop.is_matched]
            trials = list(pool.map(error_trial, crops, chunksize=32))
            squares = np.array(list(filter(None, trials)))
            fitted |= fit_terms(squares, options.truth_px)
            fitted |= fit_verdict(list(compress(crops, trials)), np.sqrt(squares[:, 0]))
    partial_file = options.out.with_suffix(".part")
    partial_file.write_text(json.dumps({name: round(value, 3) for name, value in fitted.items()}, indent=2) + "\n")
    print(partial_file.replace(options.out).read_text())


if __name__ == "__main__":
    main()
