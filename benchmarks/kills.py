"""Does a job lose anything when it is killed? python -m benchmarks.kills [--kills 1000]

Each run follows a new delivery, and gets SIGKILL at a random rename or removal. Every tenth is left to finish, and its
VRTs, its originals and its cube are set against the truth. Scenes run in the killed process, so that they die with it.
"""

import argparse
import os
import signal
import sys
import tempfile
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import rasterio
import xarray

import rs_covgmm
from rs_covgmm.parallel.pool import Pool
from rs_covgmm.parallel.tasks import run_away
from rs_covgmm.simulate.landscape import Landscape, photograph
from rs_covgmm.simulate.scenes import GROUND, Pose, write_scene

JOB = """reference = "reference.tif"
targets = "in"
out = "out"
workers = 1
report = false
mosaic = true
cube = true
"""
MOST_STEPS = 70  # about as many as a run with one new scene has


def in_a_fork(call, killed_at=None):
    """Its exit status; negative if it was killed."""
    if not (child := os.fork()):
        steps = count()

        def watch(event, _):
            if event in ("os.rename", "os.remove") and next(steps) == killed_at:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        try:
            call()
        except BaseException as error:
            print(repr(error), flush=True)
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def check(home, shifts):
    rs_covgmm.run_batch(home / "job.toml")
    for day, shift in shifts.items():
        for path in (home / f"out/{day}.vrt", home / f"in/{day}.tif"):
            with rasterio.open(path) as raster:
                assert np.allclose(~GROUND * (raster.transform * (32, 32)), 140 + shift, atol=0.3), path
    cube = xarray.open_zarr(home / "out/cube.zarr", chunks=None)
    assert np.allclose(cube.east_m / 10, [shifts[day][0] for day in sorted(shifts)], atol=0.3)
    assert not list(home.glob("out/*.edited*"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    wanted, kills, faults, rng = parser.parse_args().kills, 0, 0, np.random.default_rng(0)
    Pool.call = lambda _pool, name, task, options, _seconds=None: run_away(name, task, options)
    camera = partial(photograph, Landscape.generate(256, 1).reflectance(0, cloud=0))
    with tempfile.TemporaryDirectory() as scratch:
        home, shifts = Path(scratch), {}
        write_scene(home / "reference.tif", camera, Pose((80, 80), (100, 100)), 0)
        (home / "job.toml").write_text(f"{JOB}[apply]\nin_place = true")
        for turn in count():
            shifts[day := f"2024-01-0{rng.integers(1, 4)}"] = rng.uniform(-6, 6, 2)
            write_scene(home / f"in/{day}.tif", camera, Pose((64, 64), (108, 108), tuple(shifts[day])), turn)
            if turn == 0:
                check(home, shifts)  # here, so that the forks find everything imported
            status = in_a_fork(partial(rs_covgmm.run_batch, home / "job.toml"), rng.integers(MOST_STEPS))
            kills, faults = kills + (status < 0), faults + (status > 0)
            if turn % 10 == 0 or kills == wanted:
                faults += bool(in_a_fork(partial(check, home, shifts)))
            if kills == wanted:
                break
    print(f"{kills:,} kills, {faults} faults")


if __name__ == "__main__":
    main()
