"""How often are two unrelated crops, which claim the same ground, accepted?"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import rs_covgmm
from benchmarks.pairs import add_folders, find_pairs, print_table, write_image


def crop(image, side, rng):
    rows, columns = (min(side, length) for length in image.shape)
    top, left = rng.integers(image.shape[0] - rows + 1), rng.integers(image.shape[1] - columns + 1)
    return np.rot90(image[top : top + rows, left : left + columns], rng.integers(4))


def trial(pairs, search, seed, number):
    """Two thirds of the trials set a reference against a target; the rest, images of one kind."""
    rng = np.random.default_rng([seed, number])
    one, other = (pairs[index] for index in rng.choice(len(pairs), 2, replace=False))
    roles = [("reference", "target"), ("reference", "reference"), ("target", "target")][rng.choice([0, 0, 0, 0, 1, 2])]
    side = int(rng.choice([128, 192, 256, 384, 512]))
    with tempfile.TemporaryDirectory() as scratch:
        paths = [
            write_image(Path(scratch, f"{name}.tif"), crop(pair.image(role), side, rng))
            for name, pair, role in zip("ab", (one, other), roles, strict=True)
        ]
        result = rs_covgmm.register(*paths, search=search, workers=1)
    evidence = result.to_dict()["evidence"]
    if result.registered:
        print(f"accepted: trial {number}, {one.folder} against {other.folder}, {side} px: {evidence}", flush=True)
    return result.registered, evidence["score"] - evidence["threshold"] if evidence else np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_folders(parser)
    parser.add_argument("--local", type=int, default=600, help="trials with a local search")
    parser.add_argument("--global", type=int, default=100, help="trials with a global search")
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(options.jobs) as pool:
        pairs = find_pairs(options.folders, Path(scratch))
        for search in ("local", "global"):
            if count := getattr(options, search):
                accepted, margins = np.array(
                    list(pool.map(partial(trial, pairs, search, options.seed), range(count)))
                ).T
                quantiles = [f"{margin:+.2f}" for margin in np.nanquantile(margins, [0.5, 0.99, 1])]
                rows.append([search, count, int(accepted.sum()), *quantiles])
    print_table(["Search", "Pairs", "Accepted", "Score less threshold: median", "99th percentile", "highest"], rows)


if __name__ == "__main__":
    main()
