"""The paper's experiments: CPD, NGMM, the paper as printed and our default, all from the one EM loop."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.matchers import METHODS, Pool, run
from benchmarks.pairs import add_folders, find_pairs, print_table

MODELS = ("rigid", "affine", "nonrigid")
DETECTORS = ("dog", "hessian-affine")
SHARES = (0.15, 0.3, 0.5, 0.65, 0.8, 0.9)
FEWEST_TRUE = 20
PRECISION, RECALL, F1, ITERATIONS, SECONDS = range(5)
pool_of = cache(Pool.of)


def simplest_model(pair):
    """Like the paper, which sorts its pairs into three sets: the simplest model that leaves under a pixel."""
    target, reference = (points @ (1, 1j) for points in pair.points())
    design = np.column_stack([target, np.ones(len(target)), target.conj()])
    for model, terms in (("rigid", 2), ("affine", 3)):
        left = design[:, :terms] @ np.linalg.lstsq(design[:, :terms], reference, rcond=None)[0] - reference
        if np.sqrt(np.mean(np.abs(left) ** 2)) < 1:
            return model
    return "nonrigid"


def repeats(pair):
    return min(len(pool_of(pair, detector).true) for detector in DETECTORS)


def trial(seed, methods, case):
    """(methods, 5) figures on one draw of frames. A method that is not run gives NaN."""
    pair, detector, model, share, number = case
    drawn = pool_of(pair, detector).draw(share, np.random.default_rng([seed, number]))
    return [run(method, model, *drawn) if method in methods else [np.nan] * 5 for method in METHODS]


def robustness(pool, pairs, options):
    """F1 against the share of outliers. Each model's trials take turns among the pairs that it can fit."""
    curves = {}
    for model in MODELS:
        own = [pair for pair in pairs if simplest_model(pair) == model]
        suited = (
            own if model == "nonrigid" else [p for p in pairs if simplest_model(p) in MODELS[: MODELS.index(model) + 1]]
        )
        for detector in DETECTORS if suited else ():
            draws = product(SHARES, range(options.trials))
            cases = [(suited[number % len(suited)], detector, model, share, number) for share, number in draws]
            figures = np.array(list(pool.map(partial(trial, options.seed, options.methods), cases)))
            curves[model, detector] = figures.reshape(len(SHARES), options.trials, len(METHODS), 5)
    rows = [
        [model, detector, method, *(f"{value:.2f}" for value in figures[:, :, index, F1].mean(axis=1))]
        for (model, detector), figures in curves.items()
        for index, method in enumerate(METHODS)
    ]
    print_table(["Model", "Frames", "Method", *(f"F1 at {share:.0%}" for share in SHARES)], rows)
    return curves


def whole_set(pool, pairs, options):
    """Precision, recall, iterations and time at 35% outliers, the share of the paper's Fig. 5a, on every pair."""
    cases = list(product(pairs, DETECTORS, MODELS, [0.35], range(options.draws)))
    figures = np.array(list(pool.map(partial(trial, options.seed, options.methods), cases)))
    figures = figures.reshape(len(pairs), len(DETECTORS), len(MODELS), options.draws, len(METHODS), 5).mean(axis=3)
    groups, rows = np.array([pair.group for pair in pairs]), []
    for group, (d, detector), (m, model) in product(dict.fromkeys(groups), enumerate(DETECTORS), enumerate(MODELS)):
        means = figures[groups == group, d, m].mean(axis=0)
        rows.append([group, detector, model, *(f"{row[PRECISION]:.2f} / {row[RECALL]:.2f}" for row in means)])
    print_table(["Precision / recall", "Frames", "Model", *METHODS], rows)
    rows = []
    for m, model in (*enumerate(MODELS), (slice(None), "all")):
        means = figures[:, :, m].reshape(-1, len(METHODS), 5).mean(axis=0)
        for column, name, scale in ((ITERATIONS, "iterations", 1), (SECONDS, "ms", 1000)):
            cells = (f"{value * scale:.0f} ({value / means[0, column]:.2f})" for value in means[:, column])
            rows.append([model, name, *cells])
    print_table(["Model", "Mean (share of CPD's)", *METHODS], rows)


def plot(curves, path):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(3, 3, figsize=(10, 8), sharex=True, sharey="row", layout="constrained")
    panels = [(DETECTORS[0], F1, "F1"), (DETECTORS[1], F1, "F1"), (DETECTORS[0], ITERATIONS, "iterations")]
    for (row, (detector, column, label)), (place, model) in product(enumerate(panels), enumerate(MODELS)):
        axis = axes[row, place]
        axis.set(title=f"{model}, {detector}", ylabel=label * (place == 0), xlabel="outliers (%)" * (row == 2))
        for index, method in enumerate(METHODS if (model, detector) in curves else ()):
            values = curves[model, detector][:, :, index, column]
            error = values.std(axis=1) / np.sqrt(values.shape[1])
            axis.errorbar(100 * np.array(SHARES), values.mean(axis=1), error, label=method, marker="os^vD"[index], ms=4)
    axes[2, 1].legend()
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_folders(parser)
    parser.add_argument("--trials", type=int, default=30, help="for each point of a robustness curve")
    parser.add_argument("--draws", type=int, default=2, help="for each pair, in the precision and time tables")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--plot", type=Path, help="draw the curves to this image")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(options.jobs) as pool:
        pairs = find_pairs(options.folders, Path(scratch))
        counts = dict(zip(pairs, pool.map(repeats, pairs), strict=True))
        rows = [[f"{pair.group}/{pair.folder.name}", simplest_model(pair), count] for pair, count in counts.items()]
        print_table(["Pair", "Set", "Frames that repeat"], rows)
        whole_set(pool, [pair for pair in pairs if counts[pair] >= FEWEST_TRUE], options)
        curves = robustness(pool, [pair for pair in pairs if counts[pair] >= 200], options)
    if options.plot:
        plot(curves, options.plot)


if __name__ == "__main__":
    main()
