"""A job of pairs: how often its alignment is right, and what it costs beside plain calls.

python -m benchmarks.datasets FOLDER... [--pairs 200] [--seed 0] [--keep DIR]

Each folder holds aligned 8-bit pairs, as for benchmarks.accuracy. They are cut into plain pictures, and half of the
targets are cut 6 to 12 px off.
"""

import argparse
import resource
import tempfile
import time
import warnings
from pathlib import Path

import cv2
import numpy as np
import pandas

import rs_covgmm
from benchmarks.accuracy import aligned_pairs

MARGIN, SIDE = 12, 488


def write_pairs(folders, count, seed, home):
    """Returns whether each was cut off."""
    rng, shifted = np.random.default_rng(seed), {}
    pairs = [pair for folder in folders for pair in aligned_pairs(folder)]
    for number, chosen in enumerate(np.resize(rng.permutation(len(pairs)), count)):
        angle, length = rng.uniform(0, 2 * np.pi), rng.uniform(6.5, 11.5) * (number % 2)
        shift = np.round(length * np.array([np.cos(angle), np.sin(angle)])).astype(int)
        corners = {"reference": (MARGIN, MARGIN), "target": MARGIN + shift}
        for (role, (x, y)), pixels in zip(corners.items(), pairs[chosen], strict=True):
            height, width = np.minimum(np.subtract(pixels.shape[1:], 2 * MARGIN), SIDE)
            (home / role).mkdir(exist_ok=True)
            cut = pixels[:3, y : y + height, x : x + width][::-1].transpose(1, 2, 0)
            cv2.imwrite(str(home / f"{role}/{number}.png"), np.nan_to_num(cut).clip(0, 255).astype("uint8"))
        shifted[f"{number}.png"] = bool(length)
    return pandas.Series(shifted)


def timed(work):
    """What it returns, its CPU seconds with its children's, and its seconds."""

    def cpu():
        return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))

    before, began = cpu(), time.perf_counter()
    return work(), cpu() - before, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--pairs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder to work in, and to leave")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        (home := given.keep or Path(temporary)).mkdir(exist_ok=True)
        shifted = write_pairs(given.folders, given.pairs, given.seed, home)
        keys = 'reference = "reference/{stem}.png"', 'targets = "target"', 'out = "out"', 'max_shift = "20px"'
        (home / "job.toml").write_text("\n".join([*keys, "report = false"]))
        rows, cpu, seconds = timed(lambda: rs_covgmm.run_batch(home / "job.toml"))
        found, true = (
            rows.set_index("scene").alignment[shifted.index],
            shifted.map({True: "misaligned", False: "aligned"}),
        )
        opposite = ((found != true) & (found != "unknown")).sum()
        print(f"{len(found)} pairs: {(found == true).mean():.1%} right, {opposite} opposite")
        print(pandas.crosstab(true, found, rownames=["true"]))
        print(f"job: {cpu:.1f} s of CPU in {seconds:.1f} s")

        def call(name):
            return rs_covgmm.register(home / "reference" / name, home / "target" / name, max_shift="20px", workers=1)

        results, calls, _ = timed(lambda: list(map(call, shifted.index)))
        _, writes, _ = timed(lambda: [each.write(home / "alone", report=False) for each in results])
        print(f"in one process: {calls:.1f} s of CPU to register, and {writes:.1f} s to write")


if __name__ == "__main__":
    main()
