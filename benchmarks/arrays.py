"""Time the API on arrays and on other programs' matches: python -m benchmarks.arrays REFERENCE TARGET

The two are pictures of the same ground from like sensors, such as a pair of Mikolajczyk's. `--chips` takes two that lie
on each other, to cut samples from.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import cv2
import numpy as np

import rs_covgmm
from benchmarks.pairs import print_table
from rs_covgmm.simulate.scenes import write_picture

SIDE = 128


def best_of(call, repeats=3):
    """The seconds of the quickest call, and what it returned."""
    times = []
    for _ in range(repeats):
        began, answer = time.perf_counter(), call()
        times.append(time.perf_counter() - began)
    return min(times), answer


def chips(pictures, count):
    rng = np.random.default_rng(0)
    corners = rng.integers(0, np.array(pictures[0].shape) - SIDE - 8, (count, 2))
    return [
        np.array([each[y + by :, x + by :][:SIDE, :SIDE] for y, x in corners])
        for each, by in zip(pictures, (0, 4), strict=True)
    ]


def time_chips(pictures, count):
    references, targets = chips(pictures, count)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{name}.png") for name in "ab"]
        for path, stack in zip(files, (references, targets), strict=True):
            write_picture(path, stack[:1])
        for name, pair in (("files", files), ("arrays", (references[0], targets[0]))):
            yield f"register, {name}", f"{1000 * best_of(partial(rs_covgmm.register, *pair), 9)[0]:.0f} ms"
    for workers in (1, 2):
        seconds = best_of(lambda: list(rs_covgmm.register_each(references, targets, workers=workers)), 1)[0]  # noqa: B023
        yield f"register_each of {count}, {workers} workers", f"{seconds:.1f} s"


def time_matches(pictures):
    keypoints, descriptors = zip(
        *(cv2.SIFT_create(2000).detectAndCompute(each, None) for each in pictures), strict=True
    )
    seconds, match = best_of(partial(rs_covgmm.match_frames, *keypoints, model="projective", descriptors=descriptors))
    yield "match_frames, 2,000 SIFT keypoints", f"{seconds:.2f} s, {len(match.pairs)} pairs"
    rng = np.random.default_rng(0)
    for wrong in (0.3, 0.6, 0.8):
        found = []
        for _ in range(20):
            target = cv2.KeyPoint_convert(keypoints[1])[rng.permutation(len(keypoints[1]))[:1000]].astype(float)
            exact = match.transform(target)
            reference = exact + rng.normal(0, 0.7, exact.shape)
            reference[: int(1000 * wrong)] = rng.permutation(reference)[: int(1000 * wrong)]
            seconds, ours = best_of(partial(rs_covgmm.match_points, reference, target, model="projective"))
            theirs = cv2.findHomography(target, reference, cv2.USAC_MAGSAC, 3.0, maxIters=10_000)[0]
            placed = ours.transform(target), cv2.perspectiveTransform(target[None], theirs)[0]
            found.append([1000 * seconds, *(np.sqrt(2 * np.mean((each - exact) ** 2)) for each in placed)])
        yield (
            f"match_points, {wrong:.0%} wrong",
            "{:.1f} ms, {:.3f} px; MAGSAC {:.3f} px".format(*np.median(found, axis=0)),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", nargs=2)
    parser.add_argument("--chips", nargs=2)
    parser.add_argument("--samples", type=int, default=200)
    options = parser.parse_args()
    rows = list(time_matches([cv2.imread(name, 0) for name in options.pictures]))
    rows += time_chips([cv2.imread(name, 0) for name in options.chips], options.samples) if options.chips else []
    print_table(["Work", "Takes"], rows)


if __name__ == "__main__":
    main()
