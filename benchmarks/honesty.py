"""Is the stated uncertainty honest? Set it against the true error over many simulated scenes."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import rs_covgmm
from benchmarks.pairs import print_table
from rs_covgmm.geometry.placement import lattice
from rs_covgmm.simulate.landscape import Landscape, photograph, radar
from rs_covgmm.simulate.scenes import GROUND, Pose, through, write_scene

# Whether the target is SAR, the amplitude of its waves in pixels, the model, and how much of it is nodata.
CASES = {
    "optical": (False, 0, "auto", 0),
    "SAR": (True, 0, "auto", 0),
    "SAR, bent, linear model": (True, 2, "auto", 0),
    "SAR, bent, non-rigid model": (True, 2, "nonrigid", 0),
    "SAR, bent, non-rigid model, two thirds blank": (True, 2, "nonrigid", 2 / 3),
}


def measure(case, seed):
    """The stated uncertainty and the true CE90 over the whole target, in pixels."""
    sar, waves, model, blank = CASES[case]
    rng = np.random.default_rng(seed)
    side = int(rng.integers(300, 700))
    land = Landscape.generate(side + 100, seed)
    pose = Pose(
        (side, side), (50, 50), tuple(rng.uniform(-30, 30, 2)), rng.uniform(-2, 2), rng.uniform(0.99, 1.01), waves
    )
    looks = rng.uniform(1, 6)
    seen = partial(radar, land.backscatter(1), looks=looks) if sar else partial(photograph, land.reflectance(1, 0.1))

    def sensor(places, rng):
        return seen(places, rng) * (places[..., 0] > 50 + blank * side if blank else True)

    with tempfile.TemporaryDirectory() as scratch:
        camera, whole = partial(photograph, land.reflectance()), Pose((side + 100,) * 2)
        reference = write_scene(Path(scratch, "a.tif"), camera, whole, seed)
        target = write_scene(Path(scratch, "b.tif"), sensor, pose, seed + 1, nodata=0)
        result = rs_covgmm.register(reference, target, model=model, workers=1)
    if not result.registered:
        return np.nan, np.nan
    pixels = lattice((0, 0), (side, side), 20)
    errors = result.transform(through(pose.stated, pixels)) - through(GROUND, pose.ground(pixels))
    return result.to_dict()["accuracy"]["uncertainty_px"], np.quantile(np.hypot(*errors.T), 0.9) / GROUND.a


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=40, help="for each case")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    rows = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for case in CASES:
            figures = np.array(list(pool.map(partial(measure, case), range(options.scenes))), dtype=float)
            stated, true = figures[np.isfinite(figures[:, 0])].T
            medians = (f"{np.median(values):.2f}" for values in (stated, true))
            rows.append([case, len(stated), *medians, np.count_nonzero(true <= stated), f"{(true / stated).max():.2f}"])
    print_table(
        ["Target", "Registered", "Uncertainty, px", "True CE90, px", "True within stated", "Worst true / stated"], rows
    )


if __name__ == "__main__":
    main()
