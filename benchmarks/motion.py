"""How right is a displacement field, and how honest is its uncertainty? On simulated glaciers and faults."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import rs_covgmm
from benchmarks.pairs import print_table
from rs_covgmm.simulate.archive import write_stable_ground
from rs_covgmm.simulate.landscape import Landscape, photograph, radar
from rs_covgmm.simulate.motion import MovingPose
from rs_covgmm.simulate.scenes import GROUND, Pose, through, write_scene

SIDE = 512
# Whether the reference and the target are SAR, and what has moved by how many pixels.
CASES = {
    "Optical, glacier of 3 px": (False, False, "glacier", 3),
    "Optical, glacier of 25 px": (False, False, "glacier", 25),
    "Optical, fault of 3 px": (False, False, "fault", 3),
    "SAR, glacier of 3 px": (True, True, "glacier", 3),
    "SAR against optical, glacier of 3 px": (False, True, "glacier", 3),
    "SAR against optical, fault of 3 px": (False, True, "fault", 3),
}


def measure(case, seed):
    """For each cell, its error and its uncertainty in pixels. The correction's own error is part of the former."""
    *is_sar, kind, slip = CASES[case]
    land, pose = (
        Landscape.generate(SIDE + 64, seed),
        MovingPose((SIDE, SIDE), (32, 32), (5.3, -3.6), kind=kind, slip=slip),
    )
    before, after = (
        partial(radar, land.backscatter(date)) if sar else partial(photograph, land.reflectance(date, 0.1 * date))
        for date, sar in enumerate(is_sar)
    )
    with tempfile.TemporaryDirectory() as scratch:
        reference = write_scene(Path(scratch, "a.tif"), before, Pose((SIDE + 64,) * 2), seed)
        target = write_scene(Path(scratch, "b.tif"), after, pose, seed + 1)
        result = rs_covgmm.register(
            reference, target, stable=write_stable_ground(Path(scratch, "c.geojson"), pose), workers=1
        )
        field = result.displacement(reach=max(8, slip + 7)).compute(scheduler="synchronous")
    truth = pose.motion(through(~GROUND, np.dstack(np.meshgrid(field.x, field.y))))
    errors = np.hypot(field.east_m / GROUND.a - truth[..., 0], field.north_m / GROUND.e - truth[..., 1])
    return np.ravel(errors), np.ravel(field.uncertainty_m) / GROUND.a


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=5, help="for each case")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    rows = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for case in CASES:
            errors, stated = np.concatenate(list(pool.map(partial(measure, case), range(options.scenes))), axis=1)
            filled = np.isfinite(errors)
            errors, stated = errors[filled], stated[filled]
            sizes = (f"{each:.2f}" for each in (*np.quantile(errors, [0.5, 0.9, 0.99]), np.median(stated)))
            rows.append([case, f"{filled.mean():.0%}", *sizes, f"{np.mean(errors <= stated):.0%}"])
    print_table(["Scene", "Filled", "Median error, px", "90%", "99%", "Median uncertainty", "Within it"], rows)


if __name__ == "__main__":
    main()
