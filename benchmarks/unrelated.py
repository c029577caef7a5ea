"""How often are two crops from separate parts of one landscape, which claim the same ground, accepted?"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

import rs_covgmm
from benchmarks.pairs import add_folders, find_pairs, print_table, write_image
from rs_covgmm.registration.verdict.rejections import THINNEST

SIDES = (64, 96, 128, 128, 192, 256, 384)
ROLES = {"like": ("reference", "reference"), "unlike": ("reference", "target")}
SEARCHES = {"local": 2600, "auto": 200, "global": 200}
image_of = cache(lambda pair, role: pair.image(role))


def halves_are_apart(pair):
    """Where the two images are framed differently, one's left half shows some of the other's right half."""
    target, reference = pair.points()
    return np.abs(target - reference)[:, 0].max() < THINNEST


def trial(pairs, sides, search, seed, number):
    """Whether it was accepted, and its log odds. The two crops come from the two halves of a scene."""
    rng = np.random.default_rng([seed, list(SEARCHES).index(search), number])
    pair, roles = pairs[number // 2 % len(pairs)], list(ROLES.values())[number % 2]
    images = [image_of(pair, role) for role in roles]
    rows, columns = np.min([image.shape for image in images], axis=0)
    side = min(rng.choice(sides), rows, columns // 2)
    tops = rng.integers(rows - side + 1, size=2)
    lefts = rng.integers(columns // 2 - side + 1, size=2) + rng.permutation([0, columns // 2])
    with tempfile.TemporaryDirectory() as scratch:
        paths = [
            write_image(Path(scratch, f"{name}.tif"), image[top : top + side, left : left + side])
            for name, image, top, left in zip("ab", images, tops, lefts, strict=True)
        ]
        result = rs_covgmm.register(*paths, search=search, workers=1)
    evidence = result.to_dict()["evidence"]
    if result.registered:
        print(f"accepted: {search} trial {number}, {pair.folder}, {side} px: {evidence}", flush=True)
    return result.registered, evidence["log_odds"] if evidence else -np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_folders(parser)
    for search, count in SEARCHES.items():
        parser.add_argument(f"--{search}", type=int, default=count, help=f"trials with --search {search}")
    parser.add_argument("--sides", type=int, nargs="+", default=SIDES, help="of the crops, in pixels")
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(options.jobs) as pool:
        pairs = [pair for pair in find_pairs(options.folders, Path(scratch)) if halves_are_apart(pair)]
        for search in (search for search in SEARCHES if getattr(options, search)):
            trials = range(getattr(options, search))
            figures = np.array(list(pool.map(partial(trial, pairs, options.sides, search, options.seed), trials)))
            for index, sensors in enumerate(ROLES):
                accepted, margins = figures[index::2].T
                highest = [f"{margin:+.2f}" for margin in np.quantile(margins, [0.9, 0.99, 1], method="higher")]
                rows.append([search, sensors, len(accepted), int(accepted.sum()), *highest])
    print_table(["Search", "Sensors", "Pairs", "Accepted", "Log odds: 90%", "99%", "highest"], rows)


if __name__ == "__main__":
    main()
