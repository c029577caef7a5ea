"""Does a joint job take time in proportion to its scenes and no more memory, and is a long series solved quickly?"""

import argparse
import tempfile
import time
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.pairs import print_table
from benchmarks.processes import COMMAND, timed
from rs_covgmm.series.links import Link, Member
from rs_covgmm.series.neighbours import DatedFootprint, Neighbours
from rs_covgmm.series.solving import solve_series
from rs_covgmm.settings import Settings
from rs_covgmm.simulate.landscape import Landscape, radar
from rs_covgmm.simulate.scenes import Pose, write_scene

MARKS = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)]) * 0.58


def make_job(home, count):
    land, rng = Landscape.generate(180, 0), np.random.default_rng(0)
    for number in range(count):
        pose, day = Pose((128, 128), (26, 26), tuple(rng.uniform(-8, 8, 2))), date(2020, 1, 1) + timedelta(6 * number)
        write_scene(home / f"in/{day}.tif", partial(radar, land.backscatter(number + 1)), pose, number)
    (home / "job.toml").write_text('targets = "in"\nout = "out"\njoint = true\nreport = false\n')
    return home / "job.toml"


def solve(count):
    """Seconds to choose pairs and solve for affine corrections. One pair in a hundred is wrong."""
    rng = np.random.default_rng(0)
    truth = {f"{number:06}": rng.normal(0, 50, 2) for number in range(count)}

    def measure(pairs):
        for one, other in pairs:
            gap = truth[one] - truth[other] + rng.normal(0, 200 if rng.random() < 0.01 else 1, 2)
            marks, sizes = np.hstack([MARKS, MARKS, np.tile(gap, (4, 1))]).tolist(), {"sigma_m": 2, "pixel_m": 10}
            yield Link(
                target=one,
                partner=other,
                kind="affine",
                marks=marks,
                turn=[1, 0, 0, 1],
                partner_radius_m=5e4,
                uncertainty_px=0.3,
                **sizes,
            )

    started, members = time.perf_counter(), {key: Member(key, key, Settings()) for key in truth}
    neighbours = Neighbours({key: DatedFootprint(MARKS.tolist(), int(key), "sar") for key in truth})
    found = solve_series(members, neighbours, truth, {}, [], measure, False)
    seconds = time.perf_counter() - started
    errors = np.array([each.terms[:2] - truth[key] for key, each in found.outcomes.items() if hasattr(each, "terms")])
    print(f"{len(errors):,} of {count:,} solved from {len(found.links):,} pairs in {seconds:.1f} s")
    print(f"They scatter by {errors.std(axis=0).max() / 10:.2f} px\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, nargs="*", default=[20, 200])
    parser.add_argument("--solved", type=int, default=10_000)
    options, rows = parser.parse_args(), []
    solve(options.solved)
    with tempfile.TemporaryDirectory() as scratch:
        for count in options.scenes:
            run = timed(*COMMAND, "batch", make_job(Path(scratch, str(count)), count))
            rows.append([count, f"{run.seconds:.1f}", f"{run.seconds / count:.2f}", f"{run.megabytes:.0f}"])
    print_table(["Scenes", "Seconds", "Seconds a scene", "MB, all processes"], rows)


if __name__ == "__main__":
    main()
